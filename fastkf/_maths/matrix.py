"""Small matrices for inline functions: tuples of rows, where a plain 0.0 or 1.0 costs nothing."""

from collections.abc import Callable, Sequence
from math import isqrt
from typing import TypeAlias

from fastkf._lanes import Lanes, Real, dense

# Elements are lanes or known numbers; which, is settled when a kernel compiles.
Vector: TypeAlias = tuple[Real, ...]
Matrix: TypeAlias = tuple[Vector, ...]


def dot(left: Sequence[Real], right: Sequence[Real], start: Real = 0.0) -> Real:
    """start + left . right, as a chain of multiply-adds."""
    pairs = list(zip(left, right, strict=True))
    # Terms with a known factor go first: they start the chain without a multiplication.
    pairs.sort(key=lambda pair: not any(isinstance(factor, float) for factor in pair))
    total = start
    for a, b in pairs:
        total = total + a * b
    return total


def add_scaled(vector: Sequence[Real], factor: Real, other: Sequence[Real]) -> Vector:
    """vector + factor * other."""
    return tuple(a + factor * b for a, b in zip(vector, other, strict=True))


def held(element: Real) -> Real:
    """An element that is about to be used several times, read from memory only once."""
    return dense(element, element) if isinstance(element, Lanes) else element


def accumulate(totals: Sequence[Real], row: Sequence[Real], matrix: Matrix) -> Vector:
    """totals + row . matrix, reading each element of `row` once."""
    for element, other in zip(row, matrix, strict=True):
        totals = add_scaled(totals, held(element), other)
    return tuple(totals)


def identity(size: int) -> Matrix:
    return tuple(tuple(float(i == j) for j in range(size)) for i in range(size))


def transpose(matrix: Matrix) -> Matrix:
    return tuple(zip(*matrix, strict=True))


def scaled(matrix: Matrix, factor: Real) -> Matrix:
    return tuple(tuple(element * factor for element in row) for row in matrix)


def apply(matrix: Matrix, vector: Sequence[Real]) -> Vector:
    return tuple(dot(row, vector) for row in matrix)


def product(left: Matrix, right: Matrix) -> Matrix:
    return tuple(apply(transpose(right), row) for row in left)


def symmetric(size: int, element: Callable[[int, int], Real]) -> Matrix:
    """The symmetric matrix whose upper triangle is element(i, j), each computed once."""
    return unpack([element(i, j) for i in range(size) for j in range(i, size)])


def pack(matrix: Matrix) -> Vector:
    """The upper triangle in the paper's order: 11, 12, ..., 1n, 22, ..., nn."""
    return tuple(element for i, row in enumerate(matrix) for element in row[i:])


def packed_index(size: int, i: int, j: int) -> int:
    row, column = sorted((i, j))
    return row * size - row * (row + 1) // 2 + column


def unpack(packed: Sequence[Real]) -> Matrix:
    size = isqrt(2 * len(packed))
    return tuple(tuple(packed[packed_index(size, i, j)] for j in range(size)) for i in range(size))


def propagate(transport: Matrix, covariance: Matrix, noise: Matrix) -> Matrix:
    """F C F^T + Q: the paper's Eq. 1."""
    packed = []
    for i, row in enumerate(transport):  # a row at a time, which needs the fewest registers
        half = accumulate((0.0,) * len(row), row, covariance)
        packed += [dot(half, transport[j], noise[i][j]) for j in range(i, len(transport))]
    return unpack(packed)
