"""Real factors of real polynomials whose roots lie within the unit circle: shifts for QR steps.

A polynomial is its coefficients from the constant on, and the last is 1. A poor root costs the
QR iteration a step, and the result nothing.
"""

from fastkf._lanes import (
    Mask,
    Real,
    Truth,
    absolute,
    any_lane,
    dense,
    inline,
    kernel,
    maximum,
    sqrt,
    where,
)
from fastkf._maths.matrix import Matrix, Vector, add_scaled

OCTAVES = 12  # searched for a change of sign
MAX_NEWTON_STEPS = 30
# A step this small against the root leaves an error of about its square.
LAST_STEP, NO_STEP = 1e-8, 1e-17


@inline
def characteristic_polynomial(hessenberg: Matrix) -> Vector:
    """det(z - H), expanded along the last column of each leading block of H in turn."""
    leading: list[Vector] = [(1.0,)]
    for k in range(len(hessenberg)):
        total: Vector = (0.0, *leading[k])
        below: Real = 1.0
        for i in range(k, -1, -1):
            lower = (*leading[i], *(0.0,) * (k + 1 - i))
            total = add_scaled(total, -(hessenberg[i][k] * below), lower)
            below = below * hessenberg[i][i - 1]
        leading.append(total)
    return leading[-1]


def _horner(polynomial: Vector, x: Real) -> Real:
    total = polynomial[-1]
    for coefficient in polynomial[-2::-1]:
        total = total * x + coefficient
    return total


def _even_and_odd(polynomial: Vector, x: Real) -> Vector:
    """e and o of p(x) = e + x o, which are also those of p(-x)."""
    return _horner(polynomial[::2], x * x), _horner(polynomial[1::2], x * x)


@inline
def bracket_largest(polynomial: Vector) -> Vector:
    """Ends between which an odd polynomial rises through 0, in the outermost octave that can."""
    least = 0.5**OCTAVES
    ends = dense((-least, least), polynomial[0])
    for x in (least * 2**k for k in range(OCTAVES)):
        even, odd = _even_and_odd(polynomial, x)
        ends = where(even - odd * x > 0, (-2 * x, -x), ends)
        ends = where(even + odd * x < 0, (x, 2 * x), ends)
    return ends


@inline
def _bracket_positive(cubic: Vector) -> Vector:
    """As `bracket_largest`, for the square of a root: cubic(0) is not positive."""
    least = 0.25**OCTAVES
    ends = dense((0.0, least), cubic[0])
    for x in (least * 4**k for k in range(OCTAVES)):
        ends = where(_horner(cubic, x) < 0, (x, 4 * x), ends)
    return ends


@inline
def _newton_step(
    polynomial: Vector, x: Real, ends: Vector, active: Truth
) -> tuple[Real, Vector, Truth]:
    """Newton's step, or a bisection where that would leave the bracket."""
    even, odd = _even_and_odd(polynomial, x)
    value = even + odd * x
    even, odd = _even_and_odd(tuple(k * c for k, c in enumerate(polynomial))[1:], x)
    step = value / (even + odd * x)
    low, high = where(value < 0, (x, ends[1]), (ends[0], x))
    moved = where((x - step >= low) & (x - step <= high), x - step, (low + high) * 0.5)
    goes_on = absolute(step) > LAST_STEP * absolute(x) + NO_STEP
    return where(active & (value != 0), moved, x), (low, high), active & goes_on


@kernel
def real_root(polynomial: Vector, ends: Vector, active: Truth) -> Real:
    """A root between the ends, where the polynomial is negative and positive, in active lanes."""
    x = (ends[0] + ends[1]) * 0.5
    for _ in range(MAX_NEWTON_STEPS):
        x, ends, active = _newton_step(polynomial, x, ends, active)
        if not any_lane(active):
            break
    return x


def _depressed(quartic: Vector) -> tuple[Real, Real, Real, Real]:
    """m, p, q and r, where the quartic is y^4 + p y^2 + q y + r in y = z - m."""
    c0, c1, c2, c3, _ = quartic
    m = c3 * -0.25
    square = m * m
    return (
        m,
        c2 - 6 * square,
        c1 + 2 * m * (c2 - 4 * square),
        c0 + m * c1 + square * (c2 - 3 * square),
    )


@inline
def _resolvent(quartic: Vector) -> Vector:
    """Descartes' cubic in a^2, where (y^2 + a y + b)(y^2 - a y + c) is the quartic."""
    _, p, q, r = _depressed(quartic)
    return -(q * q), p * p - 4 * r, 2 * p, 1.0


@inline
def _larger_factor(quartic: Vector, a_squared: Real) -> Vector:
    m, p, q, r = _depressed(quartic)
    # b + c = p + a^2, b c = r and a (c - b) = q. Of a and c - b, the smaller would cancel.
    total = p + a_squared
    gap_squared = total * total - 4 * r
    a_leads = a_squared * a_squared >= gap_squared
    larger = sqrt(maximum(where(a_leads, a_squared, gap_squared), 1e-300))
    a, gap = where(a_leads, (larger, q / larger), (q / larger, larger))
    first = (total - gap) * 0.5 + m * (m - a), a - 2 * m, 1.0
    second = (total + gap) * 0.5 + m * (m + a), -a - 2 * m, 1.0
    return where(abs(first[0]) > abs(second[0]), first, second)


@kernel
def quadratic_factor(quartic: Vector, active: Mask) -> Vector:
    """Of a quartic's two real quadratic factors, the one with the larger roots."""
    cubic = _resolvent(quartic)
    return _larger_factor(quartic, real_root(cubic, _bracket_positive(cubic), active))
