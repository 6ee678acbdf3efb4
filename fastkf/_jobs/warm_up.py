"""Compiling every kernel that a job can need, by fitting made-up hits in each way that it can."""

import copy
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fastkf._api.fitter import Fitter
from fastkf._detector.detector import Detector
from fastkf._errors import InputError
from fastkf._lanes.cache import folder_to_fill
from fastkf._lanes.processes import compile_for_other_cpus

_POSITIONS = ("hit_x", "hit_y"), ("hit_u", "hit_view"), ("hit_strip", "hit_view")


def _straight_tracks(detector: Detector) -> Iterator[dict[str, np.ndarray]]:
    """One track along z as points, as views and as strips, if its planes have a pitch."""
    layers = np.arange(len(detector.planes))
    has_strips = any(plane.pitch for plane in detector.planes)
    for names in _POSITIONS if has_strips else _POSITIONS[:-1]:
        times = {"hit_layer": layers, "hit_t": layers.astype(float)}
        yield dict.fromkeys(names, np.zeros(len(layers))) | times


def _stages(fitter: Fitter) -> Iterator[Fitter]:
    """The fitter, and each fit that it turns to only if the data ask for it, as a fitter."""
    yield fitter
    for setup in fitter._plan.setups:
        stage = copy.copy(fitter)
        stage._plan = fitter._plan._replace(setups=(setup,))
        yield stage


def _can_read(fitter: Fitter, hits: dict[str, np.ndarray]) -> bool:
    try:
        fitter.columns(hits)
    except InputError:  # points, say, in a detector of single views
        return False
    return True


def fill_cache(fitter: Fitter) -> Path:
    """Store what any job of this fitter compiles, for CPUs of any kind, and say where."""
    folder = folder_to_fill()
    for hits in _straight_tracks(fitter.detector):
        if _can_read(fitter, hits):
            for stage in _stages(fitter._without_vertex()):
                stage.fit(hits, [0, len(hits["hit_layer"])], check=False)
            if fitter._vertex:
                fitter.fit(
                    hits | {"event": [0], "track": [0]}, [0, len(hits["hit_t"])], check=False
                )
    if fitter._vertex:  # the made-up track may have had no fit to carry
        lost = dict.fromkeys(("x", "y", "z", "tx", "ty", "qop", "cos_theta"), np.full(1, np.nan))
        fitter.extrapolate(lost | {"cov": np.zeros((1, 15))}, 0.0)
    compile_for_other_cpus()
    return folder
