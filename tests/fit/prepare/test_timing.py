"""The odds that a track's times rise."""

import numpy as np
import pytest

from fastkf._constants import LIGHT_SPEED
from fastkf._fit.prepare.timing import PADDING, odds_of_rising
from fastkf._lanes import entry_point


@entry_point
def odds(distances, times, count):
    return odds_of_rising(distances, times, count, 1.0)


@pytest.mark.parametrize("count", range(9, 18))  # every filling of the last vector
@pytest.mark.parametrize("stray", [np.inf, 1e6])
def test_the_odds_are_those_of_the_sound_times_whatever_lies_behind_them(count, stray):
    random = np.random.default_rng(count)
    distances = np.cumsum(random.uniform(50, 150, count))
    times = 1e9 + distances / LIGHT_SPEED + random.normal(0, 0.5, count)
    sound = np.arange(count) != random.integers(count)
    times[~sound] = stray
    s, t = (each[sound] - each[sound].mean() for each in (distances, times))
    behind = np.full(PADDING, np.nan)
    found = odds(np.append(distances, behind), np.append(times, behind), count)
    assert found == pytest.approx(2 * (s @ t) / LIGHT_SPEED, rel=1e-6)
