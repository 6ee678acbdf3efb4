"""Planes that all measure one coordinate give that projection, and NaN for the other."""

import numpy as np
import pytest
from helices import Telescope, Z, beam, in_field, pixels, uniform
from tracks import errors, has, states

import fastkf
from fastkf import Flag


def chambers(angle, field):
    return in_field(pixels(sigma=0.1, angles=[angle]), field)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("axis", [0, 1], ids=["x", "y"])
def test_a_line_is_numpys_least_squares_line(axis, robust):
    u = np.random.default_rng(1).normal(1 + 0.05 * Z, 0.1)
    fitter = fastkf.Fitter(chambers(90 * axis, (0, 0, 0)), smooth=True, robust=robust)
    tracks = fitter.fit({"hit_u": u, "hit_z": Z}, [0, len(Z)])
    (slope, start), covariance = np.polyfit(Z, u, 1, w=np.full(len(Z), 10.0), cov="unscaled")

    measured, other = [axis, axis + 2], [1 - axis, 3 - axis]
    error = np.sqrt(np.diag(covariance))[::-1]
    assert np.abs((states(tracks)[0, measured] - [start, slope]) / error).max() < 0.01
    assert errors(tracks)[0, measured] == pytest.approx(error, rel=0.01)
    assert tracks["ndf"][0] == len(Z) - 2
    assert has(tracks, Flag.ONE_PROJECTION).all()
    for unknown in errors(tracks), *(states(tracks, end) for end in ("", "last_", "smooth_")):
        assert np.isnan(unknown[..., other]).all()


def test_three_hits_are_enough_for_a_line():
    tracks = fastkf.Fitter(chambers(0, (0, 0, 0))).fit({"hit_u": Z[:3], "hit_z": Z[:3]}, [0, 3])
    assert (tracks["status"][0], tracks["ndf"][0]) == (0, 1)


def test_a_field_along_the_strips_gives_the_momentum():
    field, first = (0, 1, 0), beam(np.random.default_rng(2), 20, 2.0) * [1, 0, 1, 0, 1]
    telescope = Telescope(Z, np.arange(len(Z)), 0 * Z, 0.1, uniform(field))
    hits = telescope.strips(telescope.measured(telescope.path(first)))
    assert fastkf.Fitter(chambers(0, field)).fit(*hits)["qop"] == pytest.approx(first[:, 4], 1e-3)


def test_a_solenoid_is_refused_with_the_reason():
    with pytest.raises(fastkf.InputError, match="one projection, but the field along z"):
        fastkf.Fitter(chambers(0, (0, 0, 2)))
