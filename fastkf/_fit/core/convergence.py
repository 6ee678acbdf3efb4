"""Whether another pass would change the result."""

from fastkf._fit import thresholds as limits
from fastkf._fit.core.block import Track
from fastkf._fit.core.smoothing import ReferenceMove
from fastkf._fit.inputs import Options
from fastkf._lanes import Mask, sqrt
from fastkf._maths.matrix import add_scaled, dot, unpack


def reference_has_settled(track: Track, options: Options) -> Mask:
    """Whether the smoother has hardly turned it, and the prior hardly pulls."""
    move, tolerance2 = ReferenceMove(*track.move), options.tolerance * options.tolerance
    covariance = unpack(track.covariance)
    slope_variance = (covariance[2][2] + covariance[3][3]) / 2
    turn = add_scaled(track.state[2:4], -1.0, track.first_reference[2:4])
    return (
        (move.total_turn < tolerance2 * limits.SECOND_ORDER * sqrt(slope_variance) * track.nodes)
        & (move.largest_turn < tolerance2 * limits.LARGEST_TURN**2)
        & (dot(turn, turn) < tolerance2 * limits.LARGEST_MOVE**2 * slope_variance)
        & (move.prior_chi2 < tolerance2 * limits.PRIOR_CHI2)
    )


def result_has_settled(track: Track) -> Mask:
    """Where the field or the number of steps jumps, q/p may settle without the reference."""
    change = track.state[4] - track.first_qop
    return change * change < limits.RESULT_CHANGE**2 * track.covariance[-1]
