"""The output's columns, as tables. Failures, retries, files and `Tracks` follow from them."""

from collections import namedtuple
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from fastkf._fit.output.linear_model import MODEL_SIZE
from fastkf._lanes import Floats, Memory

REAL, INTEGER, COVARIANCE = range(3)  # which array of `Results` holds a column
STATE = ("x", "y", "tx", "ty", "qop")

# One entry a track, in the order that the user sees. `output/tracks.py` fills them.
TRACK_COLUMNS = {
    "status": INTEGER,
    "flags": INTEGER,
    **dict.fromkeys(("x", "y", "z", "tx", "ty", "qop"), REAL),
    "cov": COVARIANCE,
    "p": REAL,
    "charge": INTEGER,
    "cos_theta": REAL,
    "phi": REAL,
    "chi2": REAL,
    "ndf": INTEGER,
    "nhit": INTEGER,
    "p_range": REAL,
    "holes": INTEGER,
    **dict.fromkeys(("last_x", "last_y", "last_z", "last_tx", "last_ty", "last_qop"), REAL),
    "last_cov": COVARIANCE,
}
_COLUMNS = TRACK_COLUMNS | {"score": REAL, "passes": INTEGER}  # these are not for the user
REALS, INTEGERS, COVARIANCES = _NAMES = tuple(
    tuple(name for name in _COLUMNS if _COLUMNS[name] == kind)
    for kind in (REAL, INTEGER, COVARIANCE)
)
_ROWS = {name: _NAMES[kind].index(name) for name, kind in _COLUMNS.items()}
ROW: Any = namedtuple("Rows", _ROWS)(**_ROWS)  # of each column in its array

# One float32 a hit, with `smooth`. `output/hits.py` fills them.
RESIDUALS = ("residual_u", "residual_v", "residual_u_error", "residual_v_error")


class Results(NamedTuple):
    """This call's tracks start at column `first`."""

    reals: Floats  # (REALS, tracks)
    integers: NDArray[np.int32]  # (INTEGERS, tracks)
    covariances: Floats  # (COVARIANCES, tracks, 15)
    first: int

    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.reals, self.integers, self.covariances


class HitResults(NamedTuple):
    """This call's hits start at column `first`. Arrays that no option asks for have no hits."""

    state: Memory  # (5, hits)
    covariance: Memory  # float32 (hits, 15); writing these arrays is much of the smoother's time
    residuals: Memory  # float32 (RESIDUALS, hits)
    weight: Memory
    side: Memory  # float32
    model: Floats  # (hits, MODEL_SIZE): each track's linear model, for alignment
    first: int


_SIZES = len(REALS), len(INTEGERS), len(COVARIANCES)


@register_jitable
def new_results(tracks: int) -> Results:
    reals, integers, covariances = _SIZES
    return Results(
        np.empty((reals, tracks)),
        np.zeros((integers, tracks), np.int32),
        np.empty((covariances, tracks, 15)),
        0,
    )


@register_jitable
def new_hit_results(smoothed: int, weighed: int, sided: int, modelled: int) -> HitResults:
    """With room for so many hits in each part."""
    return HitResults(
        state=np.empty((5, smoothed)),
        covariance=np.empty((smoothed, 15), np.float32),
        residuals=np.empty((len(RESIDUALS), smoothed), np.float32),
        weight=np.empty(weighed),
        side=np.empty(sided, np.float32),
        model=np.empty((modelled, MODEL_SIZE)),
        first=0,
    )


NO_HIT_RESULTS = new_hit_results(0, 0, 0, 0)
