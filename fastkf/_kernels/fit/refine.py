"""One Gauss-Newton pass: trace, filter and smooth about the reference, which then moves.

Each leg is linearised about the last pass's smoothed position and slope. The reference's q/p is
that of the mean energy loss, from its value at the last hit; theta is the error of that value.
"""

from typing import Any, NamedTuple

from fastkf._kernels.filter import Parabola
from fastkf._kernels.fit.block import (
    STOPPED,
    STRAIGHT,
    Block,
    History,
    Node,
    Scratch,
    Smoothed,
    Track,
    is_live,
    kind_at,
    recall,
)
from fastkf._kernels.fit.inputs import Options
from fastkf._kernels.fit.momentum import Remainder, remainder
from fastkf._kernels.fit.node_maths import (
    MAX_SLOPE,
    Move,
    filter_node,
    no_hindsight,
    record_residuals,
    slope_prior,
    start_filter,
)
from fastkf._kernels.fit.output import prefetch_hit_results
from fastkf._kernels.matrix import Vector, add_scaled, identity, pack
from fastkf._kernels.smoother import Hindsight, smoothed_covariance, smoothed_offset, step_back
from fastkf._kernels.step import Heading
from fastkf._kernels.tables import Cell, Medium, load_cell
from fastkf._kernels.transport import Leg, cross_cell, noise_of, transport_of
from fastkf._lanes import (
    Lanes,
    Mask,
    any_lane,
    clip,
    dense,
    inline,
    inline_kernel,
    maximum,
    split_exponent,
    where,
)

UNDAMPED_PASSES = 4  # later ones move the reference half way, which ends a see-saw


class Sweep(NamedTuple):
    """The filter at one node."""

    reference: Vector
    sums: Parabola
    z: Any
    depth: Any  # crossed since node 0
    # The determinant of the residuals' covariance, but for a constant, is size * 2^exponent.
    size: Any
    exponent: Any
    worst_inflation: Any


class Theta(NamedTuple):
    value: Any
    variance: Any
    chi2: Any  # of the whole track
    left: Remainder


class Shift(NamedTuple):
    """How far the smoother moved the reference's direction: the square of an angle."""

    total: Any
    largest: Any


@inline
def _setting(block: Block) -> tuple[Heading, Mask]:
    track = Track(block.tracks)
    return Heading(track.flight, -track.flight), track.mode != STRAIGHT


@inline
def _start(block: Block, scratch: Scratch, per_hit: Any) -> Sweep:
    track, end = Track(block.tracks), Node(block.nodes, 0).reference
    reference = (*end, track.qop)
    History(scratch.history, 0).qop = track.qop
    # Centred on the reference, the prior pulls nowhere once the fit has converged.
    sums = start_filter(block, scratch, reference, (0.0,) * 5, identity(5)[4], per_hit)
    wide = slope_prior(track, end)
    return Sweep(reference, sums, track.z, *dense((0.0, 1 / (wide * wide), 0.0, 1.0), wide))


@inline
def _arrive(
    block: Block, scratch: Scratch, k: Lanes, before: Sweep, cell: Cell, leg: Leg, per_hit: Any
) -> Sweep:
    moved = cell.core > 0
    reference = (*where(moved, Node(block.nodes, k).reference, leg.state[:4]), leg.state[4])
    shift = (*add_scaled(leg.state[:4], -1.0, reference[:4]), 0.0)
    if per_hit is not None:
        History(scratch.history, k).qop = reference[4]
    move = Move(transport_of(scratch.way, k), noise_of(scratch.way), shift, (0.0,) * 5)
    sums, inflation = filter_node(block, scratch, k, reference, move, before.sums, per_hit)
    size, exponent = split_exponent(before.size * inflation)
    single = block.nodes.dtype.itemsize == 4
    return Sweep(
        reference,
        sums,
        before.z - Track(block.tracks).flight * (cell.lead + cell.core + cell.trail),
        before.depth + cell.depth * leg.path,
        size,
        before.exponent + exponent,
        maximum(inflation, before.worst_inflation) if single else before.worst_inflation,
    )


@inline_kernel
def run_filter(
    block: Block,
    scratch: Scratch,
    nodes: int,
    medium: Medium,
    options: Options,
    eigen: Any,
    per_hit: Any,
) -> Sweep:
    heading, with_field = _setting(block)
    sweep, k = _start(block, scratch, per_hit), 1
    while k < nodes:
        # Most stacks repeat one cell, so its numbers are loaded once for a run of nodes.
        kind = kind_at(block, k)
        cell = load_cell(medium, kind, with_field)
        while k < nodes and not any_lane(kind_at(block, k) != kind):
            state, z, noise = sweep.reference, sweep.z, options.noise
            leg = cross_cell(state, z, cell, heading, medium, noise, eigen, scratch.way, k)
            sweep = _arrive(block, scratch, k, sweep, cell, leg, per_hit)
            k += 1
    return sweep


def range_information(track: Track, left: Remainder) -> Lanes:
    """1 / the variance of theta that a stop implies. The reference is then at its mean."""
    momentum2 = 1 / (track.qop * track.qop)
    return momentum2 * momentum2 / left.momentum_variance


@inline
def solve_theta(block: Block, sweep: Sweep, medium: Medium, options: Options) -> Theta:
    track, sums = Track(block.tracks), sweep.sums
    left = remainder(track, Node(block.nodes, 0).reference, medium)
    with_range = (track.mode == STOPPED) & options.use_range
    information = sums.information + where(with_range, range_information(track, left), 0.0)
    variance = where(track.mode == STRAIGHT, 0.0, 1 / information)
    theta = sums.pull * variance
    return Theta(theta, variance, sums.chi2 - theta * sums.pull, left)


@inline
def damping(block: Block) -> Lanes:
    """The share of the way that the reference and the weights move."""
    passes = Track(block.tracks).passes
    return where(passes < UNDAMPED_PASSES, dense(1.0, passes), 0.5)


@inline
def _smooth(
    block: Block, scratch: Scratch, k: Lanes, later: Hindsight, shift: Shift, theta: Theta
) -> tuple[Hindsight, Shift]:
    history, kept = History(scratch.history, k), Node(block.nodes, k)
    node, old = recall(block, history, k, transport_of(scratch.way, k)), kept.reference
    move = smoothed_offset(later, node, theta.value)
    if later.curvature:
        smoothed, state = Smoothed(scratch.smoothed, k), add_scaled((*old, history.qop), 1.0, move)
        covariance = smoothed_covariance(later, node, theta.variance)
        smoothed.state, smoothed.covariance = state, pack(covariance)
        record_residuals(block, smoothed, k, state, covariance)

    x, y, tx, ty = add_scaled(old, damping(block), move[:4])
    kept.reference = x, y, clip(tx, -MAX_SLOPE, MAX_SLOPE), clip(ty, -MAX_SLOPE, MAX_SLOPE)
    angle2 = (move[2] * move[2] + move[3] * move[3]) / (1 + old[2] * old[2] + old[3] * old[3])
    angle2 = where(is_live(block, k), angle2, 0.0)
    shift = Shift(shift.total + angle2, maximum(shift.largest, angle2))
    return step_back(later, node, theta.value), shift


@inline_kernel
def run_smoother(
    block: Block, scratch: Scratch, nodes: int, sweep: Sweep, theta: Theta, per_hit: Any
) -> Shift:
    """`per_hit` is None for the reference alone; else each node's `Smoothed` is filled too."""
    later = no_hindsight(sweep.reference, per_hit)
    shift = Shift(later.state[0], later.state[0])
    for k in range(nodes - 1, -1, -1):
        if per_hit is not None:
            prefetch_hit_results(per_hit, block, k)
        later, shift = _smooth(block, scratch, k, later, shift, theta)
    return shift
