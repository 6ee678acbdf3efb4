"""Cutting a detector's layers into the cells that the kernels cross."""

import bisect
import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

from fastkf._detector.detector import Detector
from fastkf._detector.field.lookup import FieldTable
from fastkf._detector.field.magnet import FieldMap, UniformField
from fastkf._detector.field.smoothness import roughness, smooth_steps
from fastkf._detector.layers import Inset, Layer, material_layers
from fastkf._detector.material.material import Material
from fastkf._errors import InputError

MAX_CELLS = 100_000
MAX_VARIANTS = 64  # of one cell, unless a single layer has more
# Field-free slabs go into a lead or trail while they are below this mass, or this share of all
# between two planes. Only the place of their energy loss is then approximate.
THIN_MASS = 2.5  # mm g/cm3
THIN_SHARE = 0.05
FOIL_SHARE = 0.03  # of the gas beside it: a slab this thin acts as if it had no thickness
GAS_DENSITY = 0.01  # g/cm3
# The seed looks the field and the momentum up once a cell.
LONGEST_CORE = 250.0  # mm, if magnetised
HEAVIEST_CORE = 2000.0  # mm g/cm3
LONGEST_FINITE_CORE = 60.0  # mm; a track crosses a finite slab in a cell wholly or not at all


class Filling(NamedTuple):
    material: Material
    magnetised: bool


class Piece(NamedTuple):
    """A layer, or a part of one."""

    layer: Layer
    thickness: float
    whole: float  # the layer's thickness between the two planes

    @property
    def fillings(self) -> tuple[Filling, ...]:
        """What a track can meet here. The first is outside every finite slab."""
        return tuple(dict.fromkeys(Filling(*each[:2]) for each in (self.layer, *self.layer.insets)))

    @property
    def mass(self) -> float:
        return self.thickness * max(filling.material.density for filling in self.fillings)

    @property
    def magnetised(self) -> frozenset[bool]:
        return frozenset(filling.magnetised for filling in self.fillings)

    @property
    def is_gas(self) -> bool:
        return self.mass < GAS_DENSITY * self.thickness


class Cut(NamedTuple):
    """A cell's pieces, in the order of rising z; see `Cell`."""

    lead: tuple[Piece, ...]
    entry: tuple[Piece, ...]
    core: Piece
    exit: tuple[Piece, ...]
    trail: tuple[Piece, ...]

    @property
    def pieces(self) -> tuple[Piece, ...]:
        return (*self.lead, *self.entry, self.core, *self.exit, *self.trail)

    def reversed(self) -> "Cut":
        return Cut(self.trail[::-1], self.exit[::-1], self.core, self.entry[::-1], self.lead[::-1])


def length_of(pieces: Iterable[Piece]) -> float:
    return math.fsum(piece.thickness for piece in pieces)


def _variants(pieces: Iterable[Piece]) -> int:
    return math.prod(len(piece.fillings) for piece in pieces)


def field_extent(field: FieldMap | UniformField) -> tuple[float, float]:
    """The range of z outside which there is no field."""
    if isinstance(field, UniformField):
        return (-math.inf, math.inf) if field != UniformField() else (math.inf, math.inf)
    if len(field.origin) < 3:
        return -math.inf, math.inf
    return field.origin[2], field.origin[2] + field.spacing[2] * (field.values.shape[2] - 1)


def field_stride(table: FieldTable, tolerance: float = 0.0) -> float:
    """The mm in z over which one look-up gives the field, to this relative error."""
    if not (per_z := table.inverse_spacing[2]):
        return math.inf
    return (smooth_steps(roughness(table, 2), tolerance, 2) if tolerance else 2) / per_z


@functools.lru_cache(maxsize=8)
def field_layers(detector: Detector) -> tuple[list[float], list[Layer]]:
    """Edges and layers, magnetised only where there is a field, with like neighbours joined."""
    given, (low, high) = material_layers(detector), field_extent(detector.field)
    faces = given.edges.tolist()
    edges, layers = [-math.inf], list[Layer]()
    for start, stop in itertools.pairwise(sorted({*faces, round(low, 7), round(high, 7)})):
        layer = given.layers[bisect.bisect_right(faces, start) - 1]
        if not (round(low, 7) <= start and stop <= round(high, 7)):
            insets = tuple(Inset(inset.material, False, inset.area) for inset in layer.insets)
            layer = Layer(layer.material, False, insets)
        if layers and layers[-1] == layer:
            edges[-1] = stop
        else:
            edges.append(stop)
            layers.append(layer)
    return edges, layers


def pieces_between(detector: Detector, low: float, high: float) -> tuple[Piece, ...]:
    edges, layers = field_layers(detector)
    first, last = bisect.bisect_right(edges, low) - 1, bisect.bisect_left(edges, high)
    faces = [low, *edges[first + 1 : last], high]
    thicknesses = (round(stop - start, 7) for start, stop in itertools.pairwise(faces))
    pairs = zip(layers[first:last], thicknesses, strict=False)
    return tuple(Piece(layer, size, size) for layer, size in pairs if size > 0)


def longest_core(piece: Piece, stride: float) -> float:
    """In mm. `stride` is as `field_stride` gives it."""
    longest = HEAVIEST_CORE / max(filling.material.density for filling in piece.fillings)
    if True in piece.magnetised:
        longest = min(longest, LONGEST_CORE, stride)
    return min(longest, LONGEST_FINITE_CORE) if piece.layer.insets else longest


def _split(cut: Cut, stride: float) -> list[Cut]:
    length = length_of((*cut.entry, cut.core, *cut.exit))
    count = max(math.ceil(length / longest_core(cut.core, stride) - 1e-9), 1)
    if count > MAX_CELLS:
        raise InputError(f"a slab of {cut.core.thickness:g} mm needs over {MAX_CELLS:,} cells")
    part = cut.core._replace(thickness=cut.core.thickness / count)
    cuts = [Cut((), (), part, (), ())] * count
    cuts[0] = cuts[0]._replace(lead=cut.lead, entry=cut.entry)
    cuts[-1] = cuts[-1]._replace(exit=cut.exit, trail=cut.trail)
    return cuts


def _are_foils(pieces: tuple[Piece, ...], gas: Piece) -> bool:
    return (
        sum(piece.mass for piece in pieces) <= THIN_MASS
        and length_of(pieces) <= FOIL_SHARE * gas.thickness
        and all(piece.magnetised == gas.magnetised for piece in pieces)
        and _variants(pieces) ** 2 <= MAX_VARIANTS
    )


def _with_foils(pieces: tuple[Piece, ...], field_free_too: bool) -> list[Cut]:
    """One cut a piece, except that a gas takes the foils on its faces."""
    cuts: list[Cut] = []
    for piece in pieces:
        last = cuts[-1] if cuts else None
        takes = last and last.core.is_gas and (field_free_too or True in last.core.magnetised)
        if last and takes and _are_foils((*last.exit, piece), last.core):
            cuts[-1] = last._replace(exit=(*last.exit, piece))
            continue
        entry: tuple[Piece, ...] = ()
        if piece.is_gas and (field_free_too or True in piece.magnetised):
            while cuts and _are_foils((*cuts[-1].pieces, *entry), piece):
                entry = (*cuts.pop().pieces, *entry)
        cuts.append(Cut((), entry, piece, (), ()))
    return cuts


@functools.lru_cache(maxsize=1024)
def cut_up(pieces: tuple[Piece, ...], stride: float) -> tuple[Cut, ...]:
    """The cells between two stations, in mm. `stride` is the longest core in a field."""
    total = sum(piece.mass for piece in pieces)
    thin = max(THIN_MASS, THIN_SHARE * total)
    parts = _with_foils(pieces, field_free_too=total <= 3 * THIN_MASS)
    cuts: list[Cut] = []
    gap: tuple[Piece, ...] = ()
    for part in parts:
        joined = (*gap, *part.pieces)
        is_core = True in part.core.magnetised or len(part.pieces) > 1
        if (
            is_core
            or sum(piece.mass for piece in joined) > thin
            or _variants(joined) ** 2 > MAX_VARIANTS
        ):
            cuts += _split(part._replace(lead=gap), stride)
            gap = ()
        else:
            gap = joined
    if cuts:
        return (*cuts[:-1], cuts[-1]._replace(trail=gap))
    i = max(range(len(pieces)), key=lambda i: (pieces[i].mass, pieces[i].thickness))
    return (Cut(pieces[:i], (), pieces[i], (), pieces[i + 1 :]),)
