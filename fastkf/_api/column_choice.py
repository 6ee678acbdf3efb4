"""Choosing the hit columns that a fit reads."""

import functools

import numpy as np

from fastkf._detector.detector import Detector
from fastkf._detector.surface_tables import surface_tables
from fastkf._errors import InputError


@functools.lru_cache(maxsize=8)
def _modules_overlap(detector: Detector) -> tuple[bool, bool]:
    """Whether z alone may not tell a hit's plane, and whether the wrong one would matter."""
    surfaces, views, _ = surface_tables(detector)
    shared = np.flatnonzero(np.diff(surfaces["z"]) == 0)
    matter = ["true_cos", "true_sin", "scale", "shift", "sigma"]
    differ = (views[matter][shared] != views[matter][shared + 1]).any()
    poses = ["true_z", "true_dz_dx", "true_dz_dy"]
    differ |= (surfaces[poses][shared] != surfaces[poses][shared + 1]).any()
    tilted = surfaces["dz_dx"].any() or surfaces["dz_dy"].any()
    return bool(len(shared) or tilted), bool(differ)


def _plane_columns(given: list[str], points: bool, detector: Detector) -> list[str]:
    """A point shows its module by where it lies, but a strip needs hit_layer for that."""
    overlap, matters = _modules_overlap(detector)
    if matters and not points and "hit_layer" not in given:
        raise InputError(f"unlike planes of {detector.name!r} share a z, so strips need hit_layer")
    return given if overlap else given[:1]


@functools.lru_cache(maxsize=32)
def choose_columns(available: tuple[str, ...], detector: Detector, direction: str) -> list[str]:
    """The columns to read. Positions come before strips, and hit_z before hit_layer."""
    have = list(available)

    def present(*names: str) -> list[str]:
        return [name for name in names if name in have]

    def lack(what: str) -> InputError:
        return InputError(f"the hits need {what}; they have: {', '.join(have) or 'no columns'}")

    view_counts = {len(plane.angles) for plane in detector.planes}
    points = len(present("hit_x", "hit_y")) == 2
    by_view = "hit_view" in have or view_counts == {1}
    names = present("hit_view")
    if "hit_u" in have and (by_view or (points and 1 in view_counts)):
        names += present("hit_u", "hit_eu")
    if points and not (view_counts == {1} and "hit_u" in have):
        if len(present("hit_ex", "hit_ey")) == 1:
            raise lack("both hit_ex and hit_ey, or neither")
        names += present("hit_x", "hit_y", "hit_ex", "hit_ey")

    if "hit_u" in names or points:
        if not present("hit_z", "hit_layer"):
            raise lack("hit_z or hit_layer")
        names += _plane_columns(
            present("hit_z", "hit_layer"), points and "hit_u" not in names, detector
        )
    elif "hit_strip" in have and by_view:
        if "hit_layer" not in have:
            raise lack("hit_layer beside hit_strip")
        if not any(plane.pitch for plane in detector.planes):
            raise InputError(f"hit_strip needs a pitch for the planes of {detector.name!r}")
        names += ["hit_strip", "hit_layer"]
    elif view_counts == {1}:
        raise lack(f"hit_u or hit_strip for {detector.name!r}")
    else:
        raise lack(f"hit_x and hit_y, or hit_view with hit_u or hit_strip, for {detector.name!r}")

    if direction == "time" and "hit_t" not in have:
        raise lack("hit_t to take the direction from time")
    return names + (present("hit_t") if direction != "order" else [])
