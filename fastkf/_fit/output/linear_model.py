"""A fitted track's linear model, copied out of its block: one row for each node that has a hit.

The rows run as the filter does, from the last hit to the first. A track that is written again
writes over its rows, so they always belong to its result.
"""

from fastkf._fit.core.block import HISTORY, NODE, SMOOTHED, Block, FilterMemory
from fastkf._fit.prepare.summary import Prepared, used_hits
from fastkf._lanes import Floats, Memory, Switch, inline_kernel, optional_stage
from fastkf._propagation.cell_crossing import Leg

# A row. Its PLANE is -1 after the track's last, if there is room. F leads from the row before.
# A drift hit measures its wire + SIDE times DRIFT; in a round tube SIDE includes the secant.
PLANE, QOP, STATE, TRANSPORT, SIDE, DRIFT, VIEWS = 0, 1, 2, 6, 31, 32, 33
# Each of its two views. WEIGHT is 1 / R, and INNOVATION the predicted residual over R. RESIDUAL is
# the smoothed one, and HIT_WEIGHT the robust fit's. A view without a hit has a PRECISION of 0.
COS, SIN, WEIGHT, INNOVATION, RESIDUAL, PRECISION, HIT_WEIGHT, GAIN, VIEW_SIZE = *range(8), 12
MODEL_SIZE = VIEWS + 2 * VIEW_SIZE
LEG = Leg.offsets()


@inline_kernel
def _transport(legs: Memory, k: int, lane: int, i: int, j: int) -> float:
    if i < 4:
        return legs[k, LEG.jacobian + 5 * i + j, lane]
    return legs[k, LEG.jacobian + 18 + j, lane] if j >= 2 else 0.0


@inline_kernel
def _join_legs(row: Floats, legs: Memory, first: int, last: int, lane: int) -> None:
    """The product of the F of the legs `first` to `last`."""
    for i in range(5):
        for j in range(5):
            row[TRANSPORT + 5 * i + j] = _transport(legs, first, lane, i, j)
    for k in range(first + 1, last + 1):
        for at in range(TRANSPORT, TRANSPORT + 5):
            column = row[at], row[at + 5], row[at + 10], row[at + 15], row[at + 20]
            for i in range(5):
                total = 0.0
                for j in range(5):
                    total += _transport(legs, k, lane, i, j) * column[j]
                row[at + 5 * i] = total


@inline_kernel
def _copy_views(
    row: Floats, block: Block, memory: FilterMemory, k: int, lane: int, stereo: Switch
) -> None:
    node, history, own = block.nodes[k], memory.history[k], lane - block.window.first
    x, y = node[NODE.reference, lane], node[NODE.reference + 1, lane]
    for view in range(2):
        at, precision = VIEWS + view * VIEW_SIZE, node[NODE.full_precision + view, lane]
        cos, sin = 1.0 - view, float(view)
        if stereo is not None and precision > 0:
            cos, sin = node[NODE.cos + view, lane], node[NODE.sin + view, lane]
        row[at + COS], row[at + SIN], row[at + PRECISION] = cos, sin, precision
        row[at + WEIGHT] = history[HISTORY.weights + view, own]
        row[at + INNOVATION] = history[HISTORY.innovations + 2 * view, own]
        row[at + RESIDUAL] = node[NODE.value + view, lane] - cos * x - sin * y
        row[at + HIT_WEIGHT] = memory.smoothed[k, SMOOTHED.weight + view, own]
        for i in range(5):
            row[at + GAIN + i] = history[HISTORY.gains + 5 * view + i, own]


@optional_stage
def write_model(
    rows: Floats,
    block: Block,
    legs: Memory,
    memory: FilterMemory,
    lane: int,
    prepared: Prepared,
    index: int,
) -> None:
    """Fill `rows`, as many as the track has hits, after a pass of the robust fit."""
    track, count, before = prepared.tracks[index], 0, -1
    order = prepared.order[used_hits(prepared, index)]
    for i in range(len(order) - 1, -1, -1):
        k, row = prepared.node_of[order[i]], rows[count]
        if k == before:
            continue
        row[PLANE], row[QOP] = prepared.hits[order[i]]["plane"], legs[k, LEG.qop, lane]
        for j, origin in enumerate((track["x"], track["y"], 0.0, 0.0)):
            row[STATE + j] = origin + block.nodes[k, NODE.reference + j, lane]
        row[DRIFT] = drift = block.nodes[k, NODE.drift, lane]
        row[SIDE] = block.nodes[k, NODE.off_wire, lane] / drift if drift else 0.0
        _join_legs(row, legs, before + 1, k, lane)
        _copy_views(row, block, memory, k, lane, block.stereo)
        count, before = count + 1, k
    if count < len(rows):
        rows[count, PLANE] = -1
