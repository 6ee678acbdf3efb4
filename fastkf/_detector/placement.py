"""Where a stack's entries lie: their rotations, their areas in x-y and their extents in z."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._detector.stack import Plane, Slab

DIGITS = 7  # z is rounded, so that a sum's last digits do not show


class Area(NamedTuple):
    """The fields of `AREA`, in its order."""

    x: float
    y: float
    cos: float
    sin: float
    half_width: float
    half_height: float
    pitch_x: float = 0.0
    pitch_y: float = 0.0
    half_tile_x: float = 0.0
    half_tile_y: float = 0.0


class Placement(NamedTuple):
    """The z of each entry's lower face, middle and upper face, before alignment."""

    low: NDArray[np.float64]
    middle: NDArray[np.float64]
    high: NDArray[np.float64]


def cos_sin(degrees: float) -> tuple[float, float]:
    """Rounded, so that right angles are exact."""
    angle = math.radians(degrees)
    return round(math.cos(angle), 15) + 0.0, round(math.sin(angle), 15) + 0.0


@functools.lru_cache(maxsize=1024)
def _rotation(about_x: float, about_y: float, about_z: float) -> NDArray[np.float64]:
    (cx, sx), (cy, sy), (cz, sz) = map(cos_sin, (about_x, about_y, about_z))
    first = np.array([[1, 0, 0], [0, cx, -sx], [0, sx, cx]])
    second = np.array([[cy, 0, sy], [0, 1, 0], [-sy, 0, cy]])
    return np.array([[cz, -sz, 0], [sz, cz, 0], [0, 0, 1]]) @ second @ first


class Pose(NamedTuple):
    """A sensor's centre in x-y, and its own x axis, y axis and normal as a matrix's columns."""

    x: float
    y: float
    axes: NDArray[np.float64]

    @property
    def slopes(self) -> tuple[float, float]:
        """dz/dx and dz/dy of the surface."""
        nx, ny, nz = self.axes[:, 2].tolist()
        return -nx / nz + 0.0, -ny / nz + 0.0

    @property
    def cos_tilt(self) -> float:
        return abs(float(self.axes[2, 2]))


def pose(plane: Plane, *, aligned: bool) -> Pose:
    """Where the plane truly is if `aligned`, and otherwise where its hits assume it."""
    (x, y), axes = plane.centre, _rotation(*plane.tilt, plane.rotation)
    if aligned:
        return Pose(
            x + plane.offset[0], y + plane.offset[1], _rotation(*plane.offset_angles) @ axes
        )
    return Pose(x, y, axes)


def outline(item: Slab | Plane, *, aligned: bool = False) -> Area:
    """An entry's shadow on x-y, dead bands included."""
    width, height = item.size or (math.inf, math.inf)
    if isinstance(item, Slab):
        return Area(item.centre[0], item.centre[1], 1.0, 0.0, width / 2, height / 2)
    placed = pose(item, aligned=aligned)
    cos, sin, along, across = _projection(placed)
    return Area(placed.x, placed.y, cos, sin, along * width / 2, across * height / 2)


def live_area(plane: Plane) -> Area:
    """Where a plane truly gives hits."""
    area = outline(plane, aligned=True)
    if not (plane.tile_pitch and plane.tile_size):
        return area
    shrink = _projection(pose(plane, aligned=True))[2:]
    (pitch_x, half_x), (pitch_y, half_y) = (
        (factor * pitch, factor * size / 2) if size < pitch else (0.0, 0.0)
        for factor, pitch, size in zip(shrink, plane.tile_pitch, plane.tile_size, strict=True)
    )
    return area._replace(pitch_x=pitch_x, pitch_y=pitch_y, half_tile_x=half_x, half_tile_y=half_y)


def _projection(placed: Pose) -> tuple[float, float, float, float]:
    """The direction of the sensor's x axis in x-y, and how its width and height shrink there.

    A sensor tilted about both of its axes casts a parallelogram, which is taken as the rectangle
    of the same area.
    """
    x, y = placed.axes[:2, 0].tolist()
    along = math.hypot(x, y)
    return x / along, y / along, along, placed.cos_tilt / along


def thickness_in_z(item: Slab | Plane, *, aligned: bool = False) -> float:
    """A tilted sensor counts as a flat one that is as thick along z."""
    if isinstance(item, Slab):
        return item.thickness
    if not item.thickness:
        return 0.0
    # An edge-on sensor is refused, but only after it has been laid out and can be named.
    return item.thickness / (pose(item, aligned=aligned).cos_tilt or 1.0)


def place(stack: Sequence[Slab | Plane], z_start: float) -> Placement:
    """An entry without a z begins where the one before it ends."""
    rows, end = [], z_start
    for item in stack:
        thickness = thickness_in_z(item)
        start = end if item.z is None else item.z - thickness / 2
        end = start + thickness
        rows.append((start, start + thickness / 2, end))
    return Placement(*np.round(np.reshape(rows, (-1, 3)), DIGITS).T)
