"""How far one Runge-Kutta step goes, and how much of it lies inside the field map."""

import math
from typing import NamedTuple

from fastkf._detector.field.lookup import grid_steps, last_node
from fastkf._lanes import (
    Lanes,
    Mask,
    Real,
    absolute,
    as_mask,
    copysign,
    dense,
    floor,
    inline,
    maximum,
    minimum,
    sqrt,
    where,
)
from fastkf._maths.matrix import Vector, add_scaled
from fastkf._propagation.motion import Stopping
from fastkf._propagation.tables import Cell, Medium, curve_row

MAX_SLOWING = 0.7  # l F'55, which for a fast particle is twice the momentum's relative change
MAX_SLOWING_WITH_FLIGHT = 0.2  # there it grows along the step, and so does the error of a step
MAX_TURN = 0.25  # rad times the secant, which bounds the secant's relative change
MAX_TURN_IN_GAS = 0.1  # where no scattering hides the error of a step
MAX_MERGED_SIZE = 0.1  # of G = s l F' over merged steps; F lacks a sixth of its square
GRID_STEPS_ACROSS = (1.5, 3.0)  # of a rough map; of a smooth one, which may yet hide a narrow slot
BENDING_ERROR = 0.05  # of the scattering angle; it adds a quarter of a percent to the variance
GRID_SLIVER = 0.02  # of the map's spacing in z: a step may pass a node by this much
MAX_STEPS = 32  # asked of one core; it bounds the time that a runaway lane can take
FACE_STEP = 2.0  # mm: the step that straddles a side face of the map
FACE_APPROACH = 0.9  # of the least distance to such a face, so that a step ends short of it


class Heading(NamedTuple):
    flight: Lanes  # the sign of pz
    sense: Lanes  # the paper's s: the sign of dz in propagation


class StepStart(NamedTuple):
    """What is known at a step's start, before its length."""

    secant: Lanes
    stopping: Stopping
    steps_per_mm: Lanes  # that the limits above ask for


class Coverage(NamedTuple):
    """The share of a step between the map's side faces, and its logarithm's derivatives in 1/mm."""

    share: Real
    d_dx: Real
    d_dy: Real


def secant_of(state: Vector) -> Lanes:
    return sqrt(1 + state[2] * state[2] + state[3] * state[3])


def stopping_at(qop: Real, cell: Cell, medium: Medium) -> Stopping:
    return Stopping(*curve_row(medium.loss, cell.loss_curve, absolute(qop), 4))


@inline
def step_start(state: Vector, cell: Cell, heading: Heading, medium: Medium) -> StepStart:
    _, _, tx, ty, qop = state
    secant = secant_of(state)
    stopping = Stopping(*(term * cell.core_loss for term in stopping_at(qop, cell, medium)))
    backwards = dense(1 / MAX_SLOWING, qop)
    limit = where(heading.flight == heading.sense, 1 / MAX_SLOWING_WITH_FLIGHT, backwards)
    slowing = absolute(stopping.steepness(qop)) * limit
    steps = absolute(qop) * secant * maximum(slowing, cell.steps_per_turn * secant)
    if medium.field.values.ndim > 1:
        per_x, per_y, _ = medium.field.inverse_spacing
        across = maximum(absolute(tx) * per_x, absolute(ty) * per_y)
        steps = maximum(steps, cell.steps_across * across)
    return StepStart(secant, stopping, steps)


@inline
def equal_share(start: StepStart, remaining: Lanes, cell: Cell) -> Lanes:
    return remaining / (floor(minimum(start.steps_per_mm, MAX_STEPS / cell.core) * remaining) + 1)


@inline
def up_to_grid_node(length: Lanes, z: Lanes, cell: Cell, heading: Heading, medium: Medium) -> Lanes:
    """Between two of its nodes in z a map is linear, which one look-up then gives exactly."""
    if medium.field.values.ndim < 4:
        return length
    per_z = medium.field.inverse_spacing[2]
    steps = z * per_z * heading.sense
    ahead = floor(steps + GRID_SLIVER) + 1 - steps
    passes = (cell.magnetised > 0) & (length * per_z > ahead + GRID_SLIVER)
    return where(passes, ahead / per_z, length)


def _distances_inside_map(medium: Medium, position: Vector) -> list[Lanes]:
    """From the nearer side face along x and along y, in grid steps; negative outside."""
    steps = grid_steps(medium.field, position)[:2]
    return [minimum(at, last_node(medium.field, axis, at) - at) for axis, at in enumerate(steps)]


@inline
def map_coverage(
    position: Vector, state: Vector, length: Lanes, start: StepStart, cell: Cell, medium: Medium
) -> tuple[Coverage, Mask]:
    """The coverage of a step that meets no side face, and the lanes whose step may meet one."""
    if medium.field.values.ndim == 1:
        return Coverage(*dense((1.0, 0.0, 0.0), length)), dense(False, length)
    distances_inside, bend = _distances_inside_map(medium, position), MAX_TURN / 2 * start.secant
    near_x, near_y = (
        absolute(inside_by) < (absolute(slope) + bend) * length * per_mm
        for inside_by, slope, per_mm in zip(
            distances_inside, state[2:4], medium.field.inverse_spacing, strict=False
        )
    )
    share = where(minimum(*distances_inside) >= 0, dense(1.0, length), 0.0)
    return Coverage(share, *dense((0.0, 0.0), length)), (near_x | near_y) & (cell.magnetised > 0)


def _clear_run(position: Vector, slopes: Vector, curvature: Lanes, medium: Medium) -> Lanes:
    """How far in z a track stays off every side face, if its slopes change by `curvature` a mm."""
    table, run = medium.field, dense(math.inf, curvature)
    for axis, steps in enumerate(grid_steps(table, position)[:2]):
        for face in 0.0, last_node(table, axis, curvature):
            gap = (face - steps) / table.inverse_spacing[axis]
            closing = slopes[axis] * copysign(1.0, gap)
            speed = closing + sqrt(closing * closing + 2 * curvature * absolute(gap))
            run = minimum(2 * absolute(gap) / maximum(speed, 1e-9), run)
    return run


@inline
def at_side_face(
    position: Vector,
    state: Vector,
    length: Lanes,
    coverage: Coverage,
    meets: Mask,
    cell: Cell,
    heading: Heading,
    medium: Medium,
) -> tuple[Lanes, Coverage]:
    """Step up to the face where the field jumps, or if it is near, across it.

    Moving the track sideways moves the crossing along z, which F needs as a field gradient.
    """
    if medium.field.values.ndim == 1:
        return length, coverage
    inside, table, secant = coverage.share > 0, medium.field, secant_of(state)
    slopes = tuple(slope * heading.sense for slope in state[2:4])
    curvature = MAX_TURN * cell.steps_per_turn * absolute(state[4]) * secant * secant * secant
    run = _clear_run(position, slopes, curvature, medium)
    shorter = minimum(where(run > FACE_STEP / 2, FACE_APPROACH * run, FACE_STEP), length)
    end = add_scaled(position, shorter, (*slopes, heading.sense))
    crosses = inside ^ (minimum(*_distances_inside_map(medium, end)) >= 0)
    distances = []
    for axis, steps in enumerate(grid_steps(table, position)[:2]):
        rate = slopes[axis] * table.inverse_spacing[axis]
        face = where((rate > 0) ^ inside, 0.0, last_node(table, axis, length))
        distances.append(where(rate != 0, (face - steps) / rate, where(inside, length, 0.0)))
    # A track leaves by the first face that it meets, and enters by the last.
    by_x = (distances[0] < distances[1]) ^ ~as_mask(inside)
    distance = maximum(where(by_x, *distances), 0.0)
    before = minimum(distance / shorter, 1.0)
    share = maximum(where(inside, before, 1 - before), 1e-4)
    gradient = where(inside, dense(-1.0, length), 1.0) / (where(by_x, *slopes) * shorter * share)
    across = Coverage(share, where(by_x, gradient, 0.0), where(by_x, 0.0, gradient))
    return where(meets, shorter, length), where(meets & crosses, across, coverage)
