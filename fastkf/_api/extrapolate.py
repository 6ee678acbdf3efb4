"""Fitted tracks at another z."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkf._api.hit_arrays import column_names
from fastkf._api.run_fit import Plan
from fastkf._api.threads import run_in_slices
from fastkf._errors import InputError
from fastkf._kernels.extrapolation import Traveller, extrapolate_blocks
from fastkf._kernels.status import Flag
from fastkf._lanes import lane_count
from fastkf._model.detector import Detector
from fastkf._model.geometry import slab_geometry

STATE = ("x", "y", "tx", "ty", "qop")
SLICE_BLOCKS = 256
SLOT = Traveller.offsets()


def _slots(tracks: Mapping[str, Any], z: ArrayLike) -> np.ndarray:
    """The records of `Traveller`, one column a track, without their cells."""
    names = column_names(tracks, "tracks", "qop")
    missing = [name for name in (*STATE, "z", "cov", "cos_theta") if name not in names]
    if missing:
        raise InputError(f"the tracks lack {', '.join(missing)}; they have: {', '.join(names)}")
    if getattr(tracks["z"], "ndim", 1) > 1:
        raise InputError("the tracks are nested in events; flatten them first, with ak.flatten")
    slots = np.zeros((Traveller.SIZE, len(tracks["z"])))
    try:
        slots[: SLOT.covariance] = [np.asarray(tracks[name]) for name in STATE]
        slots[SLOT.covariance : SLOT.z] = np.asarray(tracks["cov"]).T
        slots[SLOT.z], slots[SLOT.target] = np.asarray(tracks["z"]), np.asarray(z)
        slots[SLOT.flight] = np.copysign(1.0, np.asarray(tracks["cos_theta"]))
    except (TypeError, ValueError) as error:
        raise InputError(f"z and the columns need one entry for each track: {error}") from None
    flags = np.asarray(tracks["flags"]) if "flags" in names else 0
    slots[SLOT.with_field] = flags & Flag.STRAIGHT.value == 0
    return slots


def extrapolate_tracks(
    tracks: Mapping[str, Any], z: ArrayLike, detector: Detector, plan: Plan, threads: int | None
) -> dict[str, np.ndarray]:
    setup, slots, width = plan.setups[-1], _slots(tracks, z), lane_count(float)
    faces, kinds, medium = slab_geometry(detector, setup.medium.mass)
    start, target = slots[SLOT.z], slots[SLOT.target].copy()
    slots[:, ~np.isfinite(slots).all(axis=0)] = np.nan
    rising, falling = (np.searchsorted(faces, start, side) - 1 for side in ("right", "left"))
    slots[SLOT.cell] = np.where(target > start, rising, falling)

    # Tracks that go equally far share a block.
    order = np.argsort(np.abs(target - start))
    padded = np.pad(slots[:, order].T, [(0, -len(order) % width), (0, 0)])
    blocks = np.ascontiguousarray(padded.reshape(-1, width, Traveller.SIZE).transpose(0, 2, 1))

    def run(first: int, last: int) -> None:
        noise = setup.options.noise
        extrapolate_blocks(blocks[first:last], faces, kinds, medium, noise, plan.solver)

    run_in_slices(run, len(blocks), SLICE_BLOCKS, threads)
    slots[:, order] = blocks.transpose(1, 0, 2).reshape(Traveller.SIZE, -1)[:, : len(order)]
    reached = np.isfinite(slots[: SLOT.z]).all(axis=0)
    slots[:, ~reached] = np.nan
    covariance = np.ascontiguousarray(slots[SLOT.covariance : SLOT.z].T)
    columns = dict(zip(STATE, slots, strict=False))
    return columns | {"z": target, "cov": covariance, "reached": reached}
