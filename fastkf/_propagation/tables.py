"""The flat arrays that describe a detector to the kernels."""

from typing import NamedTuple

import numpy as np

from fastkf._constants import HIGHLAND_ENERGY, HIGHLAND_SLOPE, ROSSI_ENERGY
from fastkf._detector.field.lookup import FieldTable
from fastkf._lanes import (
    Index,
    Lanes,
    Mask,
    Memory,
    Real,
    clip,
    float_bits,
    in_lanes,
    inline,
    log,
    minimum,
    to_index,
    to_real,
    where,
)


class Cell(NamedTuple):
    """A stretch of z in the order of propagation: a thin lead, the core, and a thin trail.

    The field acts in the core alone, which also carries the energy loss of lead and trail. A core
    of gas or vacuum may have a foil, such as a sensor, on its entry face and on its exit face.
    Scattering is given in radiation lengths, until `with_scattering_energy` makes it GeV^2.
    """

    lead: Lanes  # mm
    core: Lanes
    trail: Lanes
    magnetised: Lanes  # 0 or 1
    scattering: Lanes  # per mm of the core
    thin0: Lanes  # moments 0, 1 and 2 of the scattering in lead and trail, about the cell's end
    thin1: Lanes
    thin2: Lanes
    entry_scattering: Lanes  # in the foils
    exit_scattering: Lanes
    loss_curve: Lanes  # which curve of `Medium.loss`
    core_loss: Lanes  # the share of that curve that acts in the core
    entry_loss: Lanes  # the foils' loss, as mm of that curve
    exit_loss: Lanes
    mip_loss: Lanes  # the loss at minimum ionisation, which measures range, in GeV per mm of core
    highland: Lanes  # 1 + 0.038 ln(x / X0), for the material between the planes around the cell
    log_unseen: Lanes  # ln(like gaps whose scattering adds up to a hit's error), for 1 GeV, 1 mm
    steps_per_turn: Lanes  # Runge-Kutta steps per mm, at q/p = 1 / GeV along z
    steps_across: Lanes  # and for each step of the field map that a track moves sideways
    stretches: Lanes  # 1 if the core reaches out to a hit that lies off its plane's z


class Ranges(NamedTuple):
    """How a particle comes to rest in the detector's material."""

    momentum: Memory  # one curve against the range, which is given as a `mip_loss`
    lowest_momentum: float  # GeV: a slower particle counts as at rest
    end_scatter: float  # rad: how far it scatters over the last of its range


class Medium(NamedTuple):
    """All that propagation needs. The type of `cells` sets the precision of the lanes.

    Momenta, masses and energy losses are divided by the size of the particle's charge.
    """

    cells: Memory  # (kinds, len(Cell)); kind 0 has no length
    loss: Memory  # curves against |q/p|: dp/ds, and var(q/p) per mm over (q/p)^2
    ranges: Ranges
    field: FieldTable  # with its origin at zero: positions count from there
    mass: float  # GeV


# A curve is straight between nodes that are nearly even in the logarithm, so that the exponent and
# leading bits of its argument are the index. Each row holds (intercept, slope) pairs.
CURVE_BITS, CURVE_LOW, CURVE_HIGH = 4, -14, 10
CURVE_ROWS = (CURVE_HIGH - CURVE_LOW) << CURVE_BITS


def curve_nodes() -> np.ndarray:
    octave, part = np.divmod(np.arange(CURVE_ROWS + 1), 1 << CURVE_BITS)
    return np.ldexp(1 + part / (1 << CURVE_BITS), octave + CURVE_LOW)


def tabulate(*functions: np.ndarray) -> np.ndarray:
    """The rows of a curve, from each function's values at `curve_nodes`."""
    nodes, columns = curve_nodes(), []
    for values in functions:
        slope = np.diff(values) / np.diff(nodes)
        columns += [values[:-1] - slope * nodes[:-1], slope]
    return np.stack(columns, axis=1).astype(np.float32)


def curve_row(table: Memory, curve: Index, argument: Real, count: int) -> tuple[Lanes, ...]:
    """The `count` numbers of the row that holds `argument`, or of the nearest end."""
    bits, mantissa, bias = float_bits(clip(argument, 2.0**CURVE_LOW, 0.999 * 2.0**CURVE_HIGH))
    row = to_index(bits >> (mantissa - CURVE_BITS)) - ((bias + CURVE_LOW) << CURVE_BITS)
    start = (row + curve * CURVE_ROWS) * count
    return tuple(to_real(value, argument) for value in in_lanes(table).rows(start, count))


def momentum_of_range(ranges: Ranges, mip_loss: Lanes) -> tuple[Lanes, Lanes]:
    """The momentum that carries a particle through this material, and its derivative."""
    intercept, slope = curve_row(ranges.momentum, 0, mip_loss, 2)
    return intercept + slope * mip_loss, slope


@inline
def load_cell(medium: Medium, kind: Lanes, with_field: Mask) -> Cell:
    size = len(Cell._fields)
    cell = Cell(*in_lanes(medium.cells).rows(to_index(kind) * size, size))
    return cell._replace(
        magnetised=where(with_field, cell.magnetised, 0.0),
        steps_per_turn=where(with_field, cell.steps_per_turn, 0.0),
        steps_across=where(with_field, cell.steps_across, 0.0),
        loss_curve=to_index(cell.loss_curve),
    )


class HighlandTerms(NamedTuple):
    """A track's parts of Highland's logarithm."""

    log_path: Lanes  # ln(secant / beta^2)
    log_unseen: Lanes  # what its momentum, slope and hit errors add to `Cell.log_unseen`
    log_gaps: Lanes  # ln(the gaps between planes that it crosses)


def highland_terms(
    qop: Lanes, secant: Lanes, hit_variance: Real, gaps: Lanes, mass: Real
) -> HighlandTerms:
    path = secant * (1 + (mass * qop) * (mass * qop))
    unseen = log(hit_variance / (path * (secant * qop) * (secant * qop))) / 3
    return HighlandTerms(log(path), unseen, log(gaps))


@inline
def with_scattering_energy(cell: Cell, terms: HighlandTerms) -> Cell:
    """The cell with its radiation lengths times E^2, for var(angle) = (E / beta p)^2 x / X0.

    E is Highland's in GeV, up to Rossi's value. His logarithm does not add up: it wants all the
    material whose scattering the hits see as one. That is at least one gap between planes, and at
    most all that the track crosses.
    """
    logarithm = terms.log_path + clip(cell.log_unseen + terms.log_unseen, 0.0, terms.log_gaps)
    energy = minimum(HIGHLAND_ENERGY * (cell.highland + HIGHLAND_SLOPE * logarithm), ROSSI_ENERGY)
    names = "scattering", "thin0", "thin1", "thin2", "entry_scattering", "exit_scattering"
    return cell._replace(**{name: getattr(cell, name) * (energy * energy) for name in names})
