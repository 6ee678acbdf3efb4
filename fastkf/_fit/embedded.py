"""The fit for the user's own compiled code."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._errors import InputError
from fastkf._fit.driver import fit_tracks
from fastkf._fit.inputs import Hits, Rows, Setup
from fastkf._fit.output.track_columns import (
    CHI2,
    COVARIANCES,
    FLAGS,
    INTEGERS,
    NDF,
    REALS,
    STATUS,
    Results,
    Z,
)
from fastkf._lanes import Floats, entry_point

_POINTS = Rows(x=0, y=1, z=2)


class Fits(NamedTuple):
    """One entry a track.

    `state` has the shape (tracks, 5), for x, y, tx, ty and q/p. `status`, `flags`, `z`, `cov`,
    `chi2` and `ndf` have the meanings of the output's columns.
    """

    status: NDArray[np.int32]
    flags: NDArray[np.int32]
    z: Floats
    state: Floats
    cov: Floats  # (tracks, 15)
    chi2: Floats
    ndf: NDArray[np.int32]


@entry_point
def fit(
    fitter: Setup, x: Floats, y: Floats, z: Floats, offsets: NDArray[np.integer] | None = None
) -> Fits:
    """Fit on this thread, from `numba.njit` code.

    Args:
        fitter: A `Fitter`'s `compiled`.
        x: The hits' x in mm, as a flat array.
        y: Their y.
        z: Their z.
        offsets: Track i has the hits offsets[i] to offsets[i + 1]. With none, all are one track.
    """
    if x.shape != (len(x),) or y.shape != x.shape or z.shape != x.shape:
        raise InputError("x, y and z must be flat arrays of one length")
    bounds = np.array([0, len(x)]) if offsets is None else offsets.astype(np.int64)
    if len(bounds) == 0 or bounds[0] < 0 or bounds[-1] > len(x):
        raise InputError("offsets must lie between 0 and the number of hits")
    tracks, table = len(bounds) - 1, np.empty((3, len(x)))
    for track in range(tracks):
        if bounds[track + 1] < bounds[track]:
            raise InputError("offsets must not fall")
    for hit in range(len(x)):
        table[0, hit], table[1, hit], table[2, hit] = x[hit], y[hit], z[hit]

    reals, integers = np.empty((len(REALS), tracks)), np.zeros((len(INTEGERS), tracks), np.int32)
    covariances = np.empty((len(COVARIANCES), tracks, 15))
    results = Results(reals, integers, covariances, 0)
    fit_tracks(Hits(bounds, table, _POINTS), fitter, results, None, None)
    return Fits(
        integers[STATUS],
        integers[FLAGS],
        reals[Z],
        reals[:5].T,
        covariances[0],
        reals[CHI2],
        integers[NDF],
    )
