"""The fit finds its track where a line through the hits is a poor start."""

import numpy as np
import pytest
from helices import (
    Telescope,
    assert_least_squares,
    beam,
    box_map,
    in_field,
    misfit,
    pixels,
    uniform,
)

import fastkf

PAIRS = np.add.outer([0.0, 100, 200, 400, 600, 800], [0.0, 7.5]).ravel()
ALTERNATING = np.tile([0, 1, 0, -1], 3)
DIPOLE, SOLENOID = (0.0, 0.5, 0.0), (0.0, 0.0, 2.0)


def fit_strips(angles, field, first, rng, shift=(0.0, 0.0, 0.0)):
    telescope = Telescope(PAIRS, np.arange(12), angles, np.full(12, 0.01), uniform(field))
    values, best = telescope.sample(first, rng)
    best.states[..., :2] += shift[:2]
    values += shift[0] * np.cos(np.radians(angles)) + shift[1] * np.sin(np.radians(angles))
    telescope = telescope._replace(z=PAIRS + shift[2])
    planes = [
        fastkf.Plane(angle, sigma=0.01, z=z) for angle, z in zip(angles, telescope.z, strict=True)
    ]
    field_map = box_map(field, np.subtract(shift, 2e4), np.add(shift, 2e4))
    return fastkf.Fitter(in_field(planes, field_map)).fit(*telescope.strips(values)), best


@pytest.mark.parametrize("stereo", [0.1, 1.5, 5, 12, 90])
@pytest.mark.parametrize("rotation", [0, 37])
@pytest.mark.parametrize("shift", [(0, 0, 0), (1e5, -1e6, 1e6)], ids=["here", "far"])
def test_any_stereo_angle_gives_least_squares(stereo, rotation, shift):
    rng = np.random.default_rng(1)
    angles = rotation + stereo * ALTERNATING
    assert_least_squares(*fit_strips(angles, DIPOLE, beam(rng, 20, 1.0), rng, shift), errors=0.02)


@pytest.mark.parametrize("shift", [(0, 0, 0), (1e5, -1e6, 1e6)], ids=["here", "far"])
@pytest.mark.parametrize("order", [1, -1])
def test_one_end_may_have_only_parallel_strips(shift, order):
    rng, angles = np.random.default_rng(2), np.repeat([90.0, 0.0], [3, 9])[::order]
    assert_least_squares(*fit_strips(angles, DIPOLE, beam(rng, 20, 1.0), rng, shift))


@pytest.mark.parametrize("stereo", [5, 90])
@pytest.mark.parametrize("p", [0.2, 3.0])
def test_strips_in_a_solenoid_give_least_squares(stereo, p):
    rng = np.random.default_rng(3)
    tracks, best = fit_strips(stereo * ALTERNATING, SOLENOID, beam(rng, 30, p, 0.3), rng)
    assert (tracks["status"] == 0).all()
    assert misfit(tracks, best)[0].max() < 0.3


@pytest.mark.parametrize(
    ("z", "p"), [([0, 150, 300, 500, 2400], 0.3), ([0, 800, 2000, 3100, 4300], 0.2)]
)
def test_a_helix_may_turn_by_more_than_half_a_circle_between_planes(z, p):
    rng, telescope = np.random.default_rng(4), Telescope.of_points(z, 0.01, uniform(SOLENOID))
    first, azimuth = beam(rng, 40, p), rng.uniform(0, 2 * np.pi, 40)
    first[:, 2:4] = (rng.uniform(0.1, 0.5, 40) * [np.cos(azimuth), np.sin(azimuth)]).T
    values = telescope.measured(telescope.path(first)) + rng.normal(0, 0.01, (40, 10))
    tracks = fastkf.Fitter(in_field(pixels(z), SOLENOID)).fit(*telescope.points(values))
    np.testing.assert_allclose(tracks["qop"], first[:, 4], rtol=2e-3)
