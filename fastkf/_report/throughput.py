"""The fit's throughput on this machine."""

import platform
import time
import timeit
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np

from fastkf._api.fitter import Fitter
from fastkf._lanes import VECTOR_BYTES, cpu_name, lane_count
from fastkf._maths.threads import thread_count
from fastkf._simulate.sample import simulate
from fastkf._version import __version__

TRACKS_PER_THREAD = 20_000
MOST_TRACKS = 400_000
SIMULATED = 5000  # then repeated
COMPILE_SECONDS = 10.0  # once this much has gone, another precision's kernel is not compiled


def _cpu() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.processor() or platform.machine()} ({cpu_name()})"


def measure_throughput(threads: int | None = None) -> dict[str, Any]:
    """Whole calls of the default fit, best of three, on one thread and on all."""
    started, most = time.perf_counter(), thread_count(threads)
    tracks = min(TRACKS_PER_THREAD * most, MOST_TRACKS)
    sample = simulate(SIMULATED, seed=1)[["hit_x", "hit_y", "hit_z"]]
    hits = ak.to_packed(sample[np.arange(tracks) % SIMULATED])
    total = int(ak.sum(ak.num(hits["hit_z"])))
    fits, notes = [], []
    for precision in "double", "single":
        Fitter(precision=precision).fit(sample)
        compiling = time.perf_counter() - started
        for count in sorted({1, most}):
            fitter = Fitter(precision=precision, threads=count)
            seconds = min(timeit.repeat(lambda f=fitter: f.fit(hits), number=1, repeat=3))  # type: ignore[misc]
            fits.append(
                {
                    "precision": precision,
                    "threads": count,
                    "tracks_per_second": tracks / seconds,
                    "hits_per_second": total / seconds,
                    "ns_per_hit": 1e9 * seconds / total,
                }
            )
        if precision == "double" and compiling > COMPILE_SECONDS:
            notes.append("This run compiled the kernels. The next adds single precision.")
            break
    return {
        "version": __version__,
        "cpu": _cpu(),
        "vector_bits": 8 * VECTOR_BYTES,
        "lanes": {"double": lane_count(np.float64), "single": lane_count(np.float32)},
        "tracks": tracks,
        "hits": total,
        "fits": fits,
        "notes": notes,
    }
