"""Pixels and drift hits: clustering against the fit, the sides against `robust`, and growth."""

import time
import tracemalloc

import awkward as ak
import numpy as np
import pytest

import fastkf
from fastkf import Detector, Fitter, Plane, UniformField
from fastkf._api.hit_arrays import flatten_hits
from fastkf._api.run_fit import fit_measurements

EVENTS, ROUNDS = 20_000, 7
SENSOR = {"pitch": 0.0184, "size": 21.2, "first_strip": -10.59, "material": "silicon"}
TELESCOPE = Detector(
    [Plane(z=150 * k, thickness=0.07, **SENSOR) for k in range(6)],
    surrounding="air",
    momentum=5,
    direction="up",
)


def tubes(**keys):
    zs = np.add.outer([0, 400, 800, 1200], 26 * np.arange(4)).ravel()
    walls = {"sigma": 0.2, "material": "aluminium", "thickness": 1}
    planes = [
        Plane(90 * (k // 4 % 2), z=z, first_strip=15 * (k % 2), **walls, **keys)
        for k, z in enumerate(zs)
    ]
    return Detector(planes, field=UniformField(0.3, 0.3, 0), field_range=(-99, 1400))


def pixels(events):
    beam = {"cos_theta": (1 - 1e-6, 1), "vertex": ((-5, 5), (-5, 5), -10)}
    hits = fastkf.simulate(events, TELESCOPE, raw="pixels", cluster_size=2.5, **beam)
    return Fitter(TELESCOPE, threads=1), hits[["hit_layer", "hit_column", "hit_row"]]


def drift_hits(events, detector=None, **options):
    detector = detector or tubes(pitch=30, drift="round", drift_curve=[(0, 0), (400, 16)])
    beam = {"p": (2, 20), "cos_theta": (0.95, 1), "vertex": ((-99, 99), (-99, 99), -10)}
    return Fitter(detector, threads=1, **options), fastkf.simulate(events, detector, **beam)


def seconds(call):
    started = time.process_time()
    call()
    return time.process_time() - started


@pytest.fixture
def ratio(benchmark, capsys):
    """The CPU time of `call` over that of `yardstick`, which runs between its rounds."""

    def run(name, call, yardstick):
        ratios = []
        call(), yardstick()
        benchmark.pedantic(lambda: ratios.append(seconds(call) / seconds(yardstick)), rounds=ROUNDS)
        if benchmark.enabled:
            benchmark.extra_info[name] = float(np.median(ratios))
            with capsys.disabled():
                print(f"\n{name}: {np.median(ratios):.2f}")

    return run


def test_clustering_against_the_fit(ratio):
    fitter, hits = pixels(EVENTS)
    readout, names = fitter._readout(hits.fields)
    flat = flatten_hits(hits, names, None)
    clusters = readout.measure(flat.columns, flat.offsets, TELESCOPE)
    assert len(clusters.table) == pytest.approx(6 * EVENTS, rel=0.01)
    ratio(
        "clustering over fitting the clusters",
        lambda: readout.measure(flat.columns, flat.offsets, TELESCOPE),
        lambda: fit_measurements(clusters, fitter._plan, 1),
    )


def test_drift_hits_against_robust(ratio):
    (fitter, hits), (robust, sided) = drift_hits(EVENTS), drift_hits(EVENTS, tubes(), robust=True)
    assert np.mean(fitter.fit(hits)["status"] == 0) > 0.99
    ratio("drift hits over robust", lambda: fitter.fit(hits), lambda: robust.fit(sided))


@pytest.mark.parametrize("make", [pixels, drift_hits])
def test_ten_times_the_input(ratio, benchmark, capsys, make):
    fitter, hits = make(5 * EVENTS)
    few = ak.to_packed(hits[: len(hits) // 10])
    ratio(f"{make.__name__}, time", lambda: fitter.fit(hits), lambda: fitter.fit(few))
    peaks = []
    for each in hits, few:
        tracemalloc.start()
        fitter.fit(each)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] < 10.5 * peaks[1]
    if benchmark.enabled:
        with capsys.disabled():
            print(f"{make.__name__}, memory: {peaks[0] / peaks[1]:.2f}")
