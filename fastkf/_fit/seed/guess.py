"""What a round of the seed assumes along the track: its course, the field there, and |q/p|.

The field and |q/p| are looked up one cell ahead, so that the filter need not wait for them.
"""

from typing import NamedTuple

from fastkf._detector.field.lookup import field_at, prefetch_field
from fastkf._fit.core.block import Block, FilterMemory, History, Node, Track, is_live, kind_at
from fastkf._fit.thresholds import MAX_SLOPE
from fastkf._lanes import (
    Index,
    Lanes,
    Mask,
    Real,
    Switch,
    clip,
    dense,
    inline,
    maximum,
    sqrt,
    where,
)
from fastkf._maths.matrix import Vector, add_scaled
from fastkf._propagation.step_size import secant_of
from fastkf._propagation.tables import Cell, Medium, momentum_of_range


class Guess(NamedTuple):
    stopping: Mask
    momentum: Lanes  # GeV at the last hit, if not stopping
    per_loss: Lanes  # what it then loses, over a minimum-ionising particle
    follows: Mask  # whether it looks the field up along the reference


class Place(NamedTuple):
    """How far back along the track a node lies."""

    z: Lanes
    mip_loss: Lanes  # left to a particle that stops; else crossed since the last hit


class Course(NamedTuple):
    """Where the track runs at a node."""

    line: Vector  # x and y in the field map's frame, tx and ty
    secant: Lanes


class Crossed(NamedTuple):
    """The material since the last hit, as a `mip_loss` along z."""

    total: Lanes
    moments: Vector  # 0, 1 and 2 of that running total, over the z that is magnetised

    def with_cell(self, cell: Cell) -> "Crossed":
        loss, weight = cell.mip_loss * cell.core, cell.magnetised * cell.core
        middle = self.total + loss / 2
        powers = 1.0, middle, middle * middle
        return Crossed(self.total + loss, add_scaled(self.moments, weight, powers))

    def quarter_points(self) -> Vector:
        """Of the track's part in the field: the share of all the material that comes after each."""
        mean, square = (each / self.moments[0] for each in self.moments[1:])
        reach = sqrt(maximum(square - mean * mean, 0.0) * (12 / 16))  # as for an even spread
        return tuple(clip((mean + way * reach) / self.total, 0.0, 1.0) for way in (-1, 1))


def guessed_momentum(guess: Guess, mip_loss: Lanes, medium: Medium) -> Lanes:
    free = guess.momentum + guess.per_loss * mip_loss
    return where(guess.stopping, momentum_of_range(medium.ranges, mip_loss)[0], free)


def guessed_qop(
    course: Course, at: Place, cell: Cell, guess: Guess, medium: Medium, skip: float
) -> Lanes:
    """Its size in the middle of `cell`, after `skip` cells like it."""
    mip_loss = at.mip_loss + cell.mip_loss * cell.core * (skip + 0.5) * course.secant
    return 1 / guessed_momentum(guess, mip_loss, medium)


@inline
def course_at(
    block: Block, memory: FilterMemory, k: Index, guess: Guess, annealing: Switch
) -> Course:
    track = Track(block)
    running = dense(History(memory.history, k).offset[:4], track.flight)
    x, y, *slope = where(guess.follows & is_live(block, k), Node(block, k).reference, running)
    # An outlier makes the filter's slope steep, and so the scattering wide enough to excuse it.
    slope = slope if annealing is None else list(track.middle_slope)
    bounded = (clip(t, -MAX_SLOPE, MAX_SLOPE) for t in slope)
    line = (track.origin[0] + x, track.origin[1] + y, *bounded)
    return Course(line, secant_of(line))


@inline
def guess_afresh(
    block: Block, k: Index, course: Course, at: Place, cell: Cell, guess: Guess, medium: Medium
) -> Mask:
    """Set `qop_ahead` in the lanes where this cell is not like the last, which are returned."""
    track, fresh = Track(block), kind_at(block, k) != kind_at(block, k - 1)
    qop = guessed_qop(course, at, cell, guess, medium, 0.0)
    track.qop_ahead = where(fresh, qop, track.qop_ahead)
    return fresh


@inline
def look_up_field(
    block: Block, course: Course, at: Place, cell: Cell, medium: Medium, skip: Real, lanes: Mask
) -> None:
    """Set `field_ahead` in these lanes, for the middle of `cell` after `skip` cells like it."""
    track, (x, y, tx, ty) = Track(block), course.line
    dz = -track.flight * (cell.lead + cell.core / 2 + skip * (cell.lead + cell.core + cell.trail))
    field = field_at(medium.field, x + tx * dz, y + ty * dz, at.z + dz, dense(1.0, dz))
    track.field_ahead = where(lanes, field.value, track.field_ahead)


@inline
def field_in(block: Block, cell: Cell, medium: Medium) -> Vector:
    """As it was looked up. A flat map's Bz is a known zero."""
    bx, by, bz = where(cell.magnetised > 0, Track(block).field_ahead, (0.0,) * 3)
    return bx, by, 0.0 if medium.field.values.ndim == 3 else bz


@inline
def prefetch_at_hit(block: Block, k: Index, medium: Medium) -> None:
    if block.stereo is None:
        x, y = add_scaled(Track(block).origin[:2], 1.0, Node(block, k).value)
        prefetch_field(medium.field, x, y)
