"""A detector and a particle as the finder's tables, which are made of the fit's."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from fastkf._constants import ROSSI_ENERGY
from fastkf._detector.detector import Detector
from fastkf._detector.field.lookup import FieldTable
from fastkf._detector.field.magnet import UniformField
from fastkf._detector.material.interactions import scattering_energy
from fastkf._detector.particle import Particle
from fastkf._detector.surface_tables import SurfaceTables, surface_tables
from fastkf._detector.surfaces import ROUND_TUBES
from fastkf._errors import InputError
from fastkf._find.branches import Species, Step
from fastkf._find.thresholds import BEND_ERROR, SPARSE_SIGMAS, SPARSE_SPACINGS
from fastkf._find.workspace import NONE, struct
from fastkf._lanes import Floats, Memory, Structs
from fastkf._propagation.cell_variants import CellVariants
from fastkf._propagation.cells import cut_up, field_stride, length_of, pieces_between
from fastkf._propagation.medium import (
    Surroundings,
    build_medium,
    mip_loss,
    radiation_lengths,
    usual,
)
from fastkf._propagation.tables import Cell

PRIOR_SIGMAS = 2.0  # the lowest momentum lies this far out in the prior of q/p
SLOWEST = 0.1  # GeV/c: a track is followed as if no slower, unless the user asks for slower ones
BETHE_HEITLER = 1 / math.log(2)  # an electron's var(log p) in a radiation length
NEGLIGIBLE_LOSS = 0.01  # of the lowest momentum, in one cell
PARALLEL = 1e-4  # the sine of the angle below which two views are one
DEAD_SHARE = 1e-6  # a plane whose tiles cover less is dead all over, as one under test is
NEAR_LEVELS = 3  # within which a layer has the same background as one that is parallel to it

# z: never below the plane before. level: the number of distinct z below. cell: the first above.
# absent: it takes no part. skew: it does not lie flat at z. round: its drift distances are radii.
# loss: the least energy lost from the first plane. share: the chance that it is the one of its
# level that a track crosses. sparse: the farthest apart that unrelated hits are taken to be.
PLANE = struct("level cell absent skew round", "z loss share sparse")
LIKE = struct("below above", "")  # for a layer, the nearest ones that measure the same


class FinderGeometry(NamedTuple):
    surfaces: Structs
    views: Structs
    areas: Structs
    planes: Structs  # PLANE
    like: Structs  # LIKE
    variants: CellVariants
    steps: Floats  # a `Step` for each kind of cell, down and up
    losses: Memory  # as `Medium.loss`
    field: FieldTable
    species: Species
    bends: bool
    bend_error: float
    bounds: tuple[float, ...]  # of the active area: x low, x high, y low, y high
    source: tuple[float, ...]  # its centre and half size in x, y and z; NaN if there is none
    spacing: float  # the mean distance between levels
    time_variance: float
    efficiency: float
    has_edges: bool  # whether the detector file says where any plane ends
    has_modules: bool  # whether a track may pass many planes by
    directions: int  # that the views have
    flight: int  # the sign of pz; 0 if the hits must show it
    min_planes: int


def _steps(cells: Memory, scattering: float, max_qop: float, has_field: bool) -> Floats:
    """For a scattering energy in GeV."""
    cell: Any = Cell(*cells.T)  # of arrays, not lanes
    near, far = cell.trail, cell.trail + cell.core
    moments = [
        scattering**2
        * (
            thin
            + cell.scattering * (far ** (n + 1) - near ** (n + 1)) / (n + 1)
            + cell.entry_scattering * far**n
            + cell.exit_scattering * near**n
        )
        for n, thin in enumerate((cell.thin0, cell.thin1, cell.thin2))
    ]
    slows = cell.mip_loss * cell.core * max_qop > NEGLIGIBLE_LOSS
    ways = [
        Step(
            sign * (cell.lead + cell.core / 2),
            sign * (cell.trail + cell.core / 2),
            sign * cell.core * cell.magnetised * has_field,
            moments[0],
            sign * moments[1],
            moments[2],
            cell.loss_curve,
            sign * cell.core * slows,
        )
        for sign in (-1, 1)
    ]
    return np.ascontiguousarray(np.array(ways).transpose(2, 0, 1))


def _like_layers(tables: SurfaceTables, level: np.ndarray, measures: np.ndarray) -> Structs:
    cos, sin, level = tables.views["cos"].ravel(), tables.views["sin"].ravel(), level.repeat(2)
    like = np.full(len(level), NONE, LIKE)
    for k in np.flatnonzero(measures):
        near = np.arange(*np.searchsorted(level, level[k] + [-NEAR_LEVELS, NEAR_LEVELS + 1]))
        near = near[measures[near] & (abs(cos[near] * sin[k] - sin[near] * cos[k]) < PARALLEL)]
        like[k] = (
            [NONE, *near[level[near] < level[k]]][-1],
            [*near[level[near] > level[k]], NONE][0],
        )
    return like


def _directions(tables: SurfaceTables, measures: np.ndarray, bends: bool) -> int:
    """How many the views have. Refuses a detector in which any hits at all would make a track."""
    cos, sin = (tables.views[name].ravel()[measures] for name in ("cos", "sin"))
    angles = np.sort(np.arctan2(sin, cos) % np.pi)
    directions = int(np.sum(np.diff(angles, append=angles[:1] + np.pi) > PARALLEL))
    parameters = 2 * min(directions, 2) + bends
    if len(cos) <= parameters:
        raise InputError(
            f"finding needs more coordinates than a track's {parameters} parameters, or any hits "
            f"would fit; the planes that take part measure {len(cos)}"
        )
    return directions


@functools.lru_cache(maxsize=8)
def finder_geometry(
    detector: Detector, particle: Particle, min_momentum: float, min_planes: int, flight: int
) -> FinderGeometry:
    tables, field = surface_tables(detector), detector.field._table
    surfaces, areas = tables.surfaces, tables.areas
    z = np.maximum.accumulate(surfaces["true_z"])
    gaps = [pieces_between(detector, *ends) for ends in itertools.pairwise(z.tolist())]
    cuts = [cut_up(pieces, field_stride(field)) if pieces else () for pieces in gaps]
    cells = [
        (cut, Surroundings(radiation_lengths(pieces), length_of(pieces)))
        for pieces, each in zip(gaps, cuts, strict=True)
        for cut in each
    ]
    gaps = [tuple(map(usual, pieces)) for pieces in gaps]
    matter = [piece for pieces in gaps for piece in pieces]
    medium, _, variants, _ = build_medium(cells, detector.field, particle, matter)
    max_qop = particle.charge / min(SLOWEST, min_momentum)
    # Hits in the tails must be found too, so Highland's core is a lower bound.
    scattering = (scattering_energy(radiation_lengths(matter)) + ROSSI_ENERGY) / 2
    steps = _steps(medium.cells, scattering, max_qop, bool(np.any(field.values)))
    bends = bool(steps[..., Step._fields.index("field_length")].any())

    planes, finite = (
        np.zeros(len(z), PLANE),
        np.isfinite(areas["half_width"] * areas["half_height"]),
    )
    planes["z"], planes["level"][1:] = z, np.cumsum(np.diff(surfaces["z"]) > 0)
    planes["cell"][1:] = np.cumsum([len(each) for each in cuts])
    planes["loss"][1:] = np.cumsum([mip_loss(pieces, particle) for pieces in gaps])
    planes["absent"] = areas["half_tile_x"] < DEAD_SHARE * areas["pitch_x"]
    planes["skew"] = np.any(
        [z - surfaces["true_z"], surfaces["true_dz_dx"], surfaces["true_dz_dy"]], 0
    )
    planes["round"] = surfaces["drift"] == ROUND_TUBES
    planes["share"] = 1 / np.maximum(np.bincount(planes["level"])[planes["level"]], 1 + finite)
    spacing = float(np.ptp(z)) / max(int(planes["level"][-1]), 1)
    sigma = tables.views["sigma"].max(axis=1)
    planes["sparse"] = np.maximum(SPARSE_SPACINGS * spacing, SPARSE_SIGMAS * sigma)
    measures = (
        (np.arange(2) < surfaces["views"][:, None]) & (planes["absent"] == 0)[:, None]
    ).ravel()

    unbounded = (-math.inf, math.inf)
    bounds = *(detector.x_range or unbounded), *(detector.y_range or unbounded)
    box = np.array(detector.source or np.full((3, 2), np.nan))
    is_map = not isinstance(detector.field, UniformField)
    return FinderGeometry(
        *tables,
        planes=planes,
        like=_like_layers(tables, planes["level"], measures),
        variants=variants,
        steps=steps,
        losses=medium.loss,
        field=field,
        species=Species(
            mass=particle.mass / particle.charge,
            radiation=BETHE_HEITLER / scattering**2 * particle._radiates,
            qop_variance=(particle.charge / (PRIOR_SIGMAS * min_momentum)) ** 2,
            max_qop=max_qop,
        ),
        bends=bends,
        bend_error=BEND_ERROR if is_map else BEND_ERROR / 10,
        bounds=tuple(map(float, bounds)),
        source=(*box.mean(axis=1).tolist(), *(np.ptp(box, axis=1) / 2).tolist()),
        spacing=spacing,
        time_variance=detector.time_resolution**2,
        efficiency=float(detector.efficiency),
        has_edges=bool(
            finite.any()
            or areas["pitch_x"][planes["absent"] == 0].any()
            or np.isfinite(bounds).any()
        ),
        has_modules=bool(finite.any()),
        directions=_directions(tables, measures, bends),
        flight=flight,
        min_planes=min_planes,
    )
