"""phi(z) = (exp(z) - 1) / z: the factor of one mode in the paper's Eq. 15d, with z = s lambda l."""

import math

from fastkf._lanes import Mask, where
from fastkf._lanes.complex import Complex

# Within |z| = 1 the power series replaces the quotient, which cancels: 1 / 19! = 8e-18.
_COEFFICIENTS = [0.0, 0.0, *(1 / math.factorial(k) for k in range(3, 19))]


def phi_remainder(z: Complex) -> Complex:
    """phi(z) - 1 - z / 2, for |z| <= 1."""
    return z.polynomial(_COEFFICIENTS)


def phi(z: Complex, exponential: Complex, remainder_only: Mask | bool = False) -> Complex:
    """phi(z), given exp(z); or `phi_remainder`, in the lanes that ask for it."""
    remainder = phi_remainder(z)
    whole = where(z.norm() <= 1, remainder + z * 0.5 + 1.0, (exponential - 1.0) / z)
    return whole if remainder_only is False else where(remainder_only, remainder, whole)
