"""One Runge-Kutta step through a cell's core, with F' and dq at its middle."""

from typing import Any, NamedTuple

from fastkf._kernels.field import field_at
from fastkf._kernels.matrix import Matrix, Vector, add_scaled, dot, identity, transpose
from fastkf._kernels.motion import (
    KAPPA,
    Stopping,
    derivative,
    jacobian,
    noise_rate,
    slope_variance,
    straggling,
)
from fastkf._kernels.tables import Cell, Medium, curve_row
from fastkf._lanes import Lanes, dense, floor, inline, maximum, minimum, sqrt, where

# How far one step may go.
MAX_SLOWING = 0.7  # l F'55, which for a fast particle is twice the momentum's relative change
MAX_SLOWING_WITH_FLIGHT = 0.2  # there it grows along the step, and so does the error of a step
MAX_TURN = 0.25  # the angle times the secant, which bounds the secant's relative change
MAX_GRID_STEPS_ACROSS = 1.5  # of the field map
MAX_GRID_STEPS_ALONG = 0.5
MAX_STEPS = 32  # asked of one core; it bounds the time that a runaway lane can take


class Heading(NamedTuple):
    flight: Any  # the sign of pz
    sense: Any  # the paper's s: the sign of dz in tracing


class Step(NamedTuple):
    state: Vector  # at the step's end
    length: Any  # in z, never negative
    sense: Any
    f_prime: Matrix
    dq: Matrix
    slope_variance: Vector
    secant: Any


def secant_of(state: Vector) -> Lanes:
    return sqrt(1 + state[2] * state[2] + state[3] * state[3])


class Outlook(NamedTuple):
    """What is known at a step's start, before its length."""

    secant: Any
    stopping: Stopping
    steps_per_mm: Any  # that the limits above ask for


@inline
def look_ahead(state: Vector, cell: Cell, heading: Heading, medium: Medium) -> Outlook:
    _, _, tx, ty, qop = state
    secant = secant_of(state)
    stopping = Stopping(*curve_row(medium.loss, cell.loss_curve, abs(qop), 4))
    per_x, per_y, per_z = medium.field.inverse_spacing
    backwards = dense(1 / MAX_SLOWING, qop)
    limit = where(heading.flight == heading.sense, 1 / MAX_SLOWING_WITH_FLIGHT, backwards)
    slowing = abs(stopping.steepness(qop)) * limit
    turning = cell.magnetised * secant * (medium.peak_field * (KAPPA / MAX_TURN))
    across = maximum(
        abs(tx) * (per_x / MAX_GRID_STEPS_ACROSS), abs(ty) * (per_y / MAX_GRID_STEPS_ACROSS)
    )
    on_grid = cell.magnetised * maximum(across, per_z / MAX_GRID_STEPS_ALONG)
    return Outlook(
        secant, stopping, maximum(abs(qop) * secant * maximum(slowing, turning), on_grid)
    )


@inline
def step_length(outlook: Outlook, remaining: Lanes, cell: Cell) -> Lanes:
    """An equal share of `remaining`."""
    return remaining / (floor(minimum(outlook.steps_per_mm, MAX_STEPS / cell.core) * remaining) + 1)


@inline
def take_step(
    state: Vector,
    z: Lanes,
    length: Lanes,
    outlook: Outlook,
    cell: Cell,
    heading: Heading,
    medium: Medium,
) -> Step:
    """A classical fourth-order step. The field and dp/ds are looked up once, with their slopes."""
    x, y, tx, ty, _ = state
    secant, stopping, _ = outlook
    dz = length * heading.sense
    half = dz / 2
    field = field_at(medium.field, x + tx * half, y + ty * half, z + half, cell.magnetised)
    change = tuple(dot((tx, ty, 1.0), gradient) for gradient in transpose(field[1:]))

    def slope(at: Vector, secant: Lanes, offset: Any) -> Vector:
        local = add_scaled(field.value, offset, change)
        return derivative(at, secant, heading.flight, local, stopping)

    k1 = slope(state, secant, -half)
    guess = add_scaled(state, half, k1)
    k2 = slope(guess, secant_of(guess), 0.0)
    middle = add_scaled(state, half, k2)
    middle_secant = secant_of(middle)
    k3 = slope(middle, middle_secant, 0.0)
    guess = add_scaled(state, dz, k3)
    k4 = slope(guess, secant_of(guess), half)
    mean = tuple(a + d + 2 * (b + c) for a, b, c, d in zip(k1, k2, k3, k4, strict=True))

    slopes = slope_variance(middle[2], middle[3], middle[4], middle_secant, medium.mass)
    return Step(
        add_scaled(state, dz / 6, mean),
        length,
        heading.sense,
        jacobian(middle, middle_secant, heading.flight, field, stopping),
        noise_rate(slopes, cell.scattering, straggling(middle[4], middle_secant, stopping)),
        slopes,
        middle_secant,
    )


def transport_matrix(generator: Matrix) -> Matrix:
    """F = exp(G) for G = s l F', to the order that holding F' constant allows.

    That is the second; the bending enters the position one order late, so q/p's column gets three.
    """
    columns = []
    for j, unit in enumerate(identity(5)):
        column = unit
        for order in (3, 2, 1) if j == 4 else (2, 1):
            part = add_scaled((0.0,) * 5, 1 / order, column)
            column = tuple(dot(row, part, one) for row, one in zip(generator, unit, strict=True))
        columns.append(column)
    return transpose(tuple(columns))
