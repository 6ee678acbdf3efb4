"""The fit for the user's own compiled code."""

from typing import Any, NamedTuple

import numpy as np

from fastkf._errors import InputError
from fastkf._kernels.fit.driver import Setup, fit_tracks
from fastkf._kernels.fit.inputs import Hits, Rows
from fastkf._kernels.fit.output import CHI2, FLAGS, INTEGERS, NDF, REALS, STATUS, Results, Z
from fastkf._kernels.status import Status
from fastkf._lanes import entry_point

_POINTS = Rows(x=0, y=1, z=2)


class Fits(NamedTuple):
    """One entry a track, with the meanings of the output's columns."""

    status: Any
    flags: Any
    z: Any
    state: Any  # (tracks, 5): x, y, tx, ty, q/p
    cov: Any  # (tracks, 15)
    chi2: Any
    ndf: Any


@entry_point
def fit(fitter: tuple[Setup, Setup], x: Any, y: Any, z: Any, offsets: Any = None) -> Fits:
    """Fit on this thread, from `numba.njit` code. `fitter` is a `Fitter`'s `compiled`.

    Track i has the hits offsets[i] to offsets[i + 1] of the flat arrays; with no offsets, they are
    all one track.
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
    covariance = np.empty((tracks, 15))
    results = Results(reals, integers, covariance, 0)
    fit_tracks(Hits(bounds, table, _POINTS), fitter[0], results, None, None)
    for track in range(tracks):
        status = integers[STATUS, track]
        if status >= Status.DIVERGED.value:
            alone = Hits(bounds[track : track + 2], table, _POINTS)
            fit_tracks(alone, fitter[1], Results(reals, integers, covariance, track), None, None)
            if integers[STATUS, track] != Status.OK.value:
                integers[STATUS, track] = status
    chi2, ndf = reals[CHI2], integers[NDF]
    return Fits(integers[STATUS], integers[FLAGS], reals[Z], reals[:5].T, covariance, chi2, ndf)
