"""Threads, fork, and the user's own compiled code."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import awkward as ak
import numba
import numpy as np
import pytest
from tracks import assert_identical, geant4, states

import fastkf
import fastkf.jit
from fastkf import Fitter, InputError
from fastkf._maths.threads import thread_count


def test_eight_threads_share_one_fitter():
    events, fitter = geant4("paper_5gev"), Fitter(threads=2)
    with ThreadPoolExecutor(8) as pool:
        first, *others = pool.map(fitter.fit, [events] * 16)
    for tracks in others:
        assert_identical(tracks, first)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_fit_fork_fit():
    events, fitter = geant4("paper_5gev"), Fitter(threads=2)
    before = fitter.fit(events)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        children = pool.map_async(fitter.fit, [events] * 2).get(timeout=300)
    for tracks in *children, fitter.fit(events):
        assert_identical(tracks, before)


def test_importing_loads_nothing_heavy_and_prints_nothing():
    code = "import sys, fastkf; print({'numba', 'numpy', 'awkward'} & set(sys.modules))"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (run.stdout, run.stderr) == ("set()\n", "")


def test_a_plain_fitter_loads_neither_the_finder_nor_the_vertex():
    modules = {"fastkf._find.event_loop", "fastkf._vertex.events"}
    code = f"import sys, fastkf; fastkf.Fitter(); print({modules} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_every_public_name_loads():
    assert all(getattr(fastkf, name) is not None for name in fastkf.__all__)


def test_threads_follow_the_affinity_and_numbas_limit(monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 3, 5}, raising=False)
    assert thread_count(None) == 3
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    assert (thread_count(None), thread_count(7)) == (2, 7)


def test_the_fit_runs_in_the_users_compiled_code():
    @numba.njit
    def analyse(fitter, x, y, z, offsets):
        return fastkf.jit.fit(fitter, x, y, z, offsets), fastkf.jit.fit(fitter, x[:7], y[:7], z[:7])

    events, fitter = geant4("mixed")[["hit_x", "hit_y", "hit_z"]], Fitter(range=True)
    columns = [ak.flatten(events[name]).to_numpy() for name in events.fields]
    offsets = np.append(0, np.cumsum(ak.num(events.hit_z).to_numpy()))
    (fits, one), expected = analyse(fitter.compiled, *columns, offsets), fitter.fit(events)
    np.testing.assert_array_equal(fits.state, states(expected))
    for name in "status", "flags", "z", "cov", "chi2", "ndf":
        np.testing.assert_array_equal(getattr(fits, name), expected[name])
    assert one.z == expected["z"][:1]
    for bad in offsets + 1, offsets - 1, offsets[[0, 2, 1]]:
        with pytest.raises(InputError, match="offsets must"):
            analyse(fitter.compiled, *columns, bad)
    with pytest.raises(InputError, match="cannot be smooth"):
        _ = Fitter(smooth=True).compiled
