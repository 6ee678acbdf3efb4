"""Hits that follow a rule, against the same hits measured step by step."""

import numpy as np
import pytest

from fastkf import Detector, Plane, Slab, Status
from fastkf._measurements import coordinates, strips

HITS, SIGMA = 2000, 0.5
ANGLES = [(0, 90), (30,), (10, 75), (90,), (0, 90), (-45,)]


@pytest.fixture(scope="module")
def detector():
    planes = [Plane(angles=angles, sigma=SIGMA, pitch=2.0) for angles in ANGLES]
    nominal = Detector([part for plane in planes for part in (Slab("air", 100.1), plane)])
    return nominal.aligned({1: (1, 2, 0.5, 0, 0, 1), 2: (-1, 0, 0, 2, 1, 3)})


def spoiled(values, random, *faults):
    return np.where(random.random(HITS) < 0.02, random.choice(faults, HITS), values)


def assert_same_rows(table, expected):
    for name in "status", "plane":
        np.testing.assert_array_equal(table[name], expected[name], err_msg=name)
    sound = expected["status"] == Status.OK
    assert 0.3 < sound.mean() < 1
    for name in expected.dtype.names:
        np.testing.assert_allclose(table[name][sound], expected[name][sound], 1e-12, 1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("place", ["z", "layer", "z layer"])
@pytest.mark.parametrize("kind", ["x y", "u", "u view", "x y u", "x y u view t"])
def test_coordinates_with_the_planes_own_errors_are_measured_alike(detector, dtype, place, kind):
    random = np.random.default_rng(0)
    layer = random.integers(len(ANGLES), size=HITS)
    hits = {name: spoiled(random.normal(0, 99, HITS), random, np.nan, 1e12) for name in "xyut"}
    hits["z"] = detector.plane_z[layer] + spoiled(0, random, 0.01, -0.2, 30, np.nan)
    hits["layer"] = spoiled(layer, random, -1, 0.5, len(ANGLES), np.inf)
    hits["view"] = spoiled(random.integers(-1, 2, HITS), random, 2, 0.5, np.nan)
    columns = {f"hit_{name}": hits[name].astype(dtype) for name in f"{place} {kind}".split()}
    errors = dict.fromkeys(("hit_ex", "hit_ey", "hit_eu"), np.full(HITS, SIGMA, dtype))
    offsets = np.array([0, HITS])
    assert_same_rows(
        coordinates.measure(columns, offsets, detector).table,
        coordinates.measure(columns | errors, offsets, detector).table,
    )


def test_strips_make_the_same_clusters_in_order_and_shuffled(detector):
    random = np.random.default_rng(0)
    channels = [(k, view) for k, angles in enumerate(ANGLES) for view in range(len(angles))]
    event, channel, strip = np.nonzero(random.random((50, len(channels), 8)) < 0.3)
    layer, view = np.array(channels)[channel].T
    view[::500] = 2
    hits = {"hit_layer": layer, "hit_view": view, "hit_strip": strip}
    hits["hit_t"] = np.where(random.random(len(event)) < 0.2, np.nan, random.random(len(event)))
    offsets = np.searchsorted(event, np.arange(51))
    order = np.lexsort((random.random(len(event)), event))
    ordered = strips.measure(hits, offsets, detector)
    shuffled = strips.measure({name: hits[name][order] for name in hits}, offsets, detector)
    assert_same_rows(ordered.table[ordered.row_of_hit[order]], shuffled.table[shuffled.row_of_hit])
