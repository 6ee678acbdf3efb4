"""After a pass: each track's result, whether it has converged, and what to try next.

A track that ends inside the detector is first linearised about the momentum of its range, which
is far better known than that of its curvature. If the curvature then disagrees, a free fit is
made too, and the likelier of the two stands.
"""

from typing import NamedTuple

from fastkf._fit import thresholds as limits
from fastkf._fit.block import FREE, STOPPED, STRAIGHT, Block, FilterMemory, History, Node, Track
from fastkf._fit.hypotheses.outliers import WeightSums
from fastkf._fit.hypotheses.photons import PhotonSums
from fastkf._fit.hypotheses.stop import residual_range
from fastkf._fit.inputs import Options
from fastkf._fit.passes.end_momentum import EndMomentum, end_qop, momentum_floor, range_information
from fastkf._fit.passes.filtering import FilterSums, log_determinant
from fastkf._fit.passes.last_covariance import FixedPoint
from fastkf._fit.passes.prior import review_prior
from fastkf._fit.passes.smoothing import ReferenceMove, damping
from fastkf._lanes import (
    Index,
    Lanes,
    Mask,
    Real,
    Truth,
    arctan2,
    as_mask,
    clip,
    copysign,
    dense,
    floor,
    inline,
    is_finite,
    maximum,
    minimum,
    sqrt,
    where,
)
from fastkf._maths.filter import with_dqop_variance
from fastkf._maths.matrix import Matrix, Vector, add_scaled, dot, pack, symmetric, unpack
from fastkf._propagation.step_size import secant_of
from fastkf._propagation.tables import Medium, momentum_of_range
from fastkf._status import Flag, Status


class PassResult(NamedTuple):
    sums: FilterSums
    end: EndMomentum
    move: ReferenceMove
    last: FixedPoint
    weights: WeightSums
    photons: PhotonSums


def _straightened(
    track: Track, state: Vector, fitted: Matrix, assumed: Lanes
) -> tuple[Vector, Matrix]:
    """A straight track has the `assumed` q/p, with an error of 100%."""
    straight = track.mode == STRAIGHT

    def element(i: int, j: int) -> Real:
        if j < 4:
            return fitted[i][j]
        return where(straight, assumed * assumed if i == 4 else 0.0, fitted[i][j])

    return (*state[:4], where(straight, assumed, state[4])), symmetric(5, element)


def _at_first_hit(
    track: Track, history: History, end: EndMomentum, options: Options
) -> tuple[Vector, Matrix]:
    reference, dqop = track.first_reference, end.fitted
    state = add_scaled(add_scaled(reference, 1.0, history.offset), dqop.value, history.sensitivity)
    fitted = with_dqop_variance(unpack(history.covariance), history.sensitivity, dqop.variance)
    # The reference misses the momentum asked for by a hair, unless the track is too long for it.
    reached = abs(reference[4] * options.momentum - 1) < 10 * limits.STRAIGHT_CHANGE
    return _straightened(track, state, fitted, where(reached, 1 / options.momentum, reference[4]))


def _at_last_hit(track: Track, last: FixedPoint, end: EndMomentum) -> tuple[Vector, Matrix]:
    """Where the fit rests on a stop, only the range says much of the momentum there."""
    dqop, known = where(track.mode == STOPPED, end.with_range, end.fitted), unpack(last.covariance)
    sensitivity = (*last.sensitivity, 1.0)
    state = add_scaled(track.last_state, dqop.value - end.fitted.value, sensitivity)
    # A track that ends nearly flat has left the reference's bounds: its slope is known to 100%.
    flat = [where(t * t > limits.MAX_SLOPE**2, t * t, 0.0) for t in state[2:4]]
    extra = {(2, 2): flat[0], (3, 3): flat[1]}
    covariance = symmetric(5, lambda i, j: known[i][j] + extra.get((i, j), 0.0) if j < 4 else 0.0)
    fitted = with_dqop_variance(covariance, sensitivity, dqop.variance)
    return _straightened(track, state, fitted, track.qop)


def _is_sound(state: Vector, covariance: Matrix, chi2: Lanes) -> Truth:
    sound = is_finite(sum((*state, *pack(covariance)), chi2)) & (state[4] != 0)
    for i in range(5):
        sound = sound & (covariance[i][i] > 0)
    return sound


def _next_qop(
    block: Block, dqop: Lanes, qop: Real, variance: Real, medium: Medium, options: Options
) -> tuple[Lanes, Mask]:
    """The next reference q/p at node 0, and whether that is as good as the present one."""
    track = Track(block)
    end, first, share = track.qop, track.first_reference[4], damping(block)
    low, high, lowest = 1 / abs(end), 1 / abs(first), momentum_floor(track, medium)
    resting = residual_range(track, Node(block, 0).reference, medium).momentum

    def mean(qop: Lanes) -> Lanes:
        """The geometric mean of q/p at the two ends."""
        return copysign(1 / sqrt(1 / abs(qop) * (1 / abs(qop) + high - low)), qop)

    rise = (dqop / end + qop / first - 1) / 2
    free = end_qop(mean(end) * (1 + share * rise), high - low, lowest)
    # An electron's loss changes from pass to pass, so the two ends move apart.
    free = where(options.radiates, end_qop(end + dqop, 0.0 * low, lowest), free)
    stopped = end + share * (copysign(1 / resting, end) - end)
    straight = 1 / clip(low + options.momentum - high, lowest, limits.MOMENTA[1])
    chosen = where(track.mode == FREE, free, where(track.mode == STOPPED, stopped, straight))

    # A value below its error is known no better than that.
    size, error = abs(mean(end)), sqrt(variance) / abs(first)
    scale = options.tolerance * share * maximum(error, 1.0)
    change = abs(mean(chosen) - mean(end)) / (size * scale)
    first_change = abs(copysign(1 / (1 / abs(chosen) + high - low), chosen) / first - 1) / scale
    steady = where(
        track.mode == FREE,
        (change * change < limits.SECOND_ORDER * minimum(error, limits.LARGEST_ERROR))
        & (first_change < minimum(limits.LARGEST_MOVE * error, limits.MOMENTUM_CHANGE)),
        where(
            track.mode == STOPPED,
            change < limits.RANGE_CHANGE,
            first_change < limits.STRAIGHT_CHANGE,
        ),
    )
    return chosen, steady


def _has_settled(
    track: Track, result: PassResult, state: Vector, covariance: Matrix, options: Options
) -> Mask:
    """Whether the reference's direction and the hits' weights have."""
    move, tolerance2 = result.move, options.tolerance * options.tolerance
    slope_variance = (covariance[2][2] + covariance[3][3]) / 2
    turn = add_scaled(state[2:4], -1.0, track.first_reference[2:4])
    return (
        (move.total_turn < tolerance2 * limits.SECOND_ORDER * sqrt(slope_variance) * track.nodes)
        & (move.largest_turn < tolerance2 * limits.LARGEST_TURN**2)
        & (dot(turn, turn) < tolerance2 * limits.LARGEST_MOVE**2 * slope_variance)
        # An outlier changes the seed's momentum, which a free fit's errors follow for one pass.
        & ((track.passes > 0) | (track.mode != FREE) | ~as_mask(options.robust))
        & ~result.photons.unsettled
        & (move.prior_chi2 < tolerance2 * limits.PRIOR_CHI2)
        & (result.weights.change < tolerance2 * limits.WEIGHT_CHANGE)
    )


def _flags(track: Track, result: PassResult, qop: Real, variance: Real, options: Options) -> Lanes:
    odds = where(track.mode == STOPPED, track.charge_odds, qop * qop / (2 * variance))
    raised = {
        Flag.CHARGE_UNSURE: odds < limits.SURE_CHARGE,
        Flag.STOPPED: result.end.stops,
        Flag.RANGE_USED: result.end.stops & options.use_range,
        Flag.STRAIGHT: track.mode == STRAIGHT,
        Flag.QOP_UNMEASURED: variance >= qop * qop,
        Flag.OUTLIERS: result.weights.rejected,
        Flag.RADIATED: result.photons.hard > 0,
    }
    bits = [where(mask, dense(flag.value, qop), 0.0) for flag, mask in raised.items()]
    return sum(bits[1:], bits[0])


def _stop_test(track: Track, result: PassResult) -> tuple[Lanes, Mask]:
    """Twice the negative log likelihood, and whether the curvature speaks against a stop.

    The scattering that a track needs speaks for a momentum too, so the determinant counts.

    Only differences between one track's scores count, and they are pure numbers.
    """
    terms, end = result.sums.terms, result.end
    chi2 = where(track.mode == STOPPED, end.with_range.chi2, end.fitted.chi2)
    error = sqrt(1 / terms.information + 1 / range_information(track, end.left))
    lack = -copysign(1.0, track.qop) * terms.pull / (terms.information * error)
    against = (lack + track.seed_lack > 2 * limits.TOO_LITTLE) | (lack < -limits.TOO_MUCH)
    return chi2 + log_determinant(result.sums), against


@inline
def judge(
    block: Block,
    memory: FilterMemory,
    nodes: Index,
    result: PassResult,
    medium: Medium,
    options: Options,
) -> None:
    """Store the pass's result, mark the lanes to publish and to finish, and prepare the others.

    The result is in mm, GeV and rad, with x and y counted from the track's origin.
    """
    track, end, chi2 = Track(block), result.end, result.end.fitted.chi2
    state, covariance = _at_first_hit(track, History(memory.history, nodes - 1), end, options)
    last_state, last_covariance = _at_last_hit(track, result.last, end)
    sound = _is_sound(state, covariance, chi2) & _is_sound(last_state, last_covariance, chi2)
    if block.tracks.dtype.itemsize == 4:
        sound = sound & (result.sums.worst_inflation < limits.SINGLE_INFLATION)

    known, reference = unpack(result.last.covariance), Node(block, 0).reference
    suits, unmeasured = review_prior(track, reference, last_covariance, known, options)
    variance = covariance[4][4]
    next_qop, steady = _next_qop(block, end.fitted.value, state[4], variance, medium, options)
    converged = suits & steady & _has_settled(track, result, state, covariance, options)
    final, change = track.passes >= limits.MAX_PASSES - 1, state[4] - track.first_qop
    converged = converged | (final & (change * change < limits.RESULT_CHANGE**2 * variance))

    score, against = _stop_test(track, result)
    over = (
        converged
        | final
        | ~as_mask(sound)
        | result.photons.too_thick
        | (score > track.score_to_beat + limits.HOPELESS)
    )
    doubted = (track.mode == STOPPED) & over & sound & (~converged | against)

    parameters = where(track.mode == STRAIGHT, dense(4.0, score), 5.0)
    parameters = where(end.stops & options.use_range, parameters - 1, parameters)
    ndf = floor(result.weights.coordinates + 0.5) - parameters - result.photons.hard
    status = where(converged, dense(Status.OK.value, score), Status.NOT_CONVERGED.value)
    status = where(chi2 > options.lost_chi2 * ndf, Status.LOST.value, status)
    status = where((ndf < 1) | unmeasured, Status.TOO_FEW_HITS.value, status)
    status = where(sound, status, Status.DIVERGED.value)
    status = where(result.photons.too_thick, Status.SHOWERED.value, status)
    fitted = status == Status.OK.value

    track.state, track.covariance = state, pack(covariance)
    track.last_state, track.last_covariance = last_state, pack(last_covariance)
    track.cos_theta = track.flight / secant_of(state)
    track.phi = arctan2(track.flight * state[3], track.flight * state[2])
    track.chi2, track.ndf, track.status = maximum(chi2, 0.0), ndf, status
    track.range_momentum = momentum_of_range(medium, end.left.depth + track.depth)[0]
    track.flags = _flags(track, result, state[4], variance, options)
    better = ~is_finite(track.score_to_beat) | (fitted & (score < track.score_to_beat))
    track.publish = where(over & better, dense(1.0, score), 0.0)
    track.finished = where(over & ~doubted, dense(1.0, score), 0.0)

    track.first_qop = state[4]
    track.score_to_beat = where(doubted & fitted, score - limits.STOP_ODDS, track.score_to_beat)
    track.qop = where(doubted, track.free_qop, next_qop)
    track.mode = where(doubted, FREE, track.mode)
    track.passes = where(doubted, 0.0, track.passes + 1)
