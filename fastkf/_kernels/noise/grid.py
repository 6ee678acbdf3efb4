"""Square complex matrices of lanes in memory. Their size is a run-time number."""

from typing import Any, NamedTuple

from fastkf._kernels.noise.step import WIDTH
from fastkf._lanes import Lanes, dense, inline, kernel
from fastkf._lanes.complex import Complex

CELL = 2 * WIDTH  # the numbers that one element takes


class Grid(NamedTuple):
    """A matrix within `array`. `start` and the two strides count its numbers."""

    array: Any
    start: Any
    size: Any
    down: Any
    across: Any


def grid_at(array: Any, slot: int, size: int) -> Grid:
    return Grid(array, slot * WIDTH, size, size * CELL, CELL)


@inline
def following(grid: Grid, count: Lanes | int) -> Grid:
    """The matrix `count` places further on in memory."""
    return grid._replace(start=grid.start + grid.size * grid.down * count)


@inline
def transposed(grid: Grid) -> Grid:
    return grid._replace(down=grid.across, across=grid.down)


@inline
def get(grid: Grid, row: Any, column: Any) -> Complex:
    start = grid.start + row * grid.down + column * grid.across
    return Complex(grid.array.load(start), grid.array.load(start, WIDTH))


@inline
def put(grid: Grid, row: Any, column: Any, value: Complex) -> None:
    start = grid.start + row * grid.down + column * grid.across
    grid.array.store(start, value.re)
    grid.array.store(start, value.im, WIDTH)


@inline
def real(grid: Grid, value: Any) -> Complex:
    """A real number as an element of `grid`."""
    return dense(Complex(value, 0.0), grid.array.load(0))


@inline
def add_term(total: Complex, left: Grid, right: Grid, row: Any, inner: Any, column: Any) -> Complex:
    """total + left[row, inner] right[inner, column]."""
    return total.plus_product(get(left, row, inner), get(right, inner, column))


@kernel
def multiply(result: Grid, left: Grid, right: Grid, columns: int) -> None:
    """The first `columns` columns of left right."""
    for i in range(left.size):
        for j in range(columns):
            total = real(left, 0.0)
            for k in range(left.size):
                total = add_term(total, left, right, i, k, j)
            put(result, i, j, total)
