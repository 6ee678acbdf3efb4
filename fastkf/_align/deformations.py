"""Deformations of the whole stack, which map tracks onto other tracks, and their names."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fastkf._align.criteria import BENDING_SHARE, ROUNDING, WEAK_BOW_RATIO, WEAK_RATIO
from fastkf._align.parameters import Bodies
from fastkf._align.sums.derivatives import PARAMETERS
from fastkf._detector.detector import Detector
from fastkf._lanes import Floats
from fastkf._propagation.cells import field_layers

_FIELD_STEPS, _FIELD_LINES = 200, 5  # along z, and along each of x and y, for a bow's shape


class Family(NamedTuple):
    """One kind of deformation, along each of the axes that it can have."""

    words: str  # with a place for the axis
    axes: list[str]
    shapes: Floats  # (planes * size, axes)
    # The eigenvalue ratio below which it is held. It is infinite for what tracks cannot tell at
    # all, and for what defines the frame or the momentum's scale.
    limit: float


class Deformations(NamedTuple):
    """Those of a family that the free parameters can make."""

    family: Family
    mixtures: Floats  # (axes, count): of the family's shapes
    vectors: Floats  # (free, count)

    def name(self, mixture: Floats) -> str:
        axes = self.family.axes
        return self.family.words.format(_direction(mixture) if len(axes) == 2 else axes[0])


def _direction(vector: Floats) -> str:
    if abs(vector).min() <= 0.1 * abs(vector).max():
        return "xy"[int(np.argmax(abs(vector)))]
    angle = math.degrees(math.atan2(vector[1], vector[0])) % 180
    return f"the direction at {angle:.0f} degrees from x"


def _fields(detector: Detector, windows: Floats) -> tuple[Floats, Floats]:
    """Steps in z that end on every plane, and the field (lines, steps, 3) where the hits are."""
    (edges, layers), z = field_layers(detector), detector.plane_z
    ends = np.unique(np.clip([*edges, *z, *np.linspace(z[0], z[-1], _FIELD_STEPS)], z[0], z[-1]))
    middles = (ends[1:] + ends[:-1]) / 2
    acts = np.array([layer.magnetised for layer in layers])[np.searchsorted(edges, middles) - 1]
    centres = np.array([plane.centre for plane in detector.planes])
    grid = centres + np.linspace(windows[..., 0], windows[..., 1], _FIELD_LINES + 2)[1:-1]
    x, y = (np.array([np.interp(middles, z, line) for line in grid[..., i]]) for i in range(2))
    field = detector.field.at(x[:, None], y[None], middles)[0]
    return ends, field.reshape(_FIELD_LINES**2, -1, 3) * acts[:, None]


def _bows(z: Floats, ends: Floats, field: Floats) -> dict[str, dict[str, Floats]]:
    """The shape that the field gives a track, along each direction in which it bends them.

    It is a parabola in a uniform field, and a kink at a magnet between planes.
    """
    steps, start = np.diff(ends), ((0, 0), (1, 0))
    slopes = np.pad(np.cumsum(np.vstack([field[..., 1], -field[..., 0]]) * steps, axis=1), start)
    paths = np.pad(np.cumsum((slopes[:, 1:] + slopes[:, :-1]) / 2 * steps, axis=1), start)
    paths, line = paths[:, np.searchsorted(ends, z)], np.vander(z - z.mean(), 2)
    paths -= (line @ np.linalg.lstsq(line, paths.T)[0]).T
    if not paths.any():
        return {}
    shape, by_axis = np.linalg.svd(paths, full_matrices=False).Vh[0], paths.reshape(2, -1)
    squares, directions = np.linalg.eigh(by_axis @ by_axis.T)
    if squares[0] > BENDING_SHARE * squares.sum():
        return {axis: {axis: shape} for axis in "xy"}
    parts = sorted(zip("xy", directions[:, 1], strict=True), key=lambda part: -abs(part[1]))
    return {_direction(directions[:, 1]): {axis: share * shape for axis, share in parts}}


def families(bodies: Bodies, windows: Floats) -> Iterator[Family]:
    """From the lowest order in z up. `windows` say where each plane's hits are."""
    x, y, z = (bodies.centres - bodies.centres.mean(axis=0)).T
    one, (ends, field) = np.ones(len(z)), _fields(bodies.detector, windows)

    def family(words: str, limit: float, **axes: dict[str, Floats]) -> Family:
        """Each axis has its planes' parameters, of which the first must be free."""
        chosen = {axis: parts for axis, parts in axes.items() if next(iter(parts)) in bodies.free}
        shapes = np.zeros((len(z), len(PARAMETERS), len(chosen)))
        for column, parts in enumerate(chosen.values()):
            for name, values in parts.items():
                shapes[:, PARAMETERS.index(name), column] = values
        flat = shapes[:, : bodies.size].reshape(len(z) * bodies.size, len(chosen))
        return Family(words, list(chosen), flat, limit)

    always, bows = math.inf, _bows(bodies.detector.plane_z, ends, field)
    rigid = WEAK_RATIO if field.any() else always
    yield family("a shift of the whole stack along {}", always, x={"x": one}, y={"y": one})
    yield family("a shift of the whole stack along {}", always, z={"z": one})
    yield family("a shear of the whole stack along {}", rigid, x={"x": z}, y={"y": z})
    yield family("a stretch of the whole stack along {}", always, z={"z": z})
    yield family(
        "a tilt of all planes about {}", always, x={"rx": one, "z": y}, y={"ry": one, "z": -x}
    )
    yield family("a rotation of the whole stack about {}", rigid, z={"rz": one, "x": -y, "y": x})
    yield family("a bow of the whole stack along {}", WEAK_BOW_RATIO, **bows)
    yield family(
        "a twist of the whole stack about {}", WEAK_RATIO, z={"rz": z, "x": -y * z, "y": x * z}
    )
    # Any other bow only lends its name to a mode that is weak for lack of tracks.
    yield family("a bow of the whole stack along {}", 0.0, x={"x": z**2}, y={"y": z**2})


def possible(kinds: Iterable[Family], basis: Floats, own: Floats) -> Iterator[Deformations]:
    """What the columns of `basis` can make of each family, with the help of those before it.

    So a fixed plane rules out a shift, but not a shear about that plane. `own` (planes, size, size)
    weighs each plane's moves by what its hits would show of them.
    """
    values, vectors = np.linalg.eigh(own)
    roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None]).mT

    def seen(moves: Floats) -> Floats:
        return (roots @ moves.reshape(*own.shape[:2], -1)).reshape(len(moves), -1)

    design, chosen = seen(basis), [kind for kind in kinds if kind.axes]
    shapes = seen(np.hstack([kind.shapes for kind in chosen]))
    normal = design.T @ design
    normal[np.diag_indices_from(normal)] *= 1 + ROUNDING / 1e3
    normal[np.diag_indices_from(normal)] += np.finfo(float).tiny
    nearest = np.linalg.solve(normal, design.T @ shapes)
    missed, limit, done = shapes - design @ nearest, math.sqrt(ROUNDING), 0
    for kind in chosen:  # one scale for a family's axes, so that a mixture is a direction
        columns = slice(done, done + len(kind.axes))
        scale = np.linalg.norm(shapes[:, columns]) or 1.0
        missed[:, columns] /= scale
        nearest[:, columns] /= scale
        left, sizes, right = np.linalg.svd(missed[:, :done], full_matrices=False)
        large = sizes > limit
        helpers = (right[large].T / sizes[large]) @ left[:, large].T @ missed[:, columns]
        _, sizes, right = np.linalg.svd(
            missed[:, columns] - missed[:, :done] @ helpers, full_matrices=False
        )
        mixtures = np.eye(len(sizes)) if (sizes < limit).all() else right[sizes < limit].T
        made = (nearest[:, columns] - nearest[:, :done] @ helpers) @ mixtures
        visible = np.linalg.norm(design @ made, axis=0) > limit
        yield Deformations(kind, mixtures[:, visible], made[:, visible])
        done = columns.stop
