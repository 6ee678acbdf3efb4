"""What may move: planes and rigid groups of planes, each in some of its six parameters."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fastkf._align.criteria import MAX_PARAMETERS, MIN_VIEW_HITS, ROUNDING
from fastkf._align.sums.derivatives import IN_PLANE, PARAMETERS
from fastkf._checks import plane_numbers
from fastkf._detector.detector import Detector
from fastkf._detector.placement import _rotation
from fastkf._detector.surface_tables import surface_tables
from fastkf._errors import InputError, unknown
from fastkf._fit.prepare.projection import measured_axis
from fastkf._lanes import Floats

NAMES = ("x", "y", "z", "rx", "ry", "rz")  # in the order of a detector file
DRIFT = "drift"  # free beside them: the drift curves
FILE_ORDER = [PARAMETERS.index(name) for name in NAMES]
SHIFTS, ROTATIONS = FILE_ORDER[:3], FILE_ORDER[3:]


class Basis(NamedTuple):
    """Each free parameter is a column."""

    of_bodies: Floats  # (bodies * 6, free), orthonormal
    of_planes: Floats  # (planes * size, free)
    without_hits: list[int]  # planes that stay where they are, for too few
    short_of_a_view: list[int]  # planes that move along only one of the two that they measure


def _free_names(free: str | Iterable[str]) -> list[str]:
    given = free.split(",") if isinstance(free, str) or not isinstance(free, Iterable) else free
    names = [str(name).strip() for name in given]
    for name in names or [""]:
        if name not in (*NAMES, DRIFT):
            raise unknown("parameter", name, (*NAMES, DRIFT))
    return [name for name in (*PARAMETERS, DRIFT) if name in names]


def _unseen_rotations(detector: Detector) -> list[str]:
    """With one projection, those whose lever is the coordinate that is not measured."""
    if (axis := measured_axis(detector)) is None:
        return []
    return ["rz", *(name for name, along in zip(("rx", "ry"), axis, strict=True) if along)]


def _degrees(rotation: Floats) -> list[float]:
    """The angles about x, then y, then z that make this rotation."""
    angles = (
        math.atan2(rotation[2, 1], rotation[2, 2]),
        -math.asin(rotation[2, 0]),
        math.atan2(rotation[1, 0], rotation[0, 0]),
    )
    return [math.degrees(angle) for angle in angles]


class Bodies:
    """The rigid bodies that move. A body's move is six `PARAMETERS`, about its planes' centre."""

    def __init__(
        self,
        detector: Detector,
        fix: Iterable[int],
        groups: Iterable[Iterable[int]],
        free: str | Iterable[str],
    ) -> None:
        count = len(detector.planes)
        asked, self.detector = _free_names(free), detector
        self.unseen = [name for name in _unseen_rotations(detector) if name in asked]
        self.free = [name for name in asked if name not in self.unseen]
        self.fits_curves, self.moves_planes = DRIFT in self.free, self.free != [DRIFT]
        if self.fits_curves and not any(plane.drift for plane in detector.planes):
            raise InputError(
                'there is no drift curve to fit: no plane has drift = "round" or "flat"'
            )
        self.fixed = sorted(plane_numbers(fix, "fix", count))
        if isinstance(groups, str) or not isinstance(groups, Iterable):
            raise InputError(f"groups takes lists of plane numbers, not {groups!r}")
        self.groups = list(
            filter(None, (sorted(plane_numbers(g, "a group", count)) for g in groups))
        )
        taken = set(self.fixed)
        for k in (k for group in self.groups for k in group):
            if k in taken:
                where = "is fixed and in a group" if k in self.fixed else "is in two groups"
                raise InputError(f"plane {k} {where}; it can be in only one of them")
            taken.add(k)
        self.members = sorted(self.groups + [[k] for k in range(count) if k not in taken])
        self.moves_planes &= bool(self.members)
        if not (self.members or self.fits_curves):
            raise InputError("every plane is fixed, so there is nothing to align")
        self.size = len(PARAMETERS) if set(self.free) & set(PARAMETERS[IN_PLANE:]) else IN_PLANE
        if count * self.size > MAX_PARAMETERS:
            raise InputError(
                f"{count:,} planes of {self.size} parameters are too many to align: "
                f"the limit is {MAX_PARAMETERS:,} parameters"
            )
        surfaces, self._views, _ = surface_tables(detector)
        self.centres = np.stack([surfaces[f"true_{axis}"] for axis in "xyz"], axis=1)

    def _levers(self, planes: list[int]) -> Floats:
        return self.centres[planes] - self.centres[planes].mean(axis=0)

    def _shift_directions(self, planes: list[int], hits: Floats) -> Floats:
        """As columns: those of the free shifts in x-y along which the body has enough hits."""
        axes = np.eye(2)[:, [name in self.free for name in "xy"]]
        views = np.stack([self._views[name][planes].ravel() for name in ("cos", "sin")], axis=1)
        along = views @ axes
        counts, directions = np.linalg.eigh(along.T @ (hits.reshape(-1, 1) * along))
        enough = counts >= MIN_VIEW_HITS
        return axes if enough.all() else axes @ directions[:, enough]

    def basis(self, hits: Floats) -> Basis:
        """`hits` is the number in each view of each plane."""
        others = np.eye(6)[:, [name in self.free and name not in "xy" for name in PARAMETERS]]
        blocks, without_hits, short = [], [], []
        for planes in self.members:
            shifts = self._shift_directions(planes, hits[planes])
            block = np.hstack([np.pad(shifts, ((0, 4), (0, 0))), others])
            plenty = np.full((len(planes), 2), MIN_VIEW_HITS / ROUNDING)
            if hits[planes].sum(axis=0).max() < MIN_VIEW_HITS:
                block = block[:, :0]
                without_hits += planes * self.moves_planes
            elif shifts.shape[1] < self._shift_directions(planes, plenty).shape[1]:
                short += planes
            blocks.append(block)
        edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
        of_bodies = np.zeros((len(blocks), 6, edges[-1]))
        of_planes = np.zeros((len(self.centres), 6, edges[-1]))
        for body, (planes, block) in enumerate(zip(self.members, blocks, strict=True)):
            columns = slice(edges[body], edges[body + 1])
            of_bodies[body, :, columns] = of_planes[planes, :, columns] = block
            swept = np.cross(block[ROTATIONS].T, self._levers(planes)[:, None])
            of_planes[np.ix_(planes, SHIFTS, range(*edges[body : body + 2]))] += swept.mT
        return Basis(
            of_bodies.reshape(6 * len(blocks), edges[-1]),
            of_planes[:, : self.size].reshape(len(self.centres) * self.size, edges[-1]),
            without_hits,
            short,
        )

    def plane_moves(self, moves: Floats) -> Floats:
        """Each plane's shifts in mm and angles in degrees, as a file lists them."""
        result = np.zeros((len(self.centres), 6))
        for planes, move in zip(self.members, moves.reshape(-1, 6), strict=True):
            angles, levers = np.degrees(move[ROTATIONS]), self._levers(planes)
            result[planes, :3] = move[SHIFTS] + (levers @ _rotation(*angles).T - levers)
            result[planes, 3:] = angles
        return result

    def moved(self, moves: Floats) -> Detector:
        """The detector, with these moves on top of the alignment that it had."""
        offsets = {}
        for k, move in enumerate(self.plane_moves(moves)):
            if move.any():
                plane = self.detector.planes[k]
                angles = _degrees(_rotation(*move[3:]) @ _rotation(*plane.offset_angles))
                offsets[k] = [round(x, 10) + 0.0 for x in (*(move[:3] + plane.offset), *angles)]
        return self.detector.aligned(offsets)
