"""The arrays that describe a detector to the Monte Carlo."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._lanes import Lanes, Memory

# The tables' nodes are even in ln(kinetic energy / mass).
LOWEST_ENERGY = 0.005  # of the mass
NODES_PER_FOLD = 8
ENERGY_NODES = 160

# The bins of the radiative spectrum are even in ln(share of the kinetic energy lost), down from 0.
SHARE_FOLDS = 12.0
SHARE_BINS = 48


class Volume(NamedTuple):
    """What fills a layer or an inset: one row of `World.volumes`. z is the particle's charge."""

    plane_low: Lanes  # the plane on the layer's lower face, or -1
    plane_high: Lanes
    magnetised: Lanes  # 1 or 0
    longest_step: Lanes  # mm
    medium: Lanes  # its row in the tables of energy loss
    inverse_x0: Lanes  # radiation lengths per mm
    electrons: Lanes  # Landau's xi beta^2 per mm, in GeV
    coulomb: Lanes  # Moliere's (chi_c beta p)^2 per mm, in GeV^2
    screening: Lanes  # Moliere's (chi_a p)^2 in Born's approximation, in GeV^2
    charge: Lanes  # (z Z alpha)^2
    nucleus: Lanes  # the nucleus's mean square radius over 12, in 1/GeV^2


class World(NamedTuple):
    """A detector as one kind of particle meets it. Every array but `edges` is float32."""

    edges: Memory  # the layers' faces in mm, rising
    volumes: Memory  # (layers and then kinds of inset, fields of Volume)
    collisions: Memory  # (media, ENERGY_NODES): the mean loss in GeV/mm, but for radiation
    # (media, ENERGY_NODES, SHARE_BINS): emissions per mm and unit of ln(share). It is None for
    # electrons, which radiate by Bethe and Heitler's law.
    radiation: Memory | None
    bounds: tuple[float, ...]  # x from and to, y from and to, in mm
    peak_field: float  # T, times the size of the charge
    mass: float  # GeV
    electron_mass: float
    most_steps: float  # ends a particle that circles in a vacuum
    # A step is planned up to a boundary that lies within so many of its lengths. One that only
    # then stretches to it misses by up to 0.1% of its length across the flight.
    foresight: float


class Modules(NamedTuple):
    """Each layer's insets, and the planes that reach into it. Layer k's begin at `*_starts[k]`.

    There are no surfaces if the layers have no insets and every plane has a face to itself.
    """

    inset_starts: NDArray[np.int64]
    inset_areas: NDArray[np.void]  # AREA
    inset_volumes: NDArray[np.int64]  # rows of `World.volumes`
    plane_starts: NDArray[np.int64]
    plane_numbers: NDArray[np.int64]
    surfaces: NDArray[np.void]  # SURFACE (planes,)
    outlines: NDArray[np.void]  # AREA (planes,), dead bands included
