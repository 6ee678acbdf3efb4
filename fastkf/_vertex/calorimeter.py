"""A detector as a calorimeter: its stations, and the absorber in the gaps between them."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from fastkf._detector.detector import Detector
from fastkf._detector.material.material import Material
from fastkf._detector.particle import Particle
from fastkf._detector.surface_tables import surface_tables
from fastkf._fit.thresholds import ABSORBER_LOSS
from fastkf._lanes import Floats, Indices, Structs
from fastkf._propagation.cells import field_layers, pieces_between
from fastkf._propagation.medium import mip_loss, radiation_lengths, usual

# Gap g lies between the stations g - 1 and g. The first and the last are outside the planes.
GAP = np.dtype(
    [
        ("z", "f8"),  # the centre of its mass
        ("thickness", "f8"),  # of a plate whose mass is spread as widely in z
        ("interaction_lengths", "f8"),
        ("radiation_lengths", "f8"),
        ("loss_rate", "f8"),  # GeV/mm, of a minimum-ionising particle in that plate
        ("absorbs", "?"),
    ],
    align=True,
)


class Calorimeter(NamedTuple):
    """A station is the planes at one z. Lengths are means from the first station to the last."""

    z: Floats  # of each station
    first_plane: Indices  # of each station, and the number of planes
    station: Indices  # of each plane
    gaps: Structs  # GAP
    views: Structs  # VIEW (planes, 2)
    areas: Structs  # AREA (planes,)
    bounds: tuple[float, ...]  # x low and high, y low and high
    interaction_length: float
    radiation_length: float
    efficiency: float
    time_resolution: float


def interaction_length(material: Material) -> float:
    """In mm: 35 A^(1/3) g/cm2, as the geometric cross-section scales. Iron's is 170 mm."""
    return 350 * (material.z / material.z_over_a) ** (1 / 3) / material.density


def _gap(detector: Detector, particle: Particle, low: float, high: float) -> tuple[float, ...]:
    pieces = [usual(piece) for piece in pieces_between(detector, low, high)]
    if not pieces:
        return low, 0.0, 0.0, 0.0, 0.0, False
    sizes = np.array([piece.thickness for piece in pieces])
    shares = sizes / [interaction_length(piece.layer.material) for piece in pieces]
    middles = low + np.cumsum(sizes) - sizes / 2
    centre = np.average(middles, weights=shares)
    thickness = math.sqrt(np.average(12 * (middles - centre) ** 2 + sizes**2, weights=shares))
    loss, scattering = mip_loss(pieces, particle), radiation_lengths(pieces)
    return centre, thickness, shares.sum(), scattering, loss / thickness, loss >= ABSORBER_LOSS


@functools.lru_cache(maxsize=8)
def calorimeter_of(detector: Detector, particle: Particle) -> Calorimeter:
    surfaces, views, areas = surface_tables(detector)
    _, firsts, station = np.unique(surfaces["z"], return_index=True, return_inverse=True)
    z = surfaces["true_z"][firsts]
    faces = [*z, *filter(math.isfinite, field_layers(detector)[0])]
    edges = itertools.pairwise([min(faces), *z, max(faces)])
    gaps = np.array([_gap(detector, particle, *ends) for ends in edges], GAP)
    ranges = (limits or (-math.inf, math.inf) for limits in (detector.x_range, detector.y_range))
    with np.errstate(divide="ignore"):  # a vacuum has no radiation length
        nuclear = float(np.ptp(z) / gaps["interaction_lengths"][1:-1].sum())
        radiation = float(np.ptp(z) / gaps["radiation_lengths"][1:-1].sum())
    return Calorimeter(
        z,
        np.append(firsts, len(station)),
        station,
        gaps,
        views,
        areas,
        tuple(itertools.chain(*ranges)),
        nuclear,
        radiation,
        detector.efficiency,
        detector.time_resolution,
    )


def nearest_station(calo: Calorimeter, z: Floats) -> Indices:
    return np.searchsorted((calo.z[1:] + calo.z[:-1]) / 2, z)
