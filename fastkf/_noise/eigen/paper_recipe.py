"""The `paper` method: diagonalise A itself and take the real part of Eq. 15d, if |det A| > 1."""

from fastkf._lanes import Floats, Lanes, Mask, Memory, Real, any_lane, inline, kernel, where
from fastkf._lanes.complex import Complex
from fastkf._maths.matrix import Matrix, pack, unpack
from fastkf._noise.eigen.complex_matrix import (
    CELL,
    ComplexMatrix,
    following,
    get,
    matrix_at,
    multiply,
    put,
    real,
)
from fastkf._noise.eigen.complex_schur import rotate, rotation
from fastkf._noise.eigen.eigensolver import (
    INVERSE,
    MATRIX,
    SOLVER_MATRICES,
    VECTORS,
    balance,
    diagonalise,
)
from fastkf._noise.eigen.phi_function import phi
from fastkf._noise.ode_matrix import assemble
from fastkf._noise.step_slots import HEADER, WIDTH, StateSize, StepSlots

_COLUMN, _MODES, PAPER_MATRICES = range(SOLVER_MATRICES, SOLVER_MATRICES + 3)


@kernel
def paper_noise(part: Floats, size: StateSize, metre: float) -> tuple[Matrix, Mask]:
    """Q of the steps in `part`, and the lanes where it is void because |det A| <= 1 in metres."""
    space, reach = _start(part, size)
    packed, a, copy = space.size, following(space, MATRIX), following(space, VECTORS)
    column, modes = following(space, _COLUMN), following(space, _MODES)
    part[a.start : a.start + packed * a.down] = 0.0
    assemble(part, len(size), HEADER * WIDTH, a.start, CELL)
    balance(space)

    # Rotations keep |det A| and leave it as the product of the diagonal.
    for i in range(packed):
        for j in range(packed):
            put(copy, i, j, get(a, i, j))
    determinant = real(space, 1.0).re
    for j in range(packed):
        for i in range(packed - 2, j - 1, -1):
            turn = rotation(get(copy, i, j), get(copy, i + 1, j), True)
            for k in range(j, packed):
                rotate(copy, i, k, turn)
        determinant *= _real_size(get(copy, j, j)) * metre
    passed = determinant > 1

    if any_lane(passed):
        # The other lanes are mostly defective, and would keep the iteration going.
        for i in range(packed):
            for j in range(packed):
                put(a, i, j, where(passed, get(a, i, j), real(space, 0.0)))
        diagonalise(space)
        multiply(modes, following(space, INVERSE), column, 1)
        for j in range(packed):
            _integrate(modes, j, get(a, j, j), reach)
        multiply(column, following(space, VECTORS), modes, 1)
    return _real_part(part, size, column), ~passed


@inline
def _start(part: Memory, size: StateSize) -> tuple[ComplexMatrix, Real]:
    """The solver's space with dq in it as a column, and s l."""
    step = StepSlots(part, size)
    space = matrix_at(part, step.free_slot, step.packed)
    for i, element in enumerate(pack(step.dq())):
        put(following(space, _COLUMN), i, 0, Complex(element, 0.0))
    return space, step.length() * step.direction()


@inline
def _real_size(value: Complex) -> Real:
    return value.real_size()


@inline
def _integrate(modes: ComplexMatrix, j: Lanes, eigenvalue: Complex, reach: Lanes) -> None:
    z = eigenvalue * reach
    put(modes, j, 0, get(modes, j, 0) * phi(z, z.exp()) * abs(reach))


@inline
def _real_part(part: Memory, size: StateSize, column: ComplexMatrix) -> Matrix:
    return unpack([get(column, i, 0).re for i in range(StepSlots(part, size).packed)])
