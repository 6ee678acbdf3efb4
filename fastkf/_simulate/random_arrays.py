"""Random numbers for whole arrays, each a function of its track's key alone."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._simulate.transport.draws import STRIDE, mix


def ranks(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes, each member's group and its place in the group."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


class Streams(NamedTuple):
    """One key for each track or hit. Draws with different numbers are independent."""

    keys: NDArray[np.int64]

    @classmethod
    def of_tracks(cls, seed: int, events: NDArray[np.int64]) -> "Streams":
        return cls(mix(np.array([seed], np.int64))).branch(events)

    def branch(self, number: int | NDArray[np.int64]) -> "Streams":
        return Streams(mix(self.keys + (np.atleast_1d(number).astype(np.int64) + 1) * STRIDE))

    def take(self, index: np.ndarray) -> "Streams":
        return Streams(self.keys[index])

    def uniform(self, number: int, low: float = 0.0, high: float = 1.0) -> np.ndarray:
        """Between the limits, and exactly them if they are equal."""
        share = (self.branch(number).keys >> 12) * 2.0**-52 + (0.5 + 2.0**-53)
        return low + (high - low) * share

    def normal(self, number: int | NDArray[np.int64]) -> np.ndarray:
        pair = self.branch(number)
        # Single precision is ample for a measurement's error, and its cosine is far faster.
        angle = pair.uniform(0, 0, 2 * np.pi).astype(np.float32)
        return np.sqrt(-2 * np.log(pair.uniform(1))) * np.cos(angle)

    def poisson(self, number: int, mean: float) -> np.ndarray:
        if not mean:
            return np.zeros(len(self.keys), np.int64)
        steps = np.log(mean / np.arange(1, mean + 10 * np.sqrt(mean) + 20))
        logarithms = np.cumsum(np.append(0, steps))
        below = np.cumsum(np.exp(logarithms - logarithms.max()))
        return np.searchsorted(below / below[-1], self.uniform(number))
