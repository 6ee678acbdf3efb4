"""The `eig` method for a state of any size, in complex arithmetic. `mode_sum` has the equation."""

from collections.abc import Iterable

from fastkf._lanes import Index, Lanes, Mask, Memory, inline, kernel
from fastkf._lanes.complex import Complex
from fastkf._maths.matrix import Matrix, symmetric
from fastkf._noise.eigen.complex_matrix import (
    ComplexMatrix,
    following,
    get,
    matrix_at,
    multiply,
    put,
    transposed,
)
from fastkf._noise.eigen.eigensolver import (
    INVERSE,
    MATRIX,
    SOLVER_MATRICES,
    VECTORS,
    balance,
    diagonalise,
)
from fastkf._noise.eigen.mode_sum import SHORT_RADIUS, Magnitudes, checked_noise, spectral_radius
from fastkf._noise.eigen.phi_function import phi
from fastkf._noise.step_slots import StateSize, StepSlots

_GENERATOR, _NOISE, _HALF, _IMAGE, _IDENTITY, EIG_MATRICES = range(
    SOLVER_MATRICES, SOLVER_MATRICES + 6
)


@kernel
def complex_mode_noise(part: Memory, size: StateSize) -> tuple[Matrix, Mask]:
    """Q of the steps in `part`, and the lanes where it cannot be trusted."""
    space = _start(part, size)
    balance(space)
    diagonalise(space)
    n, v, w = space.size, following(space, VECTORS), following(space, INVERSE)
    noise, half = following(space, _NOISE), following(space, _HALF)
    radius = _radius(part, size)

    multiply(half, w, noise, n)
    multiply(noise, half, transposed(w), n)
    for k in range(n):
        for m in range(k + 1):
            _integrate(space, k, m, radius)
    multiply(half, v, noise, n)
    multiply(noise, half, transposed(v), n)

    multiply(following(space, _IMAGE), following(space, _GENERATOR), v, n)
    multiply(following(space, _IDENTITY), v, w, n)
    return _summed(part, size)


def _matrix(step: StepSlots, place: int) -> ComplexMatrix:
    return following(matrix_at(step.part, step.free_slot, step.size), place)


def _read(step: StepSlots, place: int) -> list[list[Complex]]:
    matrix, indices = _matrix(step, place), range(step.size)
    return [[get(matrix, i, j) for j in indices] for i in indices]


def _eigenvalues(step: StepSlots) -> list[Complex]:
    return [get(_matrix(step, MATRIX), k, k) for k in range(step.size)]


@inline
def _start(part: Memory, size: StateSize) -> ComplexMatrix:
    step = StepSlots(part, size)
    generator = step.generator()
    for place, matrix in (MATRIX, generator), (_GENERATOR, generator), (_NOISE, step.dq()):
        for i, row in enumerate(matrix):
            for j, element in enumerate(row):
                put(_matrix(step, place), i, j, Complex(element, 0.0))
    return _matrix(step, 0)


@inline
def _radius(part: Memory, size: StateSize) -> Lanes:
    return spectral_radius(_eigenvalues(StepSlots(part, size)))


@inline
def _integrate(space: ComplexMatrix, k: Index, m: Index, radius: Lanes) -> None:
    values, noise = following(space, MATRIX), following(space, _NOISE)
    z = get(values, k, k) + get(values, m, m)
    mode = get(noise, k, m) * phi(z, z.exp(), radius <= SHORT_RADIUS)
    put(noise, k, m, mode)
    put(noise, m, k, mode)


def _sizes(matrix: Iterable[Iterable[Complex]]) -> Matrix:
    return tuple(tuple(element.size() for element in row) for row in matrix)


@inline
def _summed(part: Memory, size: StateSize) -> tuple[Matrix, Mask]:
    step = StepSlots(part, size)
    values, vectors, modes = _eigenvalues(step), _read(step, VECTORS), _matrix(step, _NOISE)
    eigen_residual = (
        (gv.plus_product(-a, z) for gv, a, z in zip(*rows, values, strict=True))
        for rows in zip(_read(step, _IMAGE), vectors, strict=True)
    )
    inverse_residual = (
        (element - float(i == j) for j, element in enumerate(row))
        for i, row in enumerate(_read(step, _IDENTITY))
    )
    magnitudes = map(_sizes, (vectors, _read(step, INVERSE), eigen_residual, inverse_residual))
    mode_sum = symmetric(step.size, lambda i, j: get(modes, i, j).re)
    return checked_noise(step, mode_sum, values, Magnitudes(*magnitudes))
