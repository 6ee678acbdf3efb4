"""The fit for the user's own compiled code."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._errors import InputError
from fastkf._fit.columns import ROW, new_hit_results, new_results
from fastkf._fit.driver import fit_tracks
from fastkf._fit.inputs import Setup
from fastkf._fit.output.tracks import FIRST_END
from fastkf._lanes import Floats, entry_point
from fastkf._measurements.coordinates import Coordinates, calibrate
from fastkf._measurements.matching import Sensors
from fastkf._measurements.table import MEASUREMENT


class Compiled(NamedTuple):
    """What `Fitter.compiled` gives."""

    setup: Setup
    sensors: Sensors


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
    fitter: Compiled, x: Floats, y: Floats, z: Floats, offsets: NDArray[np.integer] | None = None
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
    tracks, table, absent = len(bounds) - 1, np.empty((3, len(x))), np.empty(0)
    for track in range(tracks):
        if bounds[track + 1] < bounds[track]:
            raise InputError("offsets must not fall")
    for hit in range(len(x)):
        table[0, hit], table[1, hit], table[2, hit] = x[hit], y[hit], z[hit]

    hits, results = np.empty(len(x), MEASUREMENT), new_results(tracks)
    columns = Coordinates(
        table[0], table[1], table[2], absent, absent, absent, absent, absent, absent, absent
    )
    calibrate(columns, fitter.sensors, hits)
    per_hit = new_hit_results(0, 0, 0, 0)
    fit_tracks(bounds, hits, np.empty(0, np.bool_), fitter.setup, None, results, per_hit)

    reals, integers, state = results.reals, results.integers, np.empty((tracks, 5))
    for track in range(tracks):
        for i in range(5):
            state[track, i] = reals[FIRST_END[i], track]
    status, flags, ndf = integers[ROW.status], integers[ROW.flags], integers[ROW.ndf]
    return Fits(
        status, flags, reals[ROW.z], state, results.covariances[ROW.cov], reals[ROW.chi2], ndf
    )
