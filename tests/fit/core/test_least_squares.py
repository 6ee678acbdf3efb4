"""The fit ends at the least-squares answer, with its covariance at every plane."""

import numpy as np
import pytest
from helices import Telescope, Z, assert_least_squares, beam, in_field, pixels, uniform
from hypothesis import given, settings
from hypothesis import strategies as st
from tracks import distance, errors

import fastkf

DIPOLE = (0.0, 1.0, 0.0)
FINE, COARSE = 0.01, 10.0


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(
    field=st.tuples(st.floats(-1, 1), st.floats(0.3, 1), st.floats(-2, 2)),
    p=st.floats(1.5, 50),
    seed=st.integers(0, 1000),
)
def test_any_field_direction_gives_the_best_helix(field, p, seed):
    rng, telescope = np.random.default_rng(seed), Telescope.of_points(Z, FINE, uniform(field))
    values, best = telescope.sample(beam(rng, 8, p), rng)
    tracks = fastkf.Fitter(in_field(pixels(), field)).fit(*telescope.points(values))
    assert_least_squares(tracks, best)


@pytest.mark.parametrize("field", [DIPOLE, (0.6, 0.6, 0.6)])
@pytest.mark.parametrize("p", [0.7, 3.0])
def test_scattering_angles_are_fitted_as_parameters_would_be(field, p):
    rng, telescope = np.random.default_rng(1), Telescope.of_points(Z, FINE, uniform(field), 0.3)
    values, best = telescope.sample(beam(rng, 12, p), rng)
    fitter = fastkf.Fitter(in_field(pixels(silicon=0.3), field), smooth=True)
    assert_least_squares(fitter.fit(*telescope.points(values)), best, within=0.1, errors=0.05)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("coarse", ["00000001", "00000111", "11000000", "01010101", "00111111"])
def test_planes_of_10_um_and_10_mm_mix(coarse, smooth):
    sigma = np.array([COARSE if each == "1" else FINE for each in coarse])
    rng, telescope = np.random.default_rng(2), Telescope.of_points(Z, sigma, uniform(DIPOLE))
    values, best = telescope.sample(beam(rng, 20, 1.0), rng)
    fitter = fastkf.Fitter(in_field(pixels(sigma=sigma), DIPOLE), smooth=smooth)
    assert_least_squares(fitter.fit(*telescope.points(values)), best)


@pytest.mark.parametrize("smooth", [False, True])
def test_each_hit_may_have_any_errors_of_its_own(smooth):
    """Two fine hits fix a track of known q/p. A prior sized by that would measure q/p."""
    rng = np.random.default_rng(3)
    sigma = 10 ** rng.uniform(-2, 1, (200, 2 * len(Z)))
    telescope = Telescope.of_points(Z, FINE, uniform(DIPOLE))._replace(sigma=sigma)
    values, best = telescope.sample(beam(rng, len(sigma), 1.0), rng)
    hits, offsets = telescope.points(values)
    hits |= {"hit_ex": sigma[:, ::2].ravel(), "hit_ey": sigma[:, 1::2].ravel()}
    fitter = fastkf.Fitter(in_field(pixels(sigma=0.001), DIPOLE), smooth=smooth)
    assert_least_squares(fitter.fit(hits, offsets), best, errors=0.03)


@pytest.mark.parametrize("field", [DIPOLE, (0.0, 0.0, 2.0), (0.0, 0.0, 0.0)])
@pytest.mark.parametrize("reach", [0.9, 20.0])
def test_a_hit_is_measured_at_its_own_z(field, reach):
    rng = np.random.default_rng(4)
    z = Z + rng.uniform(-reach, reach, (30, len(Z)))
    telescope, first = Telescope.of_points(z, FINE, uniform(field)), beam(rng, len(z), 2.0, 0.2)
    values = telescope.measured(telescope.path(first)) + rng.normal(0, FINE, (len(z), 2 * len(Z)))
    size = 5 if any(field) else 4
    detector = in_field(pixels(), field, z_tolerance=reach)
    tracks = fastkf.Fitter(detector).fit(*telescope.points(values))
    assert_least_squares(tracks, telescope.solve(values, first, size), within=0.1, size=size)
    np.testing.assert_allclose([tracks["z"], tracks["last_z"]], z.T[[0, -1]], atol=1e-5)


@pytest.mark.parametrize("shift", [(1e5, 0, 0), (0, 0, -1e5), (-1e6, 1e6, 1e6 + 0.3)])
@pytest.mark.parametrize("side", [1, -1])
def test_a_detector_may_lie_anywhere_and_face_either_way(shift, side):
    rng, field = np.random.default_rng(5), np.array([0.3, 1.0, 0.5])
    telescope = Telescope.of_points(Z, FINE, uniform(field), 0.3)
    hits, offsets = telescope.points(telescope.sample(beam(rng, 10, 1.0), rng)[0])
    expected = fastkf.Fitter(in_field(pixels(silicon=0.3), field)).fit(hits, offsets)

    planes = pixels(np.sort(side * Z) + shift[2], silicon=0.3)
    signs = dict(zip(hits, (1, 1, side), strict=True))
    moved = {name: signs[name] * hits[name] + by for name, by in zip(hits, shift, strict=True)}
    tracks = fastkf.Fitter(in_field(planes, field * [side, side, 1])).fit(moved, offsets)
    back = {name: tracks[name] - by for name, by in zip("xy", shift, strict=False)}
    back |= {"tx": side * tracks["tx"], "ty": side * tracks["ty"], "qop": tracks["qop"]}
    assert distance(back, expected).max() < 0.01
    np.testing.assert_allclose(errors(tracks), errors(expected), rtol=1e-3)
