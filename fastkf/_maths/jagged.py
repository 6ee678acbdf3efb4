"""Lists of unequal length that lie end to end: list i is values[offsets[i] : offsets[i + 1]]."""

import itertools

import awkward as ak
import numpy as np
from numpy.typing import ArrayLike, NDArray

Offsets = NDArray[np.int64]


def offsets_of(counts: ArrayLike) -> Offsets:
    return np.append(0, np.cumsum(counts, dtype=np.int64))


def select_lists(offsets: Offsets, chosen: np.ndarray) -> tuple[Offsets, NDArray[np.int64]]:
    """The offsets of the `chosen` lists, given by index or by mask, and where their values lie."""
    starts, counts = offsets[:-1][chosen], np.diff(offsets)[chosen]
    new = offsets_of(counts)
    return new, np.arange(new[-1]) + np.repeat(starts - new[:-1], counts)


def list_numbers(offsets: Offsets) -> NDArray[np.int64]:
    """For each value, the list that it is in."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def slices_of(offsets: Offsets, size: float) -> list[tuple[int, int]]:
    """Ranges of whole lists, with about `size` values in each, that cover all the lists."""
    marks = np.searchsorted(offsets, np.arange(offsets[0], offsets[-1], size))
    return list(itertools.pairwise(np.unique([0, *marks, len(offsets) - 1]).tolist()))


def as_awkward(values: np.ndarray, offsets: Offsets) -> ak.Array:
    """The lists as an Awkward array that shares the values' memory."""
    content = ak.from_numpy(values, regulararray=True).layout
    return ak.Array(ak.contents.ListOffsetArray(ak.index.Index64(offsets), content))
