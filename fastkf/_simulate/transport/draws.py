"""Counter-based random numbers: a draw depends on its track's key and its own number alone.

The generator is SplitMix64 (Steele, Lea and Flood, 2014). `mix` takes int64 lanes and NumPy
arrays alike, so the constants are written as signed numbers.
"""

import math
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from fastkf._lanes import Lanes, Real, log, sqrt, to_index, to_real

_WRAP = 1 << 64
STRIDE = 0x9E3779B97F4A7C15 - _WRAP
_MULTIPLIERS = 0xBF58476D1CE4E5B9 - _WRAP, 0x94D049BB133111EB - _WRAP

Bits = TypeVar("Bits", Lanes, NDArray[np.int64])


def _folded(bits: Bits, shift: int) -> Bits:
    return bits ^ ((bits >> shift) & ((_WRAP >> shift) - 1))


def mix(counter: Bits) -> Bits:
    """64 random bits from a counter."""
    return _folded(_folded(_folded(counter, 30) * _MULTIPLIERS[0], 27) * _MULTIPLIERS[1], 31)


class Draws:
    """Random lanes in the precision of `like`. `counter` is where the next step's draws start."""

    def __init__(self, counter: Lanes, like: Lanes) -> None:
        self.counter, self._like = counter, like
        self._halves: list[Lanes] = []

    def uniform(self) -> Lanes:
        """Between 0 and 1, and never either."""
        if not self._halves:
            self.counter = self.counter + STRIDE
            bits = mix(self.counter)
            self._halves = [to_index(bits >> 32), to_index(bits)]
        # Single precision keeps all 31 bits near 0, where rare events are decided.
        return (
            to_real(self._halves.pop() & (2**31 - 1), self._like) * (2.0**-31 - 2.0**-54) + 2.0**-32
        )

    def exponential(self) -> Lanes:
        return -log(self.uniform())

    def on_circle(self, radius: Lanes) -> tuple[Lanes, Lanes]:
        """A point at a uniform azimuth, from the Taylor series of half the angle."""
        half = math.pi * (self.uniform() - 0.5)
        square = half * half
        sine: Real = 0.0
        cosine: Real = 0.0
        for k in reversed(range(6)):
            sine = sine * square + (-1) ** k / math.factorial(2 * k + 1)
            cosine = cosine * square + (-1) ** k / math.factorial(2 * k)
        sine = sine * half
        return radius * (1 - 2 * sine * sine), 2 * radius * sine * cosine

    def normal_pair(self, variance: Lanes) -> tuple[Lanes, Lanes]:
        """Two independent Gaussians, by Box and Muller's method."""
        return self.on_circle(sqrt(2 * variance * self.exponential()))
