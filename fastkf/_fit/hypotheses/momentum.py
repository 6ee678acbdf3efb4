"""The momentum at the last hit, which has no prior: its estimate, and the next reference."""

from fastkf._fit import thresholds as limits
from fastkf._fit.core.block import FREE, STOPPED, STRAIGHT, UNBENT, Block, Node, QopEstimate, Track
from fastkf._fit.core.smoothing import damping
from fastkf._fit.hypotheses.stop import residual_range
from fastkf._fit.inputs import Options
from fastkf._lanes import (
    Lanes,
    Mask,
    clip,
    copysign,
    dense,
    inline,
    maximum,
    minimum,
    sqrt,
    stage,
    where,
)
from fastkf._maths.filter import Chi2Terms
from fastkf._maths.matrix import Vector, add_scaled
from fastkf._propagation.tables import Ranges, momentum_of_range
from fastkf._status import Flag


def momentum_floor(track: Track, ranges: Ranges) -> Lanes:
    """The least reference momentum at the last hit, in GeV, from the material that was crossed."""
    half_gap = track.loss_in_z * track.chord_secant / (2 * track.gaps)
    return maximum(
        momentum_of_range(ranges, minimum(half_gap, limits.FLOOR_LOSS))[0], ranges.lowest_momentum
    )


def end_qop(mean_qop: Lanes, losses: Vector, lowest: Lanes) -> Lanes:
    """q/p at the last hit, such that the geometric mean of its values at two points is `mean_qop`.

    The bending is nearly linear in that mean. `losses` is the momentum that the track loses after
    the later point and after the earlier, and `lowest` the least that is left.
    """
    mean, half = (
        1 / maximum(abs(mean_qop), 1 / limits.HIGHEST_MOMENTUM),
        (losses[1] - losses[0]) / 2,
    )
    momentum = mean * mean / (sqrt(half * half + mean * mean) + half) - losses[0]
    return copysign(1 / clip(momentum, lowest, limits.HIGHEST_MOMENTUM), mean_qop)


def _minimum_of(sums: Chi2Terms, track: Track) -> QopEstimate:
    """The scattering's term counts towards the estimate, but not towards its chi2."""
    pull, information = add_scaled(sums[1:], 1.0, track.scattering)
    variance = where(track.mode == STRAIGHT, 0.0, 1 / information)
    value = pull * variance
    return QopEstimate(
        value, variance, sums.chi2 - value * (2 * sums.pull - value * sums.information)
    )


@inline
def _solve(block: Block, ranges: Ranges, options: Options) -> None:
    """Minimise chi2 - 2 dqop pull + dqop^2 information, with a stop's range as one more term.

    dqop is in 1/GeV, the pull in GeV and the information in GeV^2.
    """
    track = Track(block)
    sums = Chi2Terms(*track.terms)
    left, straight = residual_range(track, Node(block, 0).reference, ranges), track.mode == STRAIGHT
    free = _minimum_of(sums, track)
    # Where the range says little, the curvature says whether the absorber can stop the particle.
    most = momentum_of_range(ranges, left.mip_loss + left.reach / 2)[0]
    softest = abs(track.qop + free.value) + limits.WITHIN_REACH * sqrt(free.variance)
    within_reach = (track.mode == FREE) & (track.stop_by_curvature > 0) & (softest * most > 1)
    stops = (track.mode == STOPPED) | within_reach

    momentum2 = 1 / (track.qop * track.qop)
    information = momentum2 * momentum2 / left.momentum_variance  # on q/p, about the reference
    miss = where(within_reach, track.qop * (1 - left.momentum * abs(track.qop)), 0.0)
    terms = Chi2Terms(
        sums.chi2 + miss * miss * information,
        sums.pull + miss * information,
        sums.information + information,
    )
    with_range = where(stops, _minimum_of(terms, track), free)
    uses_range = stops & options.range
    track.dqop = fitted = where(uses_range, with_range, free)
    # Where the fit rests on a stop, only the range says much of the momentum at the last hit.
    track.last_dqop = where(track.mode == STOPPED, with_range, fitted)
    track.residual_loss, track.range_information = left.mip_loss, information
    track.freedoms = track.freedoms - where(straight | uses_range, 0.0, dense(1.0, information))
    # Dead areas may hide the planes' verdict. The momentum at the last hit can then show the stop.
    left_over = (1 - free.value / track.qop) / abs(track.qop)
    margin = limits.WITHIN_REACH * sqrt(free.variance) / (track.qop * track.qop)
    trapped = left_over + margin < momentum_of_range(ranges, track.loss_to_exit)[0]
    hidden = (track.mode == FREE) & (track.loss_to_exit > 0) & trapped & (left_over - margin < most)
    track.raise_flag(Flag.STOPPED, stops | hidden)
    track.raise_flag(Flag.RANGE_USED, uses_range)
    track.raise_flag(Flag.STRAIGHT, track.mode >= STRAIGHT)


@stage
def solve_end_momentum(block: Block, ranges: Ranges, options: Options) -> None:
    _solve(block, ranges, options)


def _shifted_qop(end: Lanes, loss: Lanes, shift: Lanes, lowest: Lanes) -> Lanes:
    """q/p at the last hit, where a linear fit finds the momenta all along higher by `shift`.

    The fit is nearly linear in q/p at the track's quarter points, but not in that at a soft end.
    """
    losses = loss / 4, loss * (3 / 4)
    late, early = (1 / (1 / abs(end) + each) for each in losses)
    mean_qop = copysign(sqrt(late * early), end) * (1 - shift * (late + early) / 2)
    return end_qop(mean_qop, losses, lowest)


def next_reference_qop(block: Block, ranges: Ranges, options: Options) -> tuple[Lanes, Mask]:
    """The next reference q/p at node 0, and whether that is as good as the present one."""
    track = Track(block)
    dqop, qop, variance = track.dqop[0], track.state[4], track.covariance[-1]
    end, first, share = track.qop, track.first_reference[4], damping(block)
    low, high, lowest = 1 / abs(end), 1 / abs(first), momentum_floor(track, ranges)
    resting = residual_range(track, Node(block, 0).reference, ranges).momentum

    def mean(qop: Lanes) -> Lanes:
        """The geometric mean of q/p at the two ends."""
        return copysign(1 / sqrt(1 / abs(qop) * (1 / abs(qop) + high - low)), qop)

    is_free = (track.mode == FREE) | (track.mode == UNBENT)
    rise = (dqop / end + qop / first - 1) / 2
    free = _shifted_qop(end, high - low, -2 * share * rise / (1 / low + 1 / high), lowest)
    # An electron's loss changes from pass to pass, so the two ends move apart.
    free = where(options.radiates, end_qop(end + dqop, (0.0, 0.0), lowest), free)
    stopped = end + share * (copysign(1 / resting, end) - end)
    straight = 1 / clip(low + options.assumed_momentum - high, lowest, limits.HIGHEST_MOMENTUM)
    chosen = where(is_free, free, where(track.mode == STOPPED, stopped, straight))

    # A value below its error is known no better than that.
    size, error = abs(mean(end)), sqrt(variance) / abs(first)
    scale = options.tolerance * share * maximum(error, 1.0)
    change = abs(mean(chosen) - mean(end)) / (size * scale)
    first_change = abs(copysign(1 / (1 / abs(chosen) + high - low), chosen) / first - 1) / scale
    steady = where(
        is_free,
        (change * change < limits.SECOND_ORDER * minimum(error, limits.LARGEST_ERROR))
        & (first_change < minimum(limits.LARGEST_MOVE * error, limits.MOMENTUM_CHANGE)),
        where(
            track.mode == STOPPED,
            change < limits.RANGE_CHANGE,
            first_change < limits.STRAIGHT_CHANGE,
        ),
    )
    # A straight line's fit is linear, so its scattering's momentum need only be near its own error.
    return chosen, steady | ((track.mode == UNBENT) & (abs(rise) < limits.SECOND_ORDER * error))
