"""What the fit is given: hits, the planes that they lie on, and options."""

from typing import Any, NamedTuple

import numpy as np

MAX_HITS = 10_000  # of one track
DIRECTIONS = ("auto", "order", "time", "up", "down")
AUTO, ORDER, TIME, UP, DOWN = range(len(DIRECTIONS))


class Rows(NamedTuple):
    """Which row of `Hits.table` holds each column; -1 for one that is absent."""

    x: int = -1
    y: int = -1
    z: int = -1
    u: int = -1
    ex: int = -1
    ey: int = -1
    eu: int = -1
    t: int = -1
    layer: int = -1
    view_number: int = -1  # Numba reserves the name "view"


class Hits(NamedTuple):
    offsets: Any  # track i has hits offsets[i] to offsets[i + 1]
    table: Any  # float64 (columns, hits)
    rows: Rows


PLANE = np.dtype(
    [
        ("z", "f8"),  # what hits are matched to
        ("true_z", "f8"),
        ("depth", "f8"),  # from the first plane to this one, in the unit of `Cell.depth`
        ("views", "i8"),
        ("boundary", "i8"),  # the number of cells below it
    ]
)
VIEW = np.dtype([("cos", "f8"), ("sin", "f8"), ("shift", "f8"), ("precision", "f8")])
# What a track meets after a plane.
BEYOND = np.dtype(
    [
        ("depth", "f8"),  # up to the next plane, or the end of the stack
        ("distance", "f8"),  # signed, to where missing hits show that it stopped; NaN if nowhere
    ]
)


class Layout(NamedTuple):
    """Axes of length 2 are (down, up), except in `views`."""

    planes: Any  # PLANE (planes,)
    views: Any  # VIEW (planes, 2)
    beyond: Any  # BEYOND (planes, 2)
    kinds: Any  # (cells, 2): the row of `Medium.cells`
    stereo: Any  # None if every plane measures x and y, which compiles to less work; else True
    z_tolerance: float
    time_resolution: float


class Options(NamedTuple):
    noise: int
    direction: int
    use_range: bool
    robust: bool
    smooth: bool
    shorten: bool  # leave each track's end out: a second try after a failure
    bounds: tuple[float, ...]  # an end within them may be a stop: x low, x high, y low, y high
    momentum: float  # assumed for a straight track
    straight_above: float  # the error of q/p beyond which a track is fitted as straight
    prior_width: float  # the prior's variance over a hit's
    tolerance: float  # scales every test of convergence
