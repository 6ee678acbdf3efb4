"""The smoother's residuals, and the robust fit."""

import awkward as ak
import numpy as np
import pytest
from helices import Telescope, Z, beam, in_field, pixels, uniform
from tracks import (
    assert_identical,
    changed,
    core_width,
    distance,
    errors,
    geant4,
    has,
    hit_count,
    ical_with,
    per_hit,
    pulls,
    states,
    with_hits,
)

import fastkf
from fastkf import Flag


def flat(column):
    return ak.to_numpy(ak.flatten(column))


def test_the_smoothed_state_at_the_first_hit_is_the_fit():
    events = geant4("mixed")
    tracks = fastkf.fit(events, smooth=True)
    assert_identical(fastkf.fit(events), tracks)
    first = tracks.to_awkward()[(tracks["status"] == 0) & ~has(tracks, Flag.HITS_IGNORED)]
    np.testing.assert_allclose(first.smooth_qop[:, 0], first.qop, rtol=1e-9)
    np.testing.assert_allclose(first.smooth_x[:, 0], first.x, rtol=1e-9)
    np.testing.assert_allclose(first.smooth_cov[:, 0], first.cov, rtol=1e-6)
    np.testing.assert_array_equal(ak.num(tracks["smooth_x"]), events.nhit)


@pytest.mark.parametrize(
    ("sample", "detector", "views"),
    [("paper_5gev", "ical", "uv"), ("minos_like", "minos-like", "u")],
)
def test_unbiased_residuals_have_unit_variance(sample, detector, views):
    tracks = fastkf.fit(geant4(sample), detector, smooth=True)
    for view in views:
        pull = flat(tracks[f"residual_{view}"] / tracks[f"residual_{view}_error"])
        assert np.nanstd(pull) == pytest.approx(1, abs=0.05)
    assert np.isnan(flat(tracks["residual_v"])).all() == (views == "u")


def test_smoothed_states_are_honest_along_the_track():
    detector = ical_with(5.66)
    events = fastkf.simulate(500, detector, p=8, hit_truth=True, seed=1)
    tracks = fastkf.fit(events, detector, smooth=True)
    for name, element in ("x", 0), ("tx", 9), ("ty", 12):
        error = tracks[f"smooth_{name}"] - events[f"hit_true_{name}"]
        pull = flat(error / np.sqrt(tracks["smooth_cov"][..., element]))
        assert core_width(pull[np.isfinite(pull)]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("position", "stopped"), [(1, False), (10, False), (-1, False), (1, True), (-4, True)]
)
def test_a_hit_moved_by_300_mm_leaves_the_fit_without_it(position, stopped):
    events = geant4("paper_5gev")
    events = events[(events.true_stopped == stopped) & (events.nhit > 20)]
    moved = ak.local_index(events.hit_z) == position % events.nhit
    tracks = fastkf.fit(changed(events, hit_x=events.hit_x + 300 * moved), robust=True)
    without = fastkf.fit(with_hits(events, ~moved), robust=True)
    assert (tracks["status"] == 0).all()
    assert np.quantile(flat(tracks["hit_weight"][moved]), 0.9) < 1e-6
    assert np.quantile(distance(tracks, without), 0.9) < 0.05
    assert np.quantile(np.abs(errors(tracks) / errors(without) - 1), 0.9) < 0.01
    assert np.mean(tracks["ndf"] == without["ndf"]) > 0.9
    assert has(tracks, Flag.OUTLIERS).mean() > 0.95


def test_one_hit_in_twenty_moved_costs_almost_nothing():
    events, rng = geant4("paper_5gev"), np.random.default_rng(0)
    moved = rng.random(hit_count(events)) < 0.05
    shift = moved * rng.uniform(100, 500, len(moved)) * np.exp(2j * np.pi * rng.random(len(moved)))
    x, y = events.hit_x + per_hit(events, shift.real), events.hit_y + per_hit(events, shift.imag)
    tracks = fastkf.fit(changed(events, hit_x=x, hit_y=y), robust=True)
    assert np.mean(tracks["status"] == 0) > 0.99
    assert np.mean((flat(tracks["hit_weight"]) < 0.5) == moved) > 0.995
    np.testing.assert_allclose(core_width(pulls(tracks, events)), 1, atol=0.15)


def test_hits_on_one_plane_compete():
    events = fastkf.simulate(400, noise_hits=0.3, hit_truth=True, seed=2)
    tracks = fastkf.fit(events, robust=True)
    weight, noise = flat(tracks["hit_weight"]), flat(events.hit_is_noise)
    assert np.nanmean(weight[noise]) < 0.02
    assert np.nanmean(weight[~noise]) > 0.98
    np.testing.assert_allclose(core_width(pulls(tracks, events)), 1, atol=0.15)


def test_a_hit_given_twice_shares_its_weight_and_counts_once():
    events = geant4("paper_5gev")[:50]
    index = ak.local_index(events.hit_z)
    doubled = with_hits(events, ak.sort(ak.concatenate([index, index[:, 5:6]], axis=1)))
    tracks, once = fastkf.fit(doubled, robust=True), fastkf.fit(events, robust=True)
    np.testing.assert_allclose(tracks["hit_weight"][:, 5:7].tolist(), 0.5, atol=0.02)
    assert np.median(np.abs(states(tracks) - states(once)) / errors(once)) < 0.01


def test_a_stray_hit_far_beyond_the_end_is_left_out():
    events = geant4("paper_5gev")
    events = events[ak.max(events.hit_z, axis=1) < 4000][["hit_x", "hit_y", "hit_z"]]
    stray = {"hit_x": 0.0, "hit_y": 0.0, "hit_z": 7152.0}
    longer = {
        k: ak.concatenate([events[k], np.full((len(events), 1), v)], axis=1)
        for k, v in stray.items()
    }
    tracks = fastkf.fit(longer, robust=True)
    assert ak.all(tracks["hit_weight"][:, -1] == 0)
    assert np.quantile(distance(tracks, fastkf.fit(events, robust=True)), 0.9) < 1e-9


@pytest.mark.parametrize("field", [(0, 0, 0), (0, 1, 0)])
@pytest.mark.parametrize("plane", range(len(Z)))
def test_a_stray_hit_on_any_plane_of_a_thin_telescope_is_dropped_alone(plane, field):
    rng, telescope = np.random.default_rng(1), Telescope.of_points(Z, 0.005, uniform(field), 0.05)
    values = telescope.draw(beam(rng, 60, 5.0, slope=0.001), rng)[0]
    values[:, 2 * plane : 2 * plane + 2] += rng.choice([-1, 1], (60, 2)) * rng.uniform(
        0.3, 10, (60, 2)
    )
    fitter = fastkf.Fitter(in_field(pixels(Z, 0.005, 0.05), field), robust=True, momentum=5)
    dropped = np.asarray(fitter.fit(*telescope.points(values))["hit_weight"]) < 0.5
    assert (dropped == (np.arange(len(Z)) == plane)).all(axis=1).mean() > 0.95


def test_a_track_whose_every_hit_looks_wrong_is_kept_and_flagged():
    rng = np.random.default_rng(2)
    hits = Telescope.of_points(Z, 0.01, None).points(rng.normal(0, 0.5, (100, 2 * len(Z))))
    tracks = fastkf.Fitter(in_field(pixels(), (0, 0, 0)), robust=True, smooth=True).fit(*hits)
    assert (tracks["status"] == 0).all()
    assert (has(tracks, Flag.POOR_FIT) | has(tracks, Flag.OUTLIERS)).all()
    assert np.isfinite(np.asarray(tracks["residual_u_error"])).all()
