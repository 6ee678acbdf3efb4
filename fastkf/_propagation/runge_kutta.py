"""One Runge-Kutta step through a cell's core, with F' and dq at its middle."""

from typing import NamedTuple

from fastkf._detector.field.lookup import LocalField, grid_steps, interpolated_field, on_grid
from fastkf._lanes import Lanes, Real, absolute, inline, maximum, where
from fastkf._maths.matrix import Matrix, Vector, add_scaled, dot, identity, transpose
from fastkf._propagation.motion import derivative, jacobian, noise_rate, slope_variance, straggling
from fastkf._propagation.step_size import Coverage, Heading, StepStart, secant_of
from fastkf._propagation.tables import Cell, Medium


class Step(NamedTuple):
    state: Vector  # at the step's end
    length: Lanes  # in z, never negative
    sense: Lanes
    f_prime: Matrix
    imbalance: Matrix  # the slopes' rows of F', integrated with the weight l / 2 - s
    slope_variance: Vector
    scattering: Lanes  # as in `Cell`
    straggling: Real
    secant: Lanes

    def dq(self) -> Matrix:
        return noise_rate(self.slope_variance, self.scattering, self.straggling)


def _mean_field(middle: Vector, coverage: Coverage, cell: Cell, medium: Medium) -> LocalField:
    steps, scale = grid_steps(medium.field, middle), cell.magnetised
    if not steps:
        return interpolated_field(medium.field, steps, scale)
    if len(steps) == 3:
        scale = where(on_grid(medium.field, 2, steps[2]), scale, 0.0)
    field = interpolated_field(medium.field, steps, scale * coverage.share)
    return field._replace(
        d_dx=add_scaled(field.d_dx, coverage.d_dx, field.value),
        d_dy=add_scaled(field.d_dy, coverage.d_dy, field.value),
    )


@inline
def take_step(
    state: Vector,
    position: Vector,
    length: Lanes,
    start: StepStart,
    coverage: Coverage,
    cell: Cell,
    heading: Heading,
    medium: Medium,
) -> Step:
    """A classical fourth-order step of `length` mm in z, from `position` in the field map.

    The field and dp/ds are looked up once, with their slopes.

    The state has mm for x and y, and 1/GeV for q/p; F' and dq are per mm.
    """
    _, _, tx, ty, _ = state
    secant, stopping, _ = start
    dz = length * heading.sense
    half = dz / 2
    field = _mean_field(add_scaled(position, half, (tx, ty, 1.0)), coverage, cell, medium)
    change = tuple(dot((tx, ty, 1.0), gradient) for gradient in transpose(field[1:]))

    def slope(at: Vector, secant: Lanes, offset: Real) -> Vector:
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

    return Step(
        add_scaled(state, dz / 6, mean),
        length,
        heading.sense,
        jacobian(middle, middle_secant, heading.flight, field, stopping),
        ((0.0,) * 5,) * 2,
        slope_variance(middle[2], middle[3], middle[4], middle_secant, medium.mass),
        cell.scattering,
        straggling(middle[4], middle_secant, stopping),
        middle_secant,
    )


def generator_size(generator: Matrix) -> tuple[Real, Real]:
    """g^2, where g bounds the slopes' rows of G, and |G55|.

    A field gradient acts through the position, so at second order.
    """
    turning = maximum(*(absolute(row[2]) + absolute(row[3]) for row in generator[2:4]))
    by_position = [absolute(row[0]) + absolute(row[1]) for row in generator[2:4]]
    focusing = maximum(*by_position) if isinstance(by_position[0], Lanes) else 0.0
    return turning * turning + focusing * absolute(generator[0][2]), absolute(generator[4][4])


def transport_matrix(generator: Matrix, imbalance: Matrix) -> Matrix:
    """F = exp(G) for G = s l F', to the order that holding F' constant allows.

    That is the second; the bending enters the position one order late, so q/p's column gets three.
    What acts early in the step moves the positions more, by its `imbalance` (Magnus's second term).

    Element ij of G and of F has the unit of parameter i over that of j: mm for x and y, and 1/GeV
    for q/p.
    """
    columns = []
    for j, unit in enumerate(identity(5)):
        column = unit
        for order in (3, 2, 1) if j == 4 else (2, 1):
            part = add_scaled((0.0,) * 5, 1 / order, column)
            column = tuple(dot(row, part, one) for row, one in zip(generator, unit, strict=True))
        columns.append(column)
    rows = transpose(tuple(columns))
    return *(add_scaled(rows[i], 1.0, imbalance[i]) for i in range(2)), *rows[2:]
