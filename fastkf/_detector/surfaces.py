"""Measuring surfaces, their views and their live areas, as compiled code sees them. All in mm."""

import numpy as np

from fastkf._lanes import inline_kernel

BOTH_VIEWS = 3  # views are bits
# A drift distance is measured along u in a flat cell, and at right angles to the track in a tube.
NO_DRIFT, FLAT_CELLS, ROUND_TUBES = range(3)
DRIFTS = {None: NO_DRIFT, "flat": FLAT_CELLS, "round": ROUND_TUBES}
GRAZING = 0.1  # the least that 1 - (the plane's slope) . (the track's) counts as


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
        ("drift", "i8"),  # one of `DRIFTS`
    ]
)

# A hit is u = x cos + y sin on the nominal surface. It says that the track meets the true
# surface where x true_cos + y true_sin = scale u + shift.
VIEW = np.dtype(
    _floats("cos", "sin", "true_cos", "true_sin", "scale", "shift")
    + _floats("sigma", "first_strip", "pitch")  # in u; the last two are NaN without strips
    + _floats("precision")  # 1 / (scale sigma)^2
)


@inline_kernel
def _distance_along(position: float, half_size: float, pitch: float, half_tile: float) -> float:
    distance = half_size - abs(position)
    if pitch > 0:
        from_middle = position - (np.floor(position / pitch) + 0.5) * pitch
        distance = min(distance, half_tile - abs(from_middle))
    return distance


@inline_kernel
def _in_frame(area: np.void, x: float, y: float) -> tuple[float, float]:
    dx, dy = x - area["x"], y - area["y"]
    return dx * area["cos"] + dy * area["sin"], dy * area["cos"] - dx * area["sin"]


@inline_kernel
def distance_to_edge(area: np.void, x: float, y: float) -> float:
    """How far (x, y) lies inside the live part of an `AREA`: negative outside it."""
    along, across = _in_frame(area, x, y)
    return min(
        _distance_along(along, area["half_width"], area["pitch_x"], area["half_tile_x"]),
        _distance_along(across, area["half_height"], area["pitch_y"], area["half_tile_y"]),
    )


@inline_kernel
def distance_to_outline(area: np.void, x: float, y: float) -> float:
    """The same, as if it had no dead bands."""
    along, across = _in_frame(area, x, y)
    return min(area["half_width"] - abs(along), area["half_height"] - abs(across))


@inline_kernel
def closing_rate(surface: np.void, tx: float, ty: float) -> float:
    """The mm by which a line with these slopes nears a `SURFACE` for each mm in z."""
    return max(1 - surface["true_dz_dx"] * tx - surface["true_dz_dy"] * ty, GRAZING)


@inline_kernel
def dz_to_surface(
    surface: np.void, below: float, x: float, y: float, tx: float, ty: float
) -> float:
    """How far in z a line goes to meet the aligned `SURFACE`, from `below` mm under its centre."""
    gap = (
        below
        + surface["true_dz_dx"] * (x - surface["true_x"])
        + surface["true_dz_dy"] * (y - surface["true_y"])
    )
    return gap / closing_rate(surface, tx, ty)
