"""Magnetic fields, in T: uniform, or a map on a regular grid."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkf._checks import numbers, settle
from fastkf._detector.field.grid import MAX_NODES, NodeTable, check_size, nodes_of_rows, regular
from fastkf._detector.field.lookup import FieldTable, sample_field
from fastkf._errors import InputError

__all__ = ["MAX_NODES", "FieldMap", "UniformField", "field_hash", "node_table"]

_NODE_TOLERANCE = 1e-3  # of a cell
_FARTHEST_NODE = 1e30  # mm; within float32


def _reals(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(values)
        return array if array.dtype.kind in "fiub" else np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"a field map's {name} must be an array of numbers: {error}") from None


def _table(values: np.ndarray, origin: ArrayLike, inverse_spacing: ArrayLike) -> FieldTable:
    """An axis that the field does not depend on gets an inverse spacing of 0."""
    origin, inverse = (np.append(item, [0.0] * 3)[:3] for item in (origin, inverse_spacing))
    if values.ndim == 3 and not values[..., 2:].any():
        values = values[..., :2]
    else:
        if values.ndim == 3:
            values = np.stack([values, values], axis=2)
        values = np.pad(values, [(0, 0)] * 3 + [(0, 1)])
    values = np.array(values, np.float32, order="C")
    return FieldTable(values, tuple(origin.tolist()), tuple(inverse.tolist()))


def _sampled(table: FieldTable, *position: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    points = np.stack(np.broadcast_arrays(*position), axis=-1).astype(float, order="C")
    samples = np.empty((*points.shape[:-1], 3, 3))
    sample_field(table, points.reshape(-1, 3), samples.reshape(-1))
    return samples[..., 0, :], samples[..., 1:, :].swapaxes(-1, -2)


@dataclass(frozen=True)
class UniformField:
    """The same field everywhere, with the components `x`, `y` and `z` in T."""

    x: float = 0.0
    y: float = 0.0
    z: float = 0.0

    def __post_init__(self) -> None:
        x, y, z = numbers("a uniform field", (self.x, self.y, self.z), 3)
        settle(self, x=x, y=y, z=z)

    def at(self, x: ArrayLike, y: ArrayLike, z: ArrayLike = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The field and its derivatives at `x`, `y` and `z`, as `FieldMap.at` gives them."""
        return _sampled(self._table, x, y, z)

    @property
    def _table(self) -> FieldTable:
        return _table(np.tile([self.x, self.y, self.z], (2, 2, 1)), [], [])

    def _describe(self) -> dict[str, Any]:
        return {"uniform": [self.x, self.y, self.z]}


class FieldMap:
    """A field on a regular grid: linear between the nodes, and zero outside them.

    Args:
        values: In T, of the shape (nx, ny, 2 or 3) for a field that does not depend on z, or (nx,
            ny, nz, 3).
        origin: The first node's position, in mm.
        spacing: The grid's step along each axis, in mm.
    """

    def __init__(self, values: ArrayLike, origin: ArrayLike, spacing: ArrayLike) -> None:
        values = _reals("values", values)
        shape = values.shape
        grid = shape[:-1]
        if (len(grid), *shape[-1:]) not in {(2, 2), (2, 3), (3, 3)} or min(grid) < 2:
            raise InputError(
                "a field map has the shape (nx, ny, 2 or 3) or (nx, ny, nz, 3), with at least "
                f"two nodes along each axis, not {shape}"
            )
        check_size(math.prod(grid))
        with np.errstate(over="ignore", invalid="ignore"):
            self.values = np.array(values, np.float32, order="C")
        self.values.flags.writeable = False
        if not np.isfinite(self.values).all():
            node = np.argwhere(~np.isfinite(self.values))[0, :-1].tolist()
            raise InputError(f"the field map is not finite at node {node}")
        self.origin = numbers("a field map's origin", origin, len(grid))
        self.spacing = numbers("a field map's spacing", spacing, len(grid), positive=True)

    @classmethod
    def from_points(cls, positions: ArrayLike, values: ArrayLike) -> "FieldMap":
        """A map from one row a node, in any order.

        Uneven nodes are resampled: exactly if they allow it, else to 0.1% of the peak field.

        Args:
            positions: Each node's x, y (and z), in mm.
            values: The field there, in T.
        """
        return cls(*regular(node_table(positions, values)))

    def at(self, x: ArrayLike, y: ArrayLike, z: ArrayLike = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The field (..., 3) in T, and its derivatives by x and y (..., 3, 2) in T/mm.

        `x`, `y` and `z` are in mm, and broadcast.
        """
        return _sampled(self._table, x, y, z)

    def _repeated(self, counts: tuple[int, ...]) -> "FieldMap":
        """Copies side by side from the origin on; neighbours share their edge nodes."""
        values = self.values
        for axis, count in enumerate(counts):
            last = values.shape[axis] - 1
            values = values.take(np.append(np.arange(last * count) % last, last), axis)
        return FieldMap(values, self.origin, self.spacing)

    def _beyond(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For those of the points (3, n) that lie outside: on which side of each axis (-1, 0 or 1),
        and the field at the nearest node as a share of the peak."""
        last = np.array(self.values.shape[:-1])[:, None] - 1
        steps = (points[: len(last)] - np.c_[list(self.origin)]) / np.c_[list(self.spacing)]
        outside = (steps > last + _NODE_TOLERANCE).astype(np.int8) - (steps < -_NODE_TOLERANCE)
        chosen = np.flatnonzero(outside.any(axis=0))
        nearest = np.rint(np.clip(steps[:, chosen], 0, last)).astype(int)
        return outside[:, chosen], np.abs(self.values[tuple(nearest)]).max(axis=-1) / self._peak

    @cached_property
    def _peak(self) -> float:
        return max(float(self.values.max()), -float(self.values.min()), 1e-30)

    @cached_property
    def _is_lopsided(self) -> bool:
        """Whether the field is far stronger at one end in z than at the other, as in half a map."""
        weak, strong = sorted(float(np.abs(self.values[:, :, end]).max()) for end in (0, -1))
        return strong > 2 * weak and strong > self._peak / 2

    def _extent(self) -> str:
        ends = zip("xyz", self.origin, self.spacing, self.values.shape, strict=False)
        return ", ".join(f"{x} = {low:g} to {low + step * (n - 1):g}" for x, low, step, n in ends)

    @cached_property
    def _table(self) -> FieldTable:
        return _table(self.values, self.origin, 1 / np.array(self.spacing))

    def _describe(self) -> dict[str, Any]:
        shape = list(self.values.shape)
        return {"shape": shape, "origin": list(self.origin), "spacing": list(self.spacing)}

    def __repr__(self) -> str:
        return f"FieldMap({self._describe()})"


def node_table(positions: ArrayLike, values: ArrayLike, names: str = "xyz") -> NodeTable:
    positions, values = _reals("positions", positions), _reals("values", values)
    if positions.ndim != 2 or values.ndim != 2 or not 0 < len(positions) == len(values):
        raise InputError("a field map needs one row of position and one of field a node")
    check_size(len(positions))
    positions = np.asarray(positions, float)
    if positions.shape[1] not in (2, 3) or not (np.abs(positions) < _FARTHEST_NODE).all():
        raise InputError("a field map's positions must be two or three finite numbers a row")
    if positions.shape[1] == 3 and np.ptp(positions[:, 2]) == 0:
        positions = positions[:, :2]
    return nodes_of_rows(positions, values, names)


def field_hash(field: FieldMap | UniformField) -> str:
    """SHA-256 of the field as the kernels see it."""
    table = field._table
    digest = hashlib.sha256(repr((table.values.shape, *table[1:])).encode())
    digest.update((table.values + np.float32(0)).astype("<f4").tobytes())  # -0.0 becomes 0.0
    return digest.hexdigest()
