"""A detector and a particle as the flat arrays of the fit and of extrapolation."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from fastkf._constants import HIGHLAND_ENERGY
from fastkf._detector.detector import Detector
from fastkf._detector.field.lookup import FieldTable
from fastkf._detector.particle import Particle
from fastkf._detector.surface_tables import surface_tables
from fastkf._errors import InputError
from fastkf._fit.inputs import BEYOND, PLANE, STATION, Layout
from fastkf._fit.thresholds import ABSORBER_LOSS, MISS_CHANCE, POINT_LIKE, SEED_FIELD_ERROR
from fastkf._lanes import Switch
from fastkf._propagation.cells import (
    MAX_CELLS,
    THIN_MASS,
    Cut,
    Piece,
    cut_up,
    field_layers,
    field_stride,
    length_of,
    longest_core,
    pieces_between,
)
from fastkf._propagation.extrapolation import Slabs
from fastkf._propagation.medium import (
    Surroundings,
    build_medium,
    mip_loss,
    radiation_lengths,
    usual,
)
from fastkf._propagation.tables import Medium

# A collision that takes more of the energy than this, about a fit's resolution in iron, puts its
# track in the tail however hard it is. Counted in full in the mean loss, it would shift the peak.
COLLISION_CAP = 0.1
NARROW_STEREO = 0.2  # the sine between neighbouring views, below which they hardly fix a point
ONE_PLACE = 0.03  # of a gap: the RMS extent of material at which Q loses three digits
OUTER_LENGTH = 1000.0  # mm of the surroundings that stand for them in Highland's logarithm


class FitGeometry(NamedTuple):
    layout: Layout
    medium: Medium
    stereo: Switch  # None if every plane measures x and y
    narrow_stereo: bool
    depends_on_course: bool  # whether cells or hits' z depend on where a track runs
    longest_gap: float  # mm between stations
    widest_scatter: float  # mm, across one gap at 1 GeV/c
    widest_kink: float  # the same, of the gaps that scatter nearly all in one place
    least_angle: float  # rad: the scattering in one gap at 1 GeV/c


def _stations(detector: Detector) -> np.ndarray:
    surfaces = surface_tables(detector).surfaces
    firsts = np.flatnonzero(np.diff(surfaces["z"], prepend=-np.inf))
    stations = np.zeros(len(firsts), STATION)
    stations["z"], stations["first_plane"] = surfaces["true_z"][firsts], firsts
    stations["stop_plane"] = [*firsts[1:], len(surfaces)]
    return stations


def _planes(detector: Detector, stations: np.ndarray) -> np.ndarray:
    surfaces, views, _ = surface_tables(detector)
    planes, counts = (
        np.zeros(len(surfaces), PLANE),
        stations["stop_plane"] - stations["first_plane"],
    )
    for name in surfaces.dtype.names or ():
        planes[name] = surfaces[name]
    planes["station"] = station = np.repeat(np.arange(len(stations)), counts)
    planes["boundary"] = stations["boundary"][station]
    planes["rise"] = planes["true_z"] - stations["z"][station]
    cos, sin = views["true_cos"].T, views["true_sin"].T
    wide = (cos[0] * sin[1] - sin[0] * cos[1]) ** 2 >= POINT_LIKE
    planes["gives_points"] = (planes["views"] == 2) & wide
    return planes


def _empty_planes(detector: Detector) -> int:
    missed = 1 - detector.efficiency
    return math.ceil(math.log(MISS_CHANCE) / math.log(missed)) if missed > 0 else 1


def _beyond(
    z: np.ndarray, mip_losses: np.ndarray, magnetised: np.ndarray, needed: int
) -> np.ndarray:
    """`mip_losses` and `magnetised` are of the stretches below, between and above the stations."""
    beyond = np.zeros((len(z), 2), BEYOND)
    for name, values in ("mip_loss", mip_losses), ("magnetised", magnetised):
        beyond[name] = np.stack([values[:-1], values[1:]], axis=1)
    beyond["distance"] = np.nan
    if needed < len(z):
        beyond["distance"][needed:, 0] = z[:-needed] - z[needed:]
        beyond["distance"][:-needed, 1] = z[needed:] - z[:-needed]
    beyond["distance"][beyond["mip_loss"] < ABSORBER_LOSS] = np.nan
    return beyond


def _has_narrow_stereo(planes: np.ndarray, axes: np.ndarray) -> bool:
    present = np.arange(2) < planes["views"][:, None]
    cos, sin = axes["true_cos"][present], axes["true_sin"][present]
    sines = np.abs(cos[1:] * sin[:-1] - sin[1:] * cos[:-1])
    # Alignment turns parallel strips a little, which makes no stereo pair of them.
    nominal = np.abs(np.diff(np.arctan2(axes["sin"][present], axes["cos"][present]))) > 0
    return bool((nominal & (sines > 1e-12) & (sines < NARROW_STEREO)).any())


def _stack_ends(detector: Detector) -> tuple[float, float]:
    faces = [*detector._true_z, *filter(math.isfinite, field_layers(detector)[0])]
    return min(faces), max(faces)


def _absorber(detector: Detector) -> list[Piece]:
    """What ranges are tabulated for. A stop shows only between planes, so nothing else counts."""
    ends = min(detector._true_z), max(detector._true_z)
    return [usual(piece) for piece in pieces_between(detector, *ends)]


def _with_surroundings(
    pieces: tuple[Piece, ...], cuts: tuple[Cut, ...]
) -> list[tuple[Cut, Surroundings]]:
    """The cells of one gap. The finite sensors at its ends count in Highland's logarithm for all.

    A cell's variants add the finite slabs that lie in it, so it is given only the others.
    """
    first, last = (
        radiation_lengths([usual(end)]) - radiation_lengths([end]) if end.mass <= THIN_MASS else 0.0
        for end in (pieces[0], pieces[-1])
    )
    bare, length = radiation_lengths(pieces), length_of(pieces)
    return [
        (cut, Surroundings(bare + first * (i > 0) + last * (i < len(cuts) - 1), length))
        for i, cut in enumerate(cuts)
    ]


def _seed_stride(table: FieldTable) -> float:
    """The longest cell in the field. In a solenoid each kink turns the next, so it stays short."""
    if not table.inverse_spacing[2]:
        return math.inf
    mean = table.values.mean(axis=(0, 1))
    is_solenoid = np.linalg.norm(mean[:, 2]) > np.linalg.norm(mean[:, :2])
    return field_stride(table, 0.0 if is_solenoid else SEED_FIELD_ERROR)


@functools.lru_cache(maxsize=1024)  # most stacks repeat one gap
def _scatters_in_one_place(pieces: tuple[Piece, ...]) -> bool:
    """Then the gap's Q is nearly singular: a kink fixes the displacement that goes with it."""
    weights = np.array([radiation_lengths([piece]) for piece in pieces])
    if not weights.any():
        return False
    sizes = np.array([piece.thickness for piece in pieces])
    middles = np.cumsum(sizes) - sizes / 2
    offsets = middles - np.average(middles, weights=weights)
    variance = np.average(offsets**2 + sizes**2 / 12, weights=weights)
    return bool(variance < (ONE_PLACE * sizes.sum()) ** 2)


@functools.lru_cache(maxsize=8)
def fit_geometry(detector: Detector, particle: Particle) -> FitGeometry:
    stations, (low, high) = _stations(detector), _stack_ends(detector)
    z, stride = stations["z"], _seed_stride(detector.field._table)
    stretches = [pieces_between(detector, *ends) for ends in itertools.pairwise([low, *z, high])]
    cuts = [cut_up(pieces, stride) for pieces in stretches[1:-1]]
    stations["boundary"][1:] = np.cumsum([len(each) for each in cuts])
    if (count := stations["boundary"][-1]) > MAX_CELLS:
        raise InputError(f"the detector needs {count:,} cells; the limit is {MAX_CELLS:,}")
    cells = [
        cell
        for pieces, each in zip(stretches[1:-1], cuts, strict=True)
        for cell in _with_surroundings(pieces, each)
    ]
    tables = build_medium(cells, detector.field, particle, _absorber(detector), COLLISION_CAP)
    crossed = [[usual(piece) for piece in pieces] for pieces in stretches]
    mip_losses = np.array([mip_loss(pieces, particle) for pieces in crossed])
    stations["mip_loss"][1:] = np.cumsum(mip_losses[1:-1])
    magnetised = np.array([any(piece.layer.magnetised for piece in each) for each in crossed])
    magnetised[[0, -1]] |= [field_layers(detector)[1][end].magnetised for end in (0, -1)]

    planes, (_, axes, areas) = _planes(detector, stations), surface_tables(detector)
    tilted = bool(planes["true_dz_dx"].any() or planes["true_dz_dy"].any())
    plain_axes = [
        (axes[name] == [1 - i, i]).all() for i, name in enumerate(("true_cos", "true_sin"))
    ]
    finite = np.isfinite(areas["half_width"]) | np.isfinite(areas["half_height"])
    has_edges = (finite | (areas["pitch_x"] > 0) | (areas["pitch_y"] > 0)).any()
    depends_on_course = tilted or len(tables.variants.layers) > 0
    unbounded, origin = (-math.inf, math.inf), tables.field_origin
    ranges = detector.x_range or unbounded, detector.y_range or unbounded
    layout = Layout(
        planes=planes,
        axes=axes,
        live_areas=areas,
        stations=stations,
        beyond=_beyond(z, mip_losses, magnetised, _empty_planes(detector)),
        kinds=tables.usual_kinds,
        variants=tables.variants,
        has_outlines=bool(has_edges or depends_on_course),
        has_tilts=tilted,
        empty_planes=_empty_planes(detector),
        time_resolution=detector.time_resolution,
        field_origin=origin,
        bounds=tuple(float(end - origin[axis]) for axis in (0, 1) for end in ranges[axis]),
    )
    gaps, thickness = np.diff(z), np.array([radiation_lengths(each) for each in crossed[1:-1]])
    angles = HIGHLAND_ENERGY * np.sqrt(thickness)
    kinks = [_scatters_in_one_place(tuple(each)) for each in crossed[1:-1]]
    return FitGeometry(
        layout,
        tables.medium,
        None if all(plain_axes) and not tilted else True,
        _has_narrow_stereo(planes, axes),
        depends_on_course,
        float(gaps.max()),
        float((angles * gaps).max()),
        float((angles * gaps * kinks).max()),
        float(angles.min()),
    )


@functools.lru_cache(maxsize=8)
def slab_geometry(detector: Detector, particle: Particle) -> Slabs:
    """A layer scatters alike however a journey is cut up, so Highland's logarithm is fixed.

    It takes the layer's thickness, times the geometric mean of one gap and all of them.
    """
    edges, layers = field_layers(detector)
    sizes = np.nan_to_num(np.diff(edges), posinf=OUTER_LENGTH).round(7).clip(1e-7).tolist()
    pieces = [Piece(layer, size, size) for layer, size in zip(layers, sizes, strict=True)]
    gaps, stride = len(_stations(detector)) - 1, field_stride(detector.field._table)
    cells = [
        (Cut((), (), piece, (), ()), Surroundings(radiation_lengths([piece]), piece.thickness))
        for piece in pieces
    ]
    tables = build_medium(cells, detector.field, particle, _absorber(detector))
    strides = np.array([longest_core(piece, stride) for piece in pieces])
    return Slabs(
        np.array(edges),
        strides,
        tables.variants,
        tables.medium,
        tables.field_origin,
        math.sqrt(gaps),
    )
