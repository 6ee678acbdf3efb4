"""What a detector is built of: slabs of material and measuring planes."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fastkf._checks import number, numbers, settle, shown
from fastkf._detector.material.material import Material, as_material
from fastkf._detector.surfaces import DRIFTS
from fastkf._errors import InputError, unknown

Pair = tuple[float, ...]
Channels = tuple[tuple[int, int], ...]

MAX_CHANNEL = 2**22  # the largest number, either way, of a strip or of a pixel's column or row


def _extent(name: str, value: object, *, infinite: bool = False) -> Pair | None:
    """A width and a height, of which one number gives both."""
    if value is None:
        return None
    given = numbers(name, value, 1, 2, positive=True, infinite=infinite)
    return None if min(given) == math.inf else (given[0], given[-1])


def _place(owner: str, z: object, centre: object, size: object) -> dict[str, object]:
    return {
        "z": None if z is None else number(f"{owner} z", z),
        "centre": numbers(f"{owner} centre", centre, 2),
        "size": _extent(f"{owner} size", size, infinite=True),
    }


@dataclass(frozen=True, init=False)
class Slab:
    """A layer of one material. Lengths are in mm.

    Args:
        material: A built-in material's name, or a `Material`.
        thickness: Along z.
        magnetised: The field acts in it.
        z: The middle. Without one, the slab begins where the stack's last entry ends.
        centre: In x and y.
        size: The whole width and height. Without one, the slab has no edges.
    """

    material: Material
    thickness: float
    magnetised: bool
    z: float | None
    centre: Pair
    size: Pair | None

    def __init__(
        self,
        material: str | Material,
        thickness: float,
        magnetised: bool = False,
        *,
        z: float | None = None,
        centre: Sequence[float] = (0.0, 0.0),
        size: float | Sequence[float] | None = None,
    ) -> None:
        if not isinstance(magnetised, bool | np.bool_):
            raise InputError(f"magnetised must be true or false, not {shown(magnetised)}")
        thickness = number("a slab's thickness", thickness, positive=True)
        settle(self, material=as_material(material), thickness=thickness)
        settle(self, magnetised=bool(magnetised), **_place("a slab's", z, centre, size))


@dataclass(frozen=True, init=False)
class Plane:
    """A measuring plane with one or two views. Lengths are in mm, and angles in degrees.

    `pitch`, `sigma` and `first_strip` are one number for all views or one each. All rotations
    are right-handed, and go through the centre.

    Args:
        angles: Each view measures along the sensor from its centre, at this angle from its x axis.
        pitch: Of the strips, pixels or wires.
        sigma: The error of a hit or of a drift distance; for a hit, by default pitch / sqrt(12).
        first_strip: Strip n is centred on first_strip + n pitch, by default (n + 1/2) pitch.
        offset: The alignment (dx, dy, dz): the move from where the hits assume the plane to where
            it is.
        z: The middle. Without one, the plane begins where the stack's last entry ends.
        centre: In x and y.
        size: The whole width and height. Without one, the plane has no edges.
        rotation: About z, after the tilt.
        tilt: Rotations about x and then y.
        tile_pitch: The step of a grid that has a line through the centre.
        tile_size: The plane is live only in rectangles of this size, centred in the grid's squares.
        material: The sensor's own, centred on the plane.
        thickness: Of that material.
        offset_angles: The alignment's rotations about x, y and z.
        drift: "round" for tubes, in which `hit_drift` is the distance from the wire to the track,
            or "flat" for cells, in which it is measured along u.
        drift_curve: Pairs of a `hit_drift`, which may be a time, and the distance that it means.
            The curve is linear between them, and level beyond them.
        masked_pixels: Pairs (column, row) whose hits are ignored.
        masked_strips: Pairs (view, strip) whose hits are ignored; of pixels, whole columns or rows.
    """

    angles: tuple[float, ...]
    pitch: tuple[float, ...] | None
    sigma: tuple[float, ...]
    first_strip: tuple[float, ...] | None
    offset: tuple[float, ...]
    z: float | None
    centre: Pair
    size: Pair | None
    rotation: float
    tilt: Pair
    tile_pitch: Pair | None
    tile_size: Pair | None
    material: Material | None
    thickness: float | None
    offset_angles: tuple[float, ...]
    drift: str | None
    drift_curve: tuple[Pair, ...]
    masked_pixels: Channels
    masked_strips: Channels

    def __init__(
        self,
        angles: float | Sequence[float] = (0.0, 90.0),
        pitch: float | Sequence[float] | None = None,
        sigma: float | Sequence[float] | None = None,
        first_strip: float | Sequence[float] | None = None,
        offset: Sequence[float] = (0.0, 0.0, 0.0),
        *,
        z: float | None = None,
        centre: Sequence[float] = (0.0, 0.0),
        size: float | Sequence[float] | None = None,
        rotation: float = 0.0,
        tilt: Sequence[float] = (0.0, 0.0),
        tile_pitch: float | Sequence[float] | None = None,
        tile_size: float | Sequence[float] | None = None,
        material: str | Material | None = None,
        thickness: float | None = None,
        offset_angles: Sequence[float] = (0.0, 0.0, 0.0),
        drift: str | None = None,
        drift_curve: Sequence[Sequence[float]] = (),
        masked_pixels: Sequence[Sequence[int]] = (),
        masked_strips: Sequence[Sequence[int]] = (),
    ) -> None:
        settle(self, **_readout(angles, pitch, sigma, first_strip))
        settle(self, **_drift(drift, drift_curve, len(self.angles), sigma))
        settle(self, **_masks(masked_pixels, masked_strips, len(self.pitch or ())))
        settle(self, **_place("a plane's", z, centre, size))
        settle(self, **_tiles(tile_pitch, tile_size), **_sensor(material, thickness))
        settle(
            self,
            rotation=number("a plane's rotation", rotation),
            tilt=numbers("a plane's tilt", tilt, 2),
            offset=numbers("a plane's offset", offset, 3),
            offset_angles=numbers("a plane's offset_angles", offset_angles, 3),
        )
        if drift and any(self.tilt):
            raise InputError("a drift plane cannot be tilted; each wire has its own hit_z")


def _readout(
    angles: object, pitch: object, sigma: object, first_strip: object
) -> dict[str, object]:
    views = numbers("a plane's angles", angles, 1, 2)

    def each(name: str, values: object, positive: bool = True) -> tuple[float, ...] | None:
        if values is None:
            return None
        given = numbers(f"a plane's {name}", values, *{1, len(views)}, positive=positive)
        return given * (len(views) // len(given))

    pitches, sigmas = each("pitch", pitch), each("sigma", sigma)
    firsts = each("first_strip", first_strip, positive=False)
    if pitches:
        sigmas = sigmas or tuple(width / math.sqrt(12) for width in pitches)
        firsts = firsts or tuple(width / 2 for width in pitches)
    if not sigmas:
        raise InputError("a plane needs a pitch or a sigma")
    return {"angles": views, "pitch": pitches, "sigma": sigmas, "first_strip": firsts}


def _pairs(name: str, values: object) -> list[Pair]:
    if not isinstance(values, Iterable) or isinstance(values, str):
        raise InputError(f"{name} must be a list of pairs of numbers, not {shown(values)}")
    return [numbers(f"each entry of {name}", pair, 2) for pair in values]


def _drift(drift: object, curve: object, views: int, sigma: object) -> dict[str, object]:
    points = _pairs("drift_curve", curve)
    if not isinstance(drift, str | None) or drift not in DRIFTS:
        raise unknown("drift", drift, filter(None, DRIFTS))
    if drift and (views != 1 or sigma is None):
        raise InputError("a drift plane needs one angle, as in angles = [0], and a sigma")
    if points and not (drift and len(points) > 1):
        raise InputError('a drift_curve needs two points or more, and drift = "round" or "flat"')
    for (given, distance), following in itertools.pairwise(points):
        if following[0] <= given or following[1] < distance:
            raise InputError(
                f"a drift_curve must rise, but {list(following)} follows {[given, distance]}"
            )
    if points and points[0][1] < 0:
        raise InputError(f"a drift_curve cannot give a negative distance: {list(points[0])}")
    return {"drift": drift, "drift_curve": tuple(points)}


def _channels(name: str, values: object) -> Channels:
    pairs = _pairs(name, values)
    for pair in pairs:
        if any(each % 1 or abs(each) > MAX_CHANNEL for each in pair):
            raise InputError(f"{name} must hold the whole numbers of channels, not {list(pair)}")
    return tuple(sorted({(int(first), int(second)) for first, second in pairs}))


def _masks(pixels: object, strips: object, pitches: int) -> dict[str, Channels]:
    masks = {"masked_pixels": pixels, "masked_strips": strips}
    checked = {name: _channels(name, values) for name, values in masks.items()}
    if checked["masked_pixels"] and pitches != 2:
        raise InputError("masked_pixels needs a plane of two views, with a pitch")
    for view, strip in checked["masked_strips"]:
        if view not in range(pitches):
            raise InputError(
                f"masked strip {[view, strip]}: the plane has no strips in view {view}"
            )
    return checked


def _tiles(tile_pitch: object, tile_size: object) -> dict[str, object]:
    pitch, size = _extent("tile_pitch", tile_pitch), _extent("tile_size", tile_size)
    if (pitch is None) != (size is None):
        raise InputError("a tiled plane needs both tile_pitch and tile_size")
    if pitch and size and (size[0] > pitch[0] or size[1] > pitch[1]):
        raise InputError(f"tiles overlap: tile_size {size} is larger than tile_pitch {pitch}")
    return {"tile_pitch": pitch, "tile_size": size}


def _sensor(material: str | Material | None, thickness: object) -> dict[str, object]:
    if material is None and thickness is None:
        return {"material": None, "thickness": None}
    if material is None or thickness is None:
        raise InputError("a plane's sensor needs both a material and a thickness")
    thickness = number("a plane's thickness", thickness, positive=True)
    return {"material": as_material(material), "thickness": thickness}
