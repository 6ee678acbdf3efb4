"""After a pass: whether each track's iteration is over, and with what status."""

from fastkf._fit import thresholds as limits
from fastkf._fit.core.block import STOPPED, Block, FilterMemory, Node, QopEstimate, Track
from fastkf._fit.core.convergence import reference_has_settled, result_has_settled
from fastkf._fit.core.end_states import keep_end_states
from fastkf._fit.core.prior import review_prior
from fastkf._fit.hypotheses.momentum import next_reference_qop
from fastkf._fit.hypotheses.stop import curvature_denies_stop, start_free_fit
from fastkf._fit.inputs import Options
from fastkf._fit.output.tracks import keep_derived_columns
from fastkf._fit.prepare.preparation import NEEDS_DIGITS
from fastkf._lanes import Lanes, Mask, clip, dense, floor, inline, maximum, sqrt, stage, where
from fastkf._maths.matrix import dot
from fastkf._propagation.tables import Ranges
from fastkf._status import Flag, Status


def _poor_chi2(ndf: Lanes) -> Lanes:
    """The cube root of chi2 / ndf is nearly Gaussian (Wilson and Hilferty, 1931)."""
    variance = 2 / (9 * maximum(ndf, 1.0))
    root = 1 - variance + limits.POOR_SIGMAS * sqrt(variance)
    quantile = root * root * root
    return ndf * clip(dense(limits.POOR_CHI2, ndf), quantile, limits.POOR_MARGIN * quantile)


def _needs_digits(track: Track, options: Options) -> Mask:
    """Whether the rounding of its slopes would show beside its hit errors and its scattering."""
    per_error, per_qop = options.steepest
    limit = per_error * sqrt(track.finest_variance) + per_qop * abs(track.state[4])
    slopes = (*track.state[2:4], *track.last_state[2:4])
    return dot(slopes, slopes) > 2 * limit * limit


@inline
def _decide(block: Block, sound: Mask, ranges: Ranges, options: Options) -> None:
    track, chi2 = Track(block), QopEstimate(*Track(block).dqop).chi2
    prior_suits, unmeasured = review_prior(track, Node(block, 0).reference, options)
    track.next_qop, steady = next_reference_qop(block, ranges, options)
    settled = prior_suits & steady & reference_has_settled(track, options) & (track.unsettled == 0)
    final = track.passes >= limits.MAX_PASSES - 1
    converged, refused = (
        settled | (final & result_has_settled(track)),
        track.status != Status.OK.value,
    )

    # The scattering that a track needs speaks for a momentum too, so the determinant counts.
    track.score = QopEstimate(*track.last_dqop).chi2 + track.log_determinant
    hopeless = track.score > track.score_to_beat + limits.HOPELESS
    over = converged | final | ~sound | refused | hopeless
    doubted = (track.mode == STOPPED) & over & sound & (~converged | curvature_denies_stop(track))
    needs_digits = _needs_digits(track, options)
    over, doubted = over | needs_digits, doubted & ~needs_digits
    track.over, track.doubted = (where(each, dense(1.0, chi2), 0.0) for each in (over, doubted))

    track.chi2, track.ndf = maximum(chi2, 0.0), floor(track.freedoms + 0.5)
    track.raise_flag(Flag.POOR_FIT, (chi2 > _poor_chi2(track.ndf)) | ~settled)
    status = dense(Status.OK.value, chi2)
    for failure, mask in (  # the later outranks the earlier
        (Status.NOT_CONVERGED, ~converged),
        (Status.LOST, chi2 > track.lost_chi2 * track.ndf),
        (Status.TOO_FEW_HITS, (track.ndf < 1) | unmeasured),
        (Status.DIVERGED, ~sound),
    ):
        status = where(mask, failure.value, status)
    status = where(refused, track.status, status)
    track.status = where(needs_digits, NEEDS_DIGITS, status)


@stage
def reach_verdict(
    block: Block, memory: FilterMemory, nodes: int, ranges: Ranges, options: Options
) -> None:
    _decide(block, keep_end_states(block, memory, nodes, options), ranges, options)
    keep_derived_columns(block, ranges)


@inline
def prepare_next_pass(block: Block) -> None:
    """Free the lanes that have finished, and move the others on."""
    track = Track(block)
    track.nodes = where((track.over > 0) & (track.doubted == 0), 0.0, track.nodes)
    track.first_qop, track.qop, track.passes = track.state[4], track.next_qop, track.passes + 1
    start_free_fit(track, track.doubted > 0)
