import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from tracks import DATA, KAPPA, MUON_MASS, carried, stack

import fastkf
from fastkf import FieldMap, Fitter, Slab, UniformField
from fastkf._detector.material.interactions import energy_loss
from fastkf._detector.material.material import MATERIALS

GEANT4 = json.loads((DATA / "step_truth.json").read_text())["cases"]
FIELD = np.array([0.4, 1.5, -0.7])
GRADIENT = np.array([[1.0, -2.0], [3.0, 0.5], [-1.0, 2.0]]) * 1e-3


def rate(state, flight, field, material=None):
    """d(state)/dz from the Lorentz force on a direction vector: no formula of the fitter's."""
    tx, ty, qop = state[2:]
    direction = flight * np.array([tx, ty, 1]) / np.sqrt(1 + tx**2 + ty**2)
    turn = KAPPA * qop * np.cross(direction, field)
    slopes = (turn[:2] - state[2:4] * turn[2]) / direction[2] ** 2
    slowing = 0.0
    if material:
        momentum = np.array(1 / abs(qop))
        loss = energy_loss(MATERIALS[material], MUON_MASS, momentum).mean
        slowing = qop * loss * np.hypot(momentum, MUON_MASS) / momentum**2 / direction[2]
    return np.array([tx, ty, *slopes, slowing])


def finite_differences(function, point, steps):
    shifts = np.diag(steps)
    return np.transpose(
        [(function(point + d) - function(point - d)) / (2 * d.sum()) for d in shifts]
    )


def block(material, field=FIELD, pieces=1, thickness=2000.0):
    slabs = [Slab(material, thickness / pieces, magnetised=True)] * pieces
    field = field if isinstance(field, FieldMap) else UniformField(*field)
    return stack(2, *slabs, field=field)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(
    slopes=st.tuples(st.floats(-3, 3), st.floats(-3, 3)),
    momentum=st.floats(0.3, 50),
    signs=st.tuples(st.sampled_from([-1, 1]), st.sampled_from([-1, 1])),
)
def test_f_prime_is_the_derivative_of_the_equation_of_motion(slopes, momentum, signs):
    charge, flight = signs
    state = np.array([0, 0, *slopes, charge / momentum])
    expected = finite_differences(
        lambda s: rate(s, flight, FIELD + GRADIENT @ s[:2], "iron"),
        state,
        [1e-2, 1e-2, 1e-5, 1e-5, 1e-4 / momentum],
    )
    f_prime, _ = fastkf.noise_inputs(state, "iron", FIELD, gradient=GRADIENT, direction=flight)
    np.testing.assert_allclose(f_prime[:4], expected[:4], rtol=1e-6, atol=1e-11)
    # The loss comes from a table, whose slope is that of a chord.
    np.testing.assert_allclose(f_prime[4], expected[4], rtol=0.015, atol=1e-12)


@pytest.mark.parametrize("flight", [1, -1])
@pytest.mark.parametrize("charge", [1, -1])
@pytest.mark.parametrize(("start", "end"), [(100.0, 900.0), (900.0, 100.0)])
def test_transport_follows_a_helix(flight, charge, start, end):
    state = np.array([10, -20, 0.3, -0.2, charge / 1.5])
    direction = flight * np.array([0.3, -0.2, 1]) / np.sqrt(1.13)
    axis, turn = FIELD / np.linalg.norm(FIELD), KAPPA * state[4] * np.linalg.norm(FIELD)
    along = direction @ axis * axis
    across, third = direction - along, np.cross(direction, axis)

    def helix(s):
        place = along * s + (across * np.sin(turn * s) + third * (1 - np.cos(turn * s))) / turn
        return place, along + across * np.cos(turn * s) + third * np.sin(turn * s)

    path = (end - start) / direction[2]
    for _ in range(20):
        place, heading = helix(path)
        path += (end - start - place[2]) / heading[2]
    result, _ = carried(Fitter(block("vacuum")), state, start, end, flight)
    np.testing.assert_allclose(result[:2], state[:2] + place[:2], atol=2e-3)
    np.testing.assert_allclose(result[2:], [*heading[:2] / heading[2], state[4]], atol=2e-6)


@pytest.mark.parametrize("flight", [1, -1])
@pytest.mark.parametrize("with_flight", [True, False])
@pytest.mark.parametrize("momentum", [0.7, 5.0])
def test_each_leg_loses_or_regains_the_right_energy(flight, with_flight, momentum):
    state, end = (
        np.array([0, 0, 0.2, 0.1, -1 / momentum]),
        1000 + 300 * flight * (2 * with_flight - 1),
    )
    expected = solve_ivp(
        lambda _, s: rate(s, flight, FIELD, "iron"), (1000, end), state, rtol=1e-9, atol=1e-11
    ).y[:, -1]
    result, _ = carried(Fitter(block("iron")), state, 1000, end, flight)
    assert (abs(result[4]) > abs(state[4])) == with_flight
    np.testing.assert_allclose(
        1 / result[4] - 1 / state[4], 1 / expected[4] - 1 / state[4], rtol=3e-3
    )
    np.testing.assert_allclose(result[:4], expected[:4], rtol=2e-3)


@pytest.mark.parametrize(("end", "momentum"), [(1056.0, 5.0), (944.0, 1.0), (1400.0, 2.0)])
def test_the_transport_matrix_matches_finite_differences(end, momentum):
    nodes = np.stack(np.meshgrid(*[np.arange(-1000, 1001, 100.0)] * 2, indexing="ij"), axis=-1)
    field = FieldMap(FIELD + nodes @ GRADIENT.T, (-1000, -1000), (100, 100))
    fitter, state = (
        Fitter(block("iron", field), noise="none"),
        np.array([5, 7, 0.4, -0.2, 1 / momentum]),
    )
    scale = np.array([5, 5, 0.02, 0.02, 0.1 / momentum])
    jacobian = finite_differences(lambda s: carried(fitter, s, 1000, end)[0], state, scale / 100)
    expected = jacobian @ np.diag(scale**2) @ jacobian.T
    _, covariance = carried(fitter, state, 1000, end, cov=np.diag(scale**2))
    sigma = np.sqrt(np.diag(expected))
    assert np.abs((covariance - expected) / np.outer(sigma, sigma)).max() < 0.02


def test_a_plate_gives_the_same_noise_however_it_is_cut():
    state = [0, 0, 0.5, 0.2, -0.5]
    whole, cut = (Fitter(block("iron", pieces=n, thickness=56.0)) for n in (1, 8))
    expected = carried(whole, state, 0, 56)[1]
    np.testing.assert_array_equal(carried(cut, state, 0, 56)[1], expected)
    covariance = None
    for z in np.arange(0, 56, 7.0):
        state, covariance = carried(whole, state, z, z + 7, cov=covariance)
    sigma = np.sqrt(np.diag(expected))
    assert np.abs((covariance - expected) / np.outer(sigma, sigma)).max() < 0.04


@pytest.mark.parametrize("end", [1056.0, 944.0])
def test_the_noise_of_a_step_is_the_librarys_and_positive(end):
    fitter, state = Fitter(block("iron")), np.array([0, 0, 0.5, 0.2, -0.25])
    middle = carried(fitter, state, 1000, (1000 + end) / 2)[0]
    expected = fastkf.process_noise(
        *fastkf.noise_inputs(middle, "iron", FIELD), 56, np.sign(end - 1000)
    )
    noise, sigma = carried(fitter, state, 1000, end)[1], np.sqrt(np.diag(expected))
    assert np.abs((noise - expected) / np.outer(sigma, sigma)).max() < 1e-3
    assert np.linalg.eigvalsh(noise / np.outer(sigma, sigma)).min() > 0.01


@pytest.mark.parametrize("case", GEANT4, ids="{0[geometry]}-{0[plates]}-{0[p]}-{0[charge]}".format)
def test_loss_scattering_and_straggling_match_geant4(case):
    fitter, z = Fitter(field_map=UniformField(0, 1.5, 0)), -28 if case["dz"] == 56 else 48
    state, covariance = carried(fitter, case["start"], z, z + case["dz"])
    sigma, truth = np.sqrt(np.diag(covariance)), case["energy_loss"]
    energy = np.hypot([case["p"], 1 / state[4]], MUON_MASS)
    np.testing.assert_allclose(energy[0] - energy[1], truth["mean"], rtol=0.012)
    np.testing.assert_allclose(
        sigma[4] / state[4] ** 2 * abs(1 / state[4]) / energy[1], truth["std"], rtol=0.08
    )
    assert (np.abs(state - case["mean"])[:4] < 0.1 * sigma[:4]).all()
    np.testing.assert_allclose(sigma[:4], case["std"][:4], rtol=0.09)
    np.testing.assert_allclose(sigma[:4], case["core_width"][:4], rtol=0.1)


def test_a_track_that_stops_or_has_no_fit_does_not_arrive():
    columns = {name: np.zeros(4) for name in ("x", "y", "tx", "ty", "z")}
    columns |= {"qop": [0.2, 2, np.nan, 0.2], "cov": np.zeros((4, 15)), "cos_theta": np.ones(4)}
    there = Fitter(block("iron")).extrapolate(columns, [1500, 1500, 1500, -5e4])
    np.testing.assert_array_equal(there["reached"], [True, False, False, True])
    np.testing.assert_array_equal(np.isnan(there["x"]), ~there["reached"])
    assert there["qop"][3] == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("material", "thickness", "energy"), [("silicon", 0.937, 0.01122), ("iron", 500, 0.0150)]
)
def test_thin_slabs_scatter_as_highland_says_and_thick_ones_as_rossi(material, thickness, energy):
    fitter = Fitter(stack(2, Slab(material, thickness)))
    variance = carried(fitter, [0, 0, 0, 0, 1e-3], 0, thickness)[1][2, 2]
    lengths = thickness / MATERIALS[material].radiation_length
    assert np.sqrt(variance / lengths) / 1e-3 == pytest.approx(energy, rel=2e-3)
