"""Tabulating cells: their scattering, energy loss and range for one particle."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fastkf._constants import HIGHLAND_ENERGY, HIGHLAND_SLOPE, KAPPA, ROSSI_ENERGY
from fastkf._detector.field.lookup import FieldTable
from fastkf._detector.field.magnet import FieldMap, UniformField
from fastkf._detector.field.smoothness import roughness, smooth_steps
from fastkf._detector.layers import Layer
from fastkf._detector.material.interactions import (
    collision_loss_of_electrons,
    energy_loss,
    ionisation,
    loss_above,
)
from fastkf._detector.material.material import Material
from fastkf._detector.particle import PARTICLES, Particle
from fastkf._detector.surfaces import AREA
from fastkf._lanes import Floats
from fastkf._propagation.cell_variants import CELL_SITE, INSET_LAYER, CellVariants
from fastkf._propagation.cells import GAS_DENSITY, LONGEST_CORE, Cut, Filling, Piece, length_of
from fastkf._propagation.step_size import (
    BENDING_ERROR,
    GRID_STEPS_ACROSS,
    MAX_TURN,
    MAX_TURN_IN_GAS,
)
from fastkf._propagation.tables import Cell, Medium, Ranges, curve_nodes, tabulate

AT_REST = 0.19  # beta gamma; a muon this slow has under a millimetre of iron left
LOWEST_MOMENTA = (0.002, 0.02)  # GeV: the tables end near 1 MeV, and a slow ion goes far in a gas
MINIMUM_IONISING = 3.5  # beta gamma
THINNEST = 1e-5  # radiation lengths; Highland's formula was fitted from a hundred times this
VACUUM_DENSITY = 1e-15  # g/cm3

Mixture = frozenset[tuple[Material, float]]  # each material's mm


class Surroundings(NamedTuple):
    """What a cell's numbers depend on besides its own pieces."""

    radiation_lengths: float  # for Highland's logarithm, without any finite slab
    length: float  # mm between the stations around it


class FieldScales(NamedTuple):
    peak: float  # T
    roughness: float  # along x or y, whichever is more


@functools.lru_cache(maxsize=256)
def stopping_curves(material: Material, particle: Particle, cap: float = 1.0) -> Floats:
    """The two functions of `Stopping` at the curve's values of |q/p|; `cap` as in `loss_above`.

    An electron's photons are left out: they are too few and too hard for a mean and a variance.
    """
    mass, charge = particle.mass, particle.charge
    momentum = charge / curve_nodes()
    if particle._radiates:
        mean, variance = collision_loss_of_electrons(material, momentum)
    else:
        mean, variance = energy_loss(material, mass, momentum)
        if cap < 1:
            mean = mean - loss_above(material, mass, momentum, cap)
    inverse_beta = np.hypot(1, mass / momentum)
    return np.array(
        [charge * mean * inverse_beta, variance * (charge * inverse_beta / momentum) ** 2]
    )


@functools.lru_cache(maxsize=256)
def _mip_loss_per_mm(material: Material, particle: Particle) -> float:
    mass = max(particle.mass, PARTICLES["muon"].mass)
    return particle.charge * float(
        ionisation(material, mass, np.array(MINIMUM_IONISING * mass)).mean
    )


def filled(piece: Piece, filling: Filling) -> Piece:
    return piece._replace(layer=Layer(*filling))


def usual(piece: Piece) -> Piece:
    """The piece as a track meets it that crosses a finite slab wherever there is one."""
    return filled(piece, piece.fillings[-1]) if piece.layer.insets else piece


def mip_loss(pieces: Iterable[Piece], particle: Particle) -> float:
    return sum(
        piece.thickness * _mip_loss_per_mm(piece.layer.material, particle) for piece in pieces
    )


def radiation_lengths(pieces: Iterable[Piece]) -> float:
    return math.fsum(piece.thickness * _per_mm(piece) for piece in pieces)


def _per_mm(piece: Piece) -> float:
    """Exactly nothing for a vacuum, whose noise the kernels then skip."""
    material = piece.layer.material
    return 0.0 if material.density < VACUUM_DENSITY else 1 / material.radiation_length


def _mixture(pieces: Iterable[Piece]) -> Mixture:
    totals: dict[Material, float] = defaultdict(float)
    for piece in pieces:
        totals[piece.layer.material] += piece.thickness
    return frozenset((material, round(total, 7)) for material, total in totals.items())


def _summed_curves(mixture: Mixture, particle: Particle, cap: float) -> Floats:
    parts = sorted(mixture, key=repr)  # a fixed order, so that every run gets the same bits
    return np.sum([mm * stopping_curves(material, particle, cap) for material, mm in parts], axis=0)


def _ranges(pieces: Sequence[Piece], particle: Particle, cap: float) -> Ranges:
    """For the mean composition of these pieces."""
    momentum = 1 / curve_nodes()[::-1]
    per_momentum = (
        mip_loss(pieces, particle) / _summed_curves(_mixture(pieces), particle, cap)[0, ::-1]
    )
    steps = np.diff(momentum) * (per_momentum[1:] + per_momentum[:-1]) / 2
    ranges = np.cumsum(np.append(momentum[0] * per_momentum[0], steps))
    curve = tabulate(np.exp(np.interp(np.log(curve_nodes()), np.log(ranges), np.log(momentum))))
    # Below p = m, a muon has about m to lose, and scatters by E / m in a radiation length.
    # A heavier particle scatters less, but then also on nuclei.
    per_loss = radiation_lengths(pieces) / mip_loss(pieces, particle)
    end_scatter = ROSSI_ENERGY * math.sqrt(per_loss / PARTICLES["muon"].mass)
    mass = particle.mass / particle.charge
    return Ranges(curve, float(np.clip(AT_REST * mass, *LOWEST_MOMENTA)), end_scatter)


def _thin_moments(cut: Cut) -> list[float]:
    moments, near, powers = np.zeros(3), 0.0, np.arange(1, 4)
    for i, piece in reversed(list(enumerate(cut.pieces))):
        far = near + piece.thickness
        if not len(cut.lead) <= i < len(cut.pieces) - len(cut.trail):
            moments += (far**powers - near**powers) / powers * _per_mm(piece)
        near = far
    return list(moments)


def _field_scales(table: FieldTable) -> FieldScales:
    peak = math.sqrt(np.einsum("...i,...i", table.values, table.values).max())
    axes = (0, 1) if table.values.ndim > 1 else ()
    return FieldScales(peak, max((roughness(table, axis) for axis in axes), default=0.0))


def _grid_steps_across(core: Piece, field: FieldScales) -> float:
    """That one step may cross: more where the error in its bending drowns in its scattering."""
    least, most = GRID_STEPS_ACROSS
    if core.is_gas or not field.peak:
        return least
    length = min(core.thickness, LONGEST_CORE)
    scattering = HIGHLAND_ENERGY * math.sqrt(length * _per_mm(core))
    tolerance = BENDING_ERROR * scattering / (KAPPA * field.peak * length)
    return min(smooth_steps(field.roughness, tolerance, least), most)


def _cell(
    cut: Cut, around: Surroundings, curve: int, particle: Particle, field: FieldScales
) -> list[float]:
    """The row of `Cell` for propagation in the order of the cut's pieces."""
    core, total = length_of((*cut.entry, cut.core, *cut.exit)), mip_loss(cut.pieces, particle)
    entry_loss, exit_loss = (
        core * mip_loss(foils, particle) / total if radiation_lengths(foils) else 0.0
        for foils in (cut.entry, cut.exit)
    )
    is_gas, magnetised = cut.core.layer.material.density < GAS_DENSITY, cut.core.layer.magnetised
    inner = (*cut.lead, cut.core, *cut.trail)
    thickness = max(around.radiation_lengths, THINNEST)
    # Over n gaps a track strays by this times sqrt(n^3 / 3).
    scatter = HIGHLAND_ENERGY * math.sqrt(thickness) * around.length
    columns = {
        "lead": length_of(cut.lead),
        "core": core,
        "trail": length_of(cut.trail),
        "magnetised": magnetised,
        "scattering": _per_mm(cut.core) * cut.core.thickness / core,
        **dict(zip(("thin0", "thin1", "thin2"), _thin_moments(cut), strict=True)),
        "entry_scattering": radiation_lengths(cut.entry),
        "exit_scattering": radiation_lengths(cut.exit),
        "loss_curve": curve,
        "core_loss": mip_loss(inner, particle) / total if radiation_lengths(inner) else 0.0,
        "entry_loss": entry_loss,
        "exit_loss": exit_loss,
        "mip_loss": total / core,
        "highland": 1 + HIGHLAND_SLOPE * math.log(thickness * particle.charge**2),
        "log_unseen": math.log(3 / scatter**2) / 3,
        "steps_per_turn": magnetised
        * KAPPA
        * field.peak
        / (MAX_TURN_IN_GAS if is_gas else MAX_TURN),
        "steps_across": magnetised / _grid_steps_across(cut.core, field),
        "stretches": is_gas or cut.core.whole >= around.length / 2,
    }
    return [float(columns[name]) for name in Cell._fields]


def _variants_of(cut: Cut, around: Surroundings) -> list[tuple[Cut, Surroundings]]:
    """In the order of `crossed_variant`, in which the lowest piece's choice changes fastest."""
    variants = []
    for choice in itertools.product(*(piece.fillings for piece in cut.pieces[::-1])):
        pieces = list(map(filled, cut.pieces, choice[::-1]))
        extra = sum(
            piece.whole * (_per_mm(piece) - _per_mm(given))
            for piece, given in zip(pieces, cut.pieces, strict=True)
        )
        rest = iter(pieces)
        lead, entry, (core,), exit, trail = (
            tuple(itertools.islice(rest, len(part)))
            for part in (cut.lead, cut.entry, (cut.core,), cut.exit, cut.trail)
        )
        total = around._replace(radiation_lengths=around.radiation_lengths + extra)
        variants.append((Cut(lead, entry, core, exit, trail), total))
    return variants


def _field_table(field: FieldMap | UniformField) -> tuple[FieldTable, tuple[float, ...]]:
    """The field with its origin moved to zero, and that origin."""
    table = field._table
    if isinstance(field, UniformField):
        table = table._replace(values=np.array([field.x, field.y, field.z], np.float32))
    return table._replace(origin=(0.0,) * 3), table.origin


class MediumTables(NamedTuple):
    medium: Medium  # in float64
    field_origin: tuple[float, ...]
    variants: CellVariants
    usual_kinds: np.ndarray  # (cells, 2): the variant with every finite slab crossed


def build_medium(
    cells: Sequence[tuple[Cut, Surroundings]],
    field: FieldMap | UniformField,
    particle: Particle,
    absorber: Sequence[Piece],
    cap: float = 1.0,
) -> MediumTables:
    """The tables for these cells. Ranges are for the mean composition of `absorber`."""
    kinds: dict[tuple[Cut, Surroundings], int] = {}
    known: dict[tuple[Cut, Surroundings], tuple[int, int, int, int]] = {}
    variant_kinds: list[list[int]] = []
    layers: list[tuple[float, int, int]] = []
    areas: list[tuple[object, ...]] = []
    increments: list[int] = []
    for cut, around in dict.fromkeys(cells):
        first_variant, first_layer, increment, height = len(variant_kinds), len(layers), 1, 0.0
        for variant, total in _variants_of(cut, around):
            ways = variant.reversed(), variant
            variant_kinds.append([kinds.setdefault((way, total), len(kinds) + 1) for way in ways])
        for piece in cut.pieces:
            if insets := piece.layer.insets:
                layers.append((height + piece.thickness / 2, len(areas), len(areas) + len(insets)))
                areas += [inset.area for inset in insets]
                fillings = piece.fillings
                increments += [increment * fillings.index(Filling(*each[:2])) for each in insets]
                increment *= len(fillings)
            height += piece.thickness
        known[cut, around] = first_variant, first_layer, len(layers), len(variant_kinds) - 1
    entries = [(length_of(cell[0].pieces), *known[cell]) for cell in cells]
    variants = CellVariants(
        np.array([entry[:4] for entry in entries], CELL_SITE),
        np.array(layers, INSET_LAYER),
        np.array(areas, AREA),
        np.array(increments, np.int32),
        np.array(variant_kinds, np.int32),
    )

    table, origin = _field_table(field)
    scales = _field_scales(table)
    curves: dict[tuple[Mixture, float], int] = {}
    rows = [[0.0] * len(Cell._fields)]
    for cut, around in kinds:
        core = length_of((*cut.entry, cut.core, *cut.exit))
        curve = curves.setdefault((_mixture(cut.pieces), core), len(curves))
        rows.append(_cell(cut, around, curve, particle, scales))
    loss = [tabulate(*_summed_curves(mixture, particle, cap) / core) for mixture, core in curves]
    ranges = _ranges(absorber, particle, cap)
    medium = Medium(np.array(rows), np.stack(loss), ranges, table, particle.mass / particle.charge)
    return MediumTables(medium, origin, variants, variants.kinds[[entry[4] for entry in entries]])
