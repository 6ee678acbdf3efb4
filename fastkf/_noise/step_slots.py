"""One SIMD block of steps in memory: what every method reads and writes."""

from fastkf._lanes import (
    Index,
    Lanes,
    Mask,
    Memory,
    Real,
    absolute,
    dense,
    in_lanes,
    lane_count,
    maximum,
    sqrt,
    where,
)
from fastkf._maths.matrix import Matrix, Vector, pack, scaled, unpack

WIDTH = lane_count(float)

# A tuple of n elements, whatever they are. Its type tells a kernel n at compile time.
StateSize = tuple[object, ...]

# A part of the work array is a row of slots, each one vector. F', dq and Q follow these three.
FELL_BACK, LENGTH, DIRECTION, HEADER = range(4)


class StepSlots:
    """l, s, F', dq and Q of one vector of steps, for inline functions. Scratch space follows."""

    def __init__(self, part: Memory, size: StateSize, start: Index = 0) -> None:
        self.part, self.start, self.size = part, start, len(size)
        self.packed = self.size * (self.size + 1) // 2
        self.dq_slot = HEADER + self.size**2
        self.noise_slot = self.dq_slot + self.packed
        self.free_slot = self.noise_slot + self.packed

    def read(self, slot: int, count: int = 1) -> tuple[Lanes, ...]:
        return tuple(in_lanes(self.part).load(self.start, (slot + i) * WIDTH) for i in range(count))

    def write(self, slot: int, *values: Real) -> None:
        for i, value in enumerate(values):
            in_lanes(self.part).store(self.start, value, (slot + i) * WIDTH)

    def length(self) -> Lanes:
        return self.read(LENGTH)[0]

    def direction(self) -> Lanes:
        return self.read(DIRECTION)[0]

    def f_prime(self) -> Matrix:
        return tuple(self.read(HEADER + i * self.size, self.size) for i in range(self.size))

    def generator(self) -> Matrix:
        """G = s l F'."""
        return scaled(self.f_prime(), self.length() * self.direction())

    def dq(self) -> Matrix:
        return unpack(self.read(self.dq_slot, self.packed))

    def noise(self) -> Matrix:
        return unpack(self.read(self.noise_slot, self.packed))

    def set_noise(self, noise: Matrix) -> None:
        self.write(self.noise_slot, *pack(noise))

    def set_fell_back(self, mask: Mask) -> None:
        self.write(FELL_BACK, where(mask, dense(1.0, self.length()), 0.0))


def amplitudes(dq: Matrix) -> Vector:
    """Numbers a with |dq_ij| <= 2 a_i a_j. For a covariance they are its standard deviations."""
    variances = [absolute(row[i]) for i, row in enumerate(dq)]
    bounds = list(variances)
    for i, row in enumerate(dq):
        for j in range(i):
            indefinite = row[j] * row[j] > 4 * variances[i] * variances[j]
            excess = where(indefinite, absolute(row[j]), 0.0)
            bounds[i], bounds[j] = maximum(excess, bounds[i]), maximum(excess, bounds[j])
    return tuple(sqrt(bound) for bound in bounds)
