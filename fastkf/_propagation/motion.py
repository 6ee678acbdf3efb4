"""The equation of motion in z for the state (x, y, tx, ty, q/p), its Jacobian F', and dq.

These are bare formulae: they take lanes, and NumPy arrays just as well. `flight` is the sign of
pz, and `secant` is sqrt(1 + tx^2 + ty^2), the path per unit z.
"""

from typing import NamedTuple

from fastkf._constants import KAPPA
from fastkf._detector.field.lookup import LocalField
from fastkf._lanes import Real, absolute
from fastkf._maths.matrix import Matrix, Vector, symmetric


class Stopping(NamedTuple):
    """A material's effect near one momentum, as straight lines in |q/p|."""

    loss_intercept: Real  # the mean of -dp/ds, in GeV/mm
    loss_slope: Real
    straggling_intercept: Real  # var(q/p) per mm, over (q/p)^2
    straggling_slope: Real

    def loss(self, qop: Real) -> Real:
        return self.loss_intercept + self.loss_slope * absolute(qop)

    def steepness(self, qop: Real) -> Real:
        """The derivative of (q/p)^2 loss by |q/p|, over |q/p|."""
        return 2 * self.loss_intercept + 3 * self.loss_slope * absolute(qop)


def lorentz(tx: Real, ty: Real, field: Vector) -> tuple[Real, Real]:
    """d(tx, ty)/dz from the Lorentz force, over KAPPA q/p flight secant."""
    bx, by, bz = field
    across = ty * bx - tx * by
    return tx * across - by + ty * bz, ty * across + bx - tx * bz


def derivative(
    state: Vector, secant: Real, flight: Real, field: Vector, stopping: Stopping
) -> Vector:
    """d(state)/dz per mm, for x and y in mm, q/p in 1/GeV and the field in T."""
    _, _, tx, ty, qop = state
    scale = qop * (flight * secant)
    strength = KAPPA * scale
    force_x, force_y = lorentz(tx, ty, field)
    return (
        tx,
        ty,
        strength * force_x,
        strength * force_y,
        scale * (absolute(qop) * stopping.loss(qop)),
    )


def jacobian(
    state: Vector, secant: Real, flight: Real, field: LocalField, stopping: Stopping
) -> Matrix:
    """The paper's F': the derivative of `derivative` by the state.

    It is per mm of z, with mm for x and y, and 1/GeV for q/p. The field's gradients are in T/mm.
    """
    _, _, tx, ty, qop = state
    bx, by, bz = field.value
    path = flight * secant
    strength = KAPPA * (qop * path)
    _, _, bend_x, bend_y, slowing = derivative(state, secant, flight, field.value, stopping)
    force_x, force_y = lorentz(tx, ty, field.value)
    by_x, by_y = lorentz(tx, ty, field.d_dx), lorentz(tx, ty, field.d_dy)
    # Everything is proportional to the secant, whose logarithm has these derivatives.
    cosine2 = 1 / (secant * secant)
    longer_x, longer_y = tx * cosine2, ty * cosine2
    across = ty * bx - tx * by
    return (
        (0.0, 0.0, 1.0, 0.0, 0.0),
        (0.0, 0.0, 0.0, 1.0, 0.0),
        (
            strength * by_x[0],
            strength * by_y[0],
            bend_x * longer_x + strength * (across - tx * by),
            bend_x * longer_y + strength * (tx * bx + bz),
            KAPPA * path * force_x,
        ),
        (
            strength * by_x[1],
            strength * by_y[1],
            bend_y * longer_x - strength * (ty * by + bz),
            bend_y * longer_y + strength * (across + ty * bx),
            KAPPA * path * force_y,
        ),
        (
            0.0,
            0.0,
            slowing * longer_x,
            slowing * longer_y,
            path * absolute(qop) * stopping.steepness(qop),
        ),
    )


def slope_variance(tx: Real, ty: Real, qop: Real, secant: Real, mass: Real) -> Vector:
    """c(tx, tx), c(tx, ty) and c(ty, ty) per unit z, over (scattering energy)^2 / X0.

    The result is in 1/GeV^2, for q/p in 1/GeV and the mass in GeV.
    """
    qop2 = qop * qop
    angle = qop2 * (1 + mass * mass * qop2) * (secant * secant * secant)  # 1 / (beta p)^2 first
    return angle * (1 + tx * tx), angle * (tx * ty), angle * (1 + ty * ty)


def straggling(qop: Real, secant: Real, stopping: Stopping) -> Real:
    """c(q/p, q/p) per unit z, in 1/(GeV^2 mm)."""
    return (
        qop
        * qop
        * secant
        * (stopping.straggling_intercept + stopping.straggling_slope * absolute(qop))
    )


def noise_rate(slopes: Vector, scattering: Real, momentum: Real, size: int = 5) -> Matrix:
    """The paper's dq (Eq. 7), from `slope_variance` and `straggling`.

    It is per mm of z: `scattering` is E^2 / X0 in GeV^2/mm, and `momentum` in 1/(GeV^2 mm).
    """
    elements = {(2, 2): slopes[0], (2, 3): slopes[1], (3, 3): slopes[2]}
    elements = {place: value * scattering for place, value in elements.items()} | {(4, 4): momentum}
    return symmetric(size, lambda i, j: elements.get((i, j), 0.0))
