"""The `eig` method: the paper's Eq. 15d from the eigenvectors of the n x n matrix G = s l F'.

With G = V diag(z) W, the eigenvalues of s l A are the sums z_k + z_m, and

    Q = l V [(W dq W^T)_km (exp(z_k + z_m) - 1) / (z_k + z_m)] V^T.

On a short step the modes would have to cancel to the order l^3 of the position elements. There the
orders l and l^2 are summed over the modes in closed form, l dq + l (G dq + dq G^T) / 2.
"""

from functools import reduce
from operator import add
from sys import float_info
from typing import Any

from fastkf._kernels.matrix import Matrix, Vector, apply, dot, symmetric
from fastkf._kernels.noise.eigen import (
    INVERSE,
    MATRIX,
    SOLVER_GRIDS,
    VECTORS,
    balance,
    diagonalise,
)
from fastkf._kernels.noise.grid import Grid, following, get, grid_at, multiply, put, transposed
from fastkf._kernels.noise.growth import growth
from fastkf._kernels.noise.schur import EPSILON
from fastkf._kernels.noise.series_terms import lyapunov
from fastkf._kernels.noise.step import Size, Step, amplitudes
from fastkf._lanes import (
    Array,
    Lanes,
    Mask,
    exp,
    inline,
    is_finite,
    kernel,
    maximum,
    minimum,
    sqrt,
    where,
)
from fastkf._lanes.complex import Complex

_GENERATOR, _NOISE, _HALF, _IMAGE, _IDENTITY, EIG_GRIDS = range(SOLVER_GRIDS, SOLVER_GRIDS + 6)

# The largest estimated error, against sqrt(Qii Qjj), of a step that is kept.
TOLERANCE = 2e-9
# Up to this size of the eigenvalues a step is short: every |z_k + z_m| is under 1.
SHORT = 0.49


@kernel
def eig_noise(part: Any, size: Size) -> tuple[Matrix, Mask]:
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
    return _finish(part, size, radius)


def _grid(step: Step, place: int) -> Grid:
    return following(grid_at(step.part, step.free_slot, step.size), place)


def _read(step: Step, place: int) -> Matrix:
    grid, indices = _grid(step, place), range(step.size)
    return tuple(tuple(get(grid, i, j) for j in indices) for i in indices)


def _eigenvalues(step: Step) -> Vector:
    return tuple(get(_grid(step, MATRIX), k, k) for k in range(step.size))


@inline
def _start(part: Array, size: Size) -> Grid:
    step = Step(part, size)
    generator = step.generator()
    for place, matrix in (MATRIX, generator), (_GENERATOR, generator), (_NOISE, step.dq()):
        for i, row in enumerate(matrix):
            for j, element in enumerate(row):
                put(_grid(step, place), i, j, Complex(element, 0.0))
    return _grid(step, 0)


@inline
def _radius(part: Array, size: Size) -> Lanes:
    return sqrt(reduce(maximum, (z.norm() for z in _eigenvalues(Step(part, size)))))


@inline
def _integrate(space: Grid, k: Any, m: Any, radius: Lanes) -> None:
    values, noise = following(space, MATRIX), following(space, _NOISE)
    mode = get(noise, k, m) * growth(get(values, k, k) + get(values, m, m), radius <= SHORT)
    put(noise, k, m, mode)
    put(noise, m, k, mode)


@inline
def _finish(part: Array, size: Size, radius: Lanes) -> tuple[Matrix, Mask]:
    step = Step(part, size)
    dq, modes = step.dq(), _grid(step, _NOISE)
    slope = lyapunov(step.generator(), dq)

    def element(i: int, j: int) -> Lanes:
        return get(modes, i, j).re + where(radius <= SHORT, dq[i][j] + slope[i][j] / 2, 0.0)

    mean, length = symmetric(step.size, element), step.length()
    trusted = _is_accurate(step, [row[i] for i, row in enumerate(mean)], radius)
    return symmetric(step.size, lambda i, j: mean[i][j] * length), ~trusted


def _sizes(matrix: Matrix) -> Matrix:
    return tuple(tuple(element.size() for element in row) for row in matrix)


def _each_times(left: Vector, right: Vector) -> Vector:
    return tuple(a * b for a, b in zip(left, right, strict=True))


def _is_accurate(step: Step, variances: list[Lanes], radius: Lanes) -> Mask:
    """A first-order error estimate for each state element, against that element's own variance.

    It follows three errors through the modes with no credit for cancellation: the measured
    residuals V W - 1 and G V - V diag(z), and the rounding of the sum over the modes.
    """
    values, vectors, sources = _eigenvalues(step), _read(step, VECTORS), amplitudes(step.dq())
    v, w = _sizes(vectors), _sizes(_read(step, INVERSE))
    inverse_residual = tuple(
        tuple((element - float(i == j)).size() for j, element in enumerate(row))
        for i, row in enumerate(_read(step, _IDENTITY))
    )
    residual = tuple(
        tuple(gv.plus_product(-a, z).size() for gv, a, z in zip(*rows, values, strict=True))
        for rows in zip(_read(step, _IMAGE), vectors, strict=True)
    )
    # Within a factor 1.5, the root mean square of exp(z t) over the step.
    gains = tuple(exp(maximum(z.re, 0.0)) / sqrt(1 + abs(z.re)) for z in values)
    modes = apply(w, sources)
    grown = _each_times(gains, modes)
    inverse_widths = [1 / (sqrt(variance) + float_info.min) for variance in variances]

    def share(mode_sizes: Vector) -> Lanes:
        """The state elements that modes of these sizes make, each over its width, added up."""
        return dot(apply(v, mode_sizes), inverse_widths)

    # A residual drives a mode. One that grows then amplifies it, and one that decays damps it.
    early, late = (apply(w, apply(residual, sizes)) for sizes in (modes, grown))
    driven = tuple(
        where(z.re > 0, gain * first + last, gain * gain * last)
        for z, gain, first, last in zip(values, gains, early, late, strict=True)
    )
    misplaced = _each_times(gains, apply(w, apply(inverse_residual, sources)))
    cancelled = share(grown)
    # A short step takes only the orders from z^2 on from the modes.
    summed = where(radius <= SHORT, radius * radius * cancelled, cancelled)
    exposed = where(radius <= SHORT, minimum(summed, 1.0), 1.0)
    error = share(driven) + share(misplaced) * exposed + EPSILON * cancelled * summed
    return (error <= TOLERANCE) & is_finite(reduce(add, variances))
