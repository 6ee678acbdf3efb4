"""The flat arrays that describe a detector to the kernels."""

from typing import Any, NamedTuple

import numpy as np

from fastkf._lanes import Array, Lanes, clip, float_bits, inline, to_index, to_real, where


class FieldTable(NamedTuple):
    """A field map. An inverse spacing of 0 marks an axis that the field does not depend on."""

    values: Any  # float32 (nx, ny, 2) for Bx and By alone, else (nx, ny, nz, 4) with padding
    origin: tuple[Any, ...]
    inverse_spacing: tuple[Any, ...]


class Cell(NamedTuple):
    """A stretch of z in the order of tracing: a thin lead, one slab as the core, a thin trail.

    The field acts in the core alone, which also carries the energy loss of all three.
    """

    lead: Any  # mm
    core: Any
    trail: Any
    magnetised: Any  # 0 or 1
    scattering: Any  # of the core: (scattering energy)^2 / X0, in GeV^2/mm
    thin0: Any  # moments 0, 1 and 2 of the same for lead and trail, about the cell's end
    thin1: Any
    thin2: Any
    loss_curve: Any  # which curve of `Medium.loss`
    depth: (
        Any  # the cell's loss at minimum ionisation, in GeV, which measures range; per mm of core
    )


class Medium(NamedTuple):
    """All that transport needs. The type of `cells` sets the precision of the lanes."""

    cells: Any  # (kinds, len(Cell)); kind 0 has no length
    loss: Any  # curves against |q/p|: dp/ds, and var(q/p) per mm over (q/p)^2
    momentum_of_range: Any  # one curve against depth
    field: FieldTable
    peak_field: Any  # T
    mass: Any  # GeV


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


def curve_row(table: Array, curve: Lanes | int, argument: Lanes, count: int) -> tuple[Lanes, ...]:
    """The `count` numbers of the row that holds `argument`, or of the nearest end."""
    bits, mantissa, bias = float_bits(clip(argument, 2.0**CURVE_LOW, 0.999 * 2.0**CURVE_HIGH))
    row = to_index(bits >> (mantissa - CURVE_BITS)) - ((bias + CURVE_LOW) << CURVE_BITS)
    start = (row + curve * CURVE_ROWS) * count
    return tuple(to_real(value, argument) for value in table.rows(start, count))


def momentum_of_range(medium: Medium, depth: Lanes) -> tuple[Lanes, Lanes]:
    """The momentum that carries a particle through `depth`, and its derivative by depth."""
    intercept, slope = curve_row(medium.momentum_of_range, 0, depth, 2)
    return intercept + slope * depth, slope


@inline
def load_cell(medium: Medium, kind: Lanes, with_field: Any) -> Cell:
    size = len(Cell._fields)
    cell = Cell(*medium.cells.rows(to_index(kind) * size, size))
    magnetised = where(with_field, cell.magnetised, 0.0)
    return cell._replace(magnetised=magnetised, loss_curve=to_index(cell.loss_curve))
