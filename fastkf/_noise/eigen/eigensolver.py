"""The batched eigensolver: M = V diag(lambda) W with W V = 1, for any complex matrix.

It takes SOLVER_MATRICES consecutive matrices. Write M to the one at MATRIX, call `balance` and then
`diagonalise`, and read V, W and, on the diagonal of MATRIX, the eigenvalues. A defective M gives a
huge or non-finite W; the caller judges the result.
"""

from fastkf._lanes import (
    Index,
    Lanes,
    Real,
    any_lane,
    dense,
    float_bits,
    from_bits,
    inline,
    kernel,
    where,
)
from fastkf._lanes.complex import Complex
from fastkf._noise.eigen.complex_matrix import ComplexMatrix, add_term, following, get, put, real
from fastkf._noise.eigen.complex_schur import EPSILON, SMALLEST, schur

VECTORS, MATRIX, INVERSE, _TRIANGLE, _SCALES, SOLVER_MATRICES = range(6)
MAX_BALANCING_SWEEPS = 12


@inline
def _size(matrix: ComplexMatrix, row: Index, column: Index) -> Real:
    return get(matrix, row, column).size()


@inline
def _scale(matrix: ComplexMatrix, row: Index, column: Index, factor: Real) -> None:
    put(matrix, row, column, get(matrix, row, column) * factor)


@inline
def balancing_factor(row_sum: Real, column_sum: Real) -> tuple[Lanes, Lanes]:
    """A power of two near sqrt(row_sum / column_sum), and its reciprocal; 1 if a sum is 0."""
    # The bits of a number, read as an integer, rise as its logarithm does.
    row, mantissa, bias = float_bits(row_sum)
    one = bias << mantissa
    exponent = (row - float_bits(column_sum)[0] + (1 << mantissa)) >> (mantissa + 1) << mantissa
    factors = from_bits(one + exponent, row_sum), from_bits(one - exponent, row_sum)
    return where((row_sum > 0) & (column_sum > 0), factors, (1.0, 1.0))


@kernel
def balance(space: ComplexMatrix) -> None:
    """Change M's units by powers of two until each row is about as large as its column."""
    size, matrix, scales = space.size, following(space, MATRIX), following(space, _SCALES)
    # The diagonal has no units. It sets the scale for an element that only gives or only takes.
    diagonal = real(space, 0.0).re
    for i in range(size):
        diagonal += _size(matrix, i, i) * (1 / size)
        put(scales, 0, i, real(space, 1.0))
    for _ in range(MAX_BALANCING_SWEEPS):
        changed = dense(False, diagonal)
        for i in range(size):
            row_sum = column_sum = diagonal
            for j in range(size):
                if j != i:
                    row_sum += _size(matrix, i, j)
                    column_sum += _size(matrix, j, i)
            factor, inverse = balancing_factor(row_sum, column_sum)
            changed |= factor != 1
            _scale(scales, 0, i, factor)
            for j in range(size):
                _scale(matrix, i, j, inverse)
                _scale(matrix, j, i, factor)
        if not any_lane(changed):
            break


def over_gap(total: Complex, earlier: Complex, later: Complex) -> Complex:
    """total / (later - earlier). Equal eigenvalues are taken to differ by a rounding error."""
    gap, least = later - earlier, EPSILON * later.size() + SMALLEST
    return total / where(gap.size() > least, gap, Complex(least, 0.0))


@inline
def _back_substituted(total: Complex, t: ComplexMatrix, i: Index, k: Index) -> Complex:
    return over_gap(total, get(t, i, i), get(t, k, k))


@inline
def _conjugate(value: Complex) -> Complex:
    return value.conjugate()


@inline
def _negated(value: Complex) -> Complex:
    return -value


@kernel
def diagonalise(space: ComplexMatrix) -> None:
    """With M = Z T Z^H and T X = X diag(lambda): V = Z X and W = X^-1 Z^H."""
    schur(space)
    size, t, x = space.size, following(space, MATRIX), following(space, _TRIANGLE)
    v, w, scales = following(space, VECTORS), following(space, INVERSE), following(space, _SCALES)
    # X is upper triangular with ones on its diagonal.
    for i in range(size - 2, -1, -1):
        for k in range(i + 1, size):
            total = get(t, i, k)
            for j in range(i + 1, k):
                total = add_term(total, t, x, i, j, k)
            put(x, i, k, _back_substituted(total, t, i, k))
    for k in range(size - 1, -1, -1):
        for i in range(size):
            total = _negated(_conjugate(get(v, i, k)))
            for j in range(k + 1, size):
                total = add_term(total, x, w, k, j, i)
            put(w, k, i, _negated(total))
            total = get(v, i, k)
            for j in range(k):
                total = add_term(total, v, x, i, j, k)
            put(v, i, k, total)
    for i in range(size):
        factor = get(scales, 0, i).re
        inverse = 1 / factor
        for k in range(size):
            _scale(v, i, k, factor)
            _scale(w, k, i, inverse)
