"""Checks that a stack can be built: nothing in another's place, and no plane edge-on."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fastkf._detector.placement import Placement, outline, pose
from fastkf._detector.stack import Plane, Slab
from fastkf._errors import InputError
from fastkf._lanes import Floats

STEEPEST = 80.0  # degrees between a plane's normal and z
TOUCHING = 1e-6  # mm; an overlap below this is rounding
MOST_PAIRS = 15_000_000  # of entries side by side: 5,000 modules at one z
UNBOUNDED = 1e15  # mm; stands for infinity, which cannot be multiplied by zero


def check_tilts(stack: Sequence[Slab | Plane]) -> None:
    for i, item in enumerate(stack):
        if isinstance(item, Plane) and (any(item.tilt) or any(item.offset_angles)):
            cos = min(pose(item, aligned=aligned).cos_tilt for aligned in (False, True))
            if (angle := math.degrees(math.acos(min(cos, 1)))) > STEEPEST + 1e-9:
                raise InputError(
                    f"the plane at stack[{i}] is nearly edge-on: it is tilted by {angle:.4g} "
                    f"degrees, and the limit is {STEEPEST:g}"
                )


def _outlines(stack: Sequence[Slab | Plane]) -> Floats:
    known = {item: outline(item)[:6] for item in set(stack)}
    return np.minimum([known[item] for item in stack], UNBOUNDED)


def _share_area(one: Floats, others: Floats) -> NDArray[np.bool_]:
    """Two rectangles overlap unless an axis of one of them separates them."""
    pair = np.broadcast_arrays(one[:, None], others.T)
    shared = np.ones(len(others), bool)
    for (x, y, cos, sin, *halves), (x2, y2, cos2, sin2, width, height) in pair, pair[::-1]:
        for half, (ax, ay) in zip(halves, [(cos, sin), (-sin, cos)], strict=True):
            along, across = np.abs([ax * cos2 + ay * sin2, ay * cos2 - ax * sin2]).round(12)
            distance = abs((x2 - x) * ax + (y2 - y) * ay)
            shared &= distance < half + width * along + height * across - TOUCHING
    return shared


def check_planes_apart(
    stack: Sequence[Slab | Plane], entries: NDArray[np.intp], z: Floats, true_z: Floats
) -> None:
    """Planes that cover one another lie in a strict order, which their alignment keeps."""
    areas = _outlines([stack[i] for i in entries.tolist()])
    for heights, cause in (z, "to lie apart in z, or side by side"), (true_z, "smaller z offsets"):
        for k in np.flatnonzero(heights[1:] <= np.maximum.accumulate(heights)[:-1]) + 1:
            level = np.flatnonzero(heights[:k] >= heights[k])
            if len(met := level[_share_area(areas[k], areas[level])]):
                j = met[-1]
                raise InputError(
                    f"planes {j} and {k} meet at z = {heights[j]:g}: they need {cause}. "
                    f"They are stack[{entries[j]}] and stack[{entries[k]}]"
                )


def check_planes_uncut(stack: Sequence[Slab | Plane], placement: Placement) -> None:
    """No two finite planes pass through each other. Unbounded ones must, if one is tilted."""
    finite = {
        i: (item, item.size)
        for i, item in enumerate(stack)
        if isinstance(item, Plane) and item.size and max(item.size) < math.inf
    }
    if not any(any(plane.tilt) for plane, _ in finite.values()):
        return
    entries, halves = list(finite), np.array([size for _, size in finite.values()]) / 2
    axes = np.array([pose(plane, aligned=False).axes for plane, _ in finite.values()])
    centres = np.array([(*plane.centre, placement.middle[i]) for i, (plane, _) in finite.items()])
    signs = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    corners = centres[:, None] + (signs * halves[:, None]) @ axes[:, :, :2].swapaxes(1, 2)
    low, high = corners[..., 2].min(axis=1), corners[..., 2].max(axis=1)
    for k, entry in enumerate(entries):
        near = np.flatnonzero((low < high[k]) & (high > low[k]))
        # The others' sides in this plane's own axes, and where they pierce it.
        start = (corners[near] - centres[k]) @ axes[k]
        stop = np.roll(start, 1, axis=1)
        heights = np.stack([start[..., 2], stop[..., 2]])
        through = (heights.min(axis=0) < -TOUCHING) & (heights.max(axis=0) > TOUCHING)
        share = heights[0] / np.where(through, heights[0] - heights[1], 1)
        pierced = (start + share[..., None] * (stop - start))[..., :2]
        through &= (np.abs(pierced) < halves[k] + TOUCHING).all(axis=-1)
        if len(cut := near[through.any(axis=1)]):
            other = entries[cut[0]]
            raise InputError(f"the planes at stack[{entry}] and stack[{other}] cut each other")


def check_material_apart(stack: Sequence[Slab | Plane], placement: Placement) -> None:
    """Slabs and sensors do not overlap, but a sensor may lie wholly within an unbounded slab."""
    solid = np.flatnonzero(placement.high > placement.low)
    solid = solid[np.argsort(placement.low[solid], kind="stable")]
    low, high = placement.low[solid], placement.high[solid]
    ends = np.searchsorted(low, high - TOUCHING)
    later = np.maximum(ends - np.arange(len(solid)) - 1, 0)
    if not later.any():
        return
    items = [stack[i] for i in solid.tolist()]
    areas = _outlines(items)
    sensor = np.array([isinstance(item, Plane) for item in items])
    host = ~sensor & np.array([item.size is None for item in items])
    for i, pairs in zip(np.flatnonzero(later), np.cumsum(later[later > 0]), strict=True):
        if pairs > MOST_PAIRS:
            raise InputError(f"too many slabs and sensors lie side by side near z = {low[i]:g}")
        others = np.arange(i + 1, ends[i])
        holds = host[i] & sensor[others] & (high[others] <= high[i] + TOUCHING)
        held = sensor[i] & host[others] & (low[others] <= low[i] + TOUCHING)
        held &= high[i] <= high[others] + TOUCHING
        if len(met := others[_share_area(areas[i], areas[others]) & ~holds & ~held]):
            entries = sorted(solid[[i, met[0]]].tolist())
            first, second = (_named(stack, placement, entry) for entry in entries)
            raise InputError(f"{first} overlaps {second}")


def _named(stack: Sequence[Slab | Plane], placement: Placement, i: int) -> str:
    item = stack[i]
    kind = "slab" if isinstance(item, Slab) else "sensor"
    material = item.material.name if item.material else ""
    extent = f"z = {placement.low[i]:.10g} to {placement.high[i]:.10g}"
    return f"the {material} {kind} from {extent} (stack[{i}])"
