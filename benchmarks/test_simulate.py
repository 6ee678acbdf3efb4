"""Tracks simulated a second, against tracks fitted a second, on one thread in the same run."""

import timeit

from fastkf._api.fitter import Fitter
from fastkf._simulate.sample import simulate

TRACKS = 20_000
ROUNDS = 5
LEAST_RATIO = 0.1


def test_simulating_is_at_least_a_tenth_as_fast_as_fitting(benchmark):
    options = {"threads": 1}
    events = benchmark.pedantic(simulate, (TRACKS,), options, rounds=ROUNDS, warmup_rounds=1)
    fitter = Fitter(**options)
    fitting = min(timeit.repeat(lambda: fitter.fit(events), number=1, repeat=1 + ROUNDS))
    simulating = benchmark.stats.stats.min
    benchmark.extra_info.update(
        simulated_per_second=TRACKS / simulating,
        fitted_per_second=TRACKS / fitting,
        ratio=fitting / simulating,
    )
    assert fitting / simulating >= LEAST_RATIO, benchmark.extra_info
