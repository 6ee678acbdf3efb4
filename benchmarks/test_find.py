"""Finding and fitting raw events, against ACTS's fit alone and against the size of an event.

The tests' slice is repeated to size. FASTKF_SAMPLES names a folder with a larger raw_events.root.
"""

import functools
import os
import time
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

import fastkf

SAMPLES = Path(os.environ.get("FASTKF_SAMPLES", Path(__file__).parents[1] / "tests" / "data"))
EVENTS, ACTS_MUONS, ROUNDS = 2500, 500, 9
FITTER = fastkf.Fitter("ical-tiled", find=True, threads=1)

pytestmark = pytest.mark.benchmark(timer=time.process_time)  # as ACTS is timed


@pytest.fixture
def compare(benchmark, capsys, request):
    """Time `fitter` on events, and report how many times faster a hit is than by `yardstick`."""

    def run(yardstick, name, fitter, events):
        theirs, call = [], functools.partial(fitter.fit, events)
        yardstick(), call()
        tracks = benchmark.pedantic(call, setup=lambda: theirs.append(yardstick()), rounds=ROUNDS)
        assert np.count_nonzero(tracks["status"] == 0) > len(events)
        if benchmark.enabled:
            ours = np.array(benchmark.stats["data"]) / ak.count(events.hit_layer)
            figures = {
                "ns a hit": 1e9 * np.median(ours),
                f"ns for {name}": 1e9 * np.median(theirs),
                "times as fast": np.median(theirs / ours),
            }
            benchmark.extra_info.update(figures)
            with capsys.disabled():
                listed = ", ".join(f"{value:.2f} {key}" for key, value in figures.items())
                print(f"\n{request.node.name}: {listed}")

    return run


def test_raw_events_against_acts(compare):
    """A hit is a fired strip here, and a point for ACTS."""
    pytest.importorskip("acts", reason="needs the acts extra")
    from acts_peer import seconds_per_hit

    with uproot.open(SAMPLES / "raw_events.root") as file:
        events = file["events"].arrays(filter_name="hit_*")
    events = ak.to_packed(events[np.arange(EVENTS) % len(events)])
    compare(lambda: seconds_per_hit(ACTS_MUONS), "ACTS", FITTER, events)


@pytest.mark.parametrize("raw", ["points", "strips"])
def test_large_events_against_small(compare, raw):
    """Events of 100 muons anywhere in ICAL, against as many muons in events of 10."""

    def events(tracks):
        muons = {"p": (1, 10), "cos_theta": (0.5, 1), "charge": 0, "tracks": tracks}
        sample = fastkf.simulate(1000 // tracks, "ical-tiled", raw=raw, **muons)
        return sample[[name for name in sample.fields if name.startswith("hit_")]]

    small = events(10)

    def yardstick():
        started = time.process_time()
        FITTER.fit(small)
        return (time.process_time() - started) / ak.count(small.hit_layer)

    compare(yardstick, "small events", FITTER, events(100))


@pytest.mark.parametrize("sample", ["neutrino_events", "cosmic_events", "velo", "velo with source"])
def test_other_samples(benchmark, capsys, sample):
    """FASTKF_VELO names a folder with the VELO's raw_events.root and velo.toml."""
    path, fitter = SAMPLES / f"{sample}.root", FITTER
    if sample.startswith("velo"):
        path = Path(os.environ.get("FASTKF_VELO", "velo")) / "raw_events.root"
    if not path.exists():
        pytest.skip(f"needs {path}")
    if sample.startswith("velo"):
        source = [[-1, 1], [-1, 1], [-200, 200]] if "source" in sample else None
        detector = fastkf.load_detector(path.with_name("velo.toml")).replace(source=source)
        fitter = fastkf.Fitter(detector, find=True, min_planes=3, threads=1)
    with uproot.open(path) as file:
        events = file["events"].arrays(filter_name="hit_*")
    tracks = benchmark.pedantic(fitter.fit, [events], rounds=ROUNDS, warmup_rounds=1)
    assert np.count_nonzero(tracks["status"] == 0) > len(events) / 2
    if benchmark.enabled:
        seconds = np.median(benchmark.stats["data"]) / ak.count(events[events.fields[0]])
        with capsys.disabled():
            print(f"\n{sample}: {1e9 * seconds:.0f} ns a hit")
