"""After a pass: each track's result, whether it has converged, and what to try next.

A track that ends inside the detector is first linearised about the momentum of its range, which
is far better known than that of its curvature. If the curvature then disagrees, a free fit is
made too, and the likelier of the two stands.
"""

import math
from typing import Any

from fastkf._kernels.filter import with_theta_variance
from fastkf._kernels.fit.annealing import Weighing
from fastkf._kernels.fit.block import FREE, STOPPED, STRAIGHT, Block, History, Node, Scratch, Track
from fastkf._kernels.fit.inputs import Options
from fastkf._kernels.fit.momentum import MOMENTA, end_qop, remainder
from fastkf._kernels.fit.node_maths import slope_prior
from fastkf._kernels.fit.refine import Shift, Sweep, Theta, damping, range_information
from fastkf._kernels.matrix import Matrix, Vector, add_scaled, pack, symmetric, unpack
from fastkf._kernels.status import Flag, Status
from fastkf._kernels.tables import Medium, momentum_of_range
from fastkf._lanes import (
    Lanes,
    Mask,
    clip,
    copysign,
    dense,
    floor,
    inline,
    is_finite,
    log,
    maximum,
    minimum,
    sqrt,
    where,
)

# A pass has converged if it moved the reference by less than all of these. What the next would
# add is of second order, so a change is small if its square is a small share of the error.
SECOND_ORDER = 0.2  # for the direction's mean square change, and for the momentum's relative one
LARGEST_TURN = 0.5  # rad
LARGEST_ERROR = 0.3  # a relative error of the momentum counts as no more than this
MOMENTUM_CHANGE = 0.1  # relative, at the first hit; the errors follow it in part
RANGE_CHANGE = 0.2  # relative, for a stop, where it is confined to the last plates
STRAIGHT_CHANGE = 1e-3
WEIGHT_CHANGE = 0.01  # see `Weighing.change`
# Where the field or the number of steps jumps, the reference may never settle. Such a track is
# accepted at the last pass if its result has.
MAX_PASSES = 12
RESULT_CHANGE = 0.5  # sigmas

# A free fit is tried at this many sigmas of too little curvature for a stop, or of too much.
TOO_LITTLE, TOO_MUCH = 1.3, 3.0
STOP_ODDS = 2 * math.log(20)  # a track that ends inside is taken to stop 20 times in 21
HOPELESS = 2.0  # a free fit that is this far behind after a pass is given up
SURE_CHARGE = math.log(100)  # the log of the odds
UNDETERMINED = 0.25  # the share of the prior's variance that shows a slope was not measured
# Float32 keeps 7 digits, so none is left once a node's two updates together shrink its
# variances by this much.
SINGLE_INFLATION = 1e13


def _result(
    track: Track, last: History, sweep: Sweep, theta: Theta, options: Options
) -> tuple[Vector, Matrix]:
    """The state and covariance at the first hit."""
    straight = track.mode == STRAIGHT
    state = add_scaled(add_scaled(sweep.reference, 1.0, last.offset), theta.value, last.sensitivity)
    fitted = with_theta_variance(unpack(last.covariance), last.sensitivity, theta.variance)
    # The reference misses the momentum asked for by a hair, unless the track is too long for it.
    reached = abs(sweep.reference[4] * options.momentum - 1) < 10 * STRAIGHT_CHANGE
    assumed = where(reached, 1 / options.momentum, sweep.reference[4])

    def element(i: int, j: int) -> Any:
        if j < 4:
            return fitted[i][j]
        return where(straight, assumed * assumed if i == 4 else 0.0, fitted[i][j])

    return (*state[:4], where(straight, assumed, state[4])), symmetric(5, element)


def _is_sound(state: Vector, covariance: Matrix, chi2: Lanes) -> Mask:
    sound = is_finite(sum((*state, *pack(covariance)), chi2)) & (state[4] != 0)
    for i in range(5):
        sound = sound & (covariance[i][i] > 0)
    return sound


def _next_qop(
    block: Block,
    sweep: Sweep,
    theta: Theta,
    qop: Lanes,
    variance: Lanes,
    medium: Medium,
    options: Options,
) -> tuple[Lanes, Mask]:
    """The next reference q/p at node 0, and whether that is as good as the present one."""
    track = Track(block.tracks)
    end, first, share = track.qop, sweep.reference[4], damping(block)
    low, high = 1 / abs(end), 1 / abs(first)
    lowest = remainder(track, Node(block.nodes, 0).reference, medium).momentum

    def mean(qop: Lanes) -> Lanes:
        """The geometric mean of q/p at the two ends."""
        return copysign(1 / sqrt(1 / abs(qop) * (1 / abs(qop) + high - low)), qop)

    rise = (theta.value / end + qop / first - 1) / 2
    free = end_qop(mean(end) * (1 + share * rise), high - low, lowest)
    stopped = end + share * (copysign(1 / lowest, end) - end)
    straight = 1 / clip(low + options.momentum - high, lowest, MOMENTA[1])
    chosen = where(track.mode == FREE, free, where(track.mode == STOPPED, stopped, straight))

    # A value below its error is known no better than that.
    size, error = abs(mean(end)), sqrt(variance) / abs(first)
    scale = options.tolerance * share * maximum(error, 1.0)
    change = abs(mean(chosen) - mean(end)) / (size * scale)
    first_change = abs(copysign(1 / (1 / abs(chosen) + high - low), chosen) / first - 1) / scale
    steady = where(
        track.mode == FREE,
        (change * change < SECOND_ORDER * minimum(error, LARGEST_ERROR))
        & (first_change < MOMENTUM_CHANGE),
        where(track.mode == STOPPED, change < RANGE_CHANGE, first_change < STRAIGHT_CHANGE),
    )
    return chosen, steady


def _flags(track: Track, qop: Lanes, variance: Lanes, options: Options) -> Lanes:
    stopped = track.mode == STOPPED
    odds = where(stopped, track.charge_odds, qop * qop / (2 * variance))
    raised = {
        Flag.CHARGE_UNSURE: odds < SURE_CHARGE,
        Flag.STOPPED: stopped,
        Flag.RANGE_USED: stopped & options.use_range,
        Flag.STRAIGHT: track.mode == STRAIGHT,
        Flag.QOP_UNMEASURED: variance >= qop * qop,
    }
    bits = [where(mask, dense(flag.value, qop), 0.0) for flag, mask in raised.items()]
    return sum(bits[1:], bits[0])


@inline
def plain_weighing(block: Block) -> Weighing:
    coordinates = Track(block.tracks).coordinates
    return Weighing(coordinates, *dense((0.0, False), coordinates))


@inline
def judge(
    block: Block,
    scratch: Scratch,
    nodes: Lanes,
    sweep: Sweep,
    theta: Theta,
    shift: Shift,
    weighing: Weighing,
    medium: Medium,
    options: Options,
) -> None:
    """Store the pass's result, mark the lanes to publish and to finish, and prepare the others."""
    track, sums = Track(block.tracks), sweep.sums
    stopped, straight = track.mode == STOPPED, track.mode == STRAIGHT
    state, covariance = _result(track, History(scratch.history, nodes - 1), sweep, theta, options)
    sound = _is_sound(state, covariance, theta.chi2)
    if block.tracks.dtype.itemsize == 4:
        sound = sound & (sweep.worst_inflation < SINGLE_INFLATION)

    next_qop, steady = _next_qop(block, sweep, theta, state[4], covariance[4][4], medium, options)
    slope_error = sqrt((covariance[2][2] + covariance[3][3]) / 2)
    tolerance2 = options.tolerance * options.tolerance
    converged = (
        steady
        & (shift.total < tolerance2 * SECOND_ORDER * slope_error * track.nodes)
        & (shift.largest < tolerance2 * LARGEST_TURN**2)
        & (weighing.change < tolerance2 * WEIGHT_CHANGE)
    )
    last = track.passes >= MAX_PASSES - 1
    change = state[4] - track.last_qop
    converged = converged | (last & (change * change < RESULT_CHANGE**2 * covariance[4][4]))

    # Twice the negative log likelihood; the scattering that it needs speaks for a momentum too.
    with_range = sums.information + range_information(track, theta.left)
    information = where(stopped, with_range, sums.information)
    score = sums.chi2 - sums.pull * sums.pull / information
    score = score + log(sweep.size) + sweep.exponent * math.log(2)
    over = converged | last | ~sound | (score > track.score_to_beat + HOPELESS)
    error = sqrt(1 / sums.information + 1 / range_information(track, theta.left))
    lack = -copysign(1.0, track.qop) * sums.pull / (sums.information * error)
    doubted = (
        stopped
        & over
        & sound
        & (~converged | (lack + track.seed_lack > 2 * TOO_LITTLE) | (lack < -TOO_MUCH))
    )

    parameters = where(straight, dense(4.0, score), 5.0)
    parameters = where(stopped & options.use_range, parameters - 1, parameters)
    ndf = floor(weighing.coordinates + 0.5) - parameters
    wide = UNDETERMINED * slope_prior(track, sweep.reference)
    short = (ndf < 1) | (covariance[2][2] + covariance[3][3] > wide)
    status = where(converged, dense(Status.OK.value, score), Status.NOT_CONVERGED.value)
    status = where(sound, where(short, Status.TOO_FEW_HITS.value, status), Status.DIVERGED.value)
    fitted = status == Status.OK.value

    track.state, track.covariance = state, pack(covariance)
    track.chi2, track.ndf, track.status = maximum(theta.chi2, 0.0), ndf, status
    track.range_momentum = momentum_of_range(medium, theta.left.depth + sweep.depth)[0]
    outliers = where(weighing.rejected, dense(Flag.OUTLIERS.value, score), 0.0)
    track.flags = _flags(track, state[4], covariance[4][4], options) + outliers
    better = ~is_finite(track.score_to_beat) | (fitted & (score < track.score_to_beat))
    track.publish = where(over & better, dense(1.0, score), 0.0)
    track.finished = where(over & ~doubted, dense(1.0, score), 0.0)

    track.last_qop = state[4]
    track.score_to_beat = where(doubted & fitted, score - STOP_ODDS, track.score_to_beat)
    track.qop = where(doubted, track.free_qop, next_qop)
    track.mode = where(doubted, FREE, track.mode)
    track.passes = where(doubted, 0.0, track.passes + 1)
