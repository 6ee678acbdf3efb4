"""The process noise of one of the fitter's steps, by the chosen method. Q is packed."""

from typing import Any, NamedTuple

from numba.extending import register_jitable

from fastkf._kernels.matrix import Matrix, Vector, add_scaled, pack, scaled, unpack
from fastkf._kernels.noise.block import new_work, put_step, solve_block, take_noise
from fastkf._kernels.noise.mankel import mankel_noise
from fastkf._kernels.noise.series_terms import lyapunov
from fastkf._kernels.step import Step, generator
from fastkf._lanes import Array, Lanes, Mask, any_lane, dense, inline, inline_kernel, where

NOISE_METHODS = ("series", "mankel", "none", "eig", "paper")
SERIES, MANKEL, NONE, EIG, PAPER = range(len(NOISE_METHODS))
SIZE = (0,) * 5

# A step is short, so the series needs no scaling. Its first terms are sparse and always needed;
# a lane then goes on until a term is this small, which leaves out about a hundredth of that.
FIRST_TERMS = 5
LAST_TERM = 1e-4
MAX_TERMS = 24


class Series(NamedTuple):
    """The sum so far, and its latest term times k!."""

    total: Vector
    term: Vector
    unfinished: Any


def _matters(term: Matrix, total: Matrix, factor: Any) -> Mask:
    """The position and q/p elements converge last."""
    position, momentum = total[0][0] + total[1][1], total[4][4]
    limit = LAST_TERM / factor
    mixed = term[0][4] * term[0][4] + term[1][4] * term[1][4]
    return (
        (abs(term[0][0]) + abs(term[1][1]) > limit * position)
        | (abs(term[4][4]) > limit * momentum)
        | (mixed > limit * limit * position * momentum)
    )


@inline
def _first_terms(step: Step) -> Series:
    exponent, term = generator(step), scaled(step.dq, step.length)
    total, factor = pack(term), 1.0
    for k in range(2, FIRST_TERMS + 1):
        term, factor = lyapunov(exponent, term), factor / k
        total = add_scaled(total, factor, pack(term))
    return Series(total, pack(term), _matters(term, unpack(total), factor))


@inline
def _next_term(step: Step, series: Series, factor: Lanes) -> Series:
    term = lyapunov(generator(step), unpack(series.term))
    total = where(series.unfinished, add_scaled(series.total, factor, pack(term)), series.total)
    return Series(total, pack(term), series.unfinished & _matters(term, unpack(total), factor))


@inline_kernel
def _series(step: Step) -> Vector:
    series = _first_terms(step)
    k, factor = FIRST_TERMS, 1 / 120
    while k < MAX_TERMS and any_lane(series.unfinished):
        k += 1
        factor /= k
        series = _next_term(step, series, factor)
    return series.total


@inline
def _mankel(step: Step, weight: Lanes) -> Vector:
    return dense(pack(mankel_noise(scaled(step.dq, weight), step.length, step.sense)), step.length)


@register_jitable
def new_eigen_work(solver: Any, lanes: int) -> Any:
    """The `eigen` of `step_noise`, for None, `Eig` or `Paper`."""
    if solver is None:
        return None
    return new_work(SIZE, solver, lanes), solver


@inline
def _solved(work: Array, step: Step) -> Vector:
    return pack(take_noise(work, step.state, step.length))


@inline_kernel
def step_noise(step: Step, method: int, eigen: Any) -> Vector:
    """`eigen` is the work space of `eig` and `paper`; with None they are not compiled."""
    if eigen is not None:
        work, solver = eigen
        put_step(work, step.f_prime, step.dq, step.length, step.sense)
        solve_block(work, SIZE, solver)
        return _solved(work, step)
    if method == SERIES:
        return _series(step)
    return _mankel(step, 1.0 if method == MANKEL else 0.0)
