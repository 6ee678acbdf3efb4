"""The paper's matrix A (Appendix A): F' Q + Q F'^T as a linear map of the packed Q."""

from fastkf._lanes import (
    Floats,
    Index,
    Memory,
    aligned_zeros,
    entry_point,
    in_lanes,
    inline,
    kernel,
)
from fastkf._noise.step_slots import WIDTH


@kernel
def _position(i: int, j: int, size: int) -> int:
    """Where Q_ij stands in the paper's order."""
    row, column = min(i, j), max(i, j)
    return row * size - row * (row + 1) // 2 + column


@inline
def _add(array: Memory, target: Index, source: Index) -> None:
    in_lanes(array).store(target, in_lanes(array).load(target) + in_lanes(array).load(source))


@kernel
def assemble(array: Floats, size: int, f_prime: int, a: int, stride: int) -> None:
    """Add A to a matrix of zeros. `f_prime` and `a` are starts in `array`; `stride` is A's."""
    packed = size * (size + 1) // 2
    for i in range(size):
        for j in range(i, size):
            row = a + _position(i, j, size) * packed * stride
            for k in range(size):
                # dQ_ij/dl = sum over k of F'_ik Q_kj + F'_jk Q_ik
                _add(array, row + _position(k, j, size) * stride, f_prime + (i * size + k) * WIDTH)
                _add(array, row + _position(i, k, size) * stride, f_prime + (j * size + k) * WIDTH)


@entry_point
def ode_matrices(f_prime: Floats, size: int, result: Floats) -> None:
    """A of each row of `f_prime`, flattened into that row of `result`."""
    inputs, outputs = f_prime.shape[1], result.shape[1]
    array = aligned_zeros((inputs + outputs) * WIDTH, result.dtype)
    for first in range(0, len(f_prime), WIDTH):
        lanes = min(WIDTH, len(f_prime) - first)
        array[:] = 0.0
        for lane in range(lanes):
            for i in range(inputs):
                array[i * WIDTH + lane] = f_prime[first + lane, i]
        assemble(array, size, 0, inputs * WIDTH, WIDTH)
        for lane in range(lanes):
            for i in range(outputs):
                result[first + lane, i] = array[(inputs + i) * WIDTH + lane]
