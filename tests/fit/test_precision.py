"""Each track is propagated with the digits that it needs, and with no more passes."""

import numpy as np
import pytest
from helices import Telescope, Z, beam, in_field, pixels, uniform
from tracks import DATA, assert_identical, distance, errors, geant4

import fastkf
from fastkf._api import fitted_columns
from fastkf._fit.columns import ROW

FIELD = (0.0, 0.1, 0.0)


def in_float64(fitter):
    fitter._plan = fitter._plan._replace(setups=fitter._plan.setups[-1:])
    return fitter


def passes(monkeypatch, hits, detector):
    monkeypatch.setitem(
        fitted_columns._PLACES, "passes", (fitted_columns._PLACES["status"][0], ROW.passes)
    )
    return fastkf.fit(hits, detector)["passes"]


def test_a_spectrometer_loses_nothing_in_float32():
    hits, detector = geant4("spectrometer"), DATA / "spectrometer.toml"
    fitter = fastkf.Fitter(detector)
    assert fitter._plan.setups[0].medium.cells.dtype == np.float32
    tracks, exact = fitter.fit(hits), in_float64(fastkf.Fitter(detector)).fit(hits)
    assert distance(tracks, exact).max() < 0.01
    np.testing.assert_allclose(errors(tracks), errors(exact), rtol=1e-3)
    assert_identical(fitter.fit(hits[5::7]), tracks, slice(5, None, 7))


@pytest.mark.parametrize("smooth", [False, True])
def test_steep_tracks_between_fine_planes_are_redone_in_float64(smooth):
    rng, sigma = np.random.default_rng(6), 2e-4
    first = beam(rng, 24, 20.0, slope=0.003)
    steep = np.arange(len(first)) % 3 == 0
    first[steep, 2] += 1.0
    telescope = Telescope.of_points(Z, sigma, uniform(FIELD))
    hits, detector = (
        telescope.points(telescope.draw(first, rng)[0]),
        in_field(pixels(Z, sigma), FIELD),
    )
    tracks = fastkf.Fitter(detector, smooth=smooth).fit(*hits)
    exact = in_float64(fastkf.Fitter(detector, smooth=smooth)).fit(*hits)
    assert (tracks["status"] == 0).all()
    np.testing.assert_array_equal(tracks["qop"] == exact["qop"], steep)
    assert distance(tracks, exact).max() < 0.01


def test_a_dipole_before_a_wall_takes_one_pass_for_most_tracks(monkeypatch):
    assert passes(monkeypatch, geant4("spectrometer"), DATA / "spectrometer.toml").mean() < 1.25


def test_a_soft_end_starts_no_see_saw_of_the_charge(monkeypatch):
    """Muons that leave through the last plane with little momentum."""
    hits = fastkf.simulate(400, "minos-like", p=(5, 8), cos_theta=(0.95, 1), seed=3)
    leaves = fastkf.fit(hits, "minos-like")["flags"] == 0
    assert passes(monkeypatch, hits, "minos-like")[leaves].max() < 8


@pytest.mark.parametrize("precision", ["double", "single"])
def test_a_last_hit_whose_error_in_y_says_that_it_has_none(precision):
    rng, telescope = np.random.default_rng(7), Telescope.of_points(Z, 0.01, uniform((0, 1, 0)))
    hits, offsets = telescope.points(telescope.draw(beam(rng, 16, 2.0), rng)[0])
    fitter = fastkf.Fitter(in_field(pixels(), (0, 1, 0)), precision=precision)

    def fit(error):
        last, fine = hits["hit_z"] == Z[-1], np.full(offsets[-1], 0.01)
        return fitter.fit(hits | {"hit_ex": fine, "hit_ey": np.where(last, error, fine)}, offsets)

    expected, wide, endless = fit(1.0), fit(1e3), fit(1e5)
    assert distance(wide, expected).max() < 0.01
    assert (endless["status"] == 0).all()
    assert ((distance(endless, expected) < 0.01) | (endless["flags"] != 0)).all()
