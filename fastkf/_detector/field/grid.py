"""Putting a field that was mapped in part, on uneven nodes or in (r, z), on one regular grid."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fastkf._errors import InputError

MAX_NODES = 2**26  # keeps every index within 32 bits
ACCURACY = 1e-3  # of the peak field
GRID_TOLERANCE = 1e-3  # of the spacing: files round their coordinates
SYMMETRIES = ("tangential", "normal")  # how the field meets a mirror plane
_CHEAP_NODES = 2**22  # a grid this small is made exact, even if a smaller one would be accurate
_CLEAR_RATIO = 0.3  # of the components that a symmetry makes vanish on its plane, to the others
_REFINEMENT = 1.25
_DIVISIONS = 100  # of the smallest step, in the search for a step that meets every node


class NodeTable(NamedTuple):
    """A field at every combination of some coordinates, each in rising order."""

    axes: list[np.ndarray]
    values: np.ndarray  # (*the axes' lengths, components)
    names: str = "xyz"  # or "rz", with the components Br, Bphi and Bz


class Grid(NamedTuple):
    values: np.ndarray
    origin: list[float]
    spacing: list[float]


def check_size(nodes: int) -> None:
    if nodes > MAX_NODES:
        raise InputError(f"a field map of {nodes:,} nodes is over {MAX_NODES:,}")


def _levels(name: str, coordinates: np.ndarray, merge: bool) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of one axis, and each row's index among them."""
    distinct, index = np.unique(coordinates, return_inverse=True)
    if len(distinct) < 2:
        raise InputError(f"the field map needs at least two different values of {name}")
    if not merge:
        return distinct, index
    gaps = np.diff(distinct)
    starts = np.append(True, gaps > GRID_TOLERANCE * gaps.max())
    return np.append(distinct[starts][:-1], distinct[-1]), (np.cumsum(starts) - 1)[index]


def nodes_of_rows(positions: np.ndarray, values: np.ndarray, names: str = "xyz") -> NodeTable:
    """A table from one row a node, in any order."""
    check_size(len(positions))
    for merge in False, True:  # a file may spell one coordinate in several ways
        levels = [
            _levels(name, column, merge) for name, column in zip(names, positions.T, strict=False)
        ]
        shape = tuple(len(axis) for axis, _ in levels)
        if math.prod(shape) == len(positions):
            break
    rows, complete = np.full(len(positions), -1), math.prod(shape) == len(positions)
    if complete:
        rows[np.ravel_multi_index([index for _, index in levels], shape)] = np.arange(len(rows))
    if not complete or rows.min() < 0:
        different = len(np.unique(np.stack([index for _, index in levels], axis=1), axis=0))
        raise InputError(
            f"the field map's {len(rows):,} rows hold {different:,} different nodes, "
            f"but its grid of {' x '.join(map(str, shape))} needs each one once"
        )
    return NodeTable([axis for axis, _ in levels], values[rows].reshape(*shape, -1), names)


def _symmetry(name: str, face: np.ndarray, component: int, stated: str | None, peak: float) -> str:
    """Checks the stated symmetry against the field on the mirror plane, or finds it there."""
    squares = np.square(face, dtype=float).reshape(-1, face.shape[-1]).mean(axis=0)
    across, along = math.sqrt(squares[component]), math.sqrt(np.delete(squares, component).sum())
    seen = None
    if max(across, along) > ACCURACY * peak and min(across, along) < _CLEAR_RATIO * max(
        across, along
    ):
        seen = "normal" if across > along else "tangential"
    if stated and seen and stated != seen:
        raise InputError(f"the field is {seen} to the mirror plane {name} = 0, not {stated}")
    if symmetry := stated or seen:
        return symmetry
    raise InputError(
        f"the field at {name} = 0 does not show its symmetry; "
        f"give the mirror as {name}=tangential or {name}=normal"
    )


def mirrored(
    table: NodeTable, mirror: Mapping[str, str | None], centre: Sequence[float]
) -> NodeTable:
    """The whole of a field that was mapped on one side of planes through `centre`."""
    names = table.names[: len(table.axes)]
    for name in mirror:
        if name not in names:
            raise InputError(f"a map in {', '.join(names)} cannot be mirrored in {name}")
    axes, values = list(table.axes), table.values
    shared, sizes = {}, [len(nodes) for nodes in axes]
    for name in mirror:
        axis = names.index(name)
        distances = axes[axis] - centre["xyz".index(name)]
        distances = -distances[::-1] if -distances[0] > distances[-1] else distances
        step = distances[1] - distances[0]
        if not -GRID_TOLERANCE < distances[0] / step < 1 + GRID_TOLERANCE:
            low, high = axes[axis][[0, -1]] - centre["xyz".index(name)]
            raise InputError(
                f"to be mirrored, the map must end at {name} = 0 or within a step of it, "
                f"but it runs from {low:g} to {high:g} mm"
            )
        shared[name] = int(distances[0] < GRID_TOLERANCE * step)
        sizes[axis] += sizes[axis] - shared[name]
    check_size(math.prod(sizes))
    peak = float(np.abs(values).max())
    for name, stated in mirror.items():
        axis, component = names.index(name), "xyz".index(name)
        distances, side = axes[axis] - centre[component], np.moveaxis(values, axis, 0)
        if is_negative := -distances[0] > distances[-1]:
            distances, side = -distances[::-1], side[::-1]
        signs = np.where(np.arange(side.shape[-1]) == component, -1, 1).astype(side.dtype)
        signs = (
            signs if _symmetry(name, side[0], component, stated, peak) == "tangential" else -signs
        )
        first = shared[name]
        whole = np.concatenate(
            [side[first:][::-1] * signs, side[:first] * (signs > 0), side[first:]]
        )
        values = np.moveaxis(whole[::-1] if is_negative else whole, 0, axis)
        distances = np.concatenate([-distances[first:][::-1], [0.0] * first, distances[first:]])
        axes[axis] = centre[component] + distances
    return table._replace(axes=axes, values=values)


def _interpolated(nodes: np.ndarray, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Linear along the first axis, and constant beyond its ends."""
    left = np.clip(np.searchsorted(nodes, points, side="right") - 1, 0, len(nodes) - 2)
    share = np.clip((points - nodes[left]) / (nodes[left + 1] - nodes[left]), 0, 1)
    share = share.astype(values.dtype).reshape(*points.shape, *[1] * (values.ndim - 1))
    return values[left] * (1 - share) + values[left + 1] * share


def _is_even(nodes: np.ndarray) -> bool:
    steps = (nodes - nodes[0]) / np.ptp(nodes) * (len(nodes) - 1)
    return bool(np.abs(steps - np.arange(len(nodes))).max() <= 10 * GRID_TOLERANCE)


def _exact_count(nodes: np.ndarray) -> int | None:
    """The fewest even nodes that include all of these."""
    if _is_even(nodes):
        return len(nodes)
    shares = (nodes - nodes[0]) / np.ptp(nodes)
    for division in range(1, _DIVISIONS + 1):
        if (cells := division / np.diff(shares).min()) > MAX_NODES:
            break
        if (
            np.abs(shares * round(cells) - np.rint(shares * round(cells))).max()
            < GRID_TOLERANCE / 10
        ):
            return round(cells) + 1
    return None


def _too_fine(accuracy: float) -> InputError:
    return InputError(
        f"a regular grid that follows this map to {accuracy:g} of its peak field would have over "
        f"{MAX_NODES:,} nodes; allow more error with --field-accuracy"
    )


def _accurate_count(nodes: np.ndarray, values: np.ndarray, allowed: float, most: int) -> int:
    """Enough even nodes, or more than `most`. Two broken lines differ most at a corner."""
    count = len(nodes)
    while count <= most:
        even = np.linspace(nodes[0], nodes[-1], count)
        left = np.clip(np.searchsorted(even, nodes, side="right") - 1, 0, count - 2)
        near = even[np.unique([left, left + 1])]
        again = _interpolated(near, _interpolated(nodes, values, near), nodes)
        if np.abs(again - values).max() <= allowed:
            break
        count = math.ceil(count * _REFINEMENT)
    return count


def _even_counts(table: NodeTable, axes: Sequence[int], error: float, room: int) -> list[int]:
    """The nodes along each of `axes`: exact if that is cheap or no dearer, else accurate."""
    exact = [_exact_count(table.axes[axis]) or math.inf for axis in axes]
    if math.prod(exact) <= room * _CHEAP_NODES / MAX_NODES:
        return list(map(int, exact))
    uneven = [axis for axis in axes if not _is_even(table.axes[axis])]
    counts = []
    for axis, exact_count in zip(axes, exact, strict=True):
        nodes, values = table.axes[axis], np.moveaxis(table.values, axis, 0)
        others = math.prod(len(table.axes[other]) for other in axes) // len(nodes)
        most = int(min(exact_count, room // others))
        needed = (
            _accurate_count(nodes, values, error / len(uneven), most)
            if axis in uneven
            else len(nodes)
        )
        counts.append(int(min(needed, exact_count)))
    return counts


def _evened(table: NodeTable, axes: Sequence[int], counts: Sequence[int]) -> NodeTable:
    nodes, values = list(table.axes), table.values
    for axis, count in zip(axes, counts, strict=True):
        even = np.linspace(nodes[axis][0], nodes[axis][-1], count)
        if not _is_even(nodes[axis]):
            along = _interpolated(nodes[axis], np.moveaxis(values, axis, 0), even)
            values = np.moveaxis(along, 0, axis)
        nodes[axis] = even
    return table._replace(axes=nodes, values=values)


def _revolved(radii: np.ndarray, values: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(Bx, By, Bz) at points (x, y), for every z."""
    r = np.hypot(x, y)
    field = _interpolated(radii, values, r)
    cos, sin = ((part / np.where(r > 0, r, 1)).astype(field.dtype)[..., None] for part in (x, y))
    radial, around, along = np.moveaxis(field, -1, 0)
    return np.stack([radial * cos - around * sin, radial * sin + around * cos, along], axis=-1)


def _revolution_error(radii: np.ndarray, values: np.ndarray, step: float) -> float:
    """The largest error at the table's own radii and between them, in several directions."""
    worst, points = 0.0, np.concatenate([radii, (radii[1:] + radii[:-1]) / 2])
    for angle in np.linspace(0, np.pi / 4, 7):
        x, y = points * np.cos(angle), points * np.sin(angle)
        (i, u), (j, v) = np.divmod(x / step, 1), np.divmod(y / step, 1)
        error = -_revolved(radii, values, x, y)
        for a, b in np.ndindex(2, 2):
            weight = ((u if a else 1 - u) * (v if b else 1 - v))[:, None, None]
            error += weight * _revolved(radii, values, (i + a) * step, (j + b) * step)
        worst = max(worst, float(np.abs(error).max()))
    return worst


def _from_rz(table: NodeTable, error: float, accuracy: float, centre: Sequence[float]) -> Grid:
    """The field reaches up to a cell's diagonal past the table's radii, and is zero further out."""
    radii = table.axes[0]
    if radii[0] < 0:
        raise InputError(f"the field map's r must not be negative, as {radii[0]:g} mm is")
    is_even = _is_even(table.axes[1])
    room = MAX_NODES // (2 * len(radii) - 1) ** 2
    counts = _even_counts(table, [1], error / 2, room)
    if counts[0] > room:
        raise _too_fine(accuracy)
    table = _evened(table, [1], counts)
    z, values = table.axes[1], table.values.copy()
    if 0 < radii[0] <= radii[1] - radii[0]:  # the centres of bins
        radii, values = np.append(0, radii), np.concatenate([values[:1], values])
    if radii[0] == 0:
        values[0, :, :2] = 0  # by symmetry
    # The margin is for points between those that are tried.
    half, allowed = max(len(radii) - 1, 2), 0.8 * (error if is_even else error / 2)
    while (2 * half + 1) ** 2 * len(z) <= MAX_NODES:
        if _revolution_error(radii, values, step := radii[-1] / half) <= allowed:
            break
        half = math.ceil(half * _REFINEMENT)
    else:
        raise _too_fine(accuracy)
    nodes, reach = np.arange(-half, half + 1) * step, step * math.sqrt(2)
    field = np.empty((len(nodes), len(nodes), len(z), 3), np.float32)
    for row, x in zip(field, nodes, strict=True):
        r = np.hypot(x, nodes)
        row[:] = _revolved(radii, values, np.full_like(nodes, x), nodes)
        row[(r >= radii[-1] + reach) | (r <= radii[0] - reach)] = 0
    origin = [centre[0] - radii[-1], centre[1] - radii[-1], z[0]]
    return Grid(field, origin, [step, step, np.ptp(z) / (len(z) - 1)])


def regular(table: NodeTable, accuracy: float = ACCURACY, centre: Sequence[float] = (0, 0)) -> Grid:
    """A grid whose interpolation is the table's own, to `accuracy` times the peak field."""
    if table.names == "xyz" and all(map(_is_even, table.axes)):
        counts = [len(nodes) for nodes in table.axes]
    else:
        table = table._replace(values=table.values.astype(np.float32))
        error = accuracy * float(np.linalg.norm(table.values, axis=-1).max())
        if not math.isfinite(error):
            node = np.argwhere(~np.isfinite(np.linalg.norm(table.values, axis=-1)))[0].tolist()
            raise InputError(f"the field map is not finite at node {node}")
        if table.names == "rz":
            return _from_rz(table, error, accuracy, centre)
        counts = _even_counts(table, range(len(table.axes)), error, MAX_NODES)
        if math.prod(counts) > MAX_NODES:
            raise _too_fine(accuracy)
    values = _evened(table, range(len(table.axes)), counts).values
    spacing = [float(np.ptp(nodes)) / (n - 1) for nodes, n in zip(table.axes, counts, strict=True)]
    return Grid(values, [float(nodes[0]) for nodes in table.axes], spacing)
