"""Drift hits of exact tracks: the fit finds their sides, and its errors are true."""

import numpy as np
import pytest
from helices import beam, flat, helix, in_field
from tracks import core_width, errors, has, states

import fastkf
from fastkf import Flag

SIGMA, CELL = 0.2, 30.0
Z = (np.array([0, 400, 800, 1200])[:, None] + 26.0 * np.arange(4)).ravel()
STAGGER = np.tile([0, 0.5, 0, 0.5], 4) * CELL


def drift_hits(first, angles, kind, field, rng):
    """The fit's arguments, each hit's true side, and its true distance from the wire."""
    path = helix(np.repeat(first[:, None], len(Z), axis=1), Z, field)
    cos, sin = np.cos(np.radians(angles)), np.sin(np.radians(angles))
    u, slope = (path[..., i] * cos + path[..., i + 1] * sin for i in (0, 2))
    wire = np.round((u - STAGGER) / CELL) * CELL + STAGGER
    distance = np.abs(u - wire) / (np.hypot(1, slope) if kind == "round" else 1)
    drift = np.abs(rng.normal(distance, SIGMA))
    hits = flat(hit_u=wire, hit_drift=drift, hit_z=np.broadcast_to(Z, u.shape))
    return hits, np.sign(u - wire), distance


def chambers(angles, kind, field):
    planes = [
        fastkf.Plane([angle], sigma=SIGMA, z=z, drift=kind)
        for z, angle in zip(Z, angles, strict=True)
    ]
    return in_field(planes, field)


@pytest.mark.parametrize(
    ("kind", "angles", "robust"),
    [
        ("round", [0] * 16, False),
        ("flat", [0] * 16, False),
        ("round", [0] * 16, True),
        ("round", [0, 0, 0, 0, 90, 90, 90, 90, 0, 0, 0, 0, 0, 0, 90, 90], False),
    ],
)
def test_sides_are_right_and_pulls_are_one(kind, angles, robust):
    rng, field = np.random.default_rng(1), (0, 0.5, 0)
    first = beam(rng, 1000, 2.0, slope=0.25, width=100)
    if not any(angles):
        first[:, [1, 3]] = 0
    hits, sides, distance = drift_hits(first, angles, kind, field, rng)
    tracks = fastkf.Fitter(chambers(angles, kind, field), smooth=True, robust=robust).fit(*hits)

    right = (np.asarray(tracks["hit_side"]) == sides) | (distance < 3 * SIGMA)
    pulls = ((states(tracks) - first) / errors(tracks))[tracks["status"] == 0]
    assert np.mean(tracks["status"] == 0) > 0.99
    assert right.mean() > 0.99
    assert core_width(pulls)[[0, 2, 4]] == pytest.approx(1, abs=0.1)
    assert has(tracks, Flag.ONE_PROJECTION).any() != any(angles)
