"""The Kalman filter, for a state of any size that starts with x and y.

A measurement is one coordinate at an angle, so no matrix is inverted. The momentum at the
filter's start has no prior at all. It is an unknown, theta, on which the estimate depends
linearly; the filter carries that dependence and theta's chi2 parabola (de Jong, 1991).
"""

from typing import Any, NamedTuple

from fastkf._kernels.matrix import Matrix, Vector, add_scaled, apply, dot, pack, symmetric, unpack
from fastkf._kernels.matrix import propagate as propagate_covariance


class Measurement(NamedTuple):
    """value = x cos + y sin. A precision (1 / variance) of 0 is no measurement."""

    cos: Any
    sin: Any
    value: Any
    precision: Any

    def of(self, vector: Vector) -> Any:
        return self.cos * vector[0] + self.sin * vector[1]


class Estimate(NamedTuple):
    """The state is reference + offset + theta sensitivity, and chi2 - 2 theta pull + theta^2
    information is its chi2."""

    offset: Vector
    sensitivity: Vector
    covariance: Vector  # packed, for a known theta
    chi2: Any
    pull: Any
    information: Any


class Innovation(NamedTuple):
    """What the smoother needs of one update. R is the variance of the predicted residual."""

    gain: Vector
    residual: Any  # over R
    sensitivity: Any  # of the predicted coordinate to theta, over R
    weight: Any  # 1 / R


def prior(position: Any, slope: Any, offset: Vector, sensitivity: Vector) -> Estimate:
    variances = (position, position, slope, slope, 0.0)
    covariance = symmetric(len(offset), lambda i, j: variances[i] if i == j else 0.0)
    return Estimate(offset, sensitivity, pack(covariance), 0.0, 0.0, 0.0)


def predict(
    estimate: Estimate, transport: Matrix, noise: Matrix, shift: Vector, source: Vector
) -> Estimate:
    """Move on one leg, which adds `shift` to the offset and `source` to the sensitivity."""
    return estimate._replace(
        offset=add_scaled(shift, 1.0, apply(transport, estimate.offset)),
        sensitivity=add_scaled(source, 1.0, apply(transport, estimate.sensitivity)),
        covariance=pack(propagate_covariance(transport, unpack(estimate.covariance), noise)),
    )


def update(
    estimate: Estimate, reference: Vector, measured: Measurement
) -> tuple[Estimate, Innovation, Any]:
    """Add a measurement. Also returns R over the measurement's own variance."""
    covariance = unpack(estimate.covariance)
    column = tuple(measured.of(row) for row in covariance)
    inflation = 1 + measured.precision * measured.of(column)
    weight = measured.precision / inflation
    residual = dot((-measured.cos, -measured.sin), reference[:2], measured.value)
    residual = residual - measured.of(estimate.offset)
    sensitivity = measured.of(estimate.sensitivity)
    gain = tuple(element * weight for element in column)
    kept = Innovation(gain, residual * weight, sensitivity * weight, weight)
    updated = Estimate(
        add_scaled(estimate.offset, residual, gain),
        add_scaled(estimate.sensitivity, -sensitivity, gain),
        pack(symmetric(len(gain), lambda i, j: covariance[i][j] - gain[i] * column[j])),
        estimate.chi2 + kept.residual * residual,
        estimate.pull + kept.residual * sensitivity,
        estimate.information + kept.sensitivity * sensitivity,
    )
    return updated, kept, inflation


def with_theta_variance(covariance: Matrix, sensitivity: Vector, variance: Any) -> Matrix:
    """The covariance once theta's own error counts."""
    spread = tuple(element * variance for element in sensitivity)
    return symmetric(len(spread), lambda i, j: covariance[i][j] + spread[i] * sensitivity[j])
