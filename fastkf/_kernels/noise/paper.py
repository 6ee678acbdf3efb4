"""The `paper` method: diagonalise A itself and take the real part of Eq. 15d, if |det A| > 1."""

from typing import Any

from fastkf._kernels.matrix import Matrix, pack, unpack
from fastkf._kernels.noise.eigen import (
    INVERSE,
    MATRIX,
    SOLVER_GRIDS,
    VECTORS,
    balance,
    diagonalise,
)
from fastkf._kernels.noise.grid import CELL, Grid, following, get, grid_at, multiply, put, real
from fastkf._kernels.noise.growth import growth
from fastkf._kernels.noise.ode_matrix import assemble
from fastkf._kernels.noise.schur import rotate, rotation
from fastkf._kernels.noise.step import HEADER, WIDTH, Size, Step
from fastkf._lanes import Array, Lanes, Mask, any_lane, inline, kernel, where
from fastkf._lanes.complex import Complex

_COLUMN, _MODES, PAPER_GRIDS = range(SOLVER_GRIDS, SOLVER_GRIDS + 3)


@kernel
def paper_noise(part: Any, size: Size, metre: float) -> tuple[Matrix, Mask]:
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
        determinant *= abs(get(copy, j, j).re) * metre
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
def _start(part: Array, size: Size) -> tuple[Grid, Lanes]:
    """The solver's space with dq in it as a column, and s l."""
    step = Step(part, size)
    space = grid_at(part, step.free_slot, step.packed)
    for i, element in enumerate(pack(step.dq())):
        put(following(space, _COLUMN), i, 0, Complex(element, 0.0))
    return space, step.length() * step.direction()


@inline
def _integrate(modes: Grid, j: Lanes, eigenvalue: Complex, reach: Lanes) -> None:
    put(modes, j, 0, get(modes, j, 0) * growth(eigenvalue * reach) * abs(reach))


@inline
def _real_part(part: Array, size: Size, column: Grid) -> Matrix:
    return unpack([get(column, i, 0).re for i in range(Step(part, size).packed)])
