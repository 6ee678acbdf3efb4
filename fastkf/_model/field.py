"""Magnetic fields, in T: uniform, or a map on a regular grid."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkf._errors import InputError
from fastkf._kernels.field import sample_field
from fastkf._kernels.tables import FieldTable
from fastkf._model.checks import numbers, settle

MAX_NODES = 2**26  # keeps every index within 32 bits
GRID_TOLERANCE = 1e-3  # of the spacing: files round their coordinates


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
    """The same field everywhere."""

    x: float = 0.0
    y: float = 0.0
    z: float = 0.0

    def __post_init__(self) -> None:
        x, y, z = numbers("a uniform field", (self.x, self.y, self.z), 3)
        settle(self, x=x, y=y, z=z)

    def at(self, x: ArrayLike, y: ArrayLike, z: ArrayLike = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """As `FieldMap.at`."""
        return _sampled(self._table, x, y, z)

    @property
    def _table(self) -> FieldTable:
        return _table(np.tile([self.x, self.y, self.z], (2, 2, 1)), [], [])

    def _describe(self) -> dict[str, Any]:
        return {"uniform": [self.x, self.y, self.z]}


class FieldMap:
    """A field on a regular grid: linear between the nodes, and zero outside them.

    `values` has the shape (nx, ny, 2 or 3) for a field that does not depend on z, or
    (nx, ny, nz, 3). `origin` is the first node's position and `spacing` the grid's step, in mm.
    """

    def __init__(self, values: ArrayLike, origin: ArrayLike, spacing: ArrayLike) -> None:
        shape = np.shape(values)
        grid = shape[:-1]
        if (len(grid), *shape[-1:]) not in {(2, 2), (2, 3), (3, 3)} or min(grid) < 2:
            raise InputError(
                "a field map has the shape (nx, ny, 2 or 3) or (nx, ny, nz, 3), with at least "
                f"two nodes along each axis, not {shape}"
            )
        if np.prod(grid) > MAX_NODES:
            raise InputError(f"a field map of {np.prod(grid):,} nodes is over {MAX_NODES:,}")
        self.values = np.array(values, np.float32)
        self.values.flags.writeable = False
        if not np.isfinite(self.values).all():
            node = np.argwhere(~np.isfinite(self.values))[0, :-1].tolist()
            raise InputError(f"the field map is not finite at node {node}")
        self.origin = numbers("a field map's origin", origin, len(grid))
        self.spacing = numbers("a field map's spacing", spacing, len(grid), positive=True)

    @classmethod
    def from_points(cls, positions: ArrayLike, values: ArrayLike) -> "FieldMap":
        """A map from one row a node, in any order: x, y (and z), and the field there."""
        positions, values = np.asarray(positions, float), np.asarray(values, float)
        if positions.ndim != 2 or values.ndim != 2 or not 0 < len(positions) == len(values):
            raise InputError("a field map needs one row of position and one of field a node")
        if positions.shape[1] not in (2, 3) or not np.isfinite(positions).all():
            raise InputError("a field map's positions must be two or three finite numbers a row")
        if positions.shape[1] == 3 and np.ptp(positions[:, 2]) == 0:
            positions = positions[:, :2]
        origin, spacing, indices = zip(*map(_axis, "xyz", positions.T), strict=False)
        shape = tuple(int(index.max()) + 1 for index in indices)
        nodes = np.asarray(np.ravel_multi_index(indices, shape))
        if not len(np.unique(nodes)) == len(nodes) == np.prod(shape):
            raise InputError(
                f"the field map's {len(nodes):,} rows hold {len(np.unique(nodes)):,} different "
                f"nodes, but its grid of {' x '.join(map(str, shape))} needs each one once"
            )
        return cls(values[np.argsort(nodes)].reshape(*shape, -1), origin, spacing)

    def at(self, x: ArrayLike, y: ArrayLike, z: ArrayLike = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The field (..., 3) in T, and its derivatives by x and y (..., 3, 2) in T/mm."""
        return _sampled(self._table, x, y, z)

    def _repeated(self, counts: tuple[int, ...]) -> "FieldMap":
        """Copies side by side from the origin on; neighbours share their edge nodes."""
        values = self.values
        for axis, count in enumerate(counts):
            last = values.shape[axis] - 1
            values = values.take(np.append(np.arange(last * count) % last, last), axis)
        return FieldMap(values, self.origin, self.spacing)

    @cached_property
    def _table(self) -> FieldTable:
        return _table(self.values, self.origin, 1 / np.array(self.spacing))

    def _describe(self) -> dict[str, Any]:
        shape = list(self.values.shape)
        return {"shape": shape, "origin": list(self.origin), "spacing": list(self.spacing)}

    def __repr__(self) -> str:
        return f"FieldMap({self._describe()})"


def _axis(name: str, coordinates: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The origin and spacing of one axis, and each row's index along it."""
    distinct = np.unique(coordinates)
    if len(distinct) < 2:
        raise InputError(f"the field map needs at least two different values of {name}")
    gaps = np.diff(distinct)
    spacing = np.ptp(distinct) / np.count_nonzero(gaps > GRID_TOLERANCE * gaps.max())
    steps = (coordinates - distinct[0]) / spacing
    if np.abs(steps - np.rint(steps)).max() > 10 * GRID_TOLERANCE:
        raise InputError(
            f"the field map's {name} values are not evenly spaced: "
            f"their steps run from {gaps.min():g} to {gaps.max():g} mm"
        )
    return float(distinct[0]), float(spacing), np.rint(steps).astype(np.int64)


def field_hash(field: FieldMap | UniformField) -> str:
    """SHA-256 of the field as the kernels see it."""
    table = field._table
    digest = hashlib.sha256(repr((table.values.shape, *table[1:])).encode())
    digest.update((table.values + np.float32(0)).astype("<f4").tobytes())  # -0.0 becomes 0.0
    return digest.hexdigest()
