"""The process noise for the user's own compiled code, where n is known only at run time."""

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from fastkf._errors import InputError
from fastkf._lanes import Floats, entry_point
from fastkf._noise.many_steps import ASYMMETRY, MAX_SIZE, MIN_SIZE, solve_steps
from fastkf._noise.methods import Series

Numbers = NDArray[np.floating] | NDArray[np.integer]

# Two compiled sizes serve all: a smaller state is padded with elements that have no noise.
_TRACK, _LARGEST = (0,) * 5, (0,) * MAX_SIZE


@register_jitable
def _padded(matrices: Numbers, size: int, full: int) -> Floats:
    """The matrices as a float64 array of shape (steps, full, full)."""
    numbers = matrices.ravel()
    result = np.zeros((len(numbers) // size**2, full, full))
    for step in range(len(result)):
        for i in range(size):
            for j in range(size):
                result[step, i, j] = numbers[(step * size + i) * size + j]
    return result


@entry_point
def series_noise(
    f_prime: Numbers, dq: Numbers, length: Numbers | float, direction: Numbers | float = 1.0
) -> Floats:
    """`process_noise` by the `series` method, on one thread, callable from `numba.njit` code.

    `f_prime` is one (n, n) array or a batch of them, and Q has its shape. `dq`, `length` and
    `direction` each hold either one step or the whole batch.
    """
    batch, square = f_prime.shape[:-2], f_prime.shape[-2:]
    size = square[-1]
    if square != (size, size) or not MIN_SIZE <= size <= MAX_SIZE:
        raise InputError("f_prime must have the shape (..., n, n) with n from 2 to 8")
    if dq.shape != square and dq.shape != f_prime.shape:
        raise InputError("dq must have the shape (n, n) or that of f_prime")
    if np.shape(length) != () and np.shape(length) != batch:
        raise InputError("length must be a number or have the batch shape of f_prime")
    if np.shape(direction) != () and np.shape(direction) != batch:
        raise InputError("direction must be a number or have the batch shape of f_prime")
    lengths = np.asarray(length).astype(np.float64).ravel()
    directions = np.asarray(direction).astype(np.float64).ravel()
    for value in lengths:
        if value < 0:
            raise InputError("length must not be negative: for a step backwards give direction=-1")
    for value in directions:
        if abs(value) < 1 or abs(value) > 1:
            raise InputError("direction must be +1 or -1")

    full = len(_TRACK) if size <= len(_TRACK) else MAX_SIZE
    steps = _padded(f_prime, size, full), _padded(dq, size, full), lengths, directions
    noise, asymmetry = np.empty_like(steps[0]), ASYMMETRY[int(dq.itemsize < 8)]
    fell_back = np.empty(len(noise), np.bool_)
    if full == MAX_SIZE:
        is_symmetric = solve_steps(steps, _LARGEST, Series(), asymmetry, noise, fell_back)
    else:
        is_symmetric = solve_steps(steps, _TRACK, Series(), asymmetry, noise, fell_back)
    if not is_symmetric:
        raise InputError("dq must be symmetric")
    return noise[:, :size, :size].copy().reshape(f_prime.shape)
