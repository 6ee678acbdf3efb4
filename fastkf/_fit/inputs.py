"""What the fit is given: hits, the planes that they lie on, and options."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._detector.surfaces import SURFACE, VIEW
from fastkf._lanes import Floats, Memory, Structs, Switch
from fastkf._options import DIRECTIONS
from fastkf._propagation.cell_variants import CellVariants
from fastkf._propagation.tables import Medium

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
    offsets: NDArray[np.int64]  # track i has hits offsets[i] to offsets[i + 1]
    table: Floats  # (columns, hits)
    rows: Rows


# A station is the planes that share a z. Cells fill the space between stations.
STATION = np.dtype(
    [
        ("z", "f8"),  # where its first plane truly is
        ("depth", "f8"),  # from the first station, in the unit of `Cell.depth`
        ("boundary", "i8"),  # the number of cells below it
        ("first_plane", "i4"),
        ("stop_plane", "i4"),
    ]
)
PLANE = np.dtype(
    [
        *SURFACE.descr,
        ("single_z", "f8"),  # z as a float32 column holds it
        ("window", "f8"),  # a hit this near in z can belong to no other plane; negative if none
        ("extent", "f8"),  # in z, either way from the centre, of a tilted plane
        ("rise", "f8"),  # its true z less its station's
        ("station", "i4"),
        ("boundary", "i4"),  # its station's
        ("gives_points", "i4"),  # 1 if it has two views at a wide angle
        ("run", "i4"),  # shared by consecutive planes that are upright, alone and give points
    ]
)
AXIS = VIEW
# What a track meets after a station.
BEYOND = np.dtype(
    [
        ("depth", "f8"),  # up to the next station, or the end of the stack
        ("distance", "f8"),  # signed, to where missing hits show that it stopped; NaN if nowhere
        ("magnetised", "i8"),
    ]
)


class Outlines(NamedTuple):
    """What makes a fit depend on where the track runs: edges, dead bands and tilts."""

    live_areas: Structs  # AREA (planes,)
    variants: CellVariants
    empty_planes: int  # that show a stop


class Layout(NamedTuple):
    """Axes of length 2 are (down, up), except in `axes`."""

    planes: Structs  # PLANE (planes,)
    axes: Structs  # AXIS (planes, 2): one for each view
    stations: Structs  # STATION (stations,)
    beyond: Structs  # BEYOND (stations, 2)
    kinds: NDArray[np.int32]  # (cells, 2): the row of `Medium.cells`
    point_z: Floats  # (2, 2 planes): z, then as float32 holds it; rising, then falling
    point_nodes: Memory  # a row for each cell boundary, falling, then rising: see `hits/regular.py`
    stereo: Switch  # None if every plane measures x and y
    outlines: Outlines | None  # None for a plain stack
    z_tolerance: float
    z_reach: float  # the furthest that a hit can lie from its plane's z
    time_resolution: float
    field_origin: tuple[float, ...]
    bounds: tuple[float, ...]  # of the active area, from `field_origin`: x low, high, y low, high


class Options(NamedTuple):
    noise: int
    direction: int
    use_range: bool
    may_stop: bool
    robust: bool
    smooth: bool
    radiates: bool
    retry: bool  # give failed tracks other seeds and shorter ends
    scan: bool  # there is a field along z, in which a helix may turn any number of times
    narrow_stereo: bool  # so the seed's running estimate is no guide to where the track runs
    seed_rounds: int
    charge: float  # its size
    momentum: float  # assumed for a straight track
    straight_above: float  # the error of q/p beyond which a track is fitted as straight
    lost_chi2: float  # per degree of freedom
    finest_precision: float  # 1/mm^2: a finer hit needs a fit with more digits
    prior_width: float  # the prior's variance over the fitted one
    widest_seed_prior: float
    tolerance: float  # scales every test of convergence

    @property
    def per_hit(self) -> bool:
        """Whether the fit needs the smoother's covariance at every node. Not for compiled code."""
        return self.smooth or self.robust or self.radiates


class Setup(NamedTuple):
    """A detector, a particle and the options, as the kernels take them.

    The seed and the propagation have the precision of `medium.cells`, and the filter that of
    `like`, which is at least as high.
    """

    layout: Layout
    medium: Medium
    options: Options
    like: Memory
