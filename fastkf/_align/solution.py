"""Solving the normal equations, with what the tracks cannot tell held at zero.

The free parameters are first scaled so that a unit vector displaces the hits by one width in
all. The matrix's eigenvalues are then the ratios of `criteria.py`, and to hold a mode is to find
the smallest corrections that fit.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from fastkf._align import criteria as limits
from fastkf._align.deformations import Family, possible
from fastkf._align.displacements import in_widths, squared_slopes, squared_strains
from fastkf._align.drift_curves import CurveEquations
from fastkf._align.parameters import Basis, Bodies
from fastkf._align.track_sums import TrackSums
from fastkf._errors import ranges
from fastkf._lanes import Floats

_MOVES = (  # as `PARAMETERS`
    *(("shift", "along x"), ("shift", "along y"), ("rotation", "about z")),
    *(("shift", "along z"), ("tilt", "about x"), ("tilt", "about y")),
)


class Solution(NamedTuple):
    moves: Floats  # of the bodies, from where they started
    spread: Floats  # (planes * size, modes): times its transpose, the planes' covariance
    steps: Floats  # of each free mode in this iteration, in sigmas
    held: list[str]
    released: frozenset[str]  # deformations that the tracks insist on


class _Held(NamedTuple):
    name: str
    vector: Floats
    exact: bool


class Equations:
    """The chi2, as a function of the scaled moves w, is w^T matrix w - 2 w^T vector + constant."""

    def __init__(
        self,
        sums: TrackSums,
        reduced: CurveEquations,
        bodies: Bodies,
        basis: Basis,
        moves: Floats,
        kinds: list[Family],
    ) -> None:
        self._views, self._detector = sums.views, bodies.detector
        self._chi2, self._shape = sums.chi2, (*sums.arrays.own.shape[:2], basis.of_planes.shape[1])
        self._metric = in_widths(sums.views, bodies.detector, bodies.size)
        # What a move does to the residuals: z may be known to a millimetre, and cost no micron.
        slopes = np.minimum(squared_slopes(sums.arrays.own), 1)
        self._visible = in_widths(sums.views, bodies.detector, bodies.size, slopes)
        weighted = (self._metric @ basis.of_planes.reshape(self._shape)).reshape(basis[1].shape)
        root = np.linalg.cholesky(basis.of_planes.T @ weighted)
        unscale = np.linalg.inv(root).T
        self._of_bodies, self._of_planes = basis.of_bodies @ unscale, basis.of_planes @ unscale
        self._now = root.T @ (basis.of_bodies.T @ moves)
        self._matrix = self._of_planes.T @ reduced.matrix @ self._of_planes
        self._vector = self._matrix @ self._now - self._of_planes.T @ reduced.gradient
        self._variance = sums.variance
        # A plane with a handful of hits must not be what the whole stack hangs on.
        anchors = basis.of_planes.reshape(self._shape).any(axis=(1, 2))
        anchors |= sums.views["kept"].max(axis=1) >= limits.MIN_VIEW_HITS
        own = sums.arrays.own * anchors[:, None, None]
        self._deformations = list(possible(kinds, self._of_planes, own))

    def _weak_deformations(self, released: Collection[str]) -> list[_Held]:
        """Orthonormal."""
        eigenvalues, modes = np.linalg.eigh(self._matrix)
        held: list[_Held] = []
        for made in self._deformations:
            limit = made.family.limit
            weak = modes[:, np.maximum(eigenvalues, 0) < limit]
            for whole, mixture in zip(made.vectors.T, made.mixtures.T, strict=True):
                vector, name = whole, made.name(mixture)
                for other in held:
                    vector = vector - other.vector * (other.vector @ vector)
                size = vector @ vector
                is_new = size > limits.ROUNDING * (whole @ whole) and name not in released
                if is_new and np.sum((vector @ weak) ** 2) > limits.WEAK_SHARE * size:
                    held.append(_Held(name, vector / np.sqrt(size), limit == np.inf))
        return held

    def _by_plane(self, modes: Floats) -> Floats:
        return (self._of_planes @ modes).reshape(*self._shape[:2], modes.shape[1])

    def _is_weak(self, eigenvalues: Floats, modes: Floats) -> np.ndarray:
        moves, hits = self._by_plane(modes), self._views["kept"].max(axis=1)
        squares = np.einsum("kpm,kpm->km", moves, self._visible @ moves)
        largest = (squares / np.maximum(hits, 1)[:, None]).max(axis=0)
        strains = squared_strains(self._views, self._detector, moves)
        unmeasured = eigenvalues < limits.ROUNDING + limits.STRAIN_CHI2 * strains
        errors = np.sqrt(self._variance / np.maximum(eigenvalues, limits.ROUNDING))
        evidence = abs(self._vector @ modes) * errors / self._variance
        # Once it has moved, a mode needs half the evidence, so that it cannot flicker.
        moved = abs(self._now @ modes) > limits.WEAK_MODE_SIGMAS / 2 * errors
        supported = evidence > np.where(moved, limits.WEAK_MODE_SIGMAS / 2, limits.WEAK_MODE_SIGMAS)
        return unmeasured | ((errors * np.sqrt(largest) > limits.LARGEST_MODE_ERROR) & ~supported)

    def _name(self, mode: Floats) -> str:
        for made in self._deformations:
            mixture = np.linalg.lstsq(made.vectors, mode)[0]
            if mode @ made.vectors @ mixture > limits.NAMED_SHARE:
                return made.name(made.mixtures @ mixture)
        moves = self._by_plane(mode[:, None])[..., 0]
        squares = moves**2 * np.diagonal(self._metric, axis1=1, axis2=2)
        move, axis = _MOVES[int(np.argmax(squares.sum(axis=0)))]
        shares = squares.sum(axis=1) / squares.sum()
        order = np.argsort(-shares)
        planes = order[: np.searchsorted(np.cumsum(shares[order]), limits.NAMED_SHARE) + 1]
        if len(planes) == 1:
            return f"a {move} of plane {planes[0]} {axis}"
        span = planes if len(planes) <= 4 else range(planes.min(), planes.max() + 1)
        return f"a pattern of {move}s {axis}, mostly of planes {ranges(span)}"

    def solve(self, released: frozenset[str], may_release: bool) -> Solution:
        held = self._weak_deformations(released)
        vectors = np.reshape([each.vector for each in held], (len(held), len(self._now))).T
        rest = np.linalg.qr(vectors, mode="complete").Q[:, len(held) :]
        eigenvalues, modes = np.linalg.eigh(rest.T @ self._matrix @ rest)
        modes = rest @ modes
        weak = self._is_weak(eigenvalues, modes)
        free, sizes = modes[:, ~weak], eigenvalues[~weak]
        target = free @ (self._vector @ free / sizes)
        steps = (target - self._now) @ free * np.sqrt(sizes / self._variance)

        # What each held deformation would gain, with the free modes following it.
        coupling = free.T @ self._matrix @ vectors
        left = np.sum(vectors * (self._matrix @ vectors), axis=0) - (1 / sizes) @ coupling**2
        gains = ((self._vector - self._matrix @ target) @ vectors) ** 2
        gains /= np.where(left > limits.ROUNDING, left, np.inf)
        gains *= [may_release and not each.exact for each in held]
        # While the rest is far off, the linear model's errors could fake any gain.
        needed = self._variance * max(limits.WEAK_MODE_SIGMAS**2, steps @ steps)
        if gains.max(initial=0) > max(needed, limits.WORTHWHILE * self._chi2):
            return self.solve(released | {held[int(np.argmax(gains))].name}, may_release)

        names = [each.name for each in held] + [self._name(mode) for mode in modes[:, weak].T]
        spread = self._of_planes @ (free * np.sqrt(self._variance / sizes))
        return Solution(self._of_bodies @ target, spread, steps, names, released)
