"""The smoother along the legs, from the first hit to the last. It moves the reference."""

from collections.abc import Callable
from typing import NamedTuple

from fastkf._fit.core.block import Block, FilterMemory, History, Node, Track, is_live, recall
from fastkf._fit.core.node_update import as_reference, zero_adjoint
from fastkf._fit.thresholds import UNDAMPED_PASSES
from fastkf._lanes import (
    Index,
    Lanes,
    Memory,
    Real,
    Switch,
    dense,
    inline,
    inline_kernel,
    maximum,
    stage,
    where,
)
from fastkf._maths.matrix import Matrix, Vector, add_scaled, dot, identity
from fastkf._maths.smoother import Adjoint, smoothed_covariance, smoothed_offset, step_back
from fastkf._propagation.cell_crossing import Leg


class ReferenceMove(NamedTuple):
    """How far the smoother moved the reference."""

    total_turn: Lanes  # the squares of angles in rad: their sum over the nodes, and their largest
    largest_turn: Lanes
    prior_chi2: Real


class SmoothedNode(NamedTuple):
    state: Vector
    later: Adjoint  # of the nodes after it


@inline
def damping(block: Block) -> Lanes:
    """The share of the way that the reference and the weights move."""
    passes = Track(block).passes
    return where(passes < UNDAMPED_PASSES, dense(1.0, passes), 0.5)


@inline
def _begin(block: Block, covariances: Switch) -> tuple[Adjoint, ReferenceMove, Lanes]:
    track = Track(block)
    state = track.first_reference
    return (
        zero_adjoint(state, covariances),
        ReferenceMove(*dense((0.0,) * 3, state[0])),
        track.dqop[0],
    )


@inline
def _offset(block: Block, memory: FilterMemory, k: Index, later: Adjoint, dqop: Lanes) -> Vector:
    return smoothed_offset(later, recall(block, History(memory.history, k), k, identity(5)), dqop)


@inline
def _at_node(block: Block, legs: Memory, k: Index, later: Adjoint, offset: Vector) -> SmoothedNode:
    reference = (*Node(block, k).reference, Leg(legs, k, block.window).qop)
    return SmoothedNode(add_scaled(reference, 1.0, offset), later)


@inline
def _move_reference(block: Block, k: Index, offset: Vector, move: ReferenceMove) -> ReferenceMove:
    node = Node(block, k)
    old = node.reference
    node.reference = as_reference(block, add_scaled(old, damping(block), offset[:4]))
    turn = dot(offset[2:4], offset[2:4]) / dot(old[2:], old[2:], 1.0)
    turn = where(is_live(block, k), turn, 0.0)
    return ReferenceMove(move.total_turn + turn, maximum(move.largest_turn, turn), move.prior_chi2)


@inline
def _step_back(
    block: Block, legs: Memory, memory: FilterMemory, k: Index, later: Adjoint, dqop: Lanes
) -> Adjoint:
    copied = later.curvature and block.window.width < block.window.stride
    leg = Leg(memory.legs, k) if copied else Leg(legs, k, block.window)
    return step_back(later, recall(block, History(memory.history, k), k, leg.transport()), dqop)


@inline
def _keep_last_state(block: Block, offset: Vector) -> None:
    track = Track(block)
    track.last_state = add_scaled((*Node(block, 0).reference, track.qop), 1.0, offset)


@inline
def _finish(block: Block, move: ReferenceMove, offset: Vector, adjoint: Adjoint) -> None:
    """At node 0 the offset is the prior's covariance times the adjoint."""
    Track(block).move = move._replace(prior_chi2=dot(offset[:4], adjoint.state[:4]))


@inline_kernel
def smooth_nodes(
    block: Block,
    legs: Memory,
    memory: FilterMemory,
    nodes: int,
    covariances: Switch,
    visit: Callable[..., None] | None,
    more: object,
) -> None:
    """`visit` is a kernel that gets the block, legs, memory, k, a `SmoothedNode` and `more`."""
    later, move, dqop = _begin(block, covariances)
    offset = later.state
    for k in range(nodes - 1, -1, -1):
        offset = _offset(block, memory, k, later, dqop)
        if visit is not None:
            visit(block, legs, memory, k, _at_node(block, legs, k, later, offset), more)
        if k == 0:
            _keep_last_state(block, offset)
        move = _move_reference(block, k, offset, move)
        later = _step_back(block, legs, memory, k, later, dqop)
    _finish(block, move, offset, later)


@stage
def smooth_reference(block: Block, legs: Memory, memory: FilterMemory, nodes: int) -> None:
    smooth_nodes(block, legs, memory, nodes, None, None, None)


def covariance_at(block: Block, memory: FilterMemory, k: Index, node: SmoothedNode) -> Matrix:
    """The compiler drops the elements that are not used."""
    filtered = recall(block, History(memory.history, k), k, identity(5))
    return smoothed_covariance(node.later, filtered, Track(block).dqop[1])
