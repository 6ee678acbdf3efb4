"""Fitted tracks at another z."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkf._api.hit_arrays import column_names
from fastkf._api.plan import Plan
from fastkf._detector.detector import Detector
from fastkf._detector.particle import Particle
from fastkf._errors import InputError
from fastkf._fit.columns import STATE
from fastkf._fit.geometry import slab_geometry
from fastkf._fit.prepare.projection import unmeasured
from fastkf._lanes import lane_count
from fastkf._maths.threads import run_in_slices
from fastkf._propagation.extrapolation import SLOT, Extrapolated, extrapolate_blocks
from fastkf._status import Flag

SLICE_BLOCKS = 256


def _end(tracks: Mapping[str, Any], prefix: str) -> np.ndarray:
    """The state, covariance and z at one end, one column a track."""
    rows = np.empty((SLOT.target, len(tracks["z"])))
    rows[: SLOT.covariance] = [np.asarray(tracks[prefix + name]) for name in STATE]
    rows[SLOT.covariance : SLOT.z] = np.asarray(tracks[prefix + "cov"]).T
    rows[SLOT.z] = np.asarray(tracks[prefix + "z"])
    return rows


def _slots(tracks: Mapping[str, Any], z: ArrayLike) -> np.ndarray:
    """The records of `Extrapolated`, one column a track, at the end that is nearer to `z`."""
    names = column_names(tracks, "tracks", "qop")
    missing = [name for name in (*STATE, "z", "cov", "cos_theta") if name not in names]
    if missing:
        raise InputError(f"the tracks lack {', '.join(missing)}; they have: {', '.join(names)}")
    if getattr(tracks["z"], "ndim", 1) > 1:
        raise InputError("the tracks are nested in events; flatten them first, with ak.flatten")
    slots = np.zeros((Extrapolated.SIZE, len(tracks["z"])))
    try:
        slots[: SLOT.target], slots[SLOT.target] = _end(tracks, ""), np.asarray(z)
        if all(f"last_{name}" in names for name in (*STATE, "z", "cov")):
            last, target = _end(tracks, "last_"), slots[SLOT.target]
            nearer = np.abs(last[SLOT.z] - target) < np.abs(slots[SLOT.z] - target)
            slots[: SLOT.target, nearer] = last[:, nearer]
        slots[SLOT.flight] = np.copysign(1.0, np.asarray(tracks["cos_theta"]))
    except (TypeError, ValueError) as error:
        raise InputError(f"z and the columns need one entry for each track: {error}") from None
    flags = np.asarray(tracks["flags"]) if "flags" in names else 0
    slots[SLOT.with_field] = flags & Flag.STRAIGHT.value == 0
    return slots


def _unmeasured_slots(plan: Plan) -> list[int]:
    """Those of x or of y, in a detector that measures only the other."""
    if plan.projection is None or 0 not in plan.projection:
        return []
    parameters, elements = unmeasured(plan.projection)
    return [*parameters, *(SLOT.covariance + np.flatnonzero(elements))]


def extrapolate_tracks(
    tracks: Mapping[str, Any],
    z: ArrayLike,
    detector: Detector,
    particle: Particle,
    plan: Plan,
    threads: int | None,
) -> dict[str, np.ndarray]:
    slabs, slots, width = slab_geometry(detector, particle), _slots(tracks, z), lane_count(float)
    start, target = slots[SLOT.z], slots[SLOT.target].copy()
    slots[blank := _unmeasured_slots(plan)] = 0.0
    slots[:, ~np.isfinite(slots).all(axis=0)] = np.nan

    # Tracks that go equally far share a block.
    order = np.argsort(np.abs(target - start))
    padded = np.pad(slots[:, order].T, [(0, -len(order) % width), (0, 0)])
    blocks = np.ascontiguousarray(padded.reshape(-1, width, Extrapolated.SIZE).transpose(0, 2, 1))

    def run(first: int, last: int) -> None:
        extrapolate_blocks(blocks[first:last], slabs, plan.setups[0].options.noise, plan.solver)

    run_in_slices(run, len(blocks), SLICE_BLOCKS, threads)
    slots[:, order] = blocks.transpose(1, 0, 2).reshape(Extrapolated.SIZE, -1)[:, : len(order)]
    reached = np.isfinite(slots[: SLOT.z]).all(axis=0) & (slots[SLOT.z] == target)
    slots[:, ~reached] = slots[blank] = np.nan
    covariance = np.ascontiguousarray(slots[SLOT.covariance : SLOT.z].T)
    columns = dict(zip(STATE, slots, strict=False))
    return columns | {"z": target, "cov": covariance, "reached": reached}
