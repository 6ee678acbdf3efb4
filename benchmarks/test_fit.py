"""The whole `fastkf.fit` call, each case against a yardstick timed between its rounds.

The Geant4 slices of the tests are repeated to size. FASTKF_SAMPLES names a folder of larger ones.
"""

import functools
import os
import re
import subprocess
import sys
import timeit
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import awkward as ak
import numba
import numpy as np
import pytest
import uproot

import fastkf
from fastkf._lanes import VECTOR_BYTES, aligned_zeros, inline, lane_count

SAMPLES = Path(os.environ.get("FASTKF_SAMPLES", Path(__file__).parents[1] / "tests" / "data"))
CBM_LIKE = Path(__file__).parents[2] / "shared" / "public" / "cbm_like"
TRACKS, ACTS_MUONS, ROUNDS = 50_000, 500, 9
PITCH, ONE_TRACK = 19.6, 50  # mm, of ICAL's strips; hits


@functools.cache
def sample(name="paper_5gev", tracks=TRACKS, most_hits=None):
    with uproot.open(SAMPLES / f"{name}.root") as file:
        events = file["events"].arrays(filter_name="hit_*")[:, :most_hits]
    return ak.to_packed(events[np.arange(tracks) % len(events)])


def hit_count(hits):
    return int(ak.sum(ak.num(hits.hit_z)))


def default_fit():
    return timeit.timeit(lambda: fastkf.fit(sample(), threads=1), number=1) / hit_count(sample())


@pytest.fixture
def timed(benchmark, capsys, request):
    """Time a call that fits `count` hits, and report how many times faster than `yardstick`."""

    def run(yardstick, name, call, count):
        theirs = []
        yardstick(), call()
        result = benchmark.pedantic(call, setup=lambda: theirs.append(yardstick()), rounds=ROUNDS)
        if benchmark.enabled:
            ours = np.array(benchmark.stats["data"]) / count
            figures = {
                "ns a hit": 1e9 * np.median(ours),
                f"ns for {name}": 1e9 * np.median(theirs),
                "times as fast": np.median(theirs / ours),
            }
            benchmark.extra_info.update(figures)
            with capsys.disabled():
                print(
                    f"\n{request.node.name}:", ", ".join(f"{v:.2f} {k}" for k, v in figures.items())
                )
        return result

    return run


@pytest.fixture
def compare(timed):
    def run(yardstick, name, hits, count=None, **options):
        call = functools.partial(fastkf.fit, hits, **{"threads": 1} | options)
        tracks = timed(yardstick, name, call, count or hit_count(hits))
        assert np.mean(tracks["status"] == 0) > 0.9

    return run


def named(options):
    return ",".join(f"{key}={value}" for key, value in options.items()) or "defaults"


@pytest.fixture
def acts():
    pytest.importorskip("acts", reason="needs the acts extra")
    from acts_peer import seconds_per_hit

    return lambda: seconds_per_hit(ACTS_MUONS)


@pytest.mark.parametrize(
    "options", [{}, {"precision": "single"}, {"smooth": True}, {"robust": True}], ids=named
)
def test_against_acts(compare, acts, options):
    compare(acts, "ACTS", sample(), **options)


def test_eig_against_acts(compare, acts):
    compare(acts, "ACTS", sample(tracks=5000), noise="eig")


@pytest.mark.parametrize("order", ["by plane", "by view"])
def test_strips_against_acts(compare, acts, order):
    """An x and a y strip count as one hit."""
    points = sample()

    def pairs(first, second, dtype):
        if order == "by view":
            return ak.values_astype(ak.concatenate([first, second], axis=1), dtype)
        both = np.stack([ak.to_numpy(ak.flatten(each)) for each in (first, second)], axis=1)
        return ak.unflatten(both.ravel().astype(dtype), 2 * ak.num(points.hit_z))

    strips = {
        "hit_layer": pairs(points.hit_layer, points.hit_layer, np.int16),
        "hit_view": pairs(0 * points.hit_layer, 0 * points.hit_layer + 1, np.int8),
        "hit_strip": pairs(points.hit_x // PITCH, points.hit_y // PITCH, np.int16),
        "hit_t": pairs(points.hit_t, points.hit_t, np.float32),
    }
    compare(acts, "ACTS", strips, hit_count(points))


def test_missing_hits_against_acts(compare, acts):
    points = sample()
    seen = np.random.default_rng(0).random(hit_count(points)) < 0.95
    compare(acts, "ACTS", ak.to_packed(points[ak.unflatten(seen, ak.num(points.hit_z))]))


@pytest.mark.parametrize(("name", "detector"), [("mixed", "ical"), ("minos_like", "minos-like")])
def test_mixed_momenta_against_acts(compare, acts, name, detector):
    compare(acts, "ACTS", sample(name), detector=detector)


def test_a_telescope_against_acts(compare, acts):
    hits = sample("telescope_muons", 4 * TRACKS)
    compare(acts, "ACTS", hits, detector=fastkf.load_detector(SAMPLES / "telescope.toml"))


def test_a_spectrometer_against_acts(compare, acts):
    hits = sample("spectrometer")
    compare(acts, "ACTS", hits, detector=fastkf.load_detector(SAMPLES / "spectrometer.toml"))


@pytest.mark.skipif(not CBM_LIKE.is_dir(), reason="needs the public data")
def test_a_3d_map_against_acts(compare, acts):
    hits, detector = sample(CBM_LIKE / "pions", 3 * TRACKS), CBM_LIKE / "cbm_like.toml"
    compare(acts, "ACTS", hits, detector=fastkf.load_detector(detector), particle="pion")


@pytest.mark.parametrize("container", ["numpy", "awkward"])
def test_one_track_a_call_against_acts(timed, acts, container):
    hits, fitter = sample(tracks=400), fastkf.Fitter(threads=1)
    hits = hits[ak.num(hits.hit_z) >= ONE_TRACK][:, :ONE_TRACK]
    calls = [(ak.to_packed(hits[i : i + 1]),) for i in range(len(hits))]
    if container == "numpy":
        offsets = np.array([0, ONE_TRACK])
        calls = [({k: one[k][0].to_numpy() for k in one.fields}, offsets) for (one,) in calls]
    timed(acts, "ACTS", lambda: [fitter.fit(*each) for each in calls], hit_count(hits))


@pytest.mark.parametrize(
    "options",
    [{"threads": 2}, {"range": True}, {"scattering": True}, {"noise": "mankel"}, {"noise": "none"}],
    ids=named,
)
def test_options(compare, options):
    compare(default_fit, "the default fit", sample(), **options)


def test_two_threads_against_two_separate_fits(compare):
    """Separate fits share nothing, so they show what the machine's second core is worth."""

    def side_by_side():
        with ThreadPoolExecutor(2) as pool:
            return max(pool.map(lambda _: default_fit(), range(2))) / 2

    compare(side_by_side, "two fits side by side", sample(), threads=2)


def test_the_papers_recipe(compare):
    compare(default_fit, "the default fit", sample(tracks=2000), noise="paper")


@pytest.mark.parametrize(
    "which", [{"tracks": 10 * TRACKS}, {"most_hits": 10}, {"most_hits": 25}], ids=named
)
def test_samples(compare, which):
    compare(default_fit, "the default fit", sample(**which), truncated="most_hits" in which)


def test_start_up(benchmark):
    """A new process, to its first fitted track, with the kernels in the cache."""
    hits = sample()[:1][["hit_x", "hit_y", "hit_z"]].tolist()[0]
    code = f"import fastkf; assert fastkf.fit({ {k: [v] for k, v in hits.items()} })['status'] == 0"
    command = [sys.executable, "-c", code]
    benchmark.pedantic(subprocess.check_call, (command,), rounds=5, warmup_rounds=1)


def test_first_run_compiles_to_full_width_vectors(benchmark, tmp_path):
    """A new process with an empty cache, and then another that smooths."""
    code = (
        "import sys, fastkf, uproot;"
        f"hits = uproot.open('{SAMPLES}/paper_5gev.root')['events'].arrays();"
        "fastkf.fit(hits, smooth=len(sys.argv) > 1)"
    )
    listing = (
        "; from fastkf._lanes import cache; from numba.core.registry import cpu_target;"
        "emit = cpu_target.target_context.codegen()._tm.emit_assembly;"
        "libraries = (cache.compile_call(call).library for call in cache.stored_signatures());"
        "print(*(emit(library._get_module_for_linking()) for library in libraries))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = functools.partial(subprocess.check_output, text=True, env=environment)
    benchmark.pedantic(command, ([sys.executable, "-c", code],))
    smooth = timeit.timeit(lambda: command([sys.executable, "-c", code, "smooth"]), number=1)

    assembly = command([sys.executable, "-c", code + listing])
    register = {64: "zmm", 32: "ymm", 16: r"(xmm|\.2d)"}[VECTOR_BYTES]
    full_width = len(re.findall(rf"(fn?m(add|sub)\d*p[sd]|mulp[sd]|fmla).*{register}", assembly))
    benchmark.extra_info.update(seconds_to_add_smooth=smooth, full_width=full_width)
    assert full_width > 1000


def test_peak_multiply_adds(benchmark, capsys):
    """What the core can do: twelve independent chains, on full vectors."""
    rounds, chains, width = 10**7, 12, lane_count(float)
    start = inline(lambda array: tuple(array.load(i * width) for i in range(chains + 1)))
    advance = inline(lambda v: (*(each * v[-1] + v[-1] for each in v[:-1]), v[-1]))
    finish = inline(lambda array, v: array.store(0, sum(v)))

    @numba.njit
    def spin(array):
        values = start(array)
        for _ in range(rounds):
            values = advance(values)
        finish(array, values)

    array = aligned_zeros((chains + 1) * width, float)
    array[:] = 0.5
    benchmark.pedantic(spin, (array,), rounds=ROUNDS, warmup_rounds=1)
    assert array[0] == pytest.approx(chains + 0.5)
    if benchmark.enabled:
        rate = benchmark.extra_info["vectors a ns"] = (
            1e-9 * rounds * chains / benchmark.stats["median"]
        )
        with capsys.disabled():
            print(f"\npeak: {rate:.2f} multiply-adds of {width} lanes a ns")
