import awkward as ak
import numpy as np
import pytest
import uproot
from scipy import stats
from tracks import DATA

from fastkf import Detector, InputError, Plane, Slab, simulate
from fastkf._cli import main
from fastkf._simulate.sample import Simulation

BUSY = {"tracks": (0, 3), "spread": 300, "cluster_size": 1.5, "random_hits": 10, "efficiency": 0.9}
STRIPS = Detector([Plane(pitch=1, size=100), Slab("vacuum", 10)] * 4)


def flat(column):
    return ak.to_numpy(ak.flatten(column))


def test_a_clean_event_is_the_single_particle_s_hits_as_strips():
    single, raw = simulate(100, "ical-tiled"), simulate(100, "ical-tiled", raw=True)
    assert raw.true_vx[:, 0].tolist() == single.true_vx.tolist()
    for hits, event in zip(single.tolist(), raw.tolist(), strict=True):
        expected = {
            (layer, view, int(u // 19.6))
            for view, name in enumerate(("hit_x", "hit_y"))
            for layer, u in zip(hits["hit_layer"], hits[name], strict=True)
        }
        found = zip(event["hit_layer"], event["hit_view"], event["hit_strip"], strict=True)
        assert list(found) == sorted(expected)


def test_every_strip_lies_by_the_live_path_of_its_source():
    events = simulate(60, "ical-tiled", raw=True, p=2, direction="both", **BUSY)
    assert set(events.ntrack.tolist()) == {0, 1, 2, 3}
    assert 250 < ak.max(abs(events.true_vx - ak.firsts(events.true_vx))) <= 300
    assert ak.all(events.true_vz == ak.firsts(events.true_vz))
    dead = 0
    for event in events:
        layer, view, strip, source = (
            np.asarray(event[name])[:, None]
            for name in ("hit_layer", "hit_view", "hit_strip", "true_source")
        )
        path = {k: np.asarray(event[f"true_path_{k}"]) for k in ("x", "y", "layer", "track")}
        live = (abs(path["x"] % 2000 - 1000) < 920) & (abs(path["y"] % 2000 - 1000) < 920)
        near = abs((strip + 0.5) * 19.6 - np.where(view, path["y"], path["x"])) < 70
        explained = (near & live & (layer == path["layer"]) & (source == path["track"])).any(axis=1)
        np.testing.assert_array_equal(explained, source[:, 0] != -2)
        dead += np.count_nonzero(~live)
    assert dead > 100


def test_clusters_have_their_mean_size_and_end_with_the_sensor():
    options = {"raw": True, "cos_theta": 1, "cluster_size": 1.5}
    events = simulate(5000, STRIPS, vertex=((-40, 40), 0, None), **options)
    sizes = np.asarray(ak.sum((events.hit_layer == 1) & (events.hit_view == 0), axis=1))
    assert sizes.mean() == pytest.approx(1.5, abs=0.03)
    assert np.mean(sizes == 1) == pytest.approx(1 - 0.5 * (1 - np.exp(-2)), abs=0.02)
    edge = simulate(500, STRIPS, vertex=(49.9, -49.9, None), **options)
    assert (ak.min(edge.hit_strip), ak.max(edge.hit_strip)) == (-50, 49)


def test_random_hits_are_poisson_and_fill_the_planes():
    events = simulate(2000, STRIPS, raw="points", tracks=0, random_hits=30)
    assert np.mean(events.nhit) == pytest.approx(30, abs=0.4)
    assert np.var(events.nhit) == pytest.approx(30, rel=0.1)
    assert ak.all(events.true_source == -2)
    for values in flat(events.hit_layer), flat(events.hit_x), flat(events.hit_y):
        counts = np.unique(values, return_counts=True)[1]
        assert len(counts) in (4, 100)
        assert stats.chisquare(counts).pvalue > 1e-3


def test_random_hits_on_unbounded_planes_lie_around_the_event():
    events = simulate(50, DATA / "telescope.toml", raw=True, tracks=3, random_hits=50)
    noise = events.hit_x[events.true_source == -2]
    extents = [ak.ptp(x, axis=1) for x in (noise, events.true_path_x)]
    np.testing.assert_allclose(*extents, rtol=0.3, atol=5)


def test_an_event_depends_on_the_seed_and_its_number_alone(tmp_path):
    options = {"raw": True, "p": 1, "noise_hits": 0.1, "seed": 4, **BUSY}
    whole = simulate(400, "mini-ical", threads=2, **options)
    assert ak.array_equal(whole[200:203], Simulation("mini-ical", **options).events(200, 203))
    assert simulate(0, "mini-ical", **options).type.content == whole.type.content
    words = "--raw --p 1 --noise-hits 0.1 --seed 4 --tracks 0 3 --spread 300 --cluster-size 1.5"
    words += " --random-hits 10 --efficiency 0.9 -n 400 --detector mini-ical"
    assert main(["simulate", "-o", str(tmp_path / "a.root"), *words.split()]) == 0
    with uproot.open(tmp_path / "a.root") as file:
        written = file["events"].arrays()
    assert ak.array_equal(written[whole.fields], whole)
    assert set(written.fields) == set(whole.fields)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tracks": 2}, "tracks is an option of raw events"),
        ({"raw": "strip"}, "Did you mean 'strips'"),
        ({"raw": True, "tracks": (3, 1)}, "from low to high"),
        ({"raw": True, "tracks": 1.5}, "whole numbers"),
        ({"raw": True, "cluster_size": 0.5}, "cluster_size must be from 1"),
        ({"raw": "points", "cluster_size": 2}, "is for strips"),
        ({"raw": True, "hit_truth": True}, "true_path"),
        ({"raw": "strips", "detector": DATA / "telescope.toml"}, "plane 0 has no pitch"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        simulate(1, **options)
