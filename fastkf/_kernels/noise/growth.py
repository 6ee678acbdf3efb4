"""(exp(z) - 1) / z: the factor of one mode in the paper's Eq. 15d, with z = s lambda l."""

import math

from fastkf._lanes import Mask, where
from fastkf._lanes.complex import Complex

# Within |z| = 1 the power series replaces the quotient, which cancels: 1 / 19! = 8e-18.
_LAST_FACTORIAL = 18


def growth(z: Complex, curved_part_only: Mask | bool = False) -> Complex:
    """The factor, which is 1 at z = 0; or for |z| <= 1, if asked, what it adds to 1 + z / 2."""
    tail = Complex(1 / math.factorial(_LAST_FACTORIAL), 0.0)
    for k in range(_LAST_FACTORIAL - 1, 2, -1):
        tail = Complex(1 / math.factorial(k), 0.0).plus_product(tail, z)
    tail = tail * z * z
    is_small = z.norm() <= 1
    whole = where(is_small, tail + z * 0.5 + 1.0, (z.exp() - 1.0) / z)
    return where(is_small & curved_part_only, tail, whole)
