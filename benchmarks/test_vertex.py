"""What `vertex` adds to the time of `find`. The tests' slices are repeated to size."""

import time
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from test_find import ROUNDS, SAMPLES

import fastkf

EVENTS = 2000
MOST_ADDED = 0.3

pytestmark = pytest.mark.benchmark(timer=time.process_time)


def neutrinos():
    with uproot.open(SAMPLES / "neutrino_events.root") as file:
        events = file["events"].arrays(filter_name="hit_*")
    return "ical-tiled", ak.to_packed(events[np.arange(EVENTS) % len(events)])


def four_muons():
    detector = fastkf.load_detector(Path(__file__).parents[1] / "tests/data/spectrometer.toml")
    gun = {"p": (1, 50), "cos_theta": (0.995, 1), "charge": 0, "vertex": (0, 0, 0)}
    events = fastkf.simulate(EVENTS // 4, detector, raw="points", tracks=4, **gun)
    return detector, events[[name for name in events.fields if name.startswith("hit_")]]


@pytest.mark.parametrize("sample", [neutrinos, four_muons])
def test_the_vertex_adds_little_to_finding(benchmark, capsys, sample):
    (detector, events), without = sample(), []
    plain, fitter = (
        fastkf.Fitter(detector, find=True, vertex=on, threads=1) for on in (False, True)
    )

    def find():
        started = time.process_time()
        plain.fit(events)
        without.append(time.process_time() - started)

    plain.fit(events), fitter.fit(events)
    tracks = benchmark.pedantic(lambda: fitter.fit(events), setup=find, rounds=ROUNDS)
    assert np.isfinite(tracks.events["vertex_z"]).mean() > 0.7
    if benchmark.enabled:
        added = np.median(np.array(benchmark.stats["data"]) / without) - 1
        benchmark.extra_info["added"] = added
        with capsys.disabled():
            each = 1e6 * np.median(without) / len(events)
            print(f"\n{sample.__name__}: {added:+.1%} on {each:.0f} us an event")
        assert added <= MOST_ADDED
