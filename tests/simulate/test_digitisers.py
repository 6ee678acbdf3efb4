"""Simulated pixels and drift hits, against the geometry of the true tracks."""

import awkward as ak
import numpy as np
import pytest

from fastkf import Detector, InputError, Plane, simulate
from fastkf._report.hit_views import drift_outlines, hit_views

PIXELS = Detector([Plane(z=z, pitch=(0.02, 0.05), size=400) for z in (10, 20, 30)])
GUN = {"vertex": [(-5, 5), (-5, 5), 0], "cos_theta": (0.7, 1), "threads": 1}


def flat(column):
    return ak.to_numpy(ak.flatten(column))


def test_pixels_share_a_unit_charge_about_the_true_point():
    events = simulate(2000, PIXELS, raw="pixels", cluster_size=4, **GUN)
    assert ak.mean(events.nhit) / 3 == pytest.approx(4, rel=0.02)
    first = events.hit_layer == 0
    charge = events.hit_charge[first]
    assert ak.sum(charge, axis=1).to_numpy() == pytest.approx(1, abs=1e-5)
    for axis, name, pitch in ("x", "hit_column", 0.02), ("y", "hit_row", 0.05):
        centre = ak.sum(charge * (events[name][first] + 0.5) * pitch, axis=1)
        assert centre.to_numpy() == pytest.approx(events[f"true_path_{axis}"][:, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("raw", "mask", "names"),
    [
        ("pixels", "masked_pixels", ("hit_column", "hit_row")),
        ("strips", "masked_strips", ("hit_view", "hit_strip")),
    ],
)
def test_a_masked_channel_fires_at_the_hot_rate(raw, mask, names):
    detector = PIXELS._with_planes({1: {mask: [(1, -70)]}})
    events = simulate(2000, detector, raw=raw, tracks=0, hot_rate=0.3, **GUN)
    assert ak.mean(events.nhit) == pytest.approx(0.3, abs=0.04)
    fired = {flat(events[name]).mean() for name in ("hit_layer", *names, "true_source")}
    assert fired == {1, -70, -2}


@pytest.mark.parametrize("drift", ["round", "flat"])
def test_a_drift_time_gives_the_distance_from_the_nearest_wire(drift):
    curve = [(0, 0), (100, 8), (400, 20)]
    wires = {"pitch": 30, "sigma": 1e-4, "drift": drift, "drift_curve": curve}
    detector = Detector([Plane(30, z=40, **wires), Plane(z=90, sigma=1)])
    tracks = simulate(300, detector, hit_truth=True, **GUN)
    assert np.isnan(flat(tracks.hit_drift[:, 1:])).all()
    hit = {name: tracks[name][:, 0].to_numpy() for name in tracks.fields if name[:4] == "hit_"}
    u, slope = (
        np.cos(np.pi / 6) * hit[f"hit_true_{t}x"] + np.sin(np.pi / 6) * hit[f"hit_true_{t}y"]
        for t in ("", "t")
    )
    assert (hit["hit_u"] == 30 * (u // 30) + 15).all()
    distance = abs(u - hit["hit_u"]) * (np.cos(np.arctan(slope)) if drift == "round" else 1)
    assert np.interp(hit["hit_drift"], *np.transpose(curve)) == pytest.approx(distance, abs=1e-3)

    views = hit_views(
        {n: hit[n][:1] for n in ("hit_u", "hit_z", "hit_view", "hit_drift")}, detector
    )
    z, along = drift_outlines(views, 30, slice(None))[:, :-1]
    assert np.ptp(along) == pytest.approx(2 * distance[0], abs=1e-2)
    assert np.ptp(z) == pytest.approx(2 * distance[0] * (drift == "round"), abs=1e-2)


def test_wires_need_a_pitch_and_are_not_strips():
    with pytest.raises(InputError, match="plane 0 needs a pitch"):
        simulate(1, Detector([Plane(0, z=z, sigma=1, drift="flat") for z in (0, 9)]))
    wires = Detector([Plane(0, 9, 1, z=z, drift="flat") for z in (0, 9)])
    with pytest.raises(InputError, match="plane 0 has wires"):
        simulate(1, wires, raw="strips")
