"""Flags and statuses mean what they say."""

import numpy as np
import pytest
from helices import Telescope, Z, assert_least_squares, beam, in_field, pixels, uniform
from tracks import errors, has

import fastkf
from fastkf import Flag, Status


def fitted(field, sigma, first, rng, **options):
    telescope = Telescope.of_points(Z, sigma, uniform(field))
    values = telescope.measured(telescope.path(first))
    hits = telescope.points(rng.normal(values, sigma))
    return fastkf.Fitter(in_field(pixels(sigma=sigma), field), **options).fit(*hits)


@pytest.mark.parametrize(
    ("field", "sigma", "slope"), [((0, 0.2, 0), 1.0, 0.1), ((0, 0, 2), 0.01, 0.003)]
)
def test_a_sure_charge_is_right_and_a_measured_qop_exceeds_its_error(field, sigma, slope):
    rng = np.random.default_rng(1)
    first = beam(rng, 2000, 10 ** rng.uniform(0, 2, 2000), slope)
    tracks = fitted(field, sigma, first, rng)
    sure = ~has(tracks, Flag.CHARGE_UNSURE)
    assert 0.2 < sure.mean() < 0.8
    assert np.mean(tracks["charge"][sure] != np.sign(first[sure, 4])) < 0.01
    vague = errors(tracks)[:, 4] >= np.abs(tracks["qop"])
    np.testing.assert_array_equal(has(tracks, Flag.QOP_UNMEASURED), vague)


def test_a_track_along_the_field_has_no_sure_charge():
    rng = np.random.default_rng(2)
    tracks = fitted((0, 0, 2), 0.01, beam(rng, 1000, 10.0, slope=0.0), rng)
    assert (tracks["status"] == 0).all()
    assert has(tracks, Flag.CHARGE_UNSURE).mean() > 0.98


@pytest.mark.parametrize(("sigma", "momentum"), [(0.3, 120.0), (1.0, 30.0)])
def test_a_track_that_clearly_bends_is_not_straight_whatever_momentum_is_given(sigma, momentum):
    rng, field = np.random.default_rng(3), (0, 0.5, 0)
    telescope = Telescope.of_points(Z, sigma, uniform(field))
    values, best = telescope.sample(beam(rng, 30, 1.0), rng)
    fitter = fastkf.Fitter(in_field(pixels(sigma=sigma), field), momentum=momentum)
    assert_least_squares(fitter.fit(*telescope.points(values)), best)
    stiff = fitted(field, sigma, beam(rng, 30, momentum), rng, momentum=momentum)
    assert has(stiff, Flag.STRAIGHT).all()


@pytest.mark.parametrize("field", [(0, 1, 0), (0, 0, 2)])
@pytest.mark.parametrize("sigma", [0.01, 1.0])
def test_hits_that_are_no_track_get_a_status(field, sigma):
    values = np.random.default_rng(4).normal(0, 200, (50, 2 * len(Z)))
    hits = Telescope.of_points(Z, sigma, None).points(values)
    tracks = fastkf.Fitter(in_field(pixels(sigma=sigma), field)).fit(*hits)
    assert set(tracks["status"]) <= {Status.DIVERGED, Status.NOT_CONVERGED, Status.LOST}
    assert np.isnan(tracks["qop"]).all()


@pytest.mark.parametrize("field", [(0, 0, 0), (0, 1, 0), (0, 0, 2)])
def test_a_fit_is_poor_if_a_hit_is_far_off_and_hardly_ever_else(field):
    rng, telescope = np.random.default_rng(5), Telescope.of_points(Z, 0.01, uniform(field))
    values = rng.normal(telescope.measured(telescope.path(beam(rng, 2000, 2.0))), 0.01)
    values[:100, 6] += 0.15
    tracks = fastkf.Fitter(in_field(pixels(), field)).fit(*telescope.points(values))
    assert (tracks["status"] == 0).all()
    assert has(tracks, Flag.POOR_FIT)[:100].all()
    assert has(tracks, Flag.POOR_FIT)[100:].sum() <= 1


def test_a_solenoid_far_from_a_track_does_not_make_it_lost():
    """Its chi2/ndf is beyond the limit for a solenoid, and within that for a dipole."""
    values = np.zeros((3, 2, 2, 3))
    values[..., 1], values[2, ..., 2] = 1.0, 50.0
    field = fastkf.FieldMap(values, (-1e3, -1e3, -1e3), (2e3, 2e3, 3e3))
    telescope = Telescope.of_points(Z, 0.01, uniform((0, 1, 0)))
    exact = telescope.measured(telescope.path(beam(np.random.default_rng(6), 20, 2.0)))
    exact[:, 7] += 0.6
    tracks = fastkf.Fitter(in_field(pixels(), field)).fit(*telescope.points(exact))
    assert (tracks["chi2"] > 100 * tracks["ndf"]).all()
    assert has(tracks, Flag.POOR_FIT).all()
