"""The noise kernels as compiled code calls them."""

import numba
import numpy as np
import pytest
from noise_cases import exact_noise, noise_error, physical_steps, random_steps

from fastkf._api.process_noise import noise_ode_matrix, process_noise
from fastkf._errors import InputError
from fastkf._lanes import dense, inline, lane_count, where
from fastkf._noise import methods
from fastkf._noise.eigen import eigensolver
from fastkf._noise.eigen.complex_matrix import ComplexMatrix
from fastkf._noise.eigen.real_modes import real_eigensystem
from fastkf._noise.njit_interface import series_noise
from fastkf._noise.step_slots import HEADER, WIDTH, StepSlots

STATE = (0,) * 5


@numba.njit
def run_solver(array, size):
    space = ComplexMatrix(array, 0, size, size * 2 * WIDTH, 2 * WIDTH)
    eigensolver.balance(space)
    eigensolver.diagonalise(space)


def decompose(matrices):
    """Eigenvalues, eigenvectors and their inverse for one block of matrices."""
    size = matrices.shape[-1]
    space = np.zeros((eigensolver.SOLVER_MATRICES, size, size, 2, WIDTH))
    space[eigensolver.MATRIX] = np.array([matrices.real, matrices.imag]).transpose(2, 3, 0, 1)
    run_solver(space.reshape(-1), size)
    grids = np.moveaxis(space[..., 0, :] + 1j * space[..., 1, :], -1, 1)
    values = grids[eigensolver.MATRIX].diagonal(0, 1, 2)
    return values, grids[eigensolver.VECTORS], grids[eigensolver.INVERSE]


@pytest.mark.parametrize("size", [2, 5, 15, 36])
@pytest.mark.parametrize("kind", ["real", "complex", "cyclic", "split", "repeated"])
def test_the_eigensolver_agrees_with_lapack(size, kind):
    real, imaginary = np.random.default_rng(size).normal(size=(2, WIDTH, size, size))
    half = np.arange(size) < size // 2
    matrices = {
        "real": real,
        "complex": real + 1j * imaginary,
        "cyclic": np.roll(np.eye(size), 1, 0) * real[:, :1, :1],
        "split": real * (half[:, None] == half),
        "repeated": np.eye(size) + real[:, :1] * real[:, :1].mT,
    }[kind]
    values, vectors, inverse = decompose(matrices)
    distances = abs(values[:, :, None] - np.linalg.eigvals(matrices)[:, None])
    assert max(distances.min(1).max(), distances.min(2).max()) < 1e-11
    np.testing.assert_allclose(vectors * values[:, None] @ inverse, matrices, rtol=0, atol=1e-10)


@inline
def write_modes(part, system, stuck):
    values = [z.re for z in system.values] + [z.im for z in system.values]
    flag = where(stuck, dense(1.0, values[0]), 0.0)
    StepSlots(part, STATE).write(0, flag, *values, *sum(system.v + system.w, ()))


@numba.njit
def run_real_solver(parts):
    for i in range(len(parts)):
        system, stuck = real_eigensystem(parts[i])
        write_modes(parts[i], system, stuck)


def decompose_five(matrices):
    """Which have stuck; the eigenvalues; and the real V and W."""
    slots = np.ones((len(matrices), 61))  # so l = s = 1
    slots[:, HEADER : HEADER + 25] = matrices.reshape(-1, 25)
    parts = slots.reshape(-1, WIDTH, 61).mT.copy()
    run_real_solver(parts.reshape(len(parts), -1))
    stuck, real, imaginary, v, w = np.split(parts.mT.reshape(-1, 61), [1, 6, 11, 36], axis=1)
    return stuck[:, 0] > 0, real + 1j * imaginary, v.reshape(-1, 5, 5), w.reshape(-1, 5, 5)


@pytest.mark.parametrize("kind", ["dense", "symmetric", "split", "track", "uniform", "only y"])
def test_the_real_solver_diagonalises_the_papers_a(kind):
    gaussian, track = random_steps(400)[0], physical_steps(400, unit=1000)[0]
    half = np.arange(5) % 2
    f_prime = {
        "dense": gaussian,
        "symmetric": gaussian + gaussian.mT,
        "split": gaussian * (half[:, None] == half),
        "track": track,
        "uniform": track * (np.arange(5) > 1),
        "only y": track * (np.arange(5) > 0),
    }[kind]
    stuck, values, v, w = decompose_five(f_prime)
    assert not stuck.any()
    distances = abs(values[:, :, None] - np.linalg.eigvals(f_prime)[:, None])
    assert max(distances.min(1).max(), distances.min(2).max()) < 1e-10
    assert (abs(w @ v - np.eye(5)) < 1e-13 * (abs(w) @ abs(v)).max((1, 2), keepdims=True)).all()

    vectors = v.astype(complex)
    for k in 0, 2:
        pair = values[:, k].imag != 0
        vectors[pair, :, k] += 1j * v[pair, :, k + 1]
        vectors[pair, :, k + 1] = vectors[pair, :, k].conj()
    i, j = np.triu_indices(5)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    rows_i, rows_j = vectors[:, i], vectors[:, j]
    p = rows_i[..., i] * rows_j[..., j] + rows_i[..., j] * rows_j[..., i]
    rates = (values[:, i] + values[:, j])[:, None]
    np.testing.assert_allclose(noise_ode_matrix(f_prime) @ p, p * rates, rtol=0, atol=1e-11)


def test_a_step_that_sticks_in_the_real_solver_is_still_diagonalised():
    gaussian, dq, direction = random_steps(16)
    clustered = np.eye(5) + 1e-5 * gaussian
    assert decompose_five(clustered)[0].any()
    noise, fell_back = process_noise(clustered, dq, 1, direction, "eig", return_fallback=True)
    assert not fell_back.any()
    assert noise_error(noise, exact_noise(clustered, dq, 1, direction)).max() < 1e-12


def test_the_determinant_test_is_in_metres_for_float32_lanes_in_mm():
    lanes = lane_count(np.float32)

    @inline
    def put(work, table):
        rows = [tuple(table.load((5 * i + j) * lanes) for j in range(5)) for i in range(10)]
        f_prime = ((0.0, 0.0, 1.0, 0.0, 0.0), (0.0, 0.0, 0.0, 1.0, 0.0), *rows[2:5])
        methods.write_step(work, f_prime, tuple(rows[5:]), table.load(50 * lanes), -1.0)

    @inline
    def take(work, table):
        like = table.load(0)
        flag = where(methods.fell_back(work, like), dense(1.0, like), 0.0)
        for i, value in enumerate([*sum(methods.read_noise(work, STATE, like), ()), flag]):
            table.store(i * lanes, value)

    @numba.njit
    def solve(table, method):
        work = methods.new_noise_workspace(STATE, method, lanes)
        put(work, table)
        methods.solve_noise(work, STATE, method)
        take(work, table)

    def steps(unit):
        f_prime, dq, _ = physical_steps(lanes, unit=unit)
        f_prime[1::3, 2:] *= 300  # large enough to pass the test
        return f_prime, dq, np.linspace(20, 56, lanes) / unit

    table = np.column_stack([array.reshape(lanes, -1) for array in steps(1)]).T.astype("f4", "C")
    solve(table, methods.Paper(metre=1000.0))
    expected, fell_back = process_noise(*steps(1000), -1, "paper", return_fallback=True)
    assert 0 < fell_back.sum() < lanes
    np.testing.assert_array_equal(table[25], fell_back)
    to_mm = np.array([[1000, 1000, 1, 1, 1]])
    assert noise_error(table[:25].T.reshape(-1, 5, 5), expected * to_mm * to_mm.T).max() < 1e-5


@numba.njit
def users_code(f_prime, dq, length, direction):
    return series_noise(f_prime, dq, length, direction)


@pytest.mark.parametrize("size", range(2, 9))
def test_compiled_code_gets_the_noise_of_one_step_or_a_batch(size):
    f_prime, dq, direction = random_steps(11, size)
    length = np.linspace(0, 2, 11)
    expected = process_noise(f_prime, dq, length, direction)
    assert noise_error(users_code(f_prime, dq, length, direction), expected).max() < 1e-12
    one = series_noise(f_prime[3].T.copy().T, dq[3], length[3], int(direction[3]))
    assert noise_error(one, expected[3]) < 1e-12


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f_prime": np.ones((2, 5, 4))}, "f_prime must"),
        ({"f_prime": np.ones((2, 9, 9))}, "f_prime must"),
        ({"f_prime": np.ones((2, 0, 0))}, "f_prime must"),
        ({"dq": np.ones((2, 4, 4))}, "dq must have"),
        ({"dq": np.ones((0, 5, 5))}, "dq must have"),
        ({"dq": np.triu(np.ones((2, 5, 5)))}, "symmetric"),
        ({"length": np.ones(3)}, "length must be a number"),
        ({"length": -np.ones(2)}, "negative"),
        ({"direction": np.ones(0)}, "direction must be a number"),
        ({"direction": np.zeros(2)}, r"\+1 or -1"),
    ],
)
def test_compiled_code_gets_an_error_for_bad_input(change, message):
    good = dict.fromkeys(["f_prime", "dq"], np.ones((2, 5, 5)))
    with pytest.raises(InputError, match=message):
        users_code(**good | dict.fromkeys(["length", "direction"], np.ones(2)) | change)
