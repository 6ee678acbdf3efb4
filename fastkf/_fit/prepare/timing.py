"""Which way a track's times run. Here the lanes hold consecutive hits of one track."""

import functools
from typing import NamedTuple

import numpy as np

from fastkf._constants import LIGHT_SPEED
from fastkf._fit.thresholds import MAX_TRIMS, WILD_TIME
from fastkf._lanes import (
    Floats,
    Index,
    Lanes,
    Real,
    absolute,
    dense,
    each_lane,
    in_lanes,
    inline,
    inline_kernel,
    kernel,
    lane_count,
    maximum,
    scalar,
    sqrt,
    where,
)

PADDING = LANES = lane_count(float)  # the arrays need room for so many more hits


class TimeLine(NamedTuple):
    """A straight line through hit times against distance, by least squares."""

    hits: float
    distance: float  # the means
    time: float
    spread: float  # the sums of squares and products about them
    covariance: float


class Sums(NamedTuple):
    """Over the hits that are taken, with distance s and time t."""

    hits: Real
    s: Real
    t: Real
    ss: Real
    st: Real
    worst: Real  # the largest residual


@inline
def _residual(line: TimeLine, distance: Real, time: Real) -> Lanes:
    """The size of a time's residual, scaled up by as much as the hit pulls the line to itself."""
    away, per_spread = distance - line.distance, 1 / line.spread
    own_share = 1 / line.hits + away * away * per_spread
    residual = time - line.time - away * (line.covariance * per_spread)
    return absolute(residual) / sqrt(maximum(1 - own_share, 0.1))


@inline
def _no_hits(times: Floats) -> Sums:
    return dense(Sums(0.0, 0.0, 0.0, 0.0, 0.0, 0.0), in_lanes(times).load(0))


@inline
def _load(distances: Floats, times: Floats, i: Index) -> tuple[Lanes, Lanes]:
    return in_lanes(distances).load(i), in_lanes(times).load(i)


@inline
def _add_hits(sums: Sums, distance: Lanes, time: Lanes, residual: Lanes, cut: Real) -> Sums:
    one, s, t, residual = where(
        residual < cut, (dense(1.0, time), distance, time, residual), (0.0, 0.0, 0.0, 0.0)
    )
    worst = maximum(residual, sums.worst)
    return Sums(sums.hits + one, sums.s + s, sums.t + t, sums.ss + s * s, sums.st + s * t, worst)


@inline
def _over_lanes(sums: Sums) -> tuple[float, ...]:
    worst = functools.reduce(maximum, each_lane(sums.worst))
    return *(scalar(sum(each_lane(part))) for part in sums[:-1]), scalar(worst)


@inline_kernel
def _fit_times(
    distances: Floats, times: Floats, count: int, old: TimeLine, cut: float
) -> tuple[TimeLine, float]:
    """The line through the times within `cut` of the `old` one, and the worst of those by `old`."""
    start = 0.0  # the first of them, as clocks may count from long ago
    for i in range(count):
        if (_residual(old, distances[i], times[i]) if old.hits else abs(times[i])) < cut:
            start = times[i]
            break
    sums = _no_hits(times)
    for i in range(0, count, LANES):
        distance, time = _load(distances, times, i)
        residual = _residual(old, distance, time) if old.hits else abs(time)
        sums = _add_hits(sums, distance, time - start, residual, cut)
    hits, sum_s, sum_t, sum_ss, sum_st, worst = _over_lanes(sums)
    mean_s, mean_t = sum_s / max(hits, 1.0), sum_t / max(hits, 1.0)
    spread, covariance = sum_ss - sum_s * mean_s, sum_st - sum_s * mean_t
    return TimeLine(hits, mean_s, start + mean_t, spread, covariance), worst


@kernel
def odds_of_rising(distances: Floats, times: Floats, count: int, resolution: float) -> float:
    """The log of the odds that the times rise with distance, at the speed of light, and not fall.

    One noise hit's time could outweigh all the others, so the wildest times are left out first.
    """
    for i in range(count, count + PADDING):
        times[i] = np.inf
    unset, cut = TimeLine(0.0, 0.0, 0.0, 0.0, 0.0), np.inf
    line, _ = _fit_times(distances, times, count, unset, cut)
    fewest = max(line.hits / 2, 3.0)
    for _ in range(2 * MAX_TRIMS - 1):  # in turn, find the line's worst time and fit it again
        trimmed, worst = _fit_times(distances, times, count, line, cut)
        if trimmed.hits < fewest:
            break
        if trimmed.hits == line.hits:
            if worst < WILD_TIME * resolution:
                break
            cut = 0.9 * worst
        line = trimmed
    return 2 * line.covariance / (LIGHT_SPEED * resolution**2)
