"""The process noise of one of the fitter's steps, by the chosen method. Q is packed."""

import math
from typing import TypeAlias

import numpy as np
from numba.extending import register_jitable

from fastkf._lanes import (
    Index,
    Lanes,
    Mask,
    Memory,
    Operands,
    Record,
    Slots,
    any_lane,
    dense,
    in_lanes,
    inline,
    inline_kernel,
    where,
)
from fastkf._maths.matrix import Matrix, Vector, pack, symmetric, unpack
from fastkf._noise.lyapunov import lyapunov
from fastkf._noise.mankel import mankel_noise
from fastkf._noise.methods import (
    Eig,
    Paper,
    new_noise_workspace,
    read_noise,
    solve_noise,
    write_step,
)
from fastkf._options import NOISE_METHODS
from fastkf._propagation.motion import noise_rate
from fastkf._propagation.runge_kutta import Step

SERIES, MANKEL, NONE = map(NOISE_METHODS.index, ("series", "mankel", "none"))
SIZE = (0,) * 5
Solver: TypeAlias = Eig | Paper | None  # for the methods that diagonalise
EigenWork: TypeAlias = tuple[Memory, Eig | Paper]

# A step is short, so its series needs no scaling, and the size of G = s l F' tells how many terms
# matter. Relative to the sum, term k is 3 (2^(k-1) - 2) g^(k-3) / k! of a position's variance,
# where g bounds the slopes' rows of G, and (2 G55)^(k-1) / k! of the variance of q/p.
SMALLEST_TERM = 5e-4
MIN_TERMS, MAX_TERMS = 4, 20
_INVERSE_FACTORIAL = np.array([1 / math.factorial(k) for k in range(MAX_TERMS + 1)])


def _limits(k: int) -> tuple[float, float]:
    """The g^2 and the |G55| above which term k is needed."""
    if k <= MIN_TERMS:
        return -1.0, -1.0
    size = SMALLEST_TERM * math.factorial(k)
    return (size / (3 * 2 ** (k - 1) - 6)) ** (2 / (k - 3)), size ** (1 / (k - 1)) / 2


_NEEDED_ABOVE = np.array([_limits(k) for k in range(MAX_TERMS + 1)])
_SINGLE_ABOVE, _SINGLE_FACTORIAL = (
    t.astype(np.float32) for t in (_NEEDED_ABOVE, _INVERSE_FACTORIAL)
)


class StepRecord(Record):
    """What the noise of the step at hand is computed from."""

    dz = Operands(1)
    slope_rows = Operands(10)  # of G
    momentum_row = Operands(3)
    source = Operands(4)  # l dq
    thin = Operands(6)  # the moments of the thin material, and its slopes' variance
    trail = Slots(1)

    def generator(self) -> Matrix:
        (dz,), rows = self.dz, self.slope_rows
        positions = (0.0, 0.0, dz, 0.0, 0.0), (0.0, 0.0, 0.0, dz, 0.0)
        momentum: Vector = (0.0, 0.0, *self.momentum_row)
        return *positions, rows[:5], rows[5:], momentum

    def keep(self, step: Step, generator: Matrix) -> None:
        self.dz, self.momentum_row = generator[0][2:3], generator[4][2:]
        self.slope_rows = (*generator[2], *generator[3])
        dq = step.dq()
        self.source = [dq[i][j] * step.length for i, j in ((2, 2), (2, 3), (3, 3), (4, 4))]


@inline
def _needs(size: Vector, limits: Memory, k: Index) -> Mask:
    table = in_lanes(limits)
    return (size[0] > table[2 * k]) | (size[1] > table[2 * k + 1])


def _source(record: StepRecord, size: Vector, tables: tuple[Memory, Memory], k: Index) -> Matrix:
    """l dq / k!, or 0 in the lanes that do not need term k: their sum starts later."""
    factor = where(_needs(size, tables[0], k), in_lanes(tables[1])[k], dense(0.0, size[0]))
    *slopes, momentum = record.source
    return noise_rate(tuple(slopes), factor, momentum * factor)


@inline
def _last_terms(steps: Memory, size: Vector, tables: tuple[Memory, Memory], k: Index) -> Vector:
    """Horner's rule starts at the highest term. Its first three sums are sparse."""
    record = StepRecord(steps)
    total = _source(record, size, tables, k)
    for order in k - 1, k - 2:
        total = lyapunov(record.generator(), total, _source(record, size, tables, order))
    return dense(pack(total), size[0])


@inline
def _earlier_term(
    steps: Memory, size: Vector, tables: tuple[Memory, Memory], k: Index, total: Vector
) -> Vector:
    record = StepRecord(steps)
    return pack(lyapunov(record.generator(), unpack(total), _source(record, size, tables, k)))


@inline
def _in_precision(
    like: Memory, doubles: tuple[Memory, Memory], singles: tuple[Memory, Memory]
) -> tuple[Memory, Memory]:
    return singles if like.dtype.itemsize == 4 else doubles


@inline_kernel
def _series(steps: Memory, size: Vector) -> Vector:
    doubles, singles = (_NEEDED_ABOVE, _INVERSE_FACTORIAL), (_SINGLE_ABOVE, _SINGLE_FACTORIAL)
    tables, terms = _in_precision(steps, doubles, singles), MIN_TERMS
    while terms < MAX_TERMS and any_lane(_needs(size, tables[0], terms + 1)):
        terms += 1
    total = _last_terms(steps, size, tables, terms)
    for k in range(terms - 3, 0, -1):
        total = _earlier_term(steps, size, tables, k, total)
    return total


@inline
def _mankel(steps: Memory, weight: Lanes) -> Vector:
    """Mankel's matrix over a unit length, in which the positions move by dz."""
    record = StepRecord(steps)
    (dz,), (*slopes, momentum) = dense(record.dz, record.trail[0]), record.source
    unit = mankel_noise(noise_rate(tuple(slopes), weight, momentum * weight), 1.0, 1.0)
    lever = (dz, dz, 1.0, 1.0, 1.0)
    return dense(pack(symmetric(5, lambda i, j: unit[i][j] * lever[i] * lever[j])), dz)


@register_jitable
def new_eigen_work(solver: Solver, lanes: int) -> EigenWork | None:
    """The `eigen` of `step_noise`, for None, `Eig` or `Paper`."""
    if solver is None:
        return None
    return new_noise_workspace(SIZE, solver, lanes), solver


@inline
def _write(work: Memory, step: Step) -> None:
    write_step(work, step.f_prime, step.dq(), step.length, step.sense)


@inline
def _solved(work: Memory, step: Step) -> Vector:
    return pack(read_noise(work, step.state, step.length))


@inline
def _no_noise(like: Lanes) -> Vector:
    return dense((0.0,) * 15, like)


@inline_kernel
def step_noise(
    step: Step, steps: Memory, size: Vector, method: int, eigen: EigenWork | None
) -> Vector:
    """The step's packed Q, with mm for x and y, and 1/GeV for q/p.

    `eigen` is the work space of `eig` and `paper`; with None they are not compiled.
    """
    if not any_lane(step.scattering + step.straggling != 0):  # a vacuum
        return _no_noise(step.length)
    if eigen is not None:
        work, solver = eigen
        _write(work, step)
        solve_noise(work, SIZE, solver)
        return _solved(work, step)
    if method == SERIES:
        return _series(steps, size)
    return _mankel(steps, 1.0 if method == MANKEL else 0.0)
