"""What the fit is given beside the measurements: the planes along z, and the options."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._detector.surfaces import SURFACE
from fastkf._lanes import Memory, Structs, Switch
from fastkf._options import DIRECTIONS
from fastkf._propagation.cell_variants import CellVariants
from fastkf._propagation.tables import Medium

AUTO, ORDER, TIME, UP, DOWN = range(len(DIRECTIONS))
ONE_VIEW = ()  # see `Setup.stereo`


# A station is the planes that share a z. Cells fill the space between stations.
STATION = np.dtype(
    [
        ("z", "f8"),  # where its first plane truly is
        ("mip_loss", "f8"),  # from the first station, in GeV
        ("boundary", "i8"),  # the number of cells below it
        ("first_plane", "i4"),
        ("stop_plane", "i4"),
    ]
)
PLANE = np.dtype(
    [
        *SURFACE.descr,
        ("rise", "f8"),  # its true z less its station's
        ("station", "i4"),
        ("boundary", "i4"),  # its station's
        ("gives_points", "i4"),  # 1 if it has two views at a wide angle
    ],
    align=True,
)
# What a track meets after a station.
BEYOND = np.dtype(
    [
        ("mip_loss", "f8"),  # up to the next station, or the end of the stack
        ("distance", "f8"),  # signed, to where missing hits show that it stopped; NaN if nowhere
        ("magnetised", "i8"),
    ]
)


class Layout(NamedTuple):
    """The detector along z. Axes of length 2 are (down, up), except in `axes`."""

    planes: Structs  # PLANE (planes,)
    axes: Structs  # VIEW (planes, 2)
    live_areas: Structs  # AREA (planes,)
    stations: Structs  # STATION (stations,)
    beyond: Structs  # BEYOND (stations, 2)
    kinds: NDArray[np.int32]  # (cells, 2): the row of `Medium.cells`
    variants: CellVariants
    has_outlines: bool  # edges, dead bands, finite slabs or tilts: it matters where a track runs
    has_tilts: bool
    empty_planes: int  # that show a stop
    time_resolution: float
    field_origin: tuple[float, ...]
    bounds: tuple[float, ...]  # of the active area, from `field_origin`: x low, high, y low, high


class Options(NamedTuple):
    """First the user's, under their names in `_options.py`. Then what follows from them."""

    noise: int  # a choice is given as its index
    direction: int
    range: bool
    robust: bool
    smooth: bool
    scattering: bool

    may_stop: bool
    radiates: bool
    drift: bool  # some planes give drift hits
    one_projection: bool  # all strips are parallel
    per_hit: bool  # the smoother's covariance is needed at every node
    retry: bool  # give failed tracks other seeds and shorter ends
    softer: bool  # and poor fits the momentum that their scattering shows
    scan: bool  # there is a field along z, in which a helix may turn any number of times
    narrow_stereo: bool  # so the seed's running estimate is no guide to where the track runs
    seed_rounds: int
    charge: float  # its size
    assumed_momentum: float  # of a straight track, over the charge
    straight_above: float  # the error of q/p beyond which a track is fitted as straight
    may_be_lost: bool  # the chi2 means something, as it does not without process noise
    finest_precision: float  # 1/mm^2: a finer hit needs a fit with more digits
    steepest: tuple[float, float]  # so does a steeper track: per mm of hit error, plus per 1/GeV
    prior_width: float  # the prior's variance over the fitted one
    widest_seed_prior: float
    tolerance: float  # scales every test of convergence


class Setup(NamedTuple):
    """A detector, a particle and the options, as the kernels take them.

    The propagation has the precision of `medium.cells`, the seed that of `seed_cells`, and the
    filter that of `like`. Each is at least as high as the one before.
    """

    layout: Layout
    medium: Medium
    seed_cells: Memory
    options: Options
    like: Memory
    stereo: Switch  # None if every plane measures x and y; `ONE_VIEW` if no node has a second view

    def stands_alone(self) -> bool:
        """Whether it needs no other setup, for hits with the planes' own errors."""
        return self.options.retry and self.options.steepest[0] == np.inf
