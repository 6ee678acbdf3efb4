"""The track fit."""

import functools
import json
import logging
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkf._api.column_choice import choose_columns
from fastkf._api.finder import Finder, finding_options
from fastkf._api.hit_arrays import column_names, flatten_hits
from fastkf._api.plan import make_plan
from fastkf._api.run_fit import hit_columns, run_fit, track_columns, unmatched_hits
from fastkf._api.state_at_z import extrapolate_tracks
from fastkf._api.tracks import Tracks
from fastkf._checks import number
from fastkf._detector.detector import Detector
from fastkf._detector.field.magnet import FieldMap, UniformField, field_hash
from fastkf._detector.particle import Particle, as_particle
from fastkf._errors import InputError, unknown
from fastkf._io.detector_files.reader import load_detector
from fastkf._io.fields.maps import read_field_map
from fastkf._maths.threads import thread_count
from fastkf._options import DIRECTIONS
from fastkf._propagation.step_noise import NOISE_METHODS

logger = logging.getLogger("fastkf")

PRECISION_CHOICES = ("double", "single")

Path = str | os.PathLike[str]


@functools.cache  # once is enough for an event loop
def _warn_of_unit(unit: str) -> None:
    logger.warning("arrays are taken to be in mm: length_unit = %r applies to files only", unit)


class Fitter:
    """A detector and options, ready to fit any number of times.

    It never changes, so threads may share it, and it survives pickling and fork. Its attribute
    `detector` is the `Detector` that it fits in, with any `field_map` in place.

    Args:
        detector: A preset's name, a TOML file or a `Detector`.
        field_map: A file or field that replaces the detector's.
        noise: "series", "eig", "paper", "mankel" or "none".
        precision: "double" or "single".
        particle: "muon", "electron", "pion", "kaon", "proton" or a `Particle`.
        range: Add the range of a stopped particle to its fit.
        robust: Weigh outliers down, and write each hit's weight.
        smooth: Write the state, covariance and unbiased residual at every hit.
        truncated: Tracks may be cut short, so an end inside the detector is no sign of a stop.
        direction: "auto", "order", "time", "up" or "down"; by default the detector's.
        momentum: In GeV, for tracks whose curvature cannot measure it; by default the detector's.
        find: Each entry is an event: find its tracks, and fit those.
        min_planes: The fewest planes of a found track; by default 5, or less if there are few.
        min_momentum: In GeV, the lowest that finding allows for; by default 0.2.
        threads: By default all that this process may use.
    """

    def __init__(
        self,
        detector: Path | Detector = "ical",
        *,
        field_map: Path | FieldMap | UniformField | None = None,
        noise: str = "series",
        precision: str = "double",
        particle: str | Particle = "muon",
        range: bool = False,
        robust: bool = False,
        smooth: bool = False,
        truncated: bool = False,
        direction: str | None = None,
        momentum: float | None = None,
        find: bool = False,
        min_planes: int | None = None,
        min_momentum: float | None = None,
        threads: int | None = None,
    ) -> None:
        self.detector = load_detector(detector)
        if isinstance(field_map, str | os.PathLike):
            field_map = read_field_map(field_map)
        if field_map is not None:
            self.detector = self.detector.replace(field=field_map)
        direction = self.detector.direction if direction is None else direction
        momentum = self.detector.momentum if momentum is None else momentum
        for kind, choice, known in (
            ("noise method", noise, NOISE_METHODS),
            ("precision", precision, PRECISION_CHOICES),
            ("direction", direction, DIRECTIONS),
        ):
            if choice not in known:
                raise unknown(kind, choice, known)
        if range and truncated:
            raise InputError("a truncated track has no range: choose one of the two options")
        thread_count(threads)
        self._threads = threads
        self._particle = as_particle(particle)
        self._options: dict[str, Any] = {
            "noise": noise,
            "precision": precision,
            "particle": self._particle._describe(),
            "range": bool(range),
            "robust": bool(robust),
            "smooth": bool(smooth),
            "truncated": bool(truncated),
            "direction": direction,
            "momentum": None if momentum is None else number("momentum", momentum, positive=True),
        } | finding_options(self.detector, find, min_planes, min_momentum)
        self._plan = make_plan(self.detector, self._particle, self._options)
        self._finder = Finder(Fitter, self.detector, self._options, threads) if find else None

    def fit(self, hits: Any, offsets: Any = None, *, check: bool = True) -> Tracks:
        """Fit every track.

        Args:
            hits: Awkward records or a mapping of jagged arrays, with the input file's names; or,
                with `offsets`, a mapping of flat arrays.
            offsets: Track i, or with `find` event i, has the hits offsets[i] to offsets[i + 1].
            check: Raise `InputError` if most hits lie on no plane.
        """
        if self._finder:
            return self._finder.fit(hits, self.columns(column_names(hits)), offsets, check)
        given = flatten_hits(hits, self.columns(column_names(hits)), offsets)
        results, per_hit = run_fit(given, self._plan, self._threads)
        unmatched = unmatched_hits(results)
        if check:
            self._check_match(unmatched, given.offsets.item(-1))
            if (unit := self.detector.input.get("length_unit", "mm")) != "mm":
                _warn_of_unit(str(unit))
        columns = track_columns(results, given.event)
        if per_hit is not None:
            columns |= hit_columns(per_hit, self._plan, given.offsets)
        return Tracks(columns, given.nesting, unmatched)

    __call__ = fit

    def extrapolate(self, tracks: Mapping[str, Any], z: ArrayLike) -> dict[str, np.ndarray]:
        """The x, y, tx, ty, qop and cov of `tracks` at `z`, which is one number or one a track.

        Each starts from its first or its last hit, whichever is nearer. `reached` is false, and the
        rest NaN, where a track has no fit, stops or turns back. The covariance holds outside the
        hits; among them, the smoother's is the right one.
        """
        return extrapolate_tracks(
            tracks, z, self.detector, self._particle, self._plan, self._threads
        )

    @property
    def compiled(self) -> Any:
        """This fitter as an opaque argument for `fastkf.jit.fit`, which is always in float64."""
        options = self._plan.setups[0].options
        if self._finder:
            raise InputError("a fit in compiled code takes one track, and cannot find any")
        if options.per_hit or self._plan.solver is not None:
            raise InputError(
                "a fit in compiled code cannot be smooth or robust, use the eig or paper noise, "
                "or be of electrons"
            )
        return next(setup for setup in self._plan.setups if setup.options.retry)

    def columns(self, available: Iterable[str]) -> list[str]:
        """The hit columns that a fit would read, out of those `available`."""
        return list(choose_columns(tuple(available), self.detector, self._options["direction"]))

    def _check_match(self, unmatched_hits: int, total_hits: int) -> None:
        """Raise if so many hits lie on no plane that the input cannot be this detector's."""
        if 2 * unmatched_hits > total_hits:
            z = self.detector.plane_z
            raise InputError(
                f"{unmatched_hits:,} of {total_hits:,} hits match no plane of the detector "
                f"{self.detector.name!r}, whose {len(z)} planes lie from z = {z[0]:g} to "
                f"{z[-1]:g} mm. Are the hits in mm, and is this the right detector?"
            )

    def settings(self) -> dict[str, Any]:
        """All that the results depend on, as JSON would return it."""
        settings = {
            "options": self._options,
            "detector": self.detector._describe(),
            "field_hash": field_hash(self.detector.field),
        }
        return dict(json.loads(json.dumps(settings)))

    def __repr__(self) -> str:
        options = self._options | {"particle": self._particle.name}
        listed = ", ".join(f"{name}={value!r}" for name, value in options.items())
        return f"Fitter({self.detector!r}, {listed})"


def fit(
    hits: Any,
    detector: Path | Detector = "ical",
    noise: str = "series",
    threads: int | None = None,
    precision: str = "double",
    *,
    offsets: Any = None,
    **options: Any,
) -> Tracks:
    """Fit every track in `hits`, which with `offsets` are as `Fitter.fit` takes them.

    `detector`, `noise`, `threads`, `precision` and the other `options` are those of `Fitter`.
    """
    fitter = Fitter(detector, noise=noise, threads=threads, precision=precision, **options)
    return fitter.fit(hits, offsets)
