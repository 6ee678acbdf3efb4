"""The Kalman filter, for a state of any size that starts with x and y.

A measurement is one coordinate at an angle, so no matrix is inverted. The momentum at the
filter's start has no prior at all. Its difference from the reference is an unknown, `dqop`, on
which the estimate depends linearly; the filter carries that dependence and the chi2 as a function
of it (de Jong, 1991). The state is reference + offset + dqop sensitivity, and the covariance is
that for a known `dqop`.
"""

from typing import NamedTuple

from fastkf._lanes import Lanes, Real
from fastkf._maths.matrix import Matrix, Vector, add_scaled, dot, held, symmetric


class Measurement(NamedTuple):
    """value = x cos + y sin. A precision (1 / variance) of 0 is no measurement."""

    cos: Real
    sin: Real
    value: Real
    precision: Real

    def of(self, vector: Vector) -> Real:
        return self.cos * vector[0] + self.sin * vector[1]


NO_MEASUREMENT = Measurement(0.0, 0.0, 0.0, 0.0)  # known as such when a kernel compiles, so free


class Chi2Terms(NamedTuple):
    """The chi2 so far is chi2 - 2 dqop pull + dqop^2 information."""

    chi2: Real
    pull: Real
    information: Real


class Innovation(NamedTuple):
    """What the smoother needs of one update. R is the variance of the predicted residual."""

    gain: Vector
    weight: Real  # 1 / R
    residual: Real  # over R
    sensitivity: Real  # of the predicted coordinate to dqop, over R


class UpdateWeights(NamedTuple):
    """What a node's two updates need of the predicted covariance of x and y."""

    weights: tuple[Real, Real]  # 1 / R, with R = h C h^T + 1 / precision
    coupling: Real  # the first gain, seen by the second measurement
    inflation: Real  # the product of each R over its measurement's own variance


def update_weights(positions: Matrix, first: Measurement, second: Measurement) -> UpdateWeights:
    """Each update's 1 / R in 1/mm^2, from the predicted covariance of x and y in mm^2."""
    column, other = (tuple(each.of(row) for row in positions) for each in (first, second))
    inflation = 1 + first.precision * first.of(column)
    weight, shared = first.precision / inflation, second.of(column)
    coupling = held(weight * shared)
    later = 1 + second.precision * (second.of(other) - coupling * shared)
    return UpdateWeights((weight, second.precision / later), coupling, inflation * later)


def gain_columns(
    covariance: Matrix, first: Measurement, second: Measurement, coupling: Real
) -> tuple[Vector, Vector]:
    """C h^T for each update, with C as it then is. The gain is K = C h^T / R, and C loses K h C.

    Each element is in mm times its parameter's unit: mm, 1 or 1/GeV.
    """
    column, other = (tuple(held(each.of(row)) for row in covariance) for each in (first, second))
    return column, add_scaled(other, -coupling, column)


def update_vectors(
    offset: Vector,
    sensitivity: Vector,
    sums: Chi2Terms,
    measured: Measurement,
    gain: Vector,
    weight: Real,
) -> tuple[Vector, Vector, Chi2Terms, Innovation]:
    """The rest of the update. `measured.value` is in mm from the reference, `weight` in 1/mm^2."""
    residual = dot((-measured.cos, -measured.sin), offset[:2], measured.value)
    slope = measured.of(sensitivity)
    kept = Innovation(gain, weight, residual * weight, slope * weight)
    sums = Chi2Terms(
        sums.chi2 + kept.residual * residual,
        sums.pull + kept.residual * slope,
        sums.information + kept.sensitivity * slope,
    )
    return add_scaled(offset, residual, gain), add_scaled(sensitivity, -slope, gain), sums, kept


def with_dqop_variance(covariance: Matrix, sensitivity: Vector, variance: Lanes) -> Matrix:
    """The covariance once `dqop`'s own `variance`, in 1/GeV^2, counts."""
    spread = tuple(element * variance for element in sensitivity)
    return symmetric(len(spread), lambda i, j: covariance[i][j] + spread[i] * sensitivity[j])
