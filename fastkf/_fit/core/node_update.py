"""The work at one node that the seed and the full fit share."""

from typing import NamedTuple

from fastkf._fit.core.block import (
    HISTORY,
    Block,
    FilterMemory,
    History,
    Node,
    is_live,
    measurements,
    to_filter,
)
from fastkf._fit.thresholds import MAX_SLOPE
from fastkf._lanes import (
    Index,
    Lanes,
    Mask,
    Real,
    Switch,
    absolute,
    any_lane,
    clip,
    dense,
    in_float32,
    inline,
    inline_kernel,
    to_real,
    where,
)
from fastkf._maths.filter import Chi2Terms, gain_columns, update_vectors, update_weights
from fastkf._maths.matrix import Matrix, Vector, accumulate, dot, held, pack, packed_index, unpack
from fastkf._maths.smoother import Adjoint, unbiased_residuals
from fastkf._propagation.cell_crossing import Leg
from fastkf._propagation.tables import Cell


class Prediction(NamedTuple):
    """A leg's linear model. It adds `shift` to the offset and `source` to the sensitivity."""

    transport: Matrix
    noise: Matrix
    shift: Vector
    source: Vector


def between_hits(cell: Cell, block: Block, k: Index, sense: Lanes) -> Cell:
    """The cell that leads to node k, with its ends moved to where the hits are in z.

    If a hit lies beyond the cell's other end, the core's length is negative: it runs back through
    the field, and so undoes the bending that its neighbour has too much.
    """
    live = is_live(block, k)
    start = where(live, -sense * Node(block, k - 1).rise, 0.0)
    end = where(live, sense * Node(block, k).rise, 0.0)
    early, late = (
        where((cell.stretches > 0) & (thin == 0), extra, 0.0)
        for thin, extra in ((cell.lead, start), (cell.trail, end))
    )
    return cell._replace(
        lead=cell.lead + (start - early),
        core=cell.core + early + late,
        trail=cell.trail + (end - late),
    )


@inline
def _rises(block: Block, k: Index) -> Mask:
    return is_live(block, k) & (Node(block, k).rise != 0)


@inline_kernel
def is_level(block: Block, nodes: int) -> bool:
    """Whether every hit lies at its station's z, so that `between_hits` changes no cell."""
    rises = _rises(block, 0)
    for k in range(1, nodes):
        rises |= _rises(block, k)
    return not any_lane(rises)


def _predict_row(
    history: History, before: History, prediction: Prediction, i: int, copy: Leg | None
) -> None:
    """Row i of F C F^T + Q up to the diagonal, of F offset + shift, and of F sensitivity + source.

    All else stays in memory, since a matrix has more numbers than there are registers. A row of F
    needs only those above it, so it can be left in `copy` on the way.

    The offset has mm for x and y, and 1/GeV for q/p.
    """
    size, row = len(prediction.shift), tuple(map(held, prediction.transport[i]))
    if copy:
        copy.keep_row(i, row)
    rows = (*(copy.transport() if copy else prediction.transport)[:i], row)
    half = accumulate((0.0,) * size, row, unpack(before.covariance[: size * (size + 1) // 2]))
    for j, other in enumerate(rows):
        element = dot(half, other, prediction.noise[i][j])
        history.write(HISTORY.covariance + packed_index(size, i, j), element)
    history.write(HISTORY.offset + i, dot(row, before.offset[:size], prediction.shift[i]))
    history.write(
        HISTORY.sensitivity + i, dot(row, before.sensitivity[:size], prediction.source[i])
    )


def filter_node(
    block: Block,
    memory: FilterMemory,
    k: Index,
    reference: Vector,
    prediction: Prediction,
    sums: Chi2Terms,
    copy: Leg | None = None,
) -> tuple[Chi2Terms, Real]:
    """Predict node k from the one before, and update it with its measurements.

    Also returns the product of the updates' inflations. Node 0 has none before it: its
    prediction's noise, shift and source are the prior.
    """
    size, history = len(prediction.shift), History(memory.history, k)
    predicted = unpack(history.covariance[: size * (size + 1) // 2])
    if not prediction.transport:
        history.covariance = pack(prediction.noise)
        history.offset, history.sensitivity = prediction.shift, prediction.source
    for i in range(size):
        if prediction.transport:
            _predict_row(history, History(memory.history, k - 1), prediction, i, copy)
        if i == 1:  # the divisions then run beside the other rows
            positions = tuple(tuple(map(held, row[:2])) for row in predicted[:2])
            history.weights, coupling, inflation = update_weights(positions, *to_filter(block, k))

    measured = to_filter(block, k)
    weights = [history.innovation(view, each, size).weight for view, each in enumerate(measured)]
    columns = gain_columns(predicted, measured[0], measured[1], coupling)
    for i in range(size):
        gains = [held(column[i] * weight) for column, weight in zip(columns, weights, strict=True)]
        for view, gain in enumerate(gains):
            history.write(HISTORY.gains + view * size + i, gain)
        for j in range(i, size):
            element = predicted[i][j] - gains[0] * columns[0][j] - gains[1] * columns[1][j]
            history.write(HISTORY.covariance + packed_index(size, i, j), element)

    offset: Vector = dense(history.offset[:size], sums.chi2)
    sensitivity: Vector = dense(history.sensitivity[:size], sums.chi2)
    innovations = []
    for view, each in enumerate(measured):
        column = history.innovation(view, each, size).gain
        each = each._replace(value=dot((-each.cos, -each.sin), reference[:2], each.value))
        offset, sensitivity, sums, kept = update_vectors(
            offset, sensitivity, sums, each, column, weights[view]
        )
        innovations += [kept.residual, kept.sensitivity]
    history.offset, history.sensitivity, history.innovations = offset, sensitivity, innovations
    return sums, inflation


@inline
def zero_adjoint(like: Vector, with_covariance: Switch) -> Adjoint:
    """The smoother's start for a state `like` this; for it alone if `with_covariance` is None."""
    vector, matrix = (0.0,) * len(like), (0.0,) * (len(like) * (len(like) + 1) // 2)
    start = (vector, (), ()) if with_covariance is None else (vector, vector, matrix)
    return Adjoint(*dense(start, like[0]))


def as_reference(block: Block, state: Vector) -> Vector:
    """Slopes within bounds, and no digits that the propagation would drop."""
    x, y, tx, ty = state
    bounded = x, y, clip(tx, -MAX_SLOPE, MAX_SLOPE), clip(ty, -MAX_SLOPE, MAX_SLOPE)
    if block.window.width == block.window.stride:
        return bounded
    return tuple(to_real(in_float32(each), each) for each in bounded)


def hit_residuals(
    block: Block, k: Index, state: Vector, covariance: Matrix
) -> tuple[Vector, Vector]:
    """The unbiased residuals of node k's two coordinates, and their packed covariance.

    Where the other hits say nothing of one, its variance is huge, and rounding picks its sign.
    """
    residuals, (uu, uv, vv) = unbiased_residuals(state, covariance, measurements(block, k))
    u_precision, v_precision = Node(block, k).full_precision
    return residuals, (absolute(uu) + 1 / u_precision, uv, absolute(vv) + 1 / v_precision)
