"""Alignment as a job: from hits to a detector file and a report, or to nothing at all."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np

from fastkf._align.criteria import MAX_ITERATIONS
from fastkf._align.iteration import Alignment, Iteration, iterate
from fastkf._align.parameters import Bodies
from fastkf._align.start import HitSource
from fastkf._api.fitter import Fitter
from fastkf._api.hit_arrays import column_names, flatten_hits
from fastkf._detector.detector import Detector
from fastkf._errors import InputError, ranges
from fastkf._io.detector_files.reader import load_detector
from fastkf._io.detector_files.writer import write_detector
from fastkf._io.hits.layout import make_layout
from fastkf._io.storage.atomic import check_free, workplace
from fastkf._io.storage.locations import PathLike
from fastkf._io.storage.paths import nearest_folder, output_path, protect
from fastkf._jobs.alignment_inputs import ArrayHits, ClusterHits, FileHits
from fastkf._jobs.files import check_progress, checked_fitter
from fastkf._jobs.input_search import FoundInputs
from fastkf._jobs.stream import CHUNK_MB, Job, hits_per_chunk
from fastkf._version import __version__


def align(
    inputs: Any,
    output: PathLike | None = None,
    fitter: Fitter | None = None,
    *,
    fix: Iterable[int] = (),
    free: str | Sequence[str] = "x,y,rz",
    groups: Iterable[Iterable[int]] = (),
    mask: bool = True,
    max_iterations: int = MAX_ITERATIONS,
    report: PathLike | None = None,
    overwrite: bool = False,
    offsets: Any = None,
    client: Any = None,
    tree: str | None = None,
    columns: Mapping[str, str] | None = None,
    length_unit: str | None = None,
    time_unit: str | None = None,
    chunk_mb: float = CHUNK_MB,
    progress: Callable[[Iteration], object] | None = None,
) -> Alignment:
    """Find where the planes of the fitter's detector are, by the chi2 of all tracks together.

    `client`, `tree`, `columns`, `length_unit`, `time_unit` and `chunk_mb` are those of `fit_files`.

    Args:
        inputs: Files as `fit_files` takes them, or hits as `Fitter.fit` does.
        output: A .toml file for the aligned detector.
        fitter: By default `Fitter()`. The fit is always the robust one, and has no dut.
        fix: The planes that stay where they are.
        free: How the others may move: of the shifts x, y and z, and the rotations rx, ry and rz.
            With "drift", the drift curve of each kind of plane is fitted too.
        groups: Lists of planes that move as one rigid body.
        mask: Find hot pixels and strips first, and mask them in the aligned detector.
        max_iterations: If it has not settled by then, `InputError` is raised and nothing is
            written.
        report: A folder for a page of residuals.
        overwrite: Replace an existing output and report.
        offsets: For hits in flat arrays, as in `Fitter.fit`.
        progress: Is called after each iteration, with its entry of `iterations`.

    Returns:
        The aligned `detector`; each plane's `corrections` and their `errors`, as dx, dy, dz in mm
        and degrees about x, y and z; their `covariance`; the `weak_modes` that were held, in words;
        the `iterations`, `warnings` and `files`.
    """
    fitter = checked_fitter(fitter)
    bodies = Bodies(fitter.detector, fix, groups, free)
    if not isinstance(max_iterations, Integral) or max_iterations < 1:
        raise InputError(f"max_iterations must be a whole number from 1, not {max_iterations!r}")
    check_progress(progress)
    target, folder = (None if path is None else output_path(path) for path in (output, report))
    reading: dict[str, Any] = {"tree": tree, "columns": columns}
    reading |= {"length_unit": length_unit, "time_unit": time_unit}

    source: HitSource
    if isinstance(inputs, Mapping | ak.Array | ak.Record):
        for name, value in (reading | {"client": client}).items():
            if value is not None:
                raise InputError(f"{name} applies to files, not to hits in memory")
        _check_outputs(target, folder, fitter.detector, overwrite)
        source = ArrayHits(flatten_hits(inputs, fitter.columns(column_names(inputs)), offsets))
    else:
        if offsets is not None:
            raise InputError("offsets apply to hits in memory, not to files")
        layout = make_layout(fitter.detector.input, copy=(), **reading)
        job, found = Job(fitter, layout, "", hits_per_chunk(fitter, chunk_mb)), FoundInputs(inputs)
        found.require_all()
        protect([*(each.file for each in found.files), *found.lists], filter(None, [target]))
        _check_outputs(target, folder, fitter.detector, overwrite)
        found.warn()
        files = found.files
        source = FileHits(job, files) if client is None else ClusterHits(job, files, client)

    result = iterate(source, fitter, bodies, max_iterations, progress or (lambda _: None), mask)
    written = []
    if target:
        errors = {k: row.tolist() for k, row in enumerate(result.errors) if np.any(row)}
        comment = _heading(result, bodies)
        written += write_detector(
            result.detector, target, errors=errors, comment=comment, overwrite=overwrite
        )
    if folder:
        from fastkf._report.alignment_page import write_report

        written.append(write_report(result, folder, overwrite))
    return dataclasses.replace(result, files=tuple(written))


def _check_outputs(
    target: Path | None, folder: Path | None, detector: Detector, overwrite: bool
) -> None:
    """Refuse, before any work, what could not be written after it."""
    if target:
        if target.suffix.lower() != ".toml":
            raise InputError(f"the output is a detector file, and must end in .toml: {target}")
        if _describes(target, detector):
            raise InputError(
                f"{target} is the detector that is being aligned, and is never replaced; "
                "choose another output"
            )
        check_free(target, overwrite)
    if folder:
        from fastkf._report.alignment_page import check_report

        check_report(folder, overwrite)
    for path in filter(None, (target, folder)):
        with workplace(nearest_folder(path) / path.name):
            pass


def _describes(path: Path, detector: Detector) -> bool:
    """A fitter does not know its detector's file, so that is told by its planes and slabs."""
    with suppress(InputError, OSError):
        return path.is_file() and load_detector(path).stack == detector.stack
    return False


def _heading(result: Alignment, bodies: Bodies) -> str:
    last = result.iterations[-1]
    lines = [
        f"Aligned by fastkf {__version__} with {last.tracks:,} tracks, "
        f"to a chi2/ndf of {last.chi2_per_ndf:.3g}.",
        f"Free: {', '.join(bodies.free)}. Fixed planes: {ranges(bodies.fixed)}.",
        *(f"Moved as one: planes {ranges(group)}." for group in bodies.groups),
        *(
            f"Held, as the tracks cannot tell it: {name}."
            for name in dict.fromkeys(result.weak_modes)
        ),
        *(f"Warning: {warning}." for warning in result.warnings),
    ]
    return "\n".join(lines)
