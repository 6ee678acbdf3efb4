"""Q for one SIMD block of steps by any method, in float64. In compiled code:

    work = new_noise_workspace(size, method, lanes)  # once, in an entry point
    write_step(work, f_prime, dq, length, direction)
    solve_noise(work, size, method)
    noise = read_noise(work, size, length)           # in the precision of `length`
    mask = fell_back(work, length)

`size` is any tuple of n elements, `method` is one of the classes below, and `lanes` is the width
of the caller's vectors. Float32 lanes are solved as two parts. Only the method in use is compiled.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import types
from numba.extending import register_jitable

from fastkf._lanes import (
    Floats,
    Lanes,
    Mask,
    Memory,
    Real,
    aligned_zeros,
    any_lane,
    as_lanes,
    dense,
    inline,
    join_lanes,
    kernel_by_type,
    split_lanes,
    to_real,
    where,
)
from fastkf._maths.matrix import Matrix, pack, symmetric, unpack
from fastkf._noise.eigen.complex_modes import EIG_MATRICES, complex_mode_noise
from fastkf._noise.eigen.paper_recipe import PAPER_MATRICES, paper_noise
from fastkf._noise.eigen.real_modes import real_mode_noise
from fastkf._noise.eigen.real_schur import DIMENSION
from fastkf._noise.mankel import mankel_noise
from fastkf._noise.series import sum_series
from fastkf._noise.step_slots import FELL_BACK, LENGTH, WIDTH, StateSize, StepSlots


class Series(NamedTuple):
    """The scaled power series."""


class Eig(NamedTuple):
    """Diagonalisation of A by way of F'. Steps fall back to the series."""


class Paper(NamedTuple):
    """Diagonalisation of A as one matrix. Steps fall back to Mankel's matrix."""

    metre: float = 1.0  # the unit of the determinant test, in the caller's unit of length


class Mankel(NamedTuple):
    """The straight-track formula."""


Method = Series | Eig | Paper | Mankel


@inline
def _part_length(size: StateSize, method: Method) -> int:
    step = StepSlots(None, size)  # type: ignore[arg-type]  # only its layout is read
    cells = {Eig: EIG_MATRICES * step.size**2, Paper: PAPER_MATRICES * step.packed**2}
    return (step.free_slot + 2 * cells.get(type(method), 0)) * WIDTH


@register_jitable
def new_noise_workspace(size: StateSize, method: Method, lanes: int) -> Floats:
    """Memory for `lanes` steps. One thread may use it for any number of blocks."""
    parts, length = lanes // WIDTH, _part_length(size, method)
    return aligned_zeros(parts * length, np.float64).reshape(parts, length)


def _steps(work: Memory, size: StateSize, like: Real) -> list[StepSlots]:
    return [
        StepSlots(work, size, work.shape[1] * i if i else 0)
        for i in range(as_lanes(like).width // WIDTH)
    ]


@inline
def write_step(work: Memory, f_prime: Matrix, dq: Matrix, length: Real, direction: Real) -> None:
    """Write each lane's step: length >= 0, direction = +-1, and dq per unit length."""
    values = (length, direction, *(element for row in f_prime for element in row), *pack(dq))
    pieces = [split_lanes(dense(value, length), WIDTH) for value in values]
    for i, step in enumerate(_steps(work, f_prime, length)):
        step.write(LENGTH, *(piece[i] for piece in pieces))


@inline
def read_noise(work: Memory, size: StateSize, like: Lanes) -> Matrix:
    """Q, as lanes of the type of `like`."""
    parts = [pack(step.noise()) for step in _steps(work, size, like)]
    return unpack([to_real(join_lanes(list(each)), like) for each in zip(*parts, strict=True)])


@inline
def fell_back(work: Memory, like: Lanes) -> Mask:
    """The lanes that `Eig` gave to the series, or `Paper` to Mankel's matrix."""
    return join_lanes([step.read(FELL_BACK)[0] for step in _steps(work, (), like)]) > 0


@inline
def _keep(part: Memory, noise: Matrix) -> None:
    StepSlots(part, noise).set_noise(noise)


@inline
def _mark(part: Memory, failed: Mask) -> None:
    StepSlots(part, ()).set_fell_back(failed)


@inline
def _replace(part: Memory, failed: Mask, noise: Matrix) -> None:
    step = StepSlots(part, noise)
    step.set_noise(unpack(where(failed, pack(noise), pack(step.noise()))))


@inline
def _straight_noise(part: Memory, size: StateSize) -> Matrix:
    """Mankel's matrix. A state of two or three elements is (x, tx, ...): one without y and ty."""
    step = StepSlots(part, size)
    dq, length, direction = step.dq(), step.length(), step.direction()
    if step.size >= 4:
        return dense(mankel_noise(dq, length, direction), length)

    def padded(i: int, j: int) -> Real:
        return 0.0 if i % 2 or j % 2 else dq[i // 2][j // 2]

    noise = mankel_noise(symmetric(step.size + 2, padded), length, direction)
    return dense(symmetric(step.size, lambda i, j: noise[2 * i][2 * j]), length)


def _solve_series(work: Floats, size: StateSize, method: Series) -> None:
    for i in range(len(work)):
        _keep(work[i], sum_series(work[i], size))


def _solve_eig(work: Floats, size: StateSize, method: Eig) -> None:
    for i in range(len(work)):
        part = work[i]
        noise, failed = complex_mode_noise(part, size)
        _keep(part, noise)
        _mark(part, failed)
        if any_lane(failed):
            _replace(part, failed, sum_series(part, size))


def _solve_eig_of_five(work: Floats, size: StateSize, method: Eig) -> None:
    """In real arithmetic, five times faster, but for the rare step whose Schur form sticks."""
    for i in range(len(work)):
        part = work[i]
        noise, failed, stuck = real_mode_noise(part)
        _keep(part, noise)
        if any_lane(stuck):
            noise, inaccurate = complex_mode_noise(part, size)
            _replace(part, stuck, noise)
            failed = where(stuck, inaccurate, failed)
        _mark(part, failed)
        if any_lane(failed):
            _replace(part, failed, sum_series(part, size))


def _solve_paper(work: Floats, size: StateSize, method: Paper) -> None:
    for i in range(len(work)):
        part = work[i]
        noise, failed = paper_noise(part, size, method.metre)
        _keep(part, noise)
        _mark(part, failed)
        _replace(part, failed, _straight_noise(part, size))


def _solve_mankel(work: Floats, size: StateSize, method: Mankel) -> None:
    for i in range(len(work)):
        _keep(work[i], _straight_noise(work[i], size))


_SOLVERS: dict[type, Callable[..., None]] = {
    Series: _solve_series,
    Eig: _solve_eig,
    Paper: _solve_paper,
    Mankel: _solve_mankel,
}


@kernel_by_type
def solve_noise(
    work: types.Array, size: types.BaseTuple, method: types.BaseNamedTuple
) -> Callable[..., None]:
    """Solve the steps that `write_step` wrote."""
    if method.instance_class is Eig and len(size) == DIMENSION:
        return _solve_eig_of_five
    return _SOLVERS[method.instance_class]
