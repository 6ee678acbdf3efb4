"""Square complex matrices of lanes in memory. Their size is a run-time number."""

from typing import NamedTuple

from fastkf._lanes import Index, Memory, dense, in_lanes, inline, kernel
from fastkf._lanes.complex import Complex
from fastkf._noise.step_slots import WIDTH

CELL = 2 * WIDTH  # the numbers that one element takes


class ComplexMatrix(NamedTuple):
    """A matrix within `array`. `start` and the two strides count its numbers."""

    array: Memory
    start: int
    size: int
    down: int
    across: int


def matrix_at(array: Memory, slot: int, size: int) -> ComplexMatrix:
    return ComplexMatrix(array, slot * WIDTH, size, size * CELL, CELL)


@inline
def following(matrix: ComplexMatrix, count: int) -> ComplexMatrix:
    """The matrix `count` places further on in memory."""
    return matrix._replace(start=matrix.start + matrix.size * matrix.down * count)


@inline
def transposed(matrix: ComplexMatrix) -> ComplexMatrix:
    return matrix._replace(down=matrix.across, across=matrix.down)


@inline
def get(matrix: ComplexMatrix, row: Index, column: Index) -> Complex:
    start = matrix.start + row * matrix.down + column * matrix.across
    return Complex(in_lanes(matrix.array).load(start), in_lanes(matrix.array).load(start, WIDTH))


@inline
def put(matrix: ComplexMatrix, row: Index, column: Index, value: Complex) -> None:
    start = matrix.start + row * matrix.down + column * matrix.across
    in_lanes(matrix.array).store(start, value.re)
    in_lanes(matrix.array).store(start, value.im, WIDTH)


@inline
def real(matrix: ComplexMatrix, value: float) -> Complex:
    """A real number as an element of `matrix`."""
    return dense(Complex(value, 0.0), in_lanes(matrix.array).load(0))


@inline
def add_term(
    total: Complex,
    left: ComplexMatrix,
    right: ComplexMatrix,
    row: Index,
    inner: Index,
    column: Index,
) -> Complex:
    """total + left[row, inner] right[inner, column]."""
    return total.plus_product(get(left, row, inner), get(right, inner, column))


@kernel
def multiply(
    result: ComplexMatrix, left: ComplexMatrix, right: ComplexMatrix, columns: int
) -> None:
    """The first `columns` columns of left right."""
    for i in range(left.size):
        for j in range(columns):
            total = real(left, 0.0)
            for k in range(left.size):
                total = add_term(total, left, right, i, k, j)
            put(result, i, j, total)
