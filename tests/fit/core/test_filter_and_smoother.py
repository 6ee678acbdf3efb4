"""The filter and smoother against a dense generalised least-squares solution."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag
from tracks import KAPPA, STATE, assert_identical, distance, errors, geant4, stack, states, unpacked

import fastkf
from fastkf import Fitter, Slab, UniformField
from fastkf._fit.inputs import ONE_VIEW
from fastkf._fit.thresholds import PRIOR_WIDTH
from fastkf._lanes.decorators import KnownTypes

PLANES, PLATE, SIGMA = 25, 56.0, 2.0
FIELD = (0.3, 1.5, 0.0)
DETECTOR = stack(PLANES, Slab("iron", PLATE, True), sigma=SIGMA, field=UniformField(*FIELD))


def tuned(fitter, **options):
    setups = (s._replace(options=s.options._replace(**options)) for s in fitter._plan.setups)
    fitter._plan = fitter._plan._replace(setups=tuple(setups))
    return fitter


def cross_plate(state):
    """The state, F and Q after one plate, by integrating their differential equations."""

    def rates(_, values):
        (tx, ty, qop), f, q = values[2:5], values[5:30].reshape(5, 5), values[30:].reshape(5, 5)
        f_prime, dq = fastkf.noise_inputs(values[:5], "iron", FIELD)
        secant2 = 1 + tx**2 + ty**2
        turn = KAPPA * qop * np.sqrt(secant2) * np.cross([tx, ty, 1], FIELD)
        slowing = f_prime[4, 2] * secant2 / tx
        motion = [tx, ty, turn[0] - tx * turn[2], turn[1] - ty * turn[2], slowing]
        return np.concatenate([motion, f_prime @ f, f_prime @ q + q @ f_prime.T + dq], axis=None)

    start = np.concatenate([state, np.eye(5), np.zeros((5, 5))], axis=None)
    end = solve_ivp(rates, (0, PLATE), start, rtol=1e-7, first_step=PLATE).y[:, -1]
    return end[:5], end[5:30].reshape(5, 5), end[30:].reshape(5, 5)


def linear_model(first):
    """The states on the planes, their derivatives by the first, and the covariance of them all."""
    path, noises = [np.array(first)], [np.zeros((5, 5))]
    reach = np.eye(5 * PLANES)
    for k in range(1, PLANES):
        state, transport, noise = cross_plate(path[-1])
        path.append(state)
        noises.append(noise)
        reach[5 * k : 5 * k + 5, : 5 * k] = transport @ reach[5 * k - 5 : 5 * k, : 5 * k]
    return np.concatenate(path), reach[:, :5], reach @ block_diag(*noises) @ reach.T


@pytest.fixture(scope="module", params=[range(PLANES), [0, 1, 2, 5, 6, 11, 12, 13, 20, 23, 24]])
def solutions(request):
    planes = np.array(request.param)
    measured = (5 * planes[:, None] + [0, 1]).ravel()
    path, _, noise = linear_model([10, -5, 0.3, -0.15, -0.2])
    rng = np.random.default_rng(3)
    hits = (path + rng.multivariate_normal(0 * path, noise))[measured]
    hits += rng.normal(0, SIGMA, len(hits))
    columns = {"hit_x": [hits[::2]], "hit_y": [hits[1::2]], "hit_z": [PLATE * planes]}
    tracks = tuned(Fitter(DETECTOR, smooth=True), tolerance=0.05).fit(columns)

    path, design, noise = linear_model(states(tracks)[0])
    weight = np.linalg.inv(noise[np.ix_(measured, measured)] + SIGMA**2 * np.eye(len(hits)))
    covariance = np.linalg.inv(design[measured].T @ weight @ design[measured])
    step = covariance @ design[measured].T @ weight @ (hits - path[measured])
    residual = hits - path[measured] - design[measured] @ step
    gain = noise[:, measured] @ weight
    lever = design - gain @ design[measured]
    projector = weight - weight @ design[measured] @ covariance @ design[measured].T @ weight
    return (
        tracks,
        planes,
        {
            "states": (path + design @ step + gain @ residual).reshape(-1, 5),
            "covariance": noise - gain @ noise[measured] + lever @ covariance @ lever.T,
            "chi2": residual @ weight @ residual,
            "projector": projector,
            "weighted": weight @ residual,
        },
    )


def assert_close(state, packed, dense, plane):
    expected = dense["covariance"][5 * plane :, 5 * plane :][:5, :5]
    sigma = np.sqrt(np.diag(expected))
    assert np.abs((state - dense["states"][plane]) / sigma).max() < 0.05
    assert np.abs((unpacked(packed) - expected) / np.outer(sigma, sigma)).max() < 0.03


def test_the_fit_is_the_least_squares_solution(solutions):
    tracks, planes, dense = solutions
    assert_close(states(tracks)[0], tracks["cov"][0], dense, 0)
    assert tracks["chi2"][0] == pytest.approx(dense["chi2"], rel=0.01)
    assert tracks["ndf"][0] == 2 * len(planes) - 5


def test_the_smoother_gives_that_solution_on_every_plane(solutions):
    tracks, planes, dense = solutions
    for i, plane in enumerate(planes):
        state = [tracks[f"smooth_{name}"][0, i] for name in STATE]
        assert_close(state, tracks["smooth_cov"][0, i].to_numpy(), dense, plane)


def test_residuals_are_those_of_a_fit_without_the_hit(solutions):
    tracks, planes, dense = solutions
    for i in range(len(planes)):
        hit = slice(2 * i, 2 * i + 2)
        covariance = np.linalg.inv(dense["projector"][hit, hit])
        error = [tracks[f"residual_{view}_error"][0, i] for view in "uv"]
        residual = [tracks[f"residual_{view}"][0, i] for view in "uv"]
        np.testing.assert_allclose(error, np.sqrt(np.diag(covariance)), rtol=0.02)
        assert np.abs((residual - covariance @ dense["weighted"][hit]) / error).max() < 0.05


def test_the_prior_adds_no_information():
    events = geant4("paper_5gev")
    wide = tuned(Fitter(), prior_width=100 * PRIOR_WIDTH).fit(events)
    usual = Fitter().fit(events)
    assert np.quantile(distance(wide, usual), 0.99) < 0.01
    assert np.quantile(np.abs(errors(wide) / errors(usual) - 1), 0.99) < 1e-3


def test_refitting_from_the_result_changes_neither_state_nor_errors():
    events = geant4("paper_5gev")
    usual, repeated = Fitter().fit(events), tuned(Fitter(), tolerance=0.02).fit(events)
    assert np.quantile(distance(usual, repeated), 0.9) < 0.1
    assert np.quantile(np.abs(errors(usual) / errors(repeated) - 1), 0.9) < 0.02


@pytest.mark.parametrize("precision", ["double", "single"])
def test_150_planes_of_5_micrometres_keep_the_covariance_positive(precision):
    gap = Slab("air", 20), Slab("iron", 56, True), Slab("air", 20)
    detector = stack(150, *gap, sigma=0.005, field=UniformField(0, 1.5, 0))
    events = fastkf.simulate(200, detector, p=20, vertex=(0, 0, -1), seed=2)
    tracks = fastkf.fit(events, detector, precision=precision)
    assert (tracks["status"] == 0).all()
    sigma = errors(tracks)
    assert np.linalg.eigvalsh(unpacked(tracks["cov"]) / sigma[:, None] / sigma[..., None]).min() > 0
    np.testing.assert_allclose(sigma[:, :2], 0.005, rtol=0.02)


def test_skipping_the_second_view_changes_no_bit():
    hits, quick, general = geant4("minos_like"), Fitter("minos-like"), Fitter("minos-like")
    assert all(setup.stereo == ONE_VIEW for setup in quick._plan.setups)
    setups = tuple(setup._replace(stereo=True) for setup in general._plan.setups)
    general._plan = general._plan._replace(setups=setups, machine_code=KnownTypes())
    assert_identical(quick.fit(hits), general.fit(hits))
