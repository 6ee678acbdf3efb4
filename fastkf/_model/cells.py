"""Cutting a detector into the cells that the kernels cross, and tabulating their materials."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fastkf._errors import InputError
from fastkf._kernels.tables import Cell, Medium, curve_nodes, tabulate
from fastkf._model.detector import Detector
from fastkf._model.field import UniformField
from fastkf._model.interactions import (
    Floats,
    energy_loss,
    ionisation,
    loss_above,
    scattering_energy,
)
from fastkf._model.material import MATERIALS, Material

MAX_CELLS = 100_000
# Field-free slabs go into a lead or trail while they are below this mass, or this share of all
# between two planes. Only the place of their energy loss is then approximate.
THIN_MASS = 2.5  # mm g/cm3
THIN_SHARE = 0.05
# The seed looks the field and the momentum up once a cell.
LONGEST_CORE = 250.0  # mm, if magnetised
HEAVIEST_CORE = 2000.0  # mm g/cm3
MINIMUM_IONISING = 3.5  # beta gamma


class Piece(NamedTuple):
    material: Material
    thickness: float
    magnetised: bool

    @property
    def mass(self) -> float:
        return self.material.density * self.thickness


class Cut(NamedTuple):
    """A cell's pieces, in the order of rising z."""

    below: tuple[Piece, ...]
    core: Piece
    above: tuple[Piece, ...]

    @property
    def pieces(self) -> tuple[Piece, ...]:
        return (*self.below, self.core, *self.above)


def pieces_between(detector: Detector, low: float, high: float) -> tuple[Piece, ...]:
    """The material from `low` to `high`, with like neighbours joined: how it was cut is lost."""
    edges = detector._slab_edges
    first, last = np.searchsorted(edges, low, "right") - 1, np.searchsorted(edges, high, "left")
    faces = [low, *edges[first + 1 : last].tolist(), high]
    has_field = detector.field != UniformField()

    def kind(index: int) -> tuple[Material, bool]:
        if not 0 <= index < len(detector.slabs):
            return MATERIALS["vacuum"], False
        return detector.slabs[index].material, detector.slabs[index].magnetised and has_field

    pieces = []
    for (material, magnetised), group in itertools.groupby(range(first, last), kind):
        indices = [index - first for index in group]
        thickness = round(faces[indices[-1] + 1] - faces[indices[0]], 7)
        pieces.append(Piece(material, thickness, magnetised))
    return tuple(piece for piece in pieces if piece.thickness > 0)


def split(piece: Piece, detector: Detector) -> list[Piece]:
    per_z = detector.field._table.inverse_spacing[2]
    parts = piece.mass / HEAVIEST_CORE
    if piece.magnetised:
        parts = max(parts, piece.thickness / LONGEST_CORE, piece.thickness * per_z / 2)
    count = max(math.ceil(parts), 1)
    if count > MAX_CELLS:
        raise InputError(f"a slab of {piece.thickness:g} mm needs over {MAX_CELLS:,} cells")
    return [piece._replace(thickness=piece.thickness / count)] * count


def cut_up(pieces: tuple[Piece, ...], detector: Detector) -> list[Cut]:
    """The cells between two planes."""
    thin = max(THIN_MASS, THIN_SHARE * sum(piece.mass for piece in pieces))
    cuts: list[Cut] = []
    gap: list[Piece] = []
    for piece in pieces:
        if piece.magnetised or piece.mass + sum(other.mass for other in gap) > thin:
            first, *others = split(piece, detector)
            cuts += [Cut(tuple(gap), first, ()), *(Cut((), other, ()) for other in others)]
            gap = []
        else:
            gap.append(piece)
    if cuts:
        return [*cuts[:-1], cuts[-1]._replace(above=tuple(gap))]
    i = int(np.argmax([piece.mass for piece in pieces]))
    return [Cut(pieces[:i], pieces[i], pieces[i + 1 :])]


@functools.lru_cache(maxsize=256)
def stopping_curves(material: Material, mass: float, cap: float = 1.0) -> Floats:
    """The two functions of `Stopping` at the curve's values of |q/p|; `cap` as in `loss_above`."""
    momentum = 1 / curve_nodes()
    mean, variance = energy_loss(material, mass, momentum)
    if cap < 1:
        mean = mean - loss_above(material, mass, momentum, cap)
    inverse_beta = np.hypot(1, mass / momentum)
    return np.array([mean * inverse_beta, variance * (inverse_beta / momentum) ** 2])


@functools.lru_cache(maxsize=256)
def _depth_per_mm(material: Material, mass: float) -> float:
    return float(ionisation(material, mass, np.array(MINIMUM_IONISING * mass)).mean)


def depth(pieces: Iterable[Piece], mass: float) -> float:
    return sum(piece.thickness * _depth_per_mm(piece.material, mass) for piece in pieces)


def _mixture(pieces: Iterable[Piece]) -> frozenset[tuple[Material, float]]:
    totals: dict[Material, float] = Counter()  # type: ignore[assignment]
    for piece in pieces:
        totals[piece.material] += piece.thickness
    return frozenset((material, round(total, 7)) for material, total in totals.items())


def _summed_curves(mixture: frozenset[tuple[Material, float]], mass: float, cap: float) -> Floats:
    parts = sorted(mixture, key=repr)  # a fixed order, so that every run gets the same bits
    return np.sum(
        [total * stopping_curves(material, mass, cap) for material, total in parts], axis=0
    )


def _momentum_of_range(pieces: tuple[Piece, ...], mass: float, cap: float) -> np.ndarray:
    """The curve of momentum against range, for the stack's mean composition."""
    momentum = 1 / curve_nodes()[::-1]
    per_momentum = depth(pieces, mass) / _summed_curves(_mixture(pieces), mass, cap)[0, ::-1]
    steps = np.diff(momentum) * (per_momentum[1:] + per_momentum[:-1]) / 2
    ranges = np.cumsum(np.append(momentum[0] * per_momentum[0], steps))
    return tabulate(np.exp(np.interp(np.log(curve_nodes()), np.log(ranges), np.log(momentum))))


def _cell(cut: Cut, energy2: float, curve: int, mass: float) -> Cell:
    """The cell for tracing in the order of the cut's pieces."""
    moments, near = np.zeros(3), 0.0
    for i, piece in reversed(list(enumerate(cut.pieces))):
        far, powers = near + piece.thickness, np.arange(1, 4)
        if i != len(cut.below):
            moments += (far**powers - near**powers) / powers / piece.material.radiation_length
        near = far
    lead, trail = (math.fsum(piece.thickness for piece in gap) for gap in (cut.below, cut.above))
    scattering = energy2 / cut.core.material.radiation_length
    thin0, thin1, thin2 = energy2 * moments
    _, core, magnetised = cut.core
    per_mm = depth(cut.pieces, mass) / core
    return Cell(lead, core, trail, magnetised, scattering, thin0, thin1, thin2, curve, per_mm)


def build_medium(
    detector: Detector, cuts: list[Cut], mass: float, cap: float = 1.0
) -> tuple[Medium, np.ndarray]:
    """The tables for these cells, in float64, and each cell's kind for tracing down and up."""
    if len(cuts) > MAX_CELLS:
        raise InputError(f"the detector needs {len(cuts):,} cells; the limit is {MAX_CELLS:,}")
    whole = pieces_between(detector, *detector._slab_edges[[0, -1]])
    energy = scattering_energy(sum(p.thickness / p.material.radiation_length for p in whole))
    kinds: dict[Cut, int] = {}
    cell_kinds = [
        [
            kinds.setdefault(each, len(kinds) + 1)
            for each in (Cut(above[::-1], core, below[::-1]), cut)
        ]
        for cut in cuts
        for below, core, above in [cut]
    ]
    curves: dict[tuple[frozenset[tuple[Material, float]], float], int] = {}
    cells = [Cell(*[0.0] * len(Cell._fields))]
    for cut in kinds:
        curve = curves.setdefault((_mixture(cut.pieces), cut.core.thickness), len(curves))
        cells.append(_cell(cut, energy**2, curve, mass))
    loss = np.stack(
        [tabulate(*_summed_curves(mixture, mass, cap) / core) for mixture, core in curves]
    )
    field = detector.field._table
    peak = math.sqrt(np.einsum("...i,...i", field.values, field.values).max())
    medium = Medium(np.array(cells), loss, _momentum_of_range(whole, mass, cap), field, peak, mass)
    return medium, np.array(cell_kinds, np.int32)
