"""Propagation across one cell, in either z direction, in as many steps as each lane needs."""

from typing import NamedTuple

from numba.extending import register_jitable

from fastkf._lanes import (
    Index,
    Lanes,
    Memory,
    Operands,
    Real,
    Record,
    Slot,
    Slots,
    absolute,
    any_lane,
    dense,
    inline,
    inline_kernel,
    maximum,
    new_records,
    raw_records,
    where,
)
from fastkf._maths.matrix import (
    Matrix,
    Vector,
    accumulate,
    add_scaled,
    held,
    identity,
    pack,
    product,
    propagate,
    scaled,
    symmetric,
    unpack,
)
from fastkf._noise.mankel import scattering_from_moments
from fastkf._propagation.motion import noise_rate, slope_variance, straggling
from fastkf._propagation.runge_kutta import Step, generator_size, transport_matrix
from fastkf._propagation.step_noise import NONE, EigenWork, StepRecord, step_noise
from fastkf._propagation.step_size import Heading, secant_of, stopping_at
from fastkf._propagation.stepping import Passage, next_step
from fastkf._propagation.tables import Cell, Medium


class Leg(Record):
    """The linear model of the way across one cell. Leg 0 holds a step that is to be joined on."""

    jacobian = Operands(23)  # F, but for the field gradient's effect on the energy loss
    noise = Operands(15)  # Q
    miss = Slots(4)  # of the reference that the leg leads to
    qop = Slot()  # of that reference

    def transport(self) -> Matrix:
        elements = self.jacobian
        return *(elements[i : i + 5] for i in range(0, 20, 5)), (0.0, 0.0, *elements[20:])

    def keep_row(self, i: int, row: Vector) -> None:
        for j, element in enumerate(row if i < 4 else row[2:]):
            self.write(5 * i + j, element)

    def keep_transport(self, matrix: Matrix) -> None:
        self.jacobian = (*sum(matrix[:4], ()), *matrix[4][2:])


class Propagator(NamedTuple):
    """The memory that `cross_cell` works in."""

    legs: Memory
    step: Memory  # one `StepRecord`


class Crossing(NamedTuple):
    state: Vector
    path: Lanes  # in the core, in mm
    remaining: Lanes  # of the core, in z


class FoilEffect(NamedTuple):
    slopes: Vector  # the scattering's covariance
    straggling: Real  # the variance of q/p
    qop_factor: Real  # the derivative of q/p after the foil by q/p before it


LEG_SIZE, STEP_SIZE = Leg.SIZE, StepRecord.SIZE


@register_jitable
def new_propagator(legs: int, like: Memory) -> Propagator:
    return Propagator(raw_records(legs, LEG_SIZE, like), new_records(1, STEP_SIZE, like))


def drift_matrix(dz: Real, size: int = 5) -> Matrix:
    """F for a straight line."""
    rows = [list(row) for row in identity(size)]
    rows[0][2] = rows[1][3] = dz
    return tuple(map(tuple, rows))


def _drift(state: Vector, dz: Lanes) -> Vector:
    x, y, tx, ty, qop = state
    return x + tx * dz, y + ty * dz, tx, ty, qop


@inline
def _enter(state: Vector, cell: Cell, heading: Heading) -> tuple[Crossing, FoilEffect]:
    crossing = Crossing(_drift(state, cell.lead * heading.sense), dense(0.0, cell.core), cell.core)
    return crossing, dense(FoilEffect((0.0,) * 3, 0.0, 1.0), cell.core)


@inline
def _cross_foil(
    crossing: Crossing, scattering: Lanes, loss: Lanes, cell: Cell, medium: Medium
) -> tuple[Crossing, FoilEffect]:
    """Against the flight. The rise of the momentum is right to second order."""
    x, y, tx, ty, qop = crossing.state
    secant, stopping = secant_of(crossing.state), stopping_at(qop, cell, medium)
    scale = loss * secant * absolute(qop)
    rise, steepness = scale * stopping.loss(qop), scale * stopping.steepness(qop)
    slowing = maximum(1 + steepness / 2 - rise, 0.5)
    after = qop * (slowing / (slowing + rise))
    middle = (qop + after) / 2
    slopes = add_scaled((0.0,) * 3, scattering, slope_variance(tx, ty, middle, secant, medium.mass))
    effect = FoilEffect(slopes, loss * straggling(middle, secant, stopping), 1 / (1 + steepness))
    return crossing._replace(state=(x, y, tx, ty, after)), effect


@inline
def _join_foils(
    legs: Memory, k: Index, entry: FoilEffect, exit: FoilEffect, lead: Lanes, weight: Lanes
) -> None:
    """Put the foils' noise and loss before and after the core's."""
    leg = Leg(legs, k)
    transport = tuple(tuple(map(held, row)) for row in leg.transport())
    # What a kink and a loss at the entry, which lies behind the lead, do at the cell's end.
    effects = [
        (row[2] - lead * row[0], row[3] - lead * row[1], row[4]) for row in transport[:4]
    ] + [(0.0, 0.0, transport[4][4])]
    xx, xy, yy, momentum = add_scaled((0.0,) * 4, weight, (*entry.slopes, entry.straggling))
    source = ((xx, xy, 0.0), (xy, yy, 0.0), (0.0, 0.0, momentum))
    noise = propagate(tuple(effects), source, unpack(leg.noise))
    last = noise_rate(exit.slopes, weight, weight * exit.straggling)
    factors = (1.0, 1.0, 1.0, 1.0, exit.qop_factor)
    total = symmetric(5, lambda i, j: noise[i][j] * factors[i] * factors[j] + last[i][j])
    leg.noise = dense(pack(total), lead)
    rows = [(*row[:4], row[4] * entry.qop_factor) for row in transport]
    leg.keep_transport((*rows[:4], add_scaled((0.0,) * 5, exit.qop_factor, rows[4])))


@inline
def _record(
    propagator: Propagator, k: Index, crossing: Crossing, step: Step, remaining: Lanes, cell: Cell
) -> tuple[Crossing, Vector]:
    """Keep the step's F at `k`, and what its noise needs. Also returns `generator_size`.

    The first step, which is the one with k > 0, takes in the lead, and a lane's last the trail.
    """
    leaves = ((crossing.remaining > 0) | (k > 0)) & ~(remaining > 0)
    lead = where(k > 0, cell.lead * step.sense, 0.0)
    trail = where(leaves, cell.trail * step.sense, 0.0)
    record = StepRecord(propagator.step)
    moments = where(leaves, (cell.thin0, cell.thin1 * step.sense, cell.thin2), (0.0,) * 3)
    record.thin, record.trail = (*moments, *step.slope_variance), (trail,)
    generator = scaled(step.f_prime, step.length * step.sense)
    record.keep(step, generator)
    core = transport_matrix(generator, step.imbalance)
    whole = product(drift_matrix(trail), product(core, drift_matrix(lead)))
    Leg(propagator.legs, k).keep_transport(whole)
    path = crossing.path + step.length * step.secant
    return Crossing(_drift(step.state, trail), path, remaining), generator_size(generator)


@inline
def _keep_noise(propagator: Propagator, k: Index, core: Vector, thin_weight: Lanes) -> None:
    record = StepRecord(propagator.step)
    thin = dense(record.thin, core[0])
    straight = scattering_from_moments(noise_rate(thin[3:], thin_weight, 0.0), thin[:3])
    noise = propagate(drift_matrix(record.trail[0]), unpack(core), straight)
    Leg(propagator.legs, k).noise = pack(noise)


@inline
def _join(legs: Memory, k: Index, like: Lanes) -> None:
    """The paper's Eq. 2. A step of no length leaves the leg as it is, to the bit.

    F and Q have mm for x and y, and 1/GeV for q/p.
    """
    leg, step = Leg(legs, k), Leg(legs, 0)
    noise = propagate(step.transport(), dense(unpack(leg.noise), like), unpack(step.noise))
    leg.noise = dense(pack(noise), like)
    before = tuple(tuple(map(held, row)) for row in leg.transport())
    moved = tuple(accumulate((0.0,) * 5, row, before) for row in step.transport())
    leg.keep_transport(dense(moved, like))


@inline_kernel
def cross_cell(
    state: Vector,
    origin: Vector,
    cell: Cell,
    heading: Heading,
    medium: Medium,
    method: int,
    eigen: EigenWork | None,
    propagator: Propagator,
    k: int,
) -> Crossing:
    """From the cell's near face to its far face. F and Q are kept in leg k, which is >= 1.

    The state's x and y count from `origin`: a point on the near face, in the field map's frame.
    """
    crossing, entry = _enter(state, cell, heading)
    exit, weight = entry, 0.0 if method == NONE else 1.0
    if any_lane(cell.entry_loss > 0):
        crossing, entry = _cross_foil(
            crossing, cell.entry_scattering, cell.entry_loss, cell, medium
        )
    target, passage = k, Passage(origin, cell, heading)
    while target or any_lane(crossing.remaining > 0):
        step, left = next_step(crossing.state, crossing.remaining, passage, medium)
        crossing, size = _record(propagator, target, crossing, step, left, cell)
        noise = step_noise(step, propagator.step, size, method, eigen)
        _keep_noise(propagator, target, noise, weight)
        if not target:
            _join(propagator.legs, k, left)
        target = 0
    if any_lane(cell.exit_loss > 0):
        crossing, exit = _cross_foil(crossing, cell.exit_scattering, cell.exit_loss, cell, medium)
    if any_lane(cell.entry_loss + cell.exit_loss > 0):
        _join_foils(propagator.legs, k, entry, exit, cell.lead * heading.sense, weight)
    return crossing
