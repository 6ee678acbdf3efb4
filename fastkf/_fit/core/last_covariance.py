"""The covariance at the last hit, by a fixed-point smoother.

It runs with the filter and carries the cross-covariance X of the filter's state with the state at
node 0. A leg makes it F X, and an update X - K h X, while (h X)^T (h X) / R comes off node 0's
covariance. In thick material X soon dies out, so this costs far less than the full smoother.
"""

from typing import NamedTuple

from fastkf._fit.core.block import Block, FilterMemory, History, Track, is_live, recall
from fastkf._fit.thresholds import FORGOTTEN, REMEMBERED_NODES
from fastkf._lanes import Index, Mask, Memory, any_lane, dense, inline, stage, where
from fastkf._maths.matrix import (
    Matrix,
    Vector,
    accumulate,
    add_scaled,
    dot,
    identity,
    pack,
    symmetric,
    transpose,
    unpack,
)
from fastkf._propagation.cell_crossing import Leg


class FixedPoint(NamedTuple):
    """Of x, y, tx and ty at node 0, for a known q/p there."""

    covariance: Vector  # packed
    sensitivity: Vector
    cross: Matrix  # (5, 4)


@inline
def _start(memory: FilterMemory) -> FixedPoint:
    history = History(memory.history, 0)
    filtered = unpack(history.covariance)
    covariance = pack(tuple(row[:4] for row in filtered[:4]))
    point = FixedPoint(covariance, history.sensitivity[:4], tuple(row[:4] for row in filtered))
    return dense(point, history.dz)


@inline
def _advance(
    block: Block, legs: Memory, memory: FilterMemory, k: Index, point: FixedPoint
) -> FixedPoint:
    transport = Leg(legs, k, block.window).transport()
    cross = tuple(accumulate((0.0,) * 4, row, point.cross) for row in transport)
    covariance, sensitivity = unpack(point.covariance), point.sensitivity
    for measured, innovation in recall(block, History(memory.history, k), k, identity(5)).updates:
        seen = dense(tuple(measured.of(column) for column in transpose(cross)), innovation.weight)
        weighted = dense(add_scaled((0.0,) * 4, innovation.weight, seen), innovation.weight)
        covariance = _less_outer(covariance, weighted, seen)
        sensitivity = add_scaled(sensitivity, -innovation.sensitivity, seen)
        gains = dense(innovation.gain, innovation.weight)
        cross = tuple(add_scaled(row, -gain, seen) for row, gain in zip(cross, gains, strict=True))
    return FixedPoint(pack(covariance), sensitivity, cross)


def _less_outer(matrix: Matrix, left: Vector, right: Vector) -> Matrix:
    return symmetric(len(matrix), lambda i, j: matrix[i][j] - left[i] * right[j])


@inline
def _forget(
    block: Block, memory: FilterMemory, k: Index, point: FixedPoint
) -> tuple[FixedPoint, Mask]:
    """Drop X where the slopes at node 0 are hardly correlated with the state, and say where not."""
    filtered, fixed = unpack(History(memory.history, k).covariance), unpack(point.covariance)
    inverses = [1 / filtered[i][i] for i in range(4)]
    matters = dense(False, inverses[0])
    for j in 2, 3:
        column = transpose(point.cross)[j][:4]
        explained = dot([element * element for element in column], inverses)
        matters |= explained > FORGOTTEN * fixed[j][j]
    matters &= is_live(block, k + 1)
    return point._replace(cross=where(matters, point.cross, ((0.0,) * 4,) * 5)), matters


@inline
def _keep(block: Block, point: FixedPoint) -> None:
    track = Track(block)
    track.last_known, track.last_sensitivity = point.covariance, point.sensitivity


@stage
def smooth_last_hit(block: Block, legs: Memory, memory: FilterMemory, nodes: int) -> None:
    """The covariance of x and y in mm and of the slopes at node 0, for a known q/p there."""
    point = _start(memory)
    for k in range(1, nodes):
        point = _advance(block, legs, memory, k, point)
        if k >= REMEMBERED_NODES and k % 2 == 0:
            point, matters = _forget(block, memory, k, point)
            if not any_lane(matters):
                break
    _keep(block, point)
