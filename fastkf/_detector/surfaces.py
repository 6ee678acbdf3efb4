"""Measuring surfaces, their views and their live areas, as compiled code sees them. All in mm."""

import numpy as np

from fastkf._lanes import inline_kernel

BOTH_VIEWS = 3  # views are bits


def _floats(*names: str) -> list[tuple[str, str]]:
    return [(name, "f8") for name in names]


# A rectangle projected on x-y, which may be live only in tiles.
AREA = np.dtype(
    _floats("x", "y")  # its centre
    + _floats("cos", "sin")  # its rotation about z
    + _floats("half_width", "half_height")  # infinite if unbounded
    + _floats("pitch_x", "pitch_y")  # of the tiles; 0 along an axis without dead bands
    + _floats("half_tile_x", "half_tile_y")
)

# A plane's centre and slopes: where its hits assume it, and where it is.
SURFACE = np.dtype(
    [
        *_floats("z", "x", "y", "dz_dx", "dz_dy"),
        *_floats("true_z", "true_x", "true_y", "true_dz_dx", "true_dz_dy"),
        ("views", "i8"),
    ]
)

# A hit is u = x cos + y sin on the nominal surface. It says that the track meets the true
# surface where x true_cos + y true_sin = scale u + shift.
VIEW = np.dtype(
    _floats("cos", "sin", "true_cos", "true_sin", "scale", "shift")
    + _floats("sigma", "first_strip", "pitch")  # in u; the last two are NaN without strips
)


@inline_kernel
def _depth_along(position: float, half_size: float, pitch: float, half_tile: float) -> float:
    depth = half_size - abs(position)
    if pitch > 0:
        from_middle = position - (np.floor(position / pitch) + 0.5) * pitch
        depth = min(depth, half_tile - abs(from_middle))
    return depth


@inline_kernel
def depth_inside(area: np.void, x: float, y: float) -> float:
    """How far (x, y) lies inside the live part of an `AREA`: negative outside it."""
    dx, dy = x - area["x"], y - area["y"]
    along, across = dx * area["cos"] + dy * area["sin"], dy * area["cos"] - dx * area["sin"]
    return min(
        _depth_along(along, area["half_width"], area["pitch_x"], area["half_tile_x"]),
        _depth_along(across, area["half_height"], area["pitch_y"], area["half_tile_y"]),
    )
