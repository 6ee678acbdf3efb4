"""The last stage of the `eig` method: Q from the sum over the modes, and whether to trust it.

A is the Kronecker sum of F' with itself. So with G = s l F' = V diag(z) W, the eigenvalues of s l A
are z_k + z_m, and its eigenvectors the packed v_k v_m^T + v_m v_k^T. The paper's Eq. 15d then reads

    Q = l V [(W dq W^T)_km phi(z_k + z_m)] V^T.

On a short step the modes would have to cancel to the order l^3 of the position elements. There
they give only the remainder of phi, and its first two terms are summed in closed form, as
l dq + l (G dq + dq G^T) / 2.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from sys import float_info
from typing import NamedTuple

from fastkf._lanes import Lanes, Mask, Real, exp, is_finite, maximum, minimum, sqrt, where
from fastkf._lanes.complex import Complex
from fastkf._maths.matrix import Matrix, Vector, apply, dot, symmetric
from fastkf._noise.eigen.complex_schur import EPSILON
from fastkf._noise.lyapunov import lyapunov
from fastkf._noise.step_slots import StepSlots, amplitudes

# The largest estimated error, against sqrt(Qii Qjj), of a step that is kept.
MAX_ESTIMATED_ERROR = 2e-9
# Up to this spectral radius of G a step is short: every |z_k + z_m| is under 1.
SHORT_RADIUS = 0.49


class Magnitudes(NamedTuple):
    """|re| + |im| of each element of a decomposition, and of its two residuals."""

    v: Matrix
    w: Matrix
    eigen_residual: Matrix  # G V - V diag(z)
    inverse_residual: Matrix  # V W - 1


def spectral_radius(eigenvalues: Sequence[Complex]) -> Lanes:
    return sqrt(reduce(maximum, (z.norm() for z in eigenvalues)))


def checked_noise(
    step: StepSlots, mode_sum: Matrix, eigenvalues: Sequence[Complex], magnitudes: Magnitudes
) -> tuple[Matrix, Mask]:
    """Q, and the lanes where it cannot be trusted. `mode_sum` is V [...] V^T."""
    dq, radius = step.dq(), spectral_radius(eigenvalues)
    slope = lyapunov(step.generator(), dq)

    def element(i: int, j: int) -> Lanes:
        return mode_sum[i][j] + where(radius <= SHORT_RADIUS, dq[i][j] + slope[i][j] / 2, 0.0)

    mean, length = symmetric(step.size, element), step.length()
    variances = [row[i] for i, row in enumerate(mean)]
    error = _estimated_error(amplitudes(dq), variances, eigenvalues, magnitudes)
    trusted = (error <= MAX_ESTIMATED_ERROR) & is_finite(reduce(add, variances))
    return symmetric(step.size, lambda i, j: mean[i][j] * length), ~trusted


def _each_times(left: Vector, right: Vector) -> Vector:
    return tuple(a * b for a, b in zip(left, right, strict=True))


def _estimated_error(
    sources: Vector, variances: list[Real], values: Sequence[Complex], magnitudes: Magnitudes
) -> Lanes:
    """A first-order estimate, which holds each state element against its own variance.

    It follows three errors through the modes with no credit for cancellation: the two measured
    residuals, and the rounding of the sum over the modes.
    """
    v, w, eigen_residual, inverse_residual = magnitudes
    radius = spectral_radius(values)
    # Within a factor 1.5, the root mean square of exp(z t) over the step.
    gains = tuple(exp(maximum(z.re, 0.0)) / sqrt(1 + z.real_size()) for z in values)
    modes = apply(w, sources)
    grown = _each_times(gains, modes)
    inverse_widths = [1 / (sqrt(variance) + float_info.min) for variance in variances]

    def share(mode_sizes: Vector) -> Real:
        """The state elements that modes of these sizes make, each over its width, added up."""
        return dot(apply(v, mode_sizes), inverse_widths)

    # A residual drives a mode. One that grows then amplifies it, and one that decays damps it.
    early, late = (apply(w, apply(eigen_residual, sizes)) for sizes in (modes, grown))
    driven = tuple(
        where(z.re > 0, gain * first + last, gain * gain * last)
        for z, gain, first, last in zip(values, gains, early, late, strict=True)
    )
    misplaced = _each_times(gains, apply(w, apply(inverse_residual, sources)))
    cancelled = share(grown)
    # A short step takes only the orders from z^2 on from the modes.
    summed = where(radius <= SHORT_RADIUS, radius * radius * cancelled, cancelled)
    exposed = where(radius <= SHORT_RADIUS, minimum(summed, 1.0), 1.0)
    return share(driven) + share(misplaced) * exposed + EPSILON * cancelled * summed
