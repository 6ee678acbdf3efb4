"""The `eig` method for a state of five elements, in real arithmetic.

The eigenvalues of G come as two pairs and a real one. A pair is either real, with its two
eigenvectors as columns of V, or conjugate, with the real and the imaginary part of its first
eigenvector there, as LAPACK keeps them. Complex numbers then appear only within 2 x 2 blocks.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add, or_
from typing import NamedTuple

from fastkf._lanes import (
    Lanes,
    Mask,
    Memory,
    Real,
    absolute,
    any_lane,
    dense,
    inline,
    inline_kernel,
    kernel,
    maximum,
    power_of_two,
    sqrt,
    where,
)
from fastkf._lanes.complex import Complex
from fastkf._maths.matrix import (
    Matrix,
    Vector,
    accumulate,
    dot,
    identity,
    product,
    propagate,
    scaled,
    symmetric,
    transpose,
)
from fastkf._noise.eigen.complex_schur import EPSILON, SMALLEST
from fastkf._noise.eigen.eigensolver import MAX_BALANCING_SWEEPS, balancing_factor, over_gap
from fastkf._noise.eigen.mode_sum import SHORT_RADIUS, Magnitudes, checked_noise, spectral_radius
from fastkf._noise.eigen.phi_function import phi, phi_remainder
from fastkf._noise.eigen.real_schur import BLOCKS, DIMENSION, LEAST_COUPLING, SchurForm, real_schur
from fastkf._noise.step_slots import StepSlots

_STATE = (0,) * DIMENSION
_ZEROS = ((0.0,) * DIMENSION,) * DIMENSION
# Elements of T below this are what LEAST_COUPLING has left of zeros.
_NEGLIGIBLE = 1e4 * LEAST_COUPLING


class Eigensystem(NamedTuple):
    """G = V B W, where B is diagonal but for [[re z, im z], [-im z, re z]] of a conjugate pair."""

    values: tuple[Complex, ...]
    v: Matrix
    w: Matrix


@kernel
def real_mode_noise(part: Memory) -> tuple[Matrix, Mask, Mask]:
    """Q of the steps in `part`; where it cannot be trusted; and where G has no Schur form yet."""
    system, stuck = real_eigensystem(part)
    if any_lane(_is_long(system)):
        modes = _integrated(_mode_sources(part, system), system.values)
    else:
        modes = _integrated_short(_mode_sources(part, system), system.values)
    noise, inaccurate = _summed(part, modes, system)
    return noise, inaccurate, stuck


@inline_kernel
def real_eigensystem(part: Memory) -> tuple[Eigensystem, Mask]:
    """The modes of the steps' G, and the lanes where they are void because the QR steps stuck."""
    sizes, floor, units, active = _start_balancing(part)
    for _ in range(MAX_BALANCING_SWEEPS):
        units, active = _balancing_sweep(sizes, floor, units, active)
        if not any_lane(active):
            break
    balanced, norm = _balanced(part, units)
    form, stuck = real_schur(balanced)
    return _eigensystem(form, units, norm), stuck


@inline
def _start_balancing(part: Memory) -> tuple[Matrix, Real, tuple[Vector, Vector], Mask]:
    sizes = tuple(tuple(map(absolute, row)) for row in StepSlots(part, _STATE).generator())
    floor = reduce(add, (row[i] for i, row in enumerate(sizes))) / DIMENSION
    ones = dense((1.0,) * DIMENSION, floor)
    return sizes, floor, (ones, ones), dense(True, floor)


@inline
def _balancing_sweep(
    sizes: Matrix, floor: Real, units: tuple[Vector, Vector], active: Mask
) -> tuple[tuple[Vector, Vector], Mask]:
    """One sweep of `eigensolver.balance`, on the units d and 1 / d in place of the matrix."""
    unit, inverse = map(list, units)
    moved = []
    for i in range(DIMENSION):
        others = [(i + k) % DIMENSION for k in range(1, DIMENSION)]  # the latest comes last
        row = dot([sizes[i][j] for j in others], [unit[j] for j in others])
        column = dot([sizes[j][i] for j in others], [inverse[j] for j in others])
        factor, reciprocal = balancing_factor(row * inverse[i] + floor, column * unit[i] + floor)
        unit[i], inverse[i] = unit[i] * factor, inverse[i] * reciprocal
        moved.append(factor + reciprocal > 3)
    return where(active, (tuple(unit), tuple(inverse)), units), active & reduce(or_, moved)


def _rescaled(matrix: Matrix, rows: Sequence[Real], columns: Sequence[Real]) -> Matrix:
    return tuple(
        tuple(element * left * right for element, right in zip(row, columns, strict=True))
        for row, left in zip(matrix, rows, strict=True)
    )


@inline
def _balanced(part: Memory, units: tuple[Vector, Vector]) -> tuple[Matrix, Lanes]:
    """G in the balanced units, over a power of two that exceeds its norm; and that power."""
    matrix = _rescaled(StepSlots(part, _STATE).generator(), units[1], units[0])
    norm = 2 * power_of_two(sqrt(reduce(add, (dot(row, row) for row in matrix))) + SMALLEST)
    return dense(scaled(matrix, 1 / norm), norm), norm


def _pair(block: Matrix) -> tuple[list[Complex], Matrix, Matrix]:
    """The eigenvalues of a 2 x 2 block, its real basis of eigenvectors, and the inverse of that."""
    (a, b), (c, d) = block
    b, c = (where(absolute(element) > _NEGLIGIBLE, element, 0.0) for element in (b, c))
    half = (a - d) * 0.5
    discriminant = half * half + b * c
    root, is_real = sqrt(abs(discriminant)), discriminant >= 0
    # Equal eigenvalues are taken to differ by a rounding error.
    gap = maximum(absolute(half) + root, EPSILON * absolute(a) + SMALLEST)
    scale = 1 / where(is_real, where(half >= 0, gap, -gap), root)
    move = where(is_real, b * c * scale, -half)
    imaginary = where(is_real, 0.0, root)
    e00, e01, e11 = where(is_real, (1.0, -b * scale, 1.0), dense((half * scale, 1.0, 0.0), a))
    e10 = c * scale
    inverse = scaled(((e11, -e01), (-e10, e00)), 1 / (e00 * e11 - e01 * e10))
    values = [Complex(a + move, imaginary), Complex(where(is_real, d - move, a + move), -imaginary)]
    return values, ((e00, e01), (e10, e11)), inverse


def _block(matrix: Matrix, rows: Sequence[int], columns: Sequence[int]) -> Matrix:
    return tuple(tuple(matrix[i][j] for j in columns) for i in rows)


def _with_block(matrix: Matrix, rows: Sequence[int], columns: Sequence[int], new: Matrix) -> Matrix:
    result = [list(row) for row in matrix]
    for i, row in zip(rows, new, strict=True):
        result[i][columns[0] : columns[-1] + 1] = row
    return tuple(map(tuple, result))


def _to_modes(parts: Sequence[Complex], values: Sequence[Complex]) -> Sequence[Complex]:
    """The amplitudes of a block's eigenvectors, from those of its columns of V."""
    if len(parts) == 1:
        return parts
    first, second = parts
    conjugate = first - second.times_i(), first + second.times_i()
    return where(values[0].im != 0, conjugate, (first, second))


def _from_modes(modes: Sequence[Complex], values: Sequence[Complex]) -> Sequence[Complex]:
    """The reverse of `_to_modes`."""
    if len(modes) == 1:
        return modes
    first, second = modes
    conjugate = (first + second) * 0.5, (first - second).times_i() * 0.5
    return where(values[0].im != 0, conjugate, (first, second))


def _mode_by_mode(
    block: Matrix,
    left: Sequence[Complex],
    right: Sequence[Complex],
    change: Callable[[Complex, int, int], Complex],
) -> Matrix:
    """A real block M of V M V^T, after `change` to the amplitude of each pair of modes k and m."""
    rows = [_to_modes([Complex(element, 0.0) for element in row], right) for row in block]
    columns = [_to_modes(column, left) for column in zip(*rows, strict=True)]
    changed = [
        _from_modes([change(amplitude, k, m) for k, amplitude in enumerate(column)], left)
        for m, column in enumerate(columns)
    ]
    return tuple(tuple(z.re for z in _from_modes(row, right)) for row in zip(*changed, strict=True))


def _sylvester(source: Matrix, left: Sequence[Complex], right: Sequence[Complex]) -> Matrix:
    """The X of X B_right - B_left X = source. B^T is the B of the conjugate eigenvalues."""
    return _mode_by_mode(
        source, left, right, lambda total, k, m: over_gap(total, left[k], right[m].conjugate())
    )


@inline
def _eigensystem(form: SchurForm, units: tuple[Vector, Vector], norm: Lanes) -> Eigensystem:
    """With E the blocks' own eigenvectors and E^-1 T E X = X B: V = Z E X, W = X^-1 E^-1 Z^T."""
    basis = cobasis = x = x_inverse = identity(DIMENSION)
    values: list[list[Complex]] = []
    for pair in BLOCKS[:2]:
        eigenvalues, vectors, inverse = _pair(_block(form.t, pair, pair))
        basis = _with_block(basis, pair, pair, vectors)
        cobasis = _with_block(cobasis, pair, pair, inverse)
        values.append(eigenvalues)
    values.append([Complex(form.t[4][4], 0.0)])
    t = product(cobasis, product(form.t, basis))
    for i, k in (0, 1), (1, 2), (0, 2):
        rows, columns, inner = BLOCKS[i], BLOCKS[k], range(BLOCKS[i + 1][0], DIMENSION)
        source = product(_block(t, rows, inner), _block(x, inner, columns))
        x = _with_block(x, rows, columns, _sylvester(source, values[i], values[k]))
        undone = product(_block(x, rows, inner), _block(x_inverse, inner, columns))
        x_inverse = _with_block(x_inverse, rows, columns, scaled(undone, -1.0))
    v = product(product(form.z, basis), x)
    w = product(x_inverse, product(cobasis, transpose(form.z)))
    ones = (1.0,) * DIMENSION
    return Eigensystem(
        tuple(z * norm for block in values for z in block),
        _rescaled(v, units[0], ones),
        _rescaled(w, ones, units[1]),
    )


@inline
def _is_long(system: Eigensystem) -> Mask:
    return spectral_radius(system.values) > SHORT_RADIUS


@inline
def _mode_sources(part: Memory, system: Eigensystem) -> Matrix:
    """W dq W^T: the paper's P^-1 dq."""
    return propagate(system.w, StepSlots(part, _STATE).dq(), _ZEROS)


def _times_factors(
    sources: Matrix, values: Sequence[Complex], factor: Callable[[int, int], Complex]
) -> Matrix:
    """`sources` with the amplitude of the modes k and m multiplied by factor(k, m), for k <= m."""
    factors = {(k, m): factor(k, m) for m in range(DIMENSION) for k in range(m + 1)}

    def multiplied(rows: Sequence[int], columns: Sequence[int]) -> Matrix:
        def change(amplitude: Complex, k: int, m: int) -> Complex:
            return amplitude * factors[min(rows[k], columns[m]), max(rows[k], columns[m])]

        left, right = ([values[k] for k in block] for block in (rows, columns))
        return _mode_by_mode(_block(sources, rows, columns), left, right, change)

    result = sources
    for i, rows in enumerate(BLOCKS):
        for columns in BLOCKS[i:]:
            result = _with_block(result, rows, columns, multiplied(rows, columns))
    return symmetric(DIMENSION, lambda i, j: result[i][j])


@inline
def _integrated_short(sources: Matrix, z: tuple[Complex, ...]) -> Matrix:
    """What `_integrated` gives for short steps, with no exponential."""
    return _times_factors(sources, z, lambda k, m: phi_remainder(z[k] + z[m]))


@inline
def _integrated(sources: Matrix, z: tuple[Complex, ...]) -> Matrix:
    """Each mode of A times phi(z_k + z_m); on a short step, times phi's remainder."""
    is_short, powers = spectral_radius(z) <= SHORT_RADIUS, [each.exp() for each in z]
    return _times_factors(
        sources, z, lambda k, m: phi(z[k] + z[m], powers[k] * powers[m], is_short)
    )


def _complex_sizes(matrix: Matrix, values: Sequence[Complex], share: float = 1.0) -> Matrix:
    """|re| + |im| in each row of the complex matrix that the real one stands for."""

    def sizes(row: Vector) -> Vector:
        result = list(map(absolute, row))
        for k, m in BLOCKS[:2]:
            both = (result[k] + result[m]) * share
            result[k], result[m] = where(values[k].im != 0, (both, both), (result[k], result[m]))
        return tuple(result)

    return tuple(map(sizes, matrix))


@inline
def _summed(part: Memory, modes: Matrix, system: Eigensystem) -> tuple[Matrix, Mask]:
    """Q from V modes V^T, and the lanes where the measured residuals make it doubtful."""
    step, (values, v, w) = StepSlots(part, _STATE), system
    # -B, for the residual G V - V B.
    negated = symmetric(DIMENSION, lambda i, j: -values[i].re if i == j else 0.0)
    for k, m in BLOCKS[:2]:
        z = values[k]
        negated = _with_block(negated, (k, m), (k, m), ((-z.re, -z.im), (z.im, -values[m].re)))
    eigen_residual = tuple(
        accumulate(accumulate(_ZEROS[0], own, negated), row, v)
        for own, row in zip(v, step.generator(), strict=True)
    )
    inverse_residual = tuple(
        tuple(map(absolute, accumulate(start, row, w)))
        for start, row in zip(scaled(identity(DIMENSION), -1.0), v, strict=True)
    )
    magnitudes = Magnitudes(
        _complex_sizes(v, values),
        transpose(_complex_sizes(transpose(w), values, 0.5)),
        _complex_sizes(eigen_residual, values),
        inverse_residual,
    )
    return checked_noise(step, propagate(v, modes, _ZEROS), values, magnitudes)
