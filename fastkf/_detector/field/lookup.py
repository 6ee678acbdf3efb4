"""The magnetic field and its gradient at a point, from a map."""

import math
from typing import NamedTuple

from fastkf._lanes import (
    Index,
    Lanes,
    Mask,
    Memory,
    Real,
    clip,
    dense,
    entry_point,
    floor,
    in_lanes,
    inline,
    minimum,
    to_index,
    to_real,
    where,
)
from fastkf._maths.matrix import Vector, add_scaled


class FieldTable(NamedTuple):
    """A field in T. An inverse spacing of 0 marks an axis that it does not depend on.

    `values` is float32: (3,) if uniform, (nx, ny, 2) for Bx and By alone, else (nx, ny, nz, 4).
    """

    values: Memory
    origin: tuple[float, ...]  # mm
    inverse_spacing: tuple[float, ...]  # 1/mm


class LocalField(NamedTuple):
    """(Bx, By, Bz) in T at a point, and its derivatives in T/mm."""

    value: Vector
    d_dx: Vector
    d_dy: Vector
    d_dz: Vector


def _difference(high: Vector, low: Vector) -> Vector:
    return tuple(a - b for a, b in zip(high, low, strict=True))


def _interpolate(corners: list[Vector], fractions: list[Lanes]) -> list[Vector]:
    """The value inside a cell, then its derivative by each fraction. Corners are in C order."""
    if not fractions:
        return corners
    half = len(corners) // 2
    low, high = (_interpolate(side, fractions[1:]) for side in (corners[:half], corners[half:]))
    rises = [_difference(a, b) for a, b in zip(high, low, strict=True)]
    blended = [add_scaled(a, fractions[0], b) for a, b in zip(low, rises, strict=True)]
    return [blended[0], rises[0], *blended[1:]]


def last_node(table: FieldTable, axis: int, like: Real) -> Lanes:
    return to_real(to_index(table.values.shape[axis]) - 1, like)


def grid_steps(table: FieldTable, position: Vector) -> Vector:
    """A position in units of the map's spacing, for each axis that the map has."""
    axes = range(table.values.ndim - 1)
    return tuple((position[i] - table.origin[i]) * table.inverse_spacing[i] for i in axes)


def on_grid(table: FieldTable, axis: int, steps: Real) -> Mask:
    # The margin keeps an edge node inside whatever the rounding.
    return abs(steps - clip(steps, 0, last_node(table, axis, steps))) < 1e-4


@inline
def field_at(table: FieldTable, x: Real, y: Real, z: Real, scale: Lanes) -> LocalField:
    """`scale` times the field: linear between nodes, zero outside, and safe for any position."""
    position = grid_steps(table, (x, y, z))
    for axis, steps in enumerate(position):
        scale = where(on_grid(table, axis, steps), scale, 0.0)
    return interpolated_field(table, position, scale)


def interpolated_field(table: FieldTable, position: Vector, scale: Lanes) -> LocalField:
    """`scale` times the field at these `grid_steps`, or at the map's nearest point."""
    values = table.values
    if not position:
        return LocalField(tuple(scale * values[i] for i in range(3)), *[(0.0,) * 3] * 3)
    axes, components = values.ndim - 1, 2 if values.ndim == 3 else 4
    sizes = [to_index(size) for size in values.shape]
    node: Index = 0
    fractions = []
    for axis, steps in enumerate(position):
        last = last_node(table, axis, scale)
        held = clip(steps, 0, last)
        cell = minimum(floor(held), last - 1)
        fractions.append(held - cell)
        node = node * sizes[axis] + to_index(cell)

    def corners(shift: Index, axis: int) -> list[Vector]:
        if axis < axes - 1:
            stride = math.prod(values.shape[axis + 1 : axes], start=components)
            return corners(shift, axis + 1) + corners(shift + stride, axis + 1)
        pair = [
            to_real(value, scale) for value in in_lanes(values).rows(start, 2 * components, shift)
        ]
        halves: list[Vector] = [tuple(pair[:components]), tuple(pair[components:])]
        return [(*half, 0.0)[:3] for half in halves]

    start = node * components
    value, *slopes = _interpolate(corners(0, 0), fractions)
    gradients = [
        add_scaled((0.0,) * 3, scale * table.inverse_spacing[axis], slope)
        for axis, slope in enumerate(slopes)
    ]
    return LocalField(add_scaled((0.0,) * 3, scale, value), *[*gradients, (0.0,) * 3][:3])


def prefetch_field(table: FieldTable, x: Real, y: Real) -> None:
    """Start loading a flat map's nodes around these points. Tracks seldom share them."""
    values = table.values
    if values.ndim == 3:
        i, j = (
            to_index(clip((position - table.origin[axis]) * table.inverse_spacing[axis], 0, 2**14))
            for axis, position in enumerate((x, y))
        )
        row = 2 * values.shape[1]
        for start in in_lanes(values).each_lane(i * row + 2 * j):
            in_lanes(values).prefetch(start, 1)
            in_lanes(values).prefetch(start + row, 1)


@inline
def _sample_point(table: FieldTable, points: Memory, samples: Memory, i: Index) -> None:
    x, y, z = in_lanes(points).rows(i * 3, 3)
    field = field_at(table, x, y, z, dense(1.0, x))
    for j, number in enumerate(dense((*field.value, *field.d_dx, *field.d_dy), x)):
        in_lanes(samples)[i * 9 + j] = number


@entry_point
def sample_field(table: FieldTable, points: Memory, samples: Memory) -> None:
    """For each row of `points`, the field and its derivatives by x and y: (3, 3) numbers."""
    for i in range(len(points)):
        _sample_point(table, points, samples, i)
