"""The process noise of thick, magnetised material, for arrays of steps."""

import math
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkf._errors import InputError, unknown
from fastkf._lanes import Floats
from fastkf._maths.threads import run_in_slices
from fastkf._noise.many_steps import ASYMMETRY, MAX_SIZE, MIN_SIZE, solve_steps
from fastkf._noise.methods import Eig, Mankel, Method, Paper, Series
from fastkf._noise.ode_matrix import ode_matrices

_METHODS: dict[str, Method] = {
    "series": Series(),
    "eig": Eig(),
    "paper": Paper(),
    "mankel": Mankel(),
}
# Steps that a thread takes at a time: about a millisecond of work or more.
_SLICES = {"series": 8192, "eig": 2048, "paper": 128, "mankel": 32768}


def noise_ode_matrix(f_prime: ArrayLike, threads: int | None = None) -> Floats:
    """The paper's matrix A, with dq/dl = s A q + dq for the packed upper triangle q of Q.

    `f_prime` has the shape (..., n, n), and the result (..., m, m) with m = n (n + 1) / 2.
    `threads` is the most threads to use; by default one for each CPU.
    """
    matrices = _matrices("f_prime", f_prime)
    *batch, size, _ = matrices.shape
    packed = size * (size + 1) // 2
    rows = _for_kernel(matrices).reshape(-1, size**2)
    result = np.empty((len(rows), packed**2))

    def work(start: int, stop: int) -> None:
        ode_matrices(rows[start:stop], size, result[start:stop])

    run_in_slices(work, len(rows), _SLICES["series"], threads)
    return result.reshape(*batch, packed, packed)


def process_noise(
    f_prime: ArrayLike,
    dq: ArrayLike,
    length: ArrayLike,
    direction: ArrayLike = 1,
    method: str = "series",
    threads: int | None = None,
    *,
    return_fallback: bool = False,
) -> Any:
    """The solution Q of dQ/dl = s (F' Q + Q F'^T) + dq with Q(0) = 0, in the caller's units.

    Args:
        f_prime: F', of shape (..., n, n) with n from 2 to 8.
        dq: The symmetric noise per unit length, of shape (..., n, n).
        length: The length l >= 0 of each step.
        direction: s = +1 or -1. The batch shapes of these four arguments broadcast.
        method: "series" and "eig" are exact. "paper" is the paper's recipe to the letter, for
            lengths in metres. "mankel" is the straight-track formula.
        threads: The most threads to use; by default one for each CPU.
        return_fallback: Also return which steps "eig" gave to "series", or "paper" to "mankel".

    Returns:
        Q in float64, of shape (..., n, n); all NaN for a step with a NaN or an infinity in it.
        With `return_fallback`, a pair of Q and a boolean array of shape (...).
    """
    if not isinstance(method, str) or method not in _METHODS:
        raise unknown("noise method", method, _METHODS)
    f_prime, dq = _matrix_pair(f_prime, dq)
    length, direction = _lengths(length), _directions(direction)
    batch = _batch_shape(
        f_prime=f_prime.shape[:-2], dq=dq.shape[:-2], length=length.shape, direction=direction.shape
    )
    square = f_prime.shape[-2:]
    inputs = [_steps(matrices, batch, square) for matrices in (f_prime, dq)]
    inputs += [_steps(numbers, batch, ()) for numbers in (length, direction)]
    options = (0,) * square[0], _METHODS[method], _asymmetry(dq)
    count = math.prod(batch)
    noise, fell_back = np.empty((count, *square)), np.empty(count, bool)

    def work(start: int, stop: int) -> None:
        some = tuple(steps if len(steps) == 1 else steps[start:stop] for steps in inputs)
        if not solve_steps(some, *options, noise[start:stop], fell_back[start:stop]):
            raise _unsymmetric(dq, _asymmetries(dq))

    run_in_slices(work, count, _SLICES[method], threads)
    result = noise.reshape(batch + square)
    return (result, fell_back.reshape(batch)) if return_fallback else result


def noise_coefficients(
    f_prime: ArrayLike, dq: ArrayLike, orders: int = 3, direction: ArrayLike = 1
) -> Floats:
    """The coefficients of l, l^2, ..., l^orders in Q, as in the paper's Appendix B.

    The result has the shape (..., `orders`, n, n). `f_prime`, `dq` and `direction` are those of
    `process_noise`.
    """
    if isinstance(orders, bool) or not isinstance(orders, Integral) or orders < 1:
        raise InputError(f"orders must be a whole number of at least 1, not {orders!r}")
    f_prime, dq = _matrix_pair(f_prime, dq)
    direction = _directions(direction)
    batch = _batch_shape(f_prime=f_prime.shape[:-2], dq=dq.shape[:-2], direction=direction.shape)
    asymmetries = _asymmetries(dq)
    if (asymmetries > _asymmetry(dq)).any():
        raise _unsymmetric(dq, asymmetries)
    result = np.empty((*batch, orders, *dq.shape[-2:]))
    result[..., 0, :, :] = np.triu(dq) + np.triu(dq, 1).mT
    with np.errstate(invalid="ignore", over="ignore"):
        generator = f_prime * direction[..., None, None].astype(float)
        for k in range(1, orders):
            half = generator @ result[..., k - 1, :, :]
            result[..., k, :, :] = (half + half.mT) / (k + 1)
    return result


def _numbers(name: str, value: ArrayLike) -> np.ndarray:
    try:
        array = np.asanyarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a regular array of real numbers: {error}") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    if isinstance(array, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(array), np.nan, array.data)
    return np.asarray(array)


def _matrices(name: str, value: ArrayLike) -> np.ndarray:
    array = _numbers(name, value)
    if array.ndim < 2 or not MIN_SIZE <= array.shape[-1] == array.shape[-2] <= MAX_SIZE:
        raise InputError(
            f"{name} must have the shape (..., n, n) with n from {MIN_SIZE} to {MAX_SIZE},"
            f" not {array.shape}"
        )
    return array


def _matrix_pair(f_prime: ArrayLike, dq: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    f_prime, dq = _matrices("f_prime", f_prime), _matrices("dq", dq)
    if f_prime.shape[-1] != dq.shape[-1]:
        raise InputError(
            f"f_prime and dq must be matrices of one size, but their shapes are {f_prime.shape}"
            f" and {dq.shape}"
        )
    return f_prime, dq


def _lengths(value: ArrayLike) -> np.ndarray:
    length = _numbers("length", value)
    negative = length < 0
    if negative.any():
        raise InputError(
            f"length must not be negative, but holds {length[negative][0]}:"
            " for a step backwards give direction=-1"
        )
    return length


def _directions(value: ArrayLike) -> np.ndarray:
    direction = _numbers("direction", value)
    wrong = (abs(direction) != 1) & ~np.isnan(direction)
    if wrong.any():
        raise InputError(f"direction must be +1 or -1, but holds {direction[wrong][0]}")
    return direction


def _batch_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"the batch shapes do not broadcast: {listed}") from None


def _for_kernel(array: np.ndarray) -> Floats:
    """Contiguous float64. Always read-only, so that one compiled version serves every caller."""
    view = np.require(array, np.float64, ["C", "A"]).view()
    view.flags.writeable = False
    return view


def _steps(array: np.ndarray, batch: tuple[int, ...], item: tuple[int, ...]) -> Floats:
    """One item for each step, or a single one for all."""
    if array.size != math.prod(item):
        array = np.broadcast_to(array, batch + item)
    return _for_kernel(array).reshape(-1, *item)


def _asymmetry(dq: np.ndarray) -> float:
    """How unsymmetric rounding may have left `dq`."""
    return ASYMMETRY[dq.dtype.kind == "f" and dq.itemsize < 8]


def _asymmetries(dq: np.ndarray) -> Floats:
    """|dq_ij - dq_ji| against the size of that element; 0 in a matrix that is not finite."""
    dq = dq.astype(float)
    widths = np.sqrt(abs(dq.diagonal(axis1=-2, axis2=-1)))
    with np.errstate(all="ignore"):
        ratios = abs(dq - dq.mT) / np.hypot(widths[..., None] * widths[..., None, :], dq)
    return np.where(np.isfinite(dq).all((-2, -1), keepdims=True) & (ratios > 0), ratios, 0)


def _unsymmetric(dq: np.ndarray, asymmetries: Floats) -> InputError:
    *step, i, j = (int(index) for index in np.unravel_index(asymmetries.argmax(), dq.shape))
    one, other = [*step, min(i, j), max(i, j)], [*step, max(i, j), min(i, j)]
    return InputError(
        f"dq must be symmetric, but dq{one} = {dq[*one]} and dq{other} = {dq[*other]}"
    )
