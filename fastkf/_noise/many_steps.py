"""Q for arrays of steps: pack each block into lanes, solve it and unpack it."""

from functools import reduce
from operator import add, or_

import numpy as np
from numpy.typing import NDArray

from fastkf._lanes import (
    Floats,
    Index,
    Lanes,
    Memory,
    Real,
    Truth,
    absolute,
    any_lane,
    dense,
    entry_point,
    in_lanes,
    inline,
    lane_numbers,
    minimum,
    to_real,
)
from fastkf._maths.matrix import Matrix, dot, symmetric
from fastkf._noise.methods import Method, new_noise_workspace, read_noise, solve_noise, write_step
from fastkf._noise.step_slots import FELL_BACK, WIDTH, StateSize

MIN_SIZE, MAX_SIZE = 2, 8
# The |dq_ij - dq_ji| / sqrt(dq_ii dq_jj) that passes for rounding, in float64 and in float32.
ASYMMETRY = 1e-9, 1e-5


@entry_point
def solve_steps(
    steps: tuple[Floats, ...],
    size: StateSize,
    method: Method,
    asymmetry: float,
    noise: Floats,
    fell_back: NDArray[np.bool_],
) -> bool:
    """Fill `noise` and `fell_back`; or stop, and return False, at a dq that is not symmetric.

    `steps` is F', dq, length and direction. Each has one step or as many as `noise`, unchecked.
    """
    f_prime, dq = steps[:2]
    work = new_noise_workspace(size, method, WIDTH)
    for first in range(0, len(noise), WIDTH):
        _prefetch(size, f_prime, first + WIDTH)
        spoilt, unsymmetric = _pack(work, size, steps, first, asymmetry)
        if any_lane(unsymmetric):
            return False
        _prefetch(size, dq, first + WIDTH)
        solve_noise(work, size, method)
        _prefetch(size, noise, first + WIDTH)
        _unpack(work, size, noise, first, spoilt)
        for lane in range(min(WIDTH, len(noise) - first)):
            fell_back[first + lane] = work[0, FELL_BACK * WIDTH + lane] > 0
    return True


@inline
def _prefetch(size: StateSize, steps: Memory, first: Index) -> None:
    """Let memory deliver the next block while this one is solved."""
    in_lanes(steps).prefetch(
        minimum(first, steps.shape[0]) * len(size) ** 2, WIDTH * len(size) ** 2
    )


def _starts(steps: Memory, first: Index, like: Lanes, numbers: int) -> Lanes:
    """Where each lane's step begins. Lanes past the last step repeat it."""
    return minimum(to_real(lane_numbers(like), first) + first, steps.shape[0] - 1) * numbers


@inline
def _pack(
    work: Memory, size: StateSize, inputs: tuple[Memory, ...], first: Index, asymmetry: Real
) -> tuple[Real, Truth]:
    """Returns NaN for a step that is not finite, else 0; and whether its dq is unsymmetric."""
    n, zero = len(size), dense(0.0, in_lanes(work).load(0))

    def read(steps: Memory, side: int) -> Matrix:
        flat = in_lanes(steps).rows(_starts(steps, first, zero, side**2), side**2)
        return tuple(flat[i * side : (i + 1) * side] for i in range(side))

    f_prime, dq, ((length,),), ((direction,),) = map(read, inputs, (n, n, 1, 1))
    write_step(work, f_prime, dq, length, direction)
    rows = (*f_prime, *dq, (length, direction))
    spoilt = reduce(add, (dot(row, [zero] * len(row), zero) for row in rows))
    limits = [absolute(dq[i][i]) * asymmetry for i in range(n)]

    def differs(i: int, j: int) -> Truth:
        gap, scaled = dq[i][j] - dq[j][i], dq[i][j] * asymmetry
        return gap * gap > limits[i] * limits[j] + scaled * scaled

    return spoilt, (spoilt == 0) & reduce(or_, (differs(i, j) for i in range(n) for j in range(i)))


@inline
def _unpack(work: Memory, size: StateSize, result: Memory, first: Lanes, spoilt: Lanes) -> None:
    solved = read_noise(work, size, spoilt)
    noise = symmetric(len(size), lambda i, j: solved[i][j] + spoilt)
    in_lanes(result).put_rows(
        _starts(result, first, spoilt, len(size) ** 2), [q for row in noise for q in row]
    )
