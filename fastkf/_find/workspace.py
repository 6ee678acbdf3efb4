"""What the finder is given, and what it works on. Units are mm, GeV, T and ns."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._detector.field.lookup import FieldTable
from fastkf._detector.surfaces import AREA
from fastkf._lanes import Floats, Indices

Records = NDArray[np.void]

NONE = -1  # for an index


def _record(integers: str, reals: str, *others: tuple[object, ...]) -> np.dtype[np.void]:
    fields: list[tuple[object, ...]] = [(name, "i8") for name in integers.split()]
    return np.dtype([*fields, *((name, "f8") for name in reals.split()), *others])


# level: the number of distinct z below. cell: the first cell above.
# pair_stop: a lone view makes space points with the planes after it, up to this one.
# parallel: for each view, 2 plane + view of the nearest like it below and above.
# scattering, field_length, bending and loss: from the first plane, the variance of the angle at
# 1 GeV/c, the length in the field, the integral of its peak, and the least loss of energy.
# reach: how far in z the surface extends from its centre.
PLANE = _record(
    "level cell pair_stop", "scattering field_length bending loss reach", ("parallel", "i8", (2, 2))
)
# A step of the filter. Its contents are the sum of those rows from `first` on that it lies in.
CELL = _record("first", "z length")
# Integrals over the height h above a cell's lower face: 1 and h where there is field, 1, h and h^2
# times (scattering energy)^2 / X0, and the energy lost at minimum ionisation.
CONTENT = _record("bounded", "field0 field1 scatter0 scatter1 scatter2 loss", ("area", AREA))


class FinderGeometry(NamedTuple):
    surfaces: Records
    views: Records
    areas: Records
    planes: Records  # PLANE
    cells: Records  # CELL, and one to close the last
    contents: Records  # CONTENT
    loss_factors: Floats  # the loss of momentum over `loss`, for |q/p| from 0 to `max_qop`
    field: FieldTable
    peak_field: float
    bounds: tuple[float, float, float, float]  # of the active area: x low, x high, y low, y high
    spacing: float  # the mean distance between levels
    z_tolerance: float
    time_variance: float
    efficiency: float
    mass: float  # over the size of the charge
    radiation: float  # var(log p) for each unit of `scatter0`; 0 but for electrons
    qop_variance: float  # of the prior
    max_qop: float
    flight: int  # the sign of pz; 0 if the hits must show it
    min_planes: int


# A point, or one coordinate, which is then element 0 of `value` and `variance`.
# row: in the input. owner: its track. candidates: a bit for each that holds it, modulo 64.
# dz: its own z less the surface's. density: of free hits around it, per mm or mm^2, for
# following and for seeding. lowest, highest: the levels that its strong candidates reach;
# the highest is NONE if there is none.
MEASUREMENT = _record(
    "plane views row owner candidates lowest highest may_seed",
    "dz time density seed_density",
    ("value", "f8", (2,)),
    ("variance", "f8", (2,)),
)
# One measurement of both views, or two of one each. `skew` times the slope squared adds to the
# covariance, as a share, if they lie at different z.
SPACE_POINT = _record("first second plane last_plane", "x y z time xx xy yy skew density")
SEED = _record("", "odds", ("points", "i8", (3,)))
# A hit of a track: its chi2 against the prediction, what it and the holes before it added to the
# score, and the filter's state after it.
TRACK_HIT = _record("measurement previous", "chi2 gain", ("state", "f8", (5,)))
# One hypothesis of the combinatorial filter. last: its latest TRACK_HIT, after which it had
# `banked` for a score. recent: its latest four measurements, 16 bits each. views: those that it has
# on this plane. gap: holes since its last hit. A hit is due at `time` + `lead` if the flight is
# along +z, and at `time` - `lead` if not; `up_odds` is the score of the one less that of the other.
# On this plane, `live` is its chance to cross the live area, `seen` that of a hit, and `lit` that
# of a hit where the detector file may be wrong. Its last `held` coordinates are all in the
# candidates whose bits are `holders`. isolation: by how much the floor of the density has lowered
# its odds since the score's peak.
BRANCH = _record(
    "last recent views coordinates variant holders held",
    "score banked time lead time_variance up_odds gap live seen lit dz isolation",
)
CHOICE = _record("branch measurement", "score chi2")
# Hits are pool[start:stop], by rising z. sequel: the track that it turns into, where it curls.
TRACK = _record("start stop planes flight sequel is_sequel", "score up_odds")
# strong: the bits of the strong candidates. slack: the largest |dz| of a measurement.
COUNTS = _record("measurements points pool candidates tracks timed strong", "slack")
# What tracks are taken to be like: the chance of a hit after each number of holes, the scale of the
# slopes, and the log of the odds that a free hit begins one.
GAPS = 64
PRIOR = _record("", "slope_scale birth", ("hit_chance", "f8", (GAPS,)))


class EventWorkspace(NamedTuple):
    """One event's memory, used again for the next."""

    counts: Records  # one COUNTS
    priors: Records  # the PRIOR in use, and the best so far
    measurements: Records  # by plane, view and value; points count as view 0
    starts: Indices  # of the measurements of 2 plane + view
    points: Records  # by plane and x
    point_starts: Indices
    seeds: Records
    pool: Records  # TRACK_HIT
    candidates: Records  # TRACK
    tracks: Records  # TRACK
    order: Indices
    keys: Floats


class Tree(NamedTuple):
    """The memory of the combinatorial filter."""

    branches: Records
    estimates: Floats  # a row for each branch
    choices: Records
    hits: Records  # TRACK_HIT, linked by `previous`


# A row of the output, and whether its last hit is no sign of a stop or its direction is unsure.
FOUND = _record("event track status hits carried_on unsure", "")
