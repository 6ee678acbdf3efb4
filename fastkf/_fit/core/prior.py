"""The prior on x, y, tx and ty at the last hit.

It is centred on the reference, so it pulls nowhere once the fit has converged. It has to be wide
against the fitted errors, or it would add information, and yet not so wide that rounding eats
them. A first guess comes from the hits' errors; if that misses, the fitted covariance sets it.
"""

from fastkf._fit.core.block import Track
from fastkf._fit.inputs import Options
from fastkf._fit.thresholds import NARROWEST_PRIOR, UNDETERMINED, WIDEST_PRIOR
from fastkf._lanes import Lanes, Real, Truth, dense, minimum, sqrt, where
from fastkf._maths.filter import Measurement
from fastkf._maths.matrix import Matrix, Vector, identity, pack, propagate, symmetric, unpack

MANY_HITS = 5.0  # how much less a slope's variance is guessed to be than that from two hits


def diagonal_prior(position: Real, slope: Real) -> Matrix:
    return symmetric(4, lambda i, j: (position if i < 2 else slope) if i == j else 0.0)


def slope_variance_of_hits(track: Track, variance: Lanes) -> Lanes:
    spacing = track.span / track.gaps
    return variance / (spacing * spacing)


def one_radian(end: Vector) -> Real:
    """The variance of a slope whose angle is uncertain by a radian: wider than any scattering."""
    secant2 = 1 + end[2] * end[2] + end[3] * end[3]
    return secant2 * secant2


def _guess(variance: Lanes, hit: Measurement, width: Real, slope: Real) -> Matrix:
    """With narrow stereo, the last hit fixes its own coordinate far better than it does a point."""
    own = where(variance * hit.precision > NARROWEST_PRIOR, 1 / hit.precision, variance)
    scale = width / (hit.cos * hit.cos + hit.sin * hit.sin)
    axes = (hit.cos, -hit.sin, 0.0, 0.0), (hit.sin, hit.cos, 0.0, 0.0), *identity(4)[2:]
    widths = own * scale, variance * scale, slope, slope
    diagonal = symmetric(4, lambda i, j: widths[i] if i == j else 0.0)
    return propagate(axes, diagonal, symmetric(4, lambda i, j: 0.0))


def choose_prior(
    track: Track, end: Vector, hit: Measurement, first_noise: Matrix, options: Options
) -> Matrix:
    width = options.prior_width
    scattering = minimum((first_noise[2][2] + first_noise[3][3]) * width, one_radian(end))
    slope = slope_variance_of_hits(track, track.end_variance) * (width / MANY_HITS) + scattering
    guess = dense(pack(_guess(track.end_variance, hit, width, slope)), slope)
    track.prior = prior = where(track.prior_is_fitted > 0, track.prior, guess)
    return unpack(prior)


def pivots(matrix: Matrix) -> Vector:
    """Each variable's variance given those before it. Their product is the determinant."""
    if not matrix:
        return ()
    (first, *row), rest = matrix[0], matrix[1:]
    inverse = 1 / first
    reduced = symmetric(len(rest), lambda i, j: rest[i][j + 1] - row[i] * inverse * row[j])
    return first, *pivots(reduced)


def _widest(track: Track, end: Vector, options: Options) -> Vector:
    """The variances beyond which a track is not measured at all."""
    position = track.widest_variance * options.prior_width
    slope = slope_variance_of_hits(track, position) + one_radian(end)
    position = position + slope * track.span * track.span
    return position, position, slope, slope


def review_prior(track: Track, end: Vector, options: Options) -> tuple[Truth, Truth]:
    """Whether the prior suited the fitted covariance, and whether a slope is unmeasured.

    Where it did not suit, it is replaced. What rounding eats is the covariance for a known q/p,
    but a prior that is wide against that alone would still measure q/p.
    """
    fitted, known = unpack(track.last_covariance), unpack(track.last_known)
    prior, limits = unpack(track.prior), _widest(track, end, options)
    at_limit = [prior[i][i] > limits[i] / (2 * MANY_HITS) for i in range(4)]
    suits = dense(True, end[0])
    for i, (wide, narrow) in enumerate(zip(pivots(prior), pivots(known), strict=True)):
        suits &= at_limit[i] | (prior[i][i] > NARROWEST_PRIOR * fitted[i][i])
        suits &= (wide < WIDEST_PRIOR * options.prior_width * narrow) | (track.prior_is_fitted > 0)
    scales = [sqrt(minimum(limits[i] / fitted[i][i], options.prior_width)) for i in range(4)]
    widened = symmetric(4, lambda i, j: fitted[i][j] * scales[i] * scales[j])
    track.prior = where(suits, pack(prior), pack(widened))
    track.prior_is_fitted = where(suits, track.prior_is_fitted, 1.0)
    unmeasured = [at_limit[i] & (known[i][i] > UNDETERMINED * prior[i][i]) for i in (2, 3)]
    return suits, unmeasured[0] | unmeasured[1]
