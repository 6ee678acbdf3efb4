"""The track fit."""

import copy
import functools
import json
import logging
import os
from collections.abc import Iterable, Mapping
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from fastkf._api.events import vertex_options, with_events
from fastkf._api.finder import Finder, finding_options, found_tracks
from fastkf._api.fitted_columns import FittedColumns, hit_columns
from fastkf._api.hit_arrays import FlatHits, column_names, flatten_hits, only_columns
from fastkf._api.mending import fit_and_mend
from fastkf._api.plan import make_plan
from fastkf._api.run_fit import fit_hits
from fastkf._api.state_at_z import extrapolate_tracks
from fastkf._api.tracks import Tracks
from fastkf._api.under_test import FittedTracks, UnderTest, dut_options
from fastkf._checks import number
from fastkf._detector.detector import Detector
from fastkf._detector.field.magnet import FieldMap, UniformField, field_hash
from fastkf._detector.particle import as_particle
from fastkf._errors import InputError
from fastkf._fit.embedded import Compiled
from fastkf._io.detector_files.reader import load_detector
from fastkf._io.fields.maps import read_field_map
from fastkf._maths.jagged import as_awkward
from fastkf._maths.threads import thread_count
from fastkf._measurements.matching import sensors_of
from fastkf._measurements.readouts import choose_readout
from fastkf._measurements.table import Measurements, Readout
from fastkf._options import FitOptions, recorded, takes_options, with_defaults

logger = logging.getLogger("fastkf")


Path = str | os.PathLike[str]


@functools.cache  # once is enough for an event loop
def _warn_of_unit(unit: str) -> None:
    logger.warning("arrays are taken to be in mm: length_unit = %r applies to files only", unit)


@takes_options
class Fitter:
    """A detector and options, ready to fit any number of times.

    It never changes, so threads may share it, and it survives pickling and fork. Its attribute
    `detector` is the `Detector` that it fits in, with any `field_map` in place.

    Args:
        detector: A preset's name, a TOML file or a `Detector`.
        field_map: A file or field that replaces the detector's.
    """

    def __init__(
        self,
        detector: Path | Detector = "ical",
        *,
        field_map: Path | FieldMap | UniformField | None = None,
        **options: Unpack[FitOptions],
    ) -> None:
        self.detector = load_detector(detector)
        if isinstance(field_map, str | os.PathLike):
            field_map = read_field_map(field_map)
        if field_map is not None:
            self.detector = self.detector.replace(field=field_map)
        chosen = with_defaults(options)
        if chosen["range"] and chosen["truncated"]:
            raise InputError("a truncated track has no range: choose one of the two options")
        self._threads = chosen.pop("threads")
        self._vertex = vertex_options(self.detector, chosen.pop("vertex"), chosen.pop("muon_range"))
        thread_count(self._threads)
        self._particle = as_particle(chosen["particle"])
        momentum = self.detector.momentum if chosen["momentum"] is None else chosen["momentum"]
        self._options: dict[str, Any] = chosen | {
            "particle": self._particle._describe(),
            "direction": chosen["direction"] or self.detector.direction,
            "momentum": None if momentum is None else number("momentum", momentum, positive=True),
        }
        find = chosen["find"]
        self._options |= finding_options(
            self.detector, find, chosen["min_planes"], chosen["min_momentum"]
        )
        self._options |= dut_options(self.detector, self._options, chosen["min_planes"])
        self._tested, active = None, self.detector
        if self._options["dut"]:
            self._tested = UnderTest(self.detector, self._particle, self._options, self._threads)
            active = self._tested.detector
        self._finder = Finder(active, self._particle, self._options) if find else None
        self._plan = make_plan(active, self._particle, self._options)

    def fit(self, hits: Any, offsets: Any = None, *, check: bool = True) -> Tracks:
        """Fit every track.

        Args:
            hits: Awkward records or a mapping of jagged arrays, with the input file's names; or,
                with `offsets`, a mapping of flat arrays.
            offsets: Track i, or with `find` event i, has the hits offsets[i] to offsets[i + 1].
            check: Raise `InputError` if most hits lie on no plane.
        """
        whole, names = self._readout(column_names(hits))
        readout = self._tested.ignoring(whole) if self._tested else whole
        given = flatten_hits(only_columns(hits, names) if self._finder else hits, names, offsets)
        if not (self._finder or self._vertex or self._tested):
            return self._fit_given(given, readout, check)

        all_hits = whole.measure(given.columns, given.offsets, self.detector)
        measured = self._tested.others(all_hits) if self._tested else all_hits
        if self._finder:
            fitted = self._find_and_fit(self._finder, given, measured, check)
        else:
            tracks = self._fit_given(given, readout, check)
            fitted = FittedTracks(tracks, measured, np.empty(0, bool), np.arange(tracks.size))
        if self._tested:
            self._tested.add_columns(fitted, all_hits)
        return (
            self._with_events(fitted.columns, hits, given, measured)
            if self._vertex
            else fitted.columns
        )

    __call__ = fit

    def _fit_given(self, given: FlatHits, readout: Readout, check: bool) -> Tracks:
        fitted = fit_hits(given, readout, self.detector, self._plan, self._threads)
        if check:
            self._check_input(fitted.off_plane, given.offsets.item(-1))
        per_hit = hit_columns(fitted.per_hit, self._plan)
        for name, values in per_hit.items():
            per_hit[name] = as_awkward(values, given.offsets)
        columns = FittedColumns(given.event, fitted.results, per_hit)
        return Tracks(columns, given.nesting, fitted.off_plane)

    def _find_and_fit(
        self, finder: Finder, given: FlatHits, events: Measurements, check: bool
    ) -> FittedTracks:
        if check:
            self._check_input(events.off_plane(), len(events.table))
        found = finder.find(events, self._threads)
        finder.warn_of(found)
        found, fitted = fit_and_mend(found, self._options["min_planes"], self._plan, self._threads)
        tracks = found_tracks(given, events, found, fitted, self._plan)
        return FittedTracks(tracks, found.hits, found.cut_short, found.tracks["event"])

    def _with_events(
        self, tracks: Tracks, hits: Any, given: FlatHits, measured: Measurements
    ) -> Tracks:
        from fastkf._vertex.events import Setting

        least, active = self._vertex["muon_range"], (self._tested or self).detector
        setting = Setting(active, self._particle, self.extrapolate, least, self._threads)
        return with_events(tracks, hits, given, measured, setting)

    def _without_vertex(self) -> "Fitter":
        plain = copy.copy(self)
        plain._vertex = {}
        return plain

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
        """This fitter as an opaque argument for `fastkf.jit.fit`, whose precision is "double"."""
        options = self._plan.setups[0].options
        if self._finder:
            raise InputError("a fit in compiled code takes one track, and cannot find any")
        if self._tested:
            raise InputError("a fit in compiled code has no planes under test")
        if self._plan.projection:
            raise InputError(
                "a fit in compiled code takes points, and these planes measure one projection"
            )
        if options.per_hit or self._plan.solver is not None:
            raise InputError(
                "a fit in compiled code cannot be smooth or robust, use the eig or paper noise, "
                "or be of electrons or on drift planes"
            )
        setup = next(setup for setup in self._plan.setups if setup.stands_alone())
        return Compiled(setup, sensors_of(self.detector))

    def columns(self, available: Iterable[str]) -> list[str]:
        """The hit columns that a fit would read, out of those `available`."""
        return list(self._readout(available)[1])

    def _readout(self, available: Iterable[str]) -> tuple[Readout, list[str]]:
        return choose_readout(tuple(available), self.detector, self._options["direction"])

    def _check_input(self, off_plane: int, total_hits: int) -> None:
        self._check_match(off_plane, total_hits)
        if (unit := self.detector.input.get("length_unit", "mm")) != "mm":
            _warn_of_unit(str(unit))

    def _check_match(self, unmatched_hits: int, total_hits: int) -> None:
        """Raise if so many hits lie on no plane that the input cannot be this detector's."""
        if 2 * unmatched_hits > total_hits:
            z = self.detector.plane_z
            raise InputError(
                f"{unmatched_hits:,} of {total_hits:,} hits match no plane of the detector "
                f"{self.detector.name!r}, whose {len(z)} planes lie from z = {z[0]:g} to "
                f"{z[-1]:g} mm. Are the hits in mm, and is this the right detector? "
                "Pixels must lie within their plane's size, counted from its first_strip."
            )

    def settings(self) -> dict[str, Any]:
        """All that the results depend on, as JSON would return it."""
        settings: dict[str, Any] = {
            "options": recorded(self._options) | self._vertex,
            "detector": self.detector._describe(),
            "field_hash": field_hash(self.detector.field),
        }
        if self._vertex:
            settings["hadron_calibration"] = self.detector.hadron_calibration
        return dict(json.loads(json.dumps(settings)))

    def __repr__(self) -> str:
        options = recorded(self._options) | self._vertex | {"particle": self._particle.name}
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
