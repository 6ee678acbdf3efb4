"""Finite slabs, tilted planes and modules side by side: the geometry that is not a face in z.

Each lane has its own number of these to look at, so this is scalar code around the vector step.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fastkf._detector.surfaces import distance_to_edge
from fastkf._lanes import Floats, entry_point, inline_kernel, kernel
from fastkf._simulate.transport.particle_record import CROSSING, GONE, SLOTS, STOPPED
from fastkf._simulate.transport.volumes import Modules

# Steps shrink towards a side or a tilted plane, so that the one which crosses it is this short.
CROSSING_STEP = 0.1  # mm
APPROACH = 0.8  # of the straight path to a tilted plane
STRAYING = 0.02  # rad; more than bending turns a chord from the direction at its start


_X, _Y, _Z = range(SLOTS.position, SLOTS.position + 3)
_DX, _DY, _DZ = range(SLOTS.direction, SLOTS.direction + 3)
_KINETIC, _TIME, _LAYER, _VOLUME = SLOTS.kinetic, SLOTS.time, SLOTS.layer, SLOTS.volume
_REACH, _CROSSINGS, _FATE = SLOTS.reach, SLOTS.crossings, SLOTS.fate
_P, _PLANE = CROSSING.index("p"), CROSSING.index("plane")


@inline_kernel
def _height(surface: np.void, x: float, y: float, z: float) -> float:
    """How far a point lies above a surface, along z."""
    rise = surface["true_dz_dx"] * (x - surface["true_x"])
    return z - (surface["true_z"] + rise + surface["true_dz_dy"] * (y - surface["true_y"]))


@kernel
def look_ahead(modules: Modules, block: Floats, lane: int) -> None:
    """Set the volume that a lane's particle is in, and how far its next step may reach."""
    x, y, z, layer = block[_X, lane], block[_Y, lane], block[_Z, lane], int(block[_LAYER, lane])
    dx, dy, dz = block[_DX, lane], block[_DY, lane], block[_DZ, lane]
    volume, nearest = layer, math.inf
    for i in range(modules.inset_starts[layer], modules.inset_starts[layer + 1]):
        depth = distance_to_edge(modules.inset_areas[i], x, y)
        nearest = min(nearest, abs(depth))
        if depth >= 0 and volume == layer:
            volume = modules.inset_volumes[i]
    reach = nearest / (math.sqrt(dx * dx + dy * dy) + STRAYING)
    for i in range(modules.plane_starts[layer], modules.plane_starts[layer + 1]):
        surface = modules.surfaces[modules.plane_numbers[i]]
        if surface["true_dz_dx"] or surface["true_dz_dy"]:
            climb = dz - surface["true_dz_dx"] * dx - surface["true_dz_dy"] * dy
            path = -_height(surface, x, y, z) / climb
            if path > 0:
                reach = min(reach, APPROACH * path)
    block[_VOLUME, lane], block[_REACH, lane] = volume, max(reach, CROSSING_STEP)


@kernel
def note_crossings(
    modules: Modules, mass: float, before: Floats, block: Floats, lane: int, rows: Floats
) -> None:
    """Add to a track's `rows` its state on each plane that its last step crossed."""
    if block[_FATE, lane] == STOPPED:
        return
    layer, old, new = int(before[_LAYER, lane]), before[:, lane], block[:, lane]
    for i in range(modules.plane_starts[layer], modules.plane_starts[layer + 1]):
        plane, count = modules.plane_numbers[i], int(new[_CROSSINGS])
        start = _height(modules.surfaces[plane], old[_X], old[_Y], old[_Z])
        end = _height(modules.surfaces[plane], new[_X], new[_Y], new[_Z])
        if count == len(rows) or not (start < 0 <= end or start > 0 >= end):
            continue
        row, share = rows[count], start / (start - end)
        for column, slot in enumerate((_X, _Y, _DX, _DY, _DZ, _KINETIC, _TIME)):
            row[column] = old[slot] + share * (new[slot] - old[slot])
        if distance_to_edge(modules.outlines[plane], row[0], row[1]) >= 0:
            row[_P], row[_PLANE] = math.sqrt(row[_P] * (row[_P] + 2 * mass)), plane
            new[_CROSSINGS] = count + 1
    if new[_CROSSINGS] == len(rows):
        new[_FATE] = GONE


@entry_point
def on_areas(
    areas: NDArray[np.void], plane: NDArray[np.int64], x: Floats, y: Floats
) -> NDArray[np.bool_]:
    """Whether each point lies on its plane's area."""
    inside = np.empty(len(plane), np.bool_)
    for i in range(len(plane)):
        inside[i] = distance_to_edge(areas[plane[i]], x[i], y[i]) >= 0
    return inside
