"""Hit times that count from long ago, such as ns since 1970."""

import awkward as ak
import numpy as np

from fastkf._maths.jagged import offsets_of

DISTANT = 2.0**40  # ns, or 18 minutes; float64 resolves 0.2 ps there, but 256 ns since 1970
_HALF = 32  # bits


def from_middle(times: np.ndarray, offsets: np.ndarray, distant: float = DISTANT) -> np.ndarray:
    """The times, those of a distant track counted from its median. Integers lose no digit.

    Only differences within a track matter to the fit. A masked time becomes NaN.
    """
    values = np.ma.getdata(times)
    if (
        not len(values)
        or max(float(np.fmax.reduce(values)), -float(np.fmin.reduce(values))) <= distant
    ):
        return np.ma.filled(times.astype(float), np.nan) if np.ma.is_masked(times) else values
    known = np.isfinite(values) & ~np.ma.getmaskarray(times)
    edges = offsets_of(known)[offsets]
    ordered = ak.to_numpy(ak.flatten(ak.sort(ak.unflatten(values[known], np.diff(edges)))))
    middles = np.append(ordered, values[:1])[(edges[:-1] + edges[1:]) // 2]
    middles[(edges[:-1] == edges[1:]) | (np.abs(middles.astype(float)) <= distant)] = 0
    origins = np.repeat(middles, np.diff(offsets))
    if values.dtype.itemsize < 8 or values.dtype.kind == "f":
        elapsed = values.astype(float) - origins
    else:  # in two halves, so that a wild time cannot overflow
        high = (values >> _HALF).astype(float) - (origins >> _HALF).astype(float)
        elapsed = high * 2.0**_HALF + ((values % 2**_HALF).astype(float) - origins % 2**_HALF)
    # A placeholder, such as 0 among times since 1970, would round away the others' differences.
    is_wild = (origins != 0) & (np.abs(elapsed) > distant)
    return np.where(np.ma.getmaskarray(times) | is_wild, np.nan, elapsed)
