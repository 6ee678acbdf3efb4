"""Aligning a detector: sum the tracks, solve, move the planes, and repeat until they stay."""

import dataclasses
import itertools
import logging
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastkf._align import criteria as limits
from fastkf._align.deformations import families
from fastkf._align.displacements import in_mm, squared_slopes
from fastkf._align.drift_curves import Curve, CurveEquations
from fastkf._align.hot_channels import HotChannels
from fastkf._align.parameters import FILE_ORDER, Basis, Bodies
from fastkf._align.solution import Equations, Solution
from fastkf._align.start import HitSource, Survey, first_trial, survey_hits
from fastkf._align.track_sums import TrackSums, Trial
from fastkf._api.fitter import Fitter
from fastkf._detector.detector import Detector
from fastkf._errors import InputError, ranges
from fastkf._lanes import Floats
from fastkf._status import Status

logger = logging.getLogger("fastkf")

_UNSEEN = "every rotation about {0[1]}, as the planes measure one projection"
_BOW_CAVEAT = (
    "In a field, a bow that the stack truly has shifts every q/p. "
    "To rule it out, fix three planes far apart, or align without field."
)


class Iteration(NamedTuple):
    """One pass over the tracks, and the step that followed it.

    Attributes:
        tracks: The number that were used.
        chi2_per_ndf: Of all together.
        widening: Of the hits' errors, in mm.
        largest_move: The RMS displacement of the hits of the plane that moved most, in mm.
        step: In sigmas, as the RMS over the free modes.
    """

    tracks: int
    chi2_per_ndf: float
    widening: float
    largest_move: float
    step: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Alignment:
    """What `align` found. A row of six is dx, dy, dz in mm, and degrees about x, y and z.

    Attributes:
        detector: The aligned `Detector`, with its hot channels masked and any fitted drift curves.
        corrections: A row for each plane, on top of the alignment that the detector had.
        errors: A row for each plane, with the weak modes held.
        covariance: Of the corrections, row after row.
        weak_modes: Those that were held at zero, in words.
        iterations: An `Iteration` for each pass over the tracks.
        warnings: In words.
        files: The paths that were written.
    """

    detector: Detector
    corrections: Floats
    errors: Floats
    weak_modes: tuple[str, ...]
    iterations: tuple[Iteration, ...]
    warnings: tuple[str, ...]
    _spread: Floats
    _before: np.ndarray  # VIEW_SUMS
    _after: np.ndarray
    _windows: Floats
    _curves: tuple[Curve, ...]
    _hot: HotChannels
    files: tuple[Path, ...] = ()

    @property
    def covariance(self) -> Floats:
        """Of the corrections, row after row."""
        return self._spread @ self._spread.T

    @property
    def _caveats(self) -> list[str]:
        """What the weak modes mean for a result."""
        bowed = any(name.startswith("a bow") for name in self.weak_modes)
        return [_BOW_CAVEAT] * bowed

    def __repr__(self) -> str:
        return (
            f"Alignment({self.detector!r}, {self.iterations[-1].tracks} tracks, "
            f"{len(self.iterations)} iterations, {len(self.weak_modes)} weak modes)"
        )


def _check_fitted(sums: TrackSums, fitter: Fitter) -> None:
    fitter._check_match(sums.unmatched, sums.hits)
    if sums.tracks == 0:
        failures = [f"{n:,} {Status(i).name.lower()}" for i, n in enumerate(sums.statuses) if n]
        raise InputError(f"there is no fitted track to align with: {', '.join(failures) or 'none'}")


def _next_widening(trial: Trial, moves: Floats) -> float:
    """Enough for what a step of these `moves`, in mm for each plane, may have left undone."""
    errors = np.array([min(plane.sigma) for plane in trial.detector.planes])
    left = limits.WIDENING_PER_STEP * moves
    return min(trial.widening, float(left[left > limits.NEEDLESS_WIDENING * errors].max(initial=0)))


def _warnings(sums: TrackSums, bodies: Bodies, basis: Basis, survey: Survey) -> Iterator[str]:
    silenced = np.bincount(survey.masked.plane, survey.masked.share) > limits.MOST_MASKED
    hits, kept, few = sums.views["hits"], sums.views["kept"], f"under {limits.MIN_VIEW_HITS:g} hits"
    idle = [k for k in bodies.fixed if kept[k].max() < limits.MIN_VIEW_HITS]
    rejected = ((hits >= limits.MIN_VIEW_HITS) & (kept < limits.LEAST_KEPT * hits)).any(axis=1)
    for planes, words in (
        (basis.without_hits, f"not aligned, having {few} on tracks"),
        (basis.short_of_a_view, f"shifted along one direction only, having {few} along the other"),
        (idle, f"fixed, but holding nothing in place, having {few} on tracks"),
        (np.flatnonzero(rejected), "most hits are outliers: noisy, or still far out of place"),
        (np.flatnonzero(silenced), "most hits were masked as hot; for a beam, use --no-mask"),
        (np.unique(survey.left_out.plane), "hot spots were left out; a mask needs channel numbers"),
    ):
        if len(planes):
            yield f"{'plane' if len(planes) == 1 else 'planes'} {ranges(planes)}: {words}"
    if sums.chi2 > limits.POOR_CHI2 * sums.ndf:
        yield (
            f"the chi2/ndf is still {sums.chi2 / sums.ndf:.3g}: check the hits' errors, the "
            "material, the momentum, and that the fixed planes are where the detector says"
        )
    if 2 * sums.tracks < (tried := sums.statuses.sum() - sums.statuses[Status.EMPTY]):
        yield f"only {sums.tracks:,} of {tried:,} tracks could be fitted"


def _spread_as_filed(solution: Solution, size: int) -> Floats:
    planes, modes = len(solution.spread) // size, solution.spread.shape[1]
    spread = np.pad(solution.spread.reshape(planes, size, modes), ((0, 0), (0, 6 - size), (0, 0)))
    units = np.repeat([1.0, math.degrees(1)], 3)[:, None]
    return (spread[:, FILE_ORDER] * units).reshape(6 * planes, modes)


def _unsettled(cause: str) -> InputError:
    return InputError(
        f"the alignment did not settle: {cause}. Fix more planes, free fewer parameters, "
        "or check the hits' errors and the field"
    )


def iterate(
    source: HitSource,
    fitter: Fitter,
    bodies: Bodies,
    max_iterations: int,
    progress: Callable[[Iteration], object],
    mask: bool,
) -> Alignment:
    survey = survey_hits(source, fitter, bodies, mask)
    bodies.detector, curves = survey.masked.applied(bodies.detector), survey.curves
    trial = first_trial(source, fitter, bodies, survey)
    kinds = list(families(bodies, trial.windows))
    moves, released, history = np.zeros(6 * len(bodies.members)), frozenset[str](), []
    fewest = np.full((len(bodies.centres), 2), np.inf)
    for number in itertools.count(1):
        sums, exact = source.sums(trial), trial.widening == 0
        _check_fitted(sums, fitter)
        if number == 1:
            before = sums.views
        # A plane at the limit must not come and go.
        hits = np.minimum(fewest, sums.views["kept"])
        fewest = hits if exact and hits.max() >= limits.MIN_VIEW_HITS else fewest
        basis = bodies.basis(hits)
        if bodies.moves_planes and basis.of_planes.shape[1] == 0:
            raise InputError(
                f"no plane that may move has {limits.MIN_VIEW_HITS:g} hits along what is free; "
                f"{sums.tracks:,} tracks were fitted"
            )
        reduced = CurveEquations(curves, *sums.equations(len(curves.distances)))
        solution = Solution(moves, basis.of_planes, np.empty(0), [], released)
        if bodies.moves_planes:
            solution = Equations(sums, reduced, bodies, basis, moves, kinds).solve(released, exact)
        step = basis.of_planes @ (basis.of_bodies.T @ (solution.moves - moves))
        moved = in_mm(sums.views, step.reshape(-1, bodies.size))
        seen = in_mm(sums.views, step.reshape(-1, bodies.size), squared_slopes(sums.arrays.own))
        bent, curve_steps = reduced.follow(step, solution.spread, sums.variance)
        for old, new in zip(curves.curves, bent.curves, strict=True):
            change = np.sqrt(np.mean((new.distances - old.distances) ** 2))
            moved[new.planes], seen[new.planes] = np.hypot([moved, seen], change)[:, new.planes]
        moves, released, curves = solution.moves, solution.released, bent
        steps = np.append(solution.steps, curve_steps)
        mean = math.sqrt(steps @ steps / max(len(steps), 1))
        history.append(
            Iteration(sums.tracks, sums.chi2 / sums.ndf, trial.widening, float(moved.max()), mean)
        )
        progress(history[-1])
        try:
            detector = curves.applied(bodies.moved(moves))
        except InputError as error:
            raise _unsettled(f"iteration {number} gave an impossible detector ({error})") from None
        if exact and mean < limits.SETTLED_MEAN and (abs(steps) < limits.SETTLED_LARGEST).all():
            break
        if number == max_iterations:
            raise _unsettled(
                f"iteration {number}, the last allowed, still moved the planes by up to "
                f"{moved.max():.3g} mm, or {abs(steps).max(initial=0):.3g} sigma"
            )
        knots, widening = curves.knots(len(seen)), _next_widening(trial, seen)
        trial = trial._replace(detector=detector, widening=widening, knots=knots)

    warnings = tuple(_warnings(sums, bodies, basis, survey))
    spread = _spread_as_filed(solution, bodies.size)
    for warning in warnings:
        logger.warning("%s", warning)
    return Alignment(
        detector=detector,
        corrections=bodies.plane_moves(moves),
        errors=np.linalg.norm(spread, axis=1).reshape(-1, 6),
        weak_modes=(*solution.held, *map(_UNSEEN.format, bodies.unseen)),
        iterations=tuple(history),
        warnings=warnings,
        _spread=spread,
        _before=before,
        _after=sums.views,
        _windows=trial.windows,
        _curves=curves.curves,
        _hot=survey.masked,
    )
