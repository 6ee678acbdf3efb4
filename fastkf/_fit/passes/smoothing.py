"""The smoother along the legs, from the first hit to the last. It moves the reference."""

from typing import NamedTuple

from fastkf._fit.block import Block, FilterMemory, History, Node, Smoothed, Track, is_live, recall
from fastkf._fit.hypotheses.photons import keep_photon_terms
from fastkf._fit.inputs import Options
from fastkf._fit.node_update import as_reference, record_hit_chi2, record_residuals, zero_adjoint
from fastkf._fit.output.hit_columns import HitResults, prefetch_hit_results
from fastkf._fit.passes.end_momentum import QopEstimate
from fastkf._fit.passes.filtering import transport_at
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
    where,
)
from fastkf._maths.matrix import Vector, add_scaled, dot, identity, pack
from fastkf._maths.smoother import Adjoint, smoothed_covariance, smoothed_offset, step_back
from fastkf._propagation.cell_crossing import Leg


class ReferenceMove(NamedTuple):
    """How far the smoother moved the reference."""

    total_turn: Lanes  # the squares of angles in rad: their sum over the nodes, and their largest
    largest_turn: Lanes
    prior_chi2: Real


@inline
def damping(block: Block) -> Lanes:
    """The share of the way that the reference and the weights move."""
    passes = Track(block).passes
    return where(passes < UNDAMPED_PASSES, dense(1.0, passes), 0.5)


@inline
def _begin(block: Block, per_hit: Switch) -> tuple[Adjoint, ReferenceMove]:
    state = Track(block).first_reference
    return zero_adjoint(state, per_hit), ReferenceMove(*dense((0.0,) * 3, state[0]))


@inline
def _offset(
    block: Block, memory: FilterMemory, k: Index, later: Adjoint, dqop: QopEstimate
) -> Vector:
    node = recall(block, History(memory.history, k), k, identity(5))
    return smoothed_offset(later, node, dqop.value)


@inline
def _keep_state(
    block: Block,
    legs: Memory,
    memory: FilterMemory,
    k: Index,
    later: Adjoint,
    offset: Vector,
    dqop: QopEstimate,
) -> None:
    node = recall(block, History(memory.history, k), k, identity(5))
    state = add_scaled((*Node(block, k).reference, Leg(legs, k, block.window).qop), 1.0, offset)
    smoothed = Smoothed(memory.smoothed, k)
    covariance = smoothed_covariance(later, node, dqop.variance)
    smoothed.state, smoothed.covariance = state, pack(covariance)
    record_residuals(block, smoothed, k, state, covariance)


@inline
def _keep_hit_chi2(
    block: Block, memory: FilterMemory, k: Index, later: Adjoint, offset: Vector, dqop: QopEstimate
) -> None:
    """Of the covariance this needs the positions' part alone; the compiler drops the rest."""
    node = recall(block, History(memory.history, k), k, identity(5))
    state = add_scaled(Node(block, k).reference, 1.0, offset[:4])
    covariance = smoothed_covariance(later, node, dqop.variance)
    record_hit_chi2(block, Smoothed(memory.smoothed, k), k, state, covariance)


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
    block: Block,
    legs: Memory,
    memory: FilterMemory,
    k: Index,
    later: Adjoint,
    dqop: QopEstimate,
    copies: Switch,
) -> Adjoint:
    transport = transport_at(block, legs, memory, k, copies)
    return step_back(later, recall(block, History(memory.history, k), k, transport), dqop.value)


@inline
def _keep_last_state(block: Block, offset: Vector) -> None:
    track = Track(block)
    track.last_state = add_scaled((*Node(block, 0).reference, track.qop), 1.0, offset)


@inline
def _with_prior_chi2(move: ReferenceMove, offset: Vector, adjoint: Adjoint) -> ReferenceMove:
    """At node 0 the offset is the prior's covariance times the adjoint."""
    return move._replace(prior_chi2=dot(offset[:4], adjoint.state[:4]))


@inline_kernel
def run_smoother(
    block: Block,
    legs: Memory,
    memory: FilterMemory,
    nodes: int,
    dqop: QopEstimate,
    options: Options,
    per_hit: HitResults | None,
) -> ReferenceMove:
    """`per_hit` is None for the reference alone; else each node's `Smoothed` is filled too."""
    later, move = _begin(block, per_hit)
    offset = later.state
    for k in range(nodes - 1, -1, -1):
        offset = _offset(block, memory, k, later, dqop)
        if per_hit is not None:
            if options.smooth:
                prefetch_hit_results(per_hit, block, k)
                _keep_state(block, legs, memory, k, later, offset, dqop)
            if options.robust:
                _keep_hit_chi2(block, memory, k, later, offset, dqop)
            if options.radiates:
                keep_photon_terms(block, legs, memory, k, later, offset, dqop.variance)
        if k == 0:
            _keep_last_state(block, offset)
        move = _move_reference(block, k, offset, move)
        later = _step_back(block, legs, memory, k, later, dqop, per_hit)
    return _with_prior_chi2(move, offset, later)
