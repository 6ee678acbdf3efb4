"""File to file: against a bare read, fit and write, against one thread, and against the fit."""

import re
import subprocess
import sys
import time
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

from fastkf._api.fitter import Fitter
from fastkf._io.results.writers import COMPRESSION
from fastkf._jobs.files import fit_files
from fastkf._maths.threads import thread_count

SAMPLE = Path(__file__).parents[1] / "tests" / "data" / "paper_5gev.root"
BRANCHES = ("event", "hit_layer", "hit_x", "hit_y", "hit_z", "hit_t")
TRACKS_PER_BASKET = 5000
BASKETS = 20
ROUNDS = 5
ALLOWED_RATIO = 1.3
TWO_THREAD_GAIN = 1.7
MILLION = 1_000_000
ALLOWED_RATIO_TO_FIT = 1.2
ALLOWED_MB = 400
COMMAND = """
import pathlib, sys
from fastkf._cli import main
status = main()
print(pathlib.Path("/proc/self/status").read_text())
sys.exit(status)
"""


def write_hits(path, baskets):
    with uproot.open(SAMPLE) as file:
        records = file["events"].arrays(BRANCHES)
    records = ak.to_packed(records[np.arange(TRACKS_PER_BASKET) % len(records)])
    with uproot.recreate(path) as file:
        tree = file.mktree("events", {name: records[name].type.content for name in BRANCHES})
        for _ in range(baskets):
            tree.extend({name: records[name] for name in BRANCHES})
    return path


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return write_hits(tmp_path_factory.mktemp("files") / "hits.root", BASKETS)


@pytest.fixture(scope="module")
def long_source(tmp_path_factory):
    return write_hits(tmp_path_factory.mktemp("files") / "hits.root", 4 * BASKETS)


def bare_job(source, output, fitter):
    with uproot.open(source) as file:
        hits = file["events"].arrays(["event", *fitter.columns(BRANCHES)])
    tracks = dict(fitter.fit(hits))
    with uproot.recreate(output, compression=COMPRESSION) as file:
        types = {name: (column.dtype, column.shape[1:]) for name, column in tracks.items()}
        file.mktree("tracks", types).extend(tracks)


@pytest.mark.benchmark(group="files")
def test_file_to_file_costs_little_more_than_its_parts(benchmark, source, tmp_path):
    fitter, bare = Fitter(threads=1), []

    def time_the_bare_job():  # before each round, so that both meet the same machine
        started = time.perf_counter()
        bare_job(source, tmp_path / "bare.root", fitter)
        bare.append(time.perf_counter() - started)

    benchmark.pedantic(
        lambda: fit_files(source, tmp_path / "fits.root", fitter, overwrite=True),
        setup=time_the_bare_job,
        rounds=ROUNDS,
        warmup_rounds=1,
    )
    if benchmark.enabled:
        ratio = benchmark.stats["min"] / min(bare)
        benchmark.extra_info.update(
            tracks=BASKETS * TRACKS_PER_BASKET, bare_seconds=min(bare), ratio_to_bare=ratio
        )
        assert ratio <= ALLOWED_RATIO


@pytest.mark.benchmark(group="files")
@pytest.mark.skipif(thread_count(None) < 2, reason="needs two cores")
def test_two_threads_keep_busy_from_root_to_root(benchmark, long_source, tmp_path):
    one, two, alone = Fitter(threads=1), Fitter(threads=2), []

    def time_one_thread():  # before each round, so that both meet the same machine
        started = time.perf_counter()
        fit_files(long_source, tmp_path / "one.root", one, overwrite=True)
        alone.append(time.perf_counter() - started)

    benchmark.pedantic(
        lambda: fit_files(long_source, tmp_path / "two.root", two, overwrite=True),
        setup=time_one_thread,
        rounds=ROUNDS,
        warmup_rounds=1,
    )
    if benchmark.enabled:
        gain = min(alone) / benchmark.stats["min"]
        benchmark.extra_info.update(one_thread_seconds=min(alone), gain_of_two_threads=gain)
        assert gain >= TWO_THREAD_GAIN


@pytest.mark.benchmark(group="files")
@pytest.mark.skipif(thread_count(None) < 2 or sys.platform != "linux", reason="needs two cores")
def test_a_million_tracks_on_two_threads_against_their_fit_on_one(benchmark, tmp_path):
    """The whole command, in a new process, from ROOT in zlib to ROOT."""
    source = write_hits(tmp_path / "hits.root", MILLION // TRACKS_PER_BASKET)
    fitter, in_memory, peaks = Fitter(threads=1), [], []
    with uproot.open(source) as file:
        hits = file["events"].arrays(fitter.columns(BRANCHES))
    options = ["-o", tmp_path / "fits.root", "--overwrite", "--threads", "2", "--quiet"]

    def time_the_fit():  # before each round, so that both meet the same machine
        started = time.perf_counter()
        fitter.fit(hits)
        in_memory.append(time.perf_counter() - started)

    def run_the_command():
        said = subprocess.check_output([sys.executable, "-c", COMMAND, "fit", source, *options])
        peaks.append(int(re.search(rb"VmHWM:\s*(\d+) kB", said)[1]) * 1024 / 1e6)

    benchmark.pedantic(run_the_command, setup=time_the_fit, rounds=3, warmup_rounds=1)
    with uproot.open(tmp_path / "fits.root") as file:
        assert file["tracks"].num_entries == MILLION
    if benchmark.enabled:
        ratio = benchmark.stats["min"] / min(in_memory)
        benchmark.extra_info.update(
            fit_seconds=min(in_memory), ratio_to_fit=ratio, peak_mb=max(peaks[1:])
        )
        assert max(peaks[1:]) < ALLOWED_MB  # the first may compile
        assert ratio <= ALLOWED_RATIO_TO_FIT
