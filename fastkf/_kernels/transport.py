"""Transport across one cell, in either z direction, in as many steps as each lane needs."""

from typing import Any, NamedTuple

from fastkf._kernels.matrix import Matrix, Vector, identity, pack, product, propagate, unpack
from fastkf._kernels.motion import noise_rate
from fastkf._kernels.noise.mankel import scattering_from_moments
from fastkf._kernels.step import Heading, Step, take_step, transport_matrix
from fastkf._kernels.step_noise import NONE, step_noise
from fastkf._kernels.tables import Cell, Medium
from fastkf._lanes import Lanes, Real, any_lane, dense, inline, inline_kernel, where


class Leg(NamedTuple):
    """Where a state ends up, with F and the packed Q of the way there."""

    state: Vector
    transport: Matrix
    noise: Vector
    path: Any  # in the core, in mm
    slope_variance: Vector  # in the last step


def drift_matrix(dz: Real, size: int = 5) -> Matrix:
    """F for a straight line."""
    rows = [list(row) for row in identity(size)]
    rows[0][2] = rows[1][3] = dz
    return tuple(map(tuple, rows))


def _drift(state: Vector, dz: Lanes) -> Vector:
    x, y, tx, ty, qop = state
    return x + tx * dz, y + ty * dz, tx, ty, qop


def thin_noise(slope_variance: Vector, cell: Cell, sense: Real, weight: Real, size: int) -> Matrix:
    """The scattering in a cell's lead and trail, where the track is straight."""
    moments = (cell.thin0, cell.thin1 * sense, cell.thin2)
    return scattering_from_moments(noise_rate(slope_variance, weight, 0.0, size), moments)


@inline
def _enter(state: Vector, cell: Cell, heading: Heading) -> Leg:
    start = Leg(_drift(state, cell.lead * heading.sense), identity(5), (0.0,) * 15, 0.0, (0.0,) * 3)
    return dense(start, cell.lead)  # type: ignore[no-any-return]


@inline
def _as_leg(step: Step, noise: Vector) -> Leg:
    path = step.length * step.secant
    return Leg(step.state, transport_matrix(step), noise, path, step.slope_variance)


@inline
def _joined(first: Leg, second: Leg) -> Leg:
    """The paper's Eq. 2. A second leg of no length leaves the first as it is, to the bit."""
    noise = propagate(second.transport, unpack(first.noise), unpack(second.noise))
    moved = second.path > 0
    return Leg(
        second.state,
        product(second.transport, first.transport),
        pack(noise),
        first.path + second.path,
        where(moved, second.slope_variance, first.slope_variance),
    )


@inline
def _leave(core: Leg, cell: Cell, heading: Heading, weight: Real) -> Leg:
    lead, trail = cell.lead * heading.sense, cell.trail * heading.sense
    thin = thin_noise(core.slope_variance, cell, heading.sense, weight, 5)
    return core._replace(
        state=_drift(core.state, trail),
        transport=product(drift_matrix(trail), product(core.transport, drift_matrix(lead))),
        noise=pack(propagate(drift_matrix(trail), unpack(core.noise), thin)),
    )


@inline_kernel
def cross_cell(
    state: Vector, z: Lanes, cell: Cell, heading: Heading, medium: Medium, method: int, eigen: Any
) -> Leg:
    """From `state` at `z`, the cell's near face, to its far face."""
    leg = _enter(state, cell, heading)
    remaining = cell.core
    far = z + (cell.lead + cell.core) * heading.sense
    first = True
    while first or any_lane(remaining > 0):
        step = take_step(
            leg.state, far - remaining * heading.sense, remaining, cell, heading, medium
        )
        latest = _as_leg(step, step_noise(step, method, eigen))
        leg = latest if first else _joined(leg, latest)
        remaining = remaining - step.length
        first = False
    return _leave(leg, cell, heading, 0.0 if method == NONE else 1.0)
