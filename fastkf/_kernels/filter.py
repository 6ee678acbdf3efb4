"""The Kalman filter, for a state of any size that starts with x and y.

A measurement is one coordinate at an angle, so no matrix is inverted. The momentum at the
filter's start has no prior at all. It is an unknown, theta, on which the estimate depends
linearly; the filter carries that dependence and theta's chi2 parabola (de Jong, 1991).
The state is reference + offset + theta sensitivity, and the covariance is that for a known theta.
"""

from typing import Any, NamedTuple

from fastkf._kernels.matrix import Matrix, Vector, add_scaled, dot, symmetric
from fastkf._lanes import dense


class Measurement(NamedTuple):
    """value = x cos + y sin. A precision (1 / variance) of 0 is no measurement."""

    cos: Any
    sin: Any
    value: Any
    precision: Any

    def of(self, vector: Vector) -> Any:
        return self.cos * vector[0] + self.sin * vector[1]


class Parabola(NamedTuple):
    """The chi2 so far is chi2 - 2 theta pull + theta^2 information."""

    chi2: Any
    pull: Any
    information: Any


class Innovation(NamedTuple):
    """What the smoother needs of one update. R is the variance of the predicted residual."""

    gain: Vector
    weight: Any  # 1 / R
    residual: Any  # over R
    sensitivity: Any  # of the predicted coordinate to theta, over R


def prior_covariance(position: Any, slope: Any, size: int) -> Matrix:
    variances = (position, position, slope, slope, 0.0)
    return symmetric(size, lambda i, j: variances[i] if i == j else 0.0)


def update_covariance(covariance: Matrix, measured: Measurement) -> tuple[Matrix, Vector, Any, Any]:
    """The new covariance, the gain, 1 / R, and R over the measurement's own variance."""
    column = tuple(measured.of(row) for row in covariance)
    inflation = 1 + measured.precision * measured.of(column)
    weight = measured.precision / inflation
    gain = tuple(dense(element * weight, weight) for element in column)
    updated = symmetric(len(gain), lambda i, j: covariance[i][j] - gain[i] * column[j])
    return updated, gain, weight, inflation


def update_vectors(
    offset: Vector,
    sensitivity: Vector,
    sums: Parabola,
    measured: Measurement,
    gain: Vector,
    weight: Any,
) -> tuple[Vector, Vector, Parabola, Innovation]:
    """The rest of the update. `measured.value` counts from the reference."""
    residual = dot((-measured.cos, -measured.sin), offset[:2], measured.value)
    slope = measured.of(sensitivity)
    kept = Innovation(gain, weight, residual * weight, slope * weight)
    sums = Parabola(
        sums.chi2 + kept.residual * residual,
        sums.pull + kept.residual * slope,
        sums.information + kept.sensitivity * slope,
    )
    return add_scaled(offset, residual, gain), add_scaled(sensitivity, -slope, gain), sums, kept


def with_theta_variance(covariance: Matrix, sensitivity: Vector, variance: Any) -> Matrix:
    """The covariance once theta's own error counts."""
    spread = tuple(element * variance for element in sensitivity)
    return symmetric(len(spread), lambda i, j: covariance[i][j] + spread[i] * sensitivity[j])
