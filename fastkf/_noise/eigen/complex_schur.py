"""The complex Schur form M = Z T Z^H by shifted QR iteration, one matrix to a lane.

Golub and Van Loan's Matrix Computations describes the algorithm. Here all lanes work on the same
corner of T, and one whose corner has converged is masked until the others follow.
"""

from typing import NamedTuple

from fastkf._lanes import Index, Mask, Truth, any_lane, dense, inline, kernel, sqrt, where
from fastkf._lanes.complex import Complex
from fastkf._noise.eigen.complex_matrix import ComplexMatrix, following, get, put, real, transposed

EPSILON = 2.0**-52
SMALLEST = 1e-140  # counts as zero: its square is still a normal number
MAX_SWEEPS = 30  # for one eigenvalue, which takes about three
SWEEPS_TO_A_KICK = 8


class Rotation(NamedTuple):
    """The unitary [[conj c, conj s], [-s, c]] of two neighbouring rows, in the `active` lanes."""

    c: Complex
    s: Complex
    active: Truth


@inline
def rotation(upper: Complex, lower: Complex, active: Mask | bool) -> Rotation:
    """The rotation that takes `lower` to zero."""
    scale = 1 / sqrt(upper.norm() + lower.norm())
    return Rotation(upper * scale, lower * scale, (lower.size() > SMALLEST) & active)


@inline
def rotate(matrix: ComplexMatrix, row: Index, column: Index, turn: Rotation) -> None:
    """Rotate one column of the rows `row` and `row + 1`."""
    upper, lower = get(matrix, row, column), get(matrix, row + 1, column)
    new_upper = (turn.c.conjugate() * upper).plus_product(turn.s.conjugate(), lower)
    new_lower = (turn.c * lower).plus_product(-turn.s, upper)
    put(matrix, row, column, where(turn.active, new_upper, upper))
    put(matrix, row + 1, column, where(turn.active, new_lower, lower))


@inline
def _rotate_columns(matrix: ComplexMatrix, row: Index, column: Index, turn: Rotation) -> None:
    adjoint = Rotation(turn.c.conjugate(), turn.s.conjugate(), turn.active)
    rotate(transposed(matrix), column, row, adjoint)


@kernel
def _transform(
    z: ComplexMatrix, row: int, turn: Rotation, first_column: int, last_row: int
) -> None:
    """T -> R T R^H and Z -> Z R^H, skipping the zeros of T."""
    t = following(z, 1)
    for column in range(first_column, z.size):
        rotate(t, row, column, turn)
    # T lies under Z, so that one loop runs down the columns of both.
    for i in range(z.size + last_row, -1, -1):
        _rotate_columns(z, i, row, turn)


@inline
def _clear(matrix: ComplexMatrix, row: Index, column: Index, mask: Mask) -> None:
    put(matrix, row, column, where(mask, Complex(0.0, 0.0), get(matrix, row, column)))


@inline
def _is_coupled(t: ComplexMatrix, row: Index) -> Truth:
    """Whether the element left of the diagonal still counts. NaN does not."""
    beside = get(t, row - 1, row - 1).size() + get(t, row, row).size()
    return get(t, row, row - 1).size() > EPSILON * beside + SMALLEST


@inline
def _shift(t: ComplexMatrix, last: Index, kick: Mask) -> Complex:
    """Wilkinson's shift: the eigenvalue of the last 2x2 block that is nearer to its corner.

    A `kick` in an arbitrary direction breaks the cycles that a symmetric spectrum can cause.
    """
    corner, below = get(t, last, last), get(t, last, last - 1)
    coupling = get(t, last - 1, last) * below
    half = (get(t, last - 1, last - 1) - corner) * 0.5
    root = coupling.plus_product(half, half).root()
    larger = half + where(half.re * root.re + half.im * root.im >= 0, root, -root)
    shift = where(larger.size() > SMALLEST, corner - coupling / larger, corner)
    return where(dense(kick, corner.re), corner + Complex(0.6, 0.45) * below.size(), shift)


@inline
def _chase(t: ComplexMatrix, row: Index, left: Index, shift: Complex, active: Mask) -> Rotation:
    """The rotation that moves the bulge in column `left` down, or starts one where T is split."""
    bulge = get(t, row, left), get(t, row + 1, left)
    fresh = get(t, row, row) - shift, get(t, row + 1, row)
    starts = (bulge[0].size() + bulge[1].size() <= SMALLEST) | (row == 0)
    upper, lower = where(starts, fresh, bulge)
    return rotation(upper, lower, active)


@kernel
def schur(z: ComplexMatrix) -> None:
    """Turn the matrix that follows `z` into T, and write Z. T is void below its diagonal."""
    size, t = z.size, following(z, 1)
    for i in range(size):
        for j in range(size):
            put(z, i, j, real(z, 1.0 if i == j else 0.0))
    every_lane = dense(True, real(z, 0.0).re)

    for column in range(size - 2):
        for row in range(size - 2, column, -1):
            turn = rotation(get(t, row, column), get(t, row + 1, column), every_lane)
            _transform(z, row, turn, column, size - 1)
            _clear(t, row + 1, column, every_lane)

    for last in range(size - 1, 0, -1):
        active = every_lane
        for sweep in range(1, MAX_SWEEPS):
            active &= _is_coupled(t, last)
            if not any_lane(active):
                break
            for row in range(1, last):
                _clear(t, row, row - 1, active & ~_is_coupled(t, row))
            shift = _shift(t, last, sweep % SWEEPS_TO_A_KICK == 0)
            for row in range(last):
                left = max(row - 1, 0)
                _transform(z, row, _chase(t, row, left, shift, active), left, min(row + 2, last))
                if row:
                    _clear(t, row + 1, left, active)
