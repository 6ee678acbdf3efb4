import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from noise_cases import exact_noise, noise_error, physical_steps, random_steps

from fastkf._api.process_noise import noise_ode_matrix, process_noise

TOLERANCES = {"series": 1e-11, "eig": 1e-8}
FIELDS = [(1.5, 1e-3), (1.5, 1e-7), (1.5, 0), (0, 0)]  # T and T/mm


def check_exact(f_prime, dq, length, direction, exact=None, methods=TOLERANCES):
    if exact is None:
        exact = exact_noise(f_prime, dq, length, direction)
    for method in methods:
        noise = process_noise(f_prime, dq, length, direction, method)
        assert noise_error(noise, exact).max() < TOLERANCES[method], method
        np.testing.assert_array_equal(noise, noise.mT)


def hard_steps(seed, count):
    """Dense, sparse, nearly defective and track-like steps, short and long, in a random order."""
    rng = np.random.default_rng(seed)
    dense, dq, direction = random_steps(count, seed=seed)
    sparse = dense * (rng.random(dense.shape) < 0.3)
    graded = dense * 10 ** rng.uniform(-10, 0, dense.shape)
    jordan = np.eye(5, k=1) + dense * 10 ** rng.uniform(-16, 0, (count, 1, 1))
    tracks = [physical_steps(count, field, gradient, seed, 1000)[0] for field, gradient in FIELDS]
    kinds = np.array([dense, sparse, graded, jordan, *tracks])
    f_prime = kinds[rng.integers(len(kinds), size=count), np.arange(count)]
    widths = 10 ** rng.uniform(-6, 0, (count, 5, 1)) * (rng.random((count, 5, 1)) < 0.7)
    return f_prime, dq * (widths * widths.mT), 10 ** rng.uniform(-4, 0.5, count), direction


@pytest.mark.parametrize("size", range(2, 9))
def test_random_steps_are_exact(size):
    f_prime, dq, direction = random_steps(5, size)
    methods = TOLERANCES if size in (2, 3, 5, 8) else ["series"]  # each size is a compilation
    check_exact(f_prime, dq, np.array([1e-4, 0.05, 0.4, 1, 6]), direction, methods=methods)


@pytest.mark.parametrize(("field", "gradient"), FIELDS)
@pytest.mark.parametrize("unit", [1, 1000], ids=["mm", "m"])
def test_physical_steps_are_exact(field, gradient, unit):
    f_prime, dq, _ = physical_steps(10, field, gradient, unit=unit)
    check_exact(f_prime, dq, np.repeat([0.1, 1, 56, 300, 1000], 2) / unit, np.tile([1, -1], 5))


def test_hard_steps_are_exact():
    check_exact(*hard_steps(0, 40))


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 2**32))
def test_eig_keeps_no_step_that_it_gets_wrong(seed):
    steps = hard_steps(seed, 2000)
    noise, fell_back = process_noise(*steps, "eig", return_fallback=True)
    series = process_noise(*steps)
    assert 0.2 < fell_back.mean() < 0.6
    assert noise_error(noise, series).max() < TOLERANCES["eig"]
    np.testing.assert_array_equal(noise[fell_back], series[fell_back])


@pytest.mark.parametrize("length", [1e-4, 0.056, 1, 10])
def test_eig_diagonalises_generic_steps(length):
    cases = random_steps(2000), random_steps(2000, sources=3), random_steps(2000, 8)
    for f_prime, dq, direction in *cases, physical_steps(2000, unit=1000):
        _, fell_back = process_noise(f_prime, dq, length, direction, "eig", return_fallback=True)
        assert fell_back.mean() <= 0.01


def test_eig_reports_defective_steps():
    f_prime, dq, _ = physical_steps(20, field=0, gradient=0)
    assert process_noise(f_prime, dq, 56, method="eig", return_fallback=True)[1].all()


@pytest.mark.parametrize("rate", [1e2, 1e6, 1e40])
def test_a_strongly_decaying_step_reaches_the_steady_state(rate):
    f_prime, dq, _ = random_steps(8)
    f_prime -= 6 * np.eye(5)
    steady = [
        scipy.linalg.solve_continuous_lyapunov(*pair) for pair in zip(f_prime, -dq, strict=True)
    ]
    check_exact(f_prime * rate, dq, 1, 1, np.array(steady) / rate)


def test_growing_slow_and_fast_modes_keep_their_own_accuracy():
    rates = np.array([300, 1e-9, 0.5, -40, -1e9])
    sums, dq = rates[:, None] + rates, random_steps(3)[1]
    check_exact(np.diag(rates), dq, 1, 1, dq * np.expm1(sums) / sums)


def test_a_mode_that_no_noise_reaches_may_overflow():
    exact = np.diag([0, np.expm1(2) / 2, -np.expm1(-100) / 100])
    check_exact(np.diag([1e4, 1, -50]), np.diag([0, 1, 1]), 1, 1, exact)


def test_a_dq_that_is_no_covariance_still_solves_the_equation():
    f_prime = random_steps(3)[0]
    dq = np.eye(5, k=1) + np.eye(5, k=-1)
    check_exact(f_prime, dq, np.array([0.1, 1, 8]), 1)


@pytest.mark.parametrize("method", TOLERANCES)
@pytest.mark.parametrize("overall", [1e-200, 1, 1e200])
def test_units_do_not_matter(method, overall):
    f_prime, dq, direction = random_steps(500)
    units = 10 ** np.random.default_rng(1).uniform(-8, 8, (500, 5, 1))
    scale = units * units.mT * overall
    noise, fell_back = process_noise(
        f_prime * units / units.mT, dq * scale, 1, direction, method, return_fallback=True
    )
    exact = process_noise(f_prime, dq, 1, direction)
    assert noise_error(noise / scale, exact).max() < TOLERANCES[method]
    assert fell_back.mean() <= 0.01


@pytest.mark.parametrize("method", TOLERANCES)
def test_noise_is_positive_semi_definite_to_rounding(method):
    lengths = np.geomspace(1e-4, 1, 2000)
    for f_prime, dq, direction in random_steps(2000, sources=1), physical_steps(2000, unit=1000):
        noise = process_noise(f_prime, dq, lengths, direction, method)
        widths = np.sqrt(noise.diagonal(axis1=1, axis2=2))[..., None]
        lowest = np.linalg.eigvalsh(noise / widths / widths.mT).min()
        assert lowest > -TOLERANCES[method] / 10


@pytest.mark.parametrize("method", ["series", "eig", "paper"])
def test_a_step_is_the_same_to_the_bit_whatever_its_neighbours(method):
    steps = hard_steps(1, 400)
    together = process_noise(*steps, method, return_fallback=True)
    alone = [
        process_noise(*step, method, return_fallback=True) for step in zip(*steps, strict=True)
    ]
    for whole, parts in zip(together, zip(*alone, strict=True), strict=True):
        assert whole.tobytes() == np.array(parts).tobytes()


@pytest.mark.parametrize("method", ["series", "eig", "paper"])
def test_numbers_of_any_size_end_the_iterations(method):
    f_prime, dq, _ = random_steps(64)
    wild = f_prime * 10.0 ** np.random.default_rng(0).integers(-320, 307, f_prime.shape)
    wild[::2] = f_prime[::2]
    noise = process_noise(wild, dq, 1, method=method)
    np.testing.assert_array_equal(noise[::2], process_noise(f_prime, dq, 1, method=method)[::2])


@pytest.mark.parametrize("size", [2, 5])
def test_paper_is_eq_15d_where_the_determinant_passes_and_mankel_elsewhere(size):
    f_prime, dq, direction = random_steps(200, size)
    f_prime *= 0.7
    noise, fell_back = process_noise(f_prime, dq, 0.4, direction, "paper", return_fallback=True)
    a, upper = noise_ode_matrix(f_prime), np.triu_indices(size)
    np.testing.assert_array_equal(fell_back, abs(np.linalg.det(a)) <= 1)
    assert 0.1 < fell_back.mean() < 0.9

    values, vectors = np.linalg.eig(a)
    rates = (direction[:, None] * values)[..., None]
    modes = np.linalg.solve(vectors, dq[:, *upper, None]) * (np.exp(rates * 0.4) - 1) / rates
    expected = process_noise(f_prime, dq, 0.4, direction, "mankel")[:, *upper]
    expected[~fell_back] = (vectors @ modes).real[~fell_back, :, 0]
    np.testing.assert_allclose(noise[:, *upper], expected, rtol=0, atol=1e-8)


def test_paper_falls_back_without_a_field_gradient():
    f_prime, dq, _ = physical_steps(40, gradient=0, unit=1000)
    assert process_noise(f_prime, dq, 0.056, method="paper", return_fallback=True)[1].all()


@pytest.mark.parametrize("size", [2, 3, 4, 5, 8])
def test_mankel_is_exact_for_a_straight_track(size):
    planes = 1 if size < 4 else 2
    f_prime, dq, _ = random_steps(2, size, sources=size - planes)
    dq[:, : 2 * planes, 2 * planes :] = dq[:, 2 * planes :, : 2 * planes] = 0
    straight = np.zeros((size, size))
    straight[:planes, planes : 2 * planes] = np.eye(planes)
    noise = process_noise(f_prime, dq, 56, [1, -1], "mankel")
    assert noise_error(noise, exact_noise(straight, dq, 56, [1, -1])).max() < 1e-15
