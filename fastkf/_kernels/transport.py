"""Transport across one cell, in either z direction, in as many steps as each lane needs."""

from typing import Any, NamedTuple

from numba.extending import register_jitable

from fastkf._kernels.matrix import (
    Matrix,
    Vector,
    accumulate,
    held,
    identity,
    pack,
    product,
    propagate,
    scaled,
    unpack,
)
from fastkf._kernels.motion import noise_rate
from fastkf._kernels.noise.mankel import scattering_from_moments
from fastkf._kernels.step import Heading, Step, look_ahead, step_length, take_step, transport_matrix
from fastkf._kernels.step_noise import NONE, Bench, generator_size, step_noise
from fastkf._kernels.tables import Cell, Medium
from fastkf._lanes import (
    Lanes,
    Operands,
    Real,
    Record,
    any_lane,
    dense,
    inline,
    inline_kernel,
    new_records,
    where,
)


class Transport(Record):
    """F. That the field's gradient moves the energy loss, through the slope, is left out."""

    elements = Operands(23)


class Way(NamedTuple):
    """Where `cross_cell` leaves F and Q. Transport 0 and bench 1 hold a step to be joined on."""

    transports: Any
    benches: Any


class Leg(NamedTuple):
    state: Vector
    path: Any  # in the core, in mm
    remaining: Any  # of the core, in z


TRANSPORT_SIZE, BENCH_SIZE = Transport.SIZE, Bench.SIZE


@register_jitable
def new_way(legs: int, like: Any) -> Way:
    return Way(new_records(legs, TRANSPORT_SIZE, like), new_records(2, BENCH_SIZE, like))


def transport_of(way: Way, k: Lanes | int) -> Matrix:
    elements = Transport(way.transports, k).elements
    return *(elements[i : i + 5] for i in range(0, 20, 5)), (0.0, 0.0, *elements[20:])


def noise_of(way: Way, bench: int = 0) -> Matrix:
    return unpack(Bench(way.benches, bench).noise)


def _keep_transport(way: Way, k: Lanes | int, matrix: Matrix) -> None:
    Transport(way.transports, k).elements = (*sum(matrix[:4], ()), *matrix[4][2:])


def drift_matrix(dz: Real, size: int = 5) -> Matrix:
    """F for a straight line."""
    rows = [list(row) for row in identity(size)]
    rows[0][2] = rows[1][3] = dz
    return tuple(map(tuple, rows))


def _drift(state: Vector, dz: Lanes) -> Vector:
    x, y, tx, ty, qop = state
    return x + tx * dz, y + ty * dz, tx, ty, qop


@inline
def _enter(state: Vector, cell: Cell, heading: Heading) -> Leg:
    return Leg(_drift(state, cell.lead * heading.sense), dense(0.0, cell.core), cell.core)


@inline
def _record(way: Way, k: Lanes, leg: Leg, step: Step, cell: Cell) -> tuple[Leg, Vector]:
    """Keep the step's F at `k`, and what its noise needs. Also returns `generator_size`.

    The first step, which is the one with k > 0, takes in the lead, and a lane's last the trail.
    """
    remaining = leg.remaining - step.length
    leaves = (leg.remaining > 0) & ~(remaining > 0)
    lead = where(k > 0, cell.lead * step.sense, 0.0)
    trail = where(leaves, cell.trail * step.sense, 0.0)
    bench = Bench(way.benches)
    moments = where(leaves, (cell.thin0, cell.thin1 * step.sense, cell.thin2), (0.0,) * 3)
    bench.thin, bench.trail = (*moments, *step.slope_variance), (trail,)
    generator = scaled(step.f_prime, step.length * step.sense)
    bench.keep(step, generator)
    core = transport_matrix(generator)
    _keep_transport(way, k, product(drift_matrix(trail), product(core, drift_matrix(lead))))
    after = Leg(_drift(step.state, trail), leg.path + step.length * step.secant, remaining)
    return after, generator_size(generator)


@inline
def _keep_noise(way: Way, place: Lanes, core: Vector, thin_weight: Lanes) -> None:
    bench = Bench(way.benches)
    thin = dense(bench.thin, core[0])
    straight = scattering_from_moments(noise_rate(thin[3:], thin_weight, 0.0), thin[:3])
    noise = propagate(drift_matrix(bench.trail[0]), unpack(core), straight)
    Bench(way.benches, place).noise = pack(noise)


@inline
def _join(way: Way, k: Lanes, like: Lanes) -> None:
    """The paper's Eq. 2. A step of no length leaves the leg as it is, to the bit."""
    step = transport_of(way, 0)
    noise = propagate(step, dense(noise_of(way), like), noise_of(way, 1))
    Bench(way.benches).noise = dense(pack(noise), like)
    before = tuple(tuple(map(held, row)) for row in transport_of(way, k))
    moved = tuple(accumulate((0.0,) * 5, row, before) for row in step)
    _keep_transport(way, k, dense(moved, like))


@inline_kernel
def cross_cell(
    state: Vector,
    z: Lanes,
    cell: Cell,
    heading: Heading,
    medium: Medium,
    method: int,
    eigen: Any,
    way: Way,
    k: int,
) -> Leg:
    """From `state` at `z`, the cell's near face, to its far face. F is kept at k, which is >= 1."""
    leg = _enter(state, cell, heading)
    far = z + (cell.lead + cell.core) * heading.sense
    first = True
    while first or any_lane(leg.remaining > 0):
        outlook = look_ahead(leg.state, cell, heading, medium)
        length = leg.remaining
        # As a branch, this lets the field's lookup start before the material's has ended.
        if any_lane(outlook.steps_per_mm * length >= 1):
            length = step_length(outlook, length, cell)
        here = far - leg.remaining * heading.sense
        step = take_step(leg.state, here, length, outlook, cell, heading, medium)
        leg, size = _record(way, k if first else 0, leg, step, cell)
        noise = step_noise(step, way.benches, size, method, eigen)
        _keep_noise(way, 0 if first else 1, noise, 0.0 if method == NONE else 1.0)
        if not first:
            _join(way, k, length)
        first = False
    return leg
