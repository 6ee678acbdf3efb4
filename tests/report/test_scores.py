import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from fastkf._report import plots, scores
from fastkf._report.paper_study import compare, verdict
from fastkf._report.scores import DIAGONAL, STATE, Sample
from fastkf._status import Flag, Status

WIDTHS = np.array([1.0, 1.1, 1.2, 0.9, 0.8])
SHIFTS = np.array([0.0, 0.1, -0.2, 0.3, 0.0])


def made_up(n=40_000, error=0.05, seed=0):
    """Fits whose pulls are Gaussians of known shifts and widths, at three momenta."""
    generator = np.random.default_rng(seed)
    p = np.resize([1.0, 2.0, 4.0], n)
    true = np.array([*np.zeros((2, n)), np.full(n, 0.75), np.zeros(n), -1 / p])
    sigma = np.array([*np.ones((2, n)), *np.full((2, n), 0.01), error * np.ones(n)])
    fitted = true + sigma * generator.normal(SHIFTS, WIDTHS, (n, 5)).T
    cov = np.zeros((n, 15))
    cov[:, DIAGONAL] = sigma.T**2
    fits = dict(zip(STATE, fitted, strict=True), cov=cov, chi2=generator.chisquare(20, n))
    fits |= {"ndf": np.full(n, 20), "status": np.zeros(n, int), "flags": np.zeros(n, int)}
    truth = {f"true_{name}": row for name, row in zip(STATE, true, strict=True)}
    return Sample(fits, truth | {"nhit": np.full(n, 12)})


def test_scores_recover_the_distributions_that_made_the_fits():
    figures = scores.group_scores(made_up())["all"]
    np.testing.assert_allclose(figures["pull_median"], SHIFTS, atol=0.025)
    np.testing.assert_allclose(figures["pull_width"], WIDTHS, rtol=0.02)
    assert figures["chi2"] == pytest.approx(stats.chi2.median(20) / 20, rel=0.01)
    # d cos = tx cos^3 d tx, with cos = 0.8
    assert figures["cos_theta_resolution"] == pytest.approx(0.75 * 0.8**3 * 0.012, rel=0.02)


def test_curves_follow_the_momentum():
    ((band, points),) = scores.curves(made_up(error=0.25), "p").items()
    assert band == "0.8"
    assert [point["p"] for point in points] == [1, 2, 4]
    right = [stats.norm.cdf(1 / p / 0.2) for p in (1, 2, 4)]
    np.testing.assert_allclose([point["charge"] for point in points], right, atol=0.008)
    assert points[0]["resolution"] == pytest.approx((1 / 0.8 - 1 / 1.2) / 2, rel=0.03)


def test_short_tracks_do_not_count_and_failed_ones_only_lower_the_share():
    sample = made_up(1000)
    sample.truth["nhit"][:200] = 6
    sample.fits["status"][100:400] = Status.DIVERGED
    sample.fits["qop"][:400] *= -1
    figures = scores.group_scores(sample)["all"]
    assert (figures["muons"], figures["fitted"], figures["charge"]) == (800, 0.75, 1.0)
    assert scores.status_counts(sample) == {"ok": 700, "diverged": 300}


def test_straight_tracks_alone_have_no_figures_of_momentum():
    sample = made_up(1000)
    sample.fits["flags"][:] = Flag.STRAIGHT
    figures = scores.group_scores(sample)["all"]
    assert np.isnan([figures[name] for name in ("charge", "bias", "resolution", "tails")]).all()
    assert np.isfinite(figures["pull_width"]).tolist() == [True] * 4 + [False]


def test_the_gaussian_fit_finds_the_core_under_tails():
    generator = np.random.default_rng(1)
    values = np.append(generator.normal(0.3, 1.4, 20_000), generator.uniform(-300, 300, 1000))
    fit = plots.gaussian_fit(values)
    assert fit["mean"] == pytest.approx(0.3, abs=4 * fit["mean_error"])
    assert fit["sigma"] == pytest.approx(1.4, abs=4 * fit["sigma_error"])
    assert fit["mean_error"] == pytest.approx(1.4 / np.sqrt(20_000), rel=0.15)
    assert plots.gaussian_fit(values[:5]) is None
    assert plots.gaussian_fit(np.ones(100)) is None


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 3000), st.integers(0, 3), st.integers(1, 8))
def test_bins_hold_every_finite_value_once(n, digits, most):
    values = np.append(np.random.default_rng(n).lognormal(size=n).round(digits), np.nan)
    masks = [item.chosen for item in scores.bins(values, np.ones(n + 1, bool), most)]
    assert all(mask.any() for mask in masks)
    assert np.array_equal(sum(masks, np.zeros(n + 1)), np.isfinite(values))


@pytest.mark.parametrize(
    ("error", "reading"), [(0.02, "not significant"), (0.03, "worse than"), (0.01, "better than")]
)
def test_a_verdict_claims_only_what_the_errors_allow(error, reading):
    change = compare(made_up(4000, 0.02), made_up(4000, error, seed=1))
    momentum, direction = verdict(change, "the other").split(" and ")
    assert reading in momentum
    assert "not significant" in direction
