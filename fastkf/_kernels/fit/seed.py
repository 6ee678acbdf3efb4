"""The seed: a linear least-squares fit of the hits to the field integral along them.

The filter and smoother solve it, for (x, y, tx, ty). Here theta scales a guessed profile of q/p
along the track: that of a particle that stops, if the track ends inside, else a faster one.
"""

from typing import Any, NamedTuple

from fastkf._kernels.field import field_at, prefetch_field
from fastkf._kernels.filter import Parabola
from fastkf._kernels.fit.block import (
    FREE,
    STOPPED,
    STRAIGHT,
    Block,
    History,
    Node,
    Scratch,
    Smoothed,
    Track,
    kind_at,
    recall,
)
from fastkf._kernels.fit.inputs import Options
from fastkf._kernels.fit.momentum import end_qop, ends_inside, remainder
from fastkf._kernels.fit.node_maths import (
    MAX_SLOPE,
    Move,
    filter_node,
    no_hindsight,
    record_residuals,
    start_filter,
)
from fastkf._kernels.matrix import Vector, symmetric
from fastkf._kernels.motion import KAPPA, lorentz, noise_rate, slope_variance
from fastkf._kernels.noise.mankel import scattering_from_moments
from fastkf._kernels.smoother import Hindsight, smoothed_covariance, smoothed_offset, step_back
from fastkf._kernels.step import secant_of
from fastkf._kernels.tables import Cell, Medium, load_cell, momentum_of_range
from fastkf._kernels.transport import drift_matrix
from fastkf._lanes import (
    Lanes,
    any_lane,
    clip,
    copysign,
    dense,
    floor,
    inline,
    kernel,
    maximum,
    sqrt,
    where,
)

SPARE_DEPTH = 2.0  # GeV: guessed to be left to a particle that leaves the detector
BENDING_SLACK = 0.2  # the share of a cell's bending that the guessed profile may miss
WIDEST_QOP = 30.0  # 1/GeV: a prior that keeps theta finite where there is no field
NOT_STOPPED = 4.0  # sigmas by which too little bending rules a stop out at once
PREFETCH_NODES = 4  # how far ahead the field is asked for
ORIGIN = (0.0,) * 4


class Progress(NamedTuple):
    sums: Parabola
    z: Any
    depth: Any  # left to the particle


@inline
def _start(
    block: Block, scratch: Scratch, medium: Medium, options: Options, annealing: Any
) -> Progress:
    track, end = Track(block.tracks), Node(block.nodes, 0).reference
    depth = remainder(track, end, medium).depth
    depth = where(ends_inside(track, end, options), depth, depth + SPARE_DEPTH)
    sums = start_filter(block, scratch, ORIGIN, end, ORIGIN, annealing)
    return Progress(sums, track.z, depth)


def _course(block: Block, scratch: Scratch, k: Lanes, annealing: Any) -> tuple[Vector, Lanes]:
    """The filter's x, y, tx and ty at node k, and the secant."""
    track = Track(block.tracks)
    x, y, *slope = dense(History(scratch.history, k).offset[:4], track.z)
    # An outlier makes the filter's slope steep, and so the scattering wide enough to excuse it.
    slope = slope if annealing is None else track.middle_slope
    course = (x, y, *(clip(t, -MAX_SLOPE, MAX_SLOPE) for t in slope))
    return course, secant_of(course)


def _look_up(
    course: Vector,
    secant: Lanes,
    at: Progress,
    cell: Cell,
    flight: Lanes,
    medium: Medium,
    skip: float,
) -> Vector:
    """`Track.ahead` for the middle of `cell`, after `skip` cells like it."""
    x, y, tx, ty = course
    dz = -flight * (cell.lead + cell.core / 2 + skip * (cell.lead + cell.core + cell.trail))
    field = field_at(medium.field, x + tx * dz, y + ty * dz, at.z + dz, cell.magnetised)
    depth = at.depth + cell.depth * cell.core * (skip + 0.5) * secant
    return (*field.value, 1 / momentum_of_range(medium, depth)[0])


@inline
def _enter(
    block: Block,
    scratch: Scratch,
    k: Lanes,
    at: Progress,
    cell: Cell,
    medium: Medium,
    annealing: Any,
) -> None:
    """Look up afresh in the lanes where this cell is not like the last."""
    course, secant = _course(block, scratch, k - 1, annealing)
    fresh = _look_up(course, secant, at, cell, Track(block.tracks).flight, medium, 0.0)
    track = Track(block.tracks)
    track.ahead = where(kind_at(block, k) != kind_at(block, k - 1), fresh, track.ahead)


@inline
def _advance(
    block: Block,
    scratch: Scratch,
    k: Lanes,
    before: Progress,
    cell: Cell,
    medium: Medium,
    annealing: Any,
) -> Progress:
    flight = Track(block.tracks).flight
    course, secant = _course(block, scratch, k - 1, annealing)
    ahead = _look_up(course, secant, before, cell, flight, medium, 1.0)
    (_, _, tx, ty), (bx, by, bz, qop) = course, Track(block.tracks).ahead
    field = bx, by, bz if isinstance(ahead[2], Lanes) else 0.0

    from_middle = cell.trail + cell.core / 2
    bend_x, bend_y = (-KAPPA * cell.core * qop * secant * f for f in lorentz(tx, ty, field))
    lever = -flight * from_middle

    slopes = slope_variance(tx, ty, qop, secant, medium.mass)
    core = cell.scattering * cell.core
    moments = (
        cell.thin0 + core,
        -flight * (cell.thin1 + core * from_middle),
        cell.thin2 + core * (from_middle * from_middle + cell.core * cell.core / 12),
    )
    scattering = scattering_from_moments(noise_rate(slopes, 1.0, 0.0, 4), moments)
    slack = BENDING_SLACK**2 * (bend_x * bend_x + bend_y * bend_y)
    noise = symmetric(4, lambda i, j: scattering[i][j] + (slack if i == j > 1 else 0.0))

    dz = -flight * (cell.lead + cell.core + cell.trail)
    History(scratch.history, k).qop = dz
    move = Move(
        drift_matrix(dz, 4), noise, ORIGIN, (bend_x * lever, bend_y * lever, bend_x, bend_y)
    )
    sums = filter_node(block, scratch, k, ORIGIN, move, before.sums, annealing)[0]
    Track(block.tracks).ahead = ahead
    return Progress(sums, before.z + dz, before.depth + cell.depth * cell.core * secant)


@inline
def _prefetch(block: Block, k: Lanes, medium: Medium) -> None:
    if block.stereo is None:
        prefetch_field(medium.field, *Node(block.nodes, k).value)


class Scale(NamedTuple):
    """Theta, and the guessed profile that it scales."""

    theta: Any
    variance: Any
    mean_qop: Any  # geometric, of the quarter points, about where the sagitta weighs most
    loss: Any
    stopping: Any  # whether the profile is that of a stop


@inline
def _solve(first: Progress, last: Progress, medium: Medium) -> Scale:
    low, high = (momentum_of_range(medium, each.depth)[0] for each in (first, last))
    inset = (high - low) / 4
    mean_qop = 1 / sqrt((low + inset) * (high - inset))
    variance = 1 / (last.sums.information + mean_qop * mean_qop / WIDEST_QOP**2)
    stopping = first.depth < SPARE_DEPTH
    return Scale(last.sums.pull * variance, variance, mean_qop, high - low, stopping)


@inline
def _smooth(block: Block, scratch: Scratch, k: Lanes, later: Hindsight, scale: Scale) -> Hindsight:
    history = History(scratch.history, k)
    node = recall(block, history, k, drift_matrix(history.qop, 4))
    state = smoothed_offset(later, node, scale.theta)
    Node(block.nodes, k).reference = (
        *state[:2],
        *(clip(t, -MAX_SLOPE, MAX_SLOPE) for t in state[2:]),
    )
    if later.curvature:
        track = Track(block.tracks)
        track.middle_slope = where(floor(track.nodes / 2) == k, state[2:], track.middle_slope)
        covariance = smoothed_covariance(later, node, scale.variance)
        record_residuals(block, Smoothed(scratch.smoothed, k), k, state, covariance)
    return step_back(later, node, scale.theta)


@inline
def _choose_mode(block: Block, scale: Scale, medium: Medium, options: Options) -> None:
    track, end = Track(block.tracks), Node(block.nodes, 0).reference
    lowest, error = remainder(track, end, medium).momentum, sqrt(scale.variance)
    straight = (error * scale.mean_qop > options.straight_above) | (track.coordinates < 6)
    track.seed_lack = where(scale.stopping, (1 - abs(scale.theta)) / error, 0.0)
    stopped = ends_inside(track, end, options) & (track.seed_lack < NOT_STOPPED)
    track.mode = where(straight, STRAIGHT, where(stopped, dense(STOPPED, error), FREE))
    curved = end_qop(scale.theta * scale.mean_qop, scale.loss, lowest, 0.25)
    track.qop = where(
        straight,
        1 / maximum(options.momentum - scale.loss, lowest),
        where(stopped, copysign(1 / lowest, scale.theta), curved),
    )
    track.free_qop = curved
    track.passes = 0.0
    track.charge_odds = 2 * abs(scale.theta) / scale.variance
    track.score_to_beat = float("inf")


@inline
def start_annealing(block: Block) -> None:
    Track(block.tracks).middle_slope = 0.0, 0.0


@kernel
def seed_block(
    block: Block, scratch: Scratch, nodes: int, medium: Medium, options: Options, annealing: Any
) -> None:
    """Set the references and the tracks' modes. `annealing` is None, or asks for residuals."""
    first = progress = _start(block, scratch, medium, options, annealing)
    k = 1
    while k < nodes:
        kind = kind_at(block, k)
        cell = load_cell(medium, kind, kind >= 0)
        _enter(block, scratch, k, progress, cell, medium, annealing)
        while k < nodes and not any_lane(kind_at(block, k) != kind):
            progress = _advance(block, scratch, k, progress, cell, medium, annealing)
            k += 1
            if k % 2:
                _prefetch(block, min(k + PREFETCH_NODES, nodes - 1), medium)
    scale = _solve(first, progress, medium)
    later = no_hindsight((progress.z, progress.z, progress.z, progress.z), annealing)
    for k in range(nodes - 1, -1, -1):
        later = _smooth(block, scratch, k, later, scale)
    _choose_mode(block, scale, medium, options)
