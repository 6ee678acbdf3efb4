"""Steps are as long as the field allows, and the fit must not show it."""

import itertools

import numpy as np
import pytest
from helices import Telescope, assert_least_squares, beam, in_field, pixels
from scipy.integrate import solve_ivp
from tracks import KAPPA, carried, stack

import fastkf
from fastkf import FieldMap, Slab
from fastkf._detector.field.smoothness import roughness

NODES = np.arange(300.0, 1301.0, 25.0)
Z, SIGMA = np.array([0.0, 100, 300, 800, 1300, 1400, 1500]), 0.02
PROFILES = {
    "bell": np.exp(-(((NODES - 700) / 250) ** 2) / 2),
    "ramp": np.linspace(-0.5, 1.5, len(NODES)),
    "short magnet": 2.0 * (np.abs(NODES - 425) < 30),
}


def rate(state, field):
    """d(state)/dz from the Lorentz force on a direction vector."""
    along = np.concatenate([state[..., 2:4], np.ones_like(state[..., :1])], axis=-1)
    turn = (
        KAPPA * state[..., 4:] * np.linalg.norm(along, axis=-1)[..., None] * np.cross(along, field)
    )
    bend = turn[..., :2] - state[..., 2:4] * turn[..., 2:]
    return np.concatenate([state[..., 2:4], bend, 0 * turn[..., :1]], axis=-1)


def through(profile, direction):
    """Motion in a field that is linear between the nodes, by Heun's rule and Richardson's."""

    def heun(state, places):
        for start, stop in itertools.pairwise(places):
            inside = NODES[0] < (start + stop) / 2 < NODES[-1]
            early, late = (inside * np.interp(z, NODES, profile) * direction for z in (start, stop))
            slope = rate(state, early)
            state = state + (stop - start) / 2 * (
                slope + rate(state + (stop - start) * slope, late)
            )
        return state

    def move(state, start, stop):
        coarse, fine = (heun(state, np.arange(start, stop + 1, step)) for step in (12.5, 6.25))
        return (4 * fine - coarse) / 3

    return move


@pytest.mark.parametrize("direction", [(0, 1, 0), (0.3, 0.8, 0.5)], ids=["across", "oblique"])
@pytest.mark.parametrize("profile", PROFILES)
def test_merged_steps_give_the_best_fit_in_a_field_that_changes_along_z(profile, direction):
    rng, profile, direction = np.random.default_rng(4), PROFILES[profile], np.array(direction)
    telescope = Telescope.of_points(Z, SIGMA, through(profile, direction))
    values, best = telescope.sample(beam(rng, 8, 2.0), rng)
    field = np.broadcast_to(np.outer(profile, direction), (2, 2, len(NODES), 3))
    detector = in_field(pixels(Z, SIGMA), FieldMap(field, (-2e3, -2e3, 300), (4e3, 4e3, 25)))
    assert_least_squares(fastkf.Fitter(detector, smooth=True).fit(*telescope.points(values)), best)


@pytest.mark.parametrize("axis", range(3))
def test_roughness_is_the_error_of_the_midpoint_rule(axis):
    phase = np.moveaxis(np.broadcast_to(np.arange(400) * 0.1, (3, 3, 400)), -1, axis)
    table = FieldMap(np.stack([np.sin(phase)] * 3, axis=-1), (0, 0, 0), (1, 1, 1))._table
    assert roughness(table, axis) == pytest.approx(1 - np.sin(0.05) / 0.05, rel=0.01)
    assert roughness(table, (axis + 1) % 3) == 0


@pytest.mark.parametrize("wavelength", [500.0, 2000.0, 8000.0])
def test_the_error_of_a_steep_step_drowns_in_its_scattering(wavelength):
    x = np.arange(-4000.0, 4001.0, 50.0)
    by = 1.5 * np.sin(2 * np.pi * x / wavelength)
    values = np.broadcast_to(np.stack([0 * by, by], axis=-1)[:, None], (len(x), 2, 2))
    field = FieldMap(values, (x[0], -1e3), (50, 2e3))
    fitter = fastkf.Fitter(stack(2, Slab("iron", 56.0, magnetised=True), field=field))
    for start in np.linspace(0, wavelength, 7):
        state = np.array([start - 3000, 0, 4.0, 0, 0.01])
        exact = solve_ivp(
            lambda _, s: rate(s, [0, np.interp(s[0], x, by), 0]), (0, 56), state, max_step=1.0
        ).y[:, -1]
        result, covariance = carried(fitter, state, 0, 56)
        assert abs(result[2] - exact[2]) < 0.1 * np.sqrt(covariance[2, 2])
