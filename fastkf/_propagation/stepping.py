"""The next step through a cell's core: the stretch over which F' and dq count as constant.

In a 3D map the state must stop at every node in z, but F and Q need not, and they cost more. So
such Runge-Kutta steps are merged for as long as their mean F' describes them.
"""

from collections.abc import Callable
from typing import NamedTuple

from numba import types

from fastkf._lanes import Lanes, Mask, Real, Truth, any_lane, dense, inline, inline_kernel, where
from fastkf._lanes.decorators import inline_kernel_by_type
from fastkf._maths.matrix import Matrix, Vector, add_scaled, scaled
from fastkf._propagation.runge_kutta import Step, generator_size, take_step
from fastkf._propagation.step_size import (
    MAX_MERGED_SIZE,
    Heading,
    at_side_face,
    equal_share,
    map_coverage,
    step_start,
    up_to_grid_node,
)
from fastkf._propagation.tables import Cell, Medium


class Passage(NamedTuple):
    """What stays the same while a cell is crossed."""

    origin: Vector  # on its near face, in the field map's frame; the state's x and y count from it
    cell: Cell
    heading: Heading


@inline
def _position(state: Vector, remaining: Lanes, passage: Passage) -> Vector:
    origin, cell, heading = passage
    dz = (cell.lead + cell.core - remaining) * heading.sense
    return add_scaled(origin, 1.0, (*state[:2], dz))


@inline_kernel
def _limited_step(state: Vector, remaining: Lanes, passage: Passage, medium: Medium) -> Step:
    """One Runge-Kutta step, as far as the limits of `step_size.py` allow."""
    _, cell, heading = passage
    start, length = step_start(state, cell, heading, medium), remaining
    # As a branch, this lets the field's look-up start before the material's has ended.
    if any_lane(start.steps_per_mm * length >= 1):
        length = equal_share(start, length, cell)
    here = _position(state, remaining, passage)
    length = up_to_grid_node(length, here[2], cell, heading, medium)
    coverage, meets = map_coverage(here, state, length, start, cell, medium)
    if any_lane(meets):
        length, coverage = at_side_face(here, state, length, coverage, meets, cell, heading, medium)
    return take_step(state, here, length, start, coverage, cell, heading, medium)


def _is_gentle(f_prime: Matrix, length: Lanes) -> Truth:
    """Whether holding F' constant over this length leaves errors of about 1e-3 in F."""
    turning2, slowing = generator_size(scaled(f_prime, length))
    return (turning2 < MAX_MERGED_SIZE**2) & (slowing < MAX_MERGED_SIZE)


@inline
def _first_part(step: Step, remaining: Lanes) -> tuple[Step, Lanes, Mask]:
    """The step, what remains after it, and the lanes in which another like it could be merged."""
    left = remaining - step.length
    step = step._replace(imbalance=dense(step.imbalance, left))
    return step, left, (left > 0) & _is_gentle(step.f_prime, 2 * step.length)


@inline
def _merge(first: Step, second: Step, left: Lanes, goes_on: Mask) -> tuple[Step, Lanes, Mask]:
    """As `_first_part`, with `second` merged on where the whole stays gentle."""
    length = first.length + second.length
    share = second.length / length

    def mean(early: Vector, late: Vector) -> Vector:
        return tuple(
            a + share * (b - a) if isinstance(a, Lanes) else a
            for a, b in zip(early, late, strict=True)
        )

    lever = first.length * second.length / 2
    falls = (add_scaled(first.f_prime[i], -1.0, second.f_prime[i]) for i in (2, 3))
    imbalance = tuple(add_scaled(first.imbalance[i], lever, fall) for i, fall in enumerate(falls))
    whole = first._replace(
        state=second.state,
        length=length,
        f_prime=tuple(map(mean, first.f_prime, second.f_prime)),
        imbalance=imbalance,
        slope_variance=mean(first.slope_variance, second.slope_variance),
        straggling=first.straggling + share * (second.straggling - first.straggling),
        secant=first.secant + share * (second.secant - first.secant),
    )
    merges = goes_on & _is_gentle(whole.f_prime, length)
    left = where(merges, left - second.length, left)
    goes_on = merges & (left > 0) & _is_gentle(whole.f_prime, length + second.length)
    return where(merges, whole, first), left, goes_on


def _single_step(
    state: Vector, remaining: Lanes, passage: Passage, medium: Medium
) -> tuple[Step, Real]:
    step = _limited_step(state, remaining, passage, medium)
    return step, remaining - step.length


def _merged_steps(
    state: Vector, remaining: Lanes, passage: Passage, medium: Medium
) -> tuple[Step, Real]:
    step, left, goes_on = _first_part(_limited_step(state, remaining, passage, medium), remaining)
    while any_lane(goes_on):
        following = _limited_step(step.state, left, passage, medium)
        step, left, goes_on = _merge(step, following, left, goes_on)
    return step, left


@inline_kernel_by_type
def next_step(
    state: types.Type, remaining: types.Type, passage: types.Type, medium: types.BaseNamedTuple
) -> Callable[..., tuple[Step, Real]]:
    """The step, and the z that then remains of the core."""
    field = medium[Medium._fields.index("field")]
    return _merged_steps if field[0].ndim == 4 else _single_step
