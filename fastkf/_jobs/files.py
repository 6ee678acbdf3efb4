"""Fitting any number of files, so that no work and no file is lost."""

import functools
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from fastkf._api.fitter import Fitter
from fastkf._errors import InputError
from fastkf._io.atomic import atomic_output, remove_partials
from fastkf._io.binary import parquet_module
from fastkf._io.layout import make_layout
from fastkf._io.text import PathLike
from fastkf._jobs.cluster import fit_on_cluster
from fastkf._jobs.paths import find_inputs, is_folder, output_format, output_names, protect
from fastkf._jobs.resume import finished_outputs
from fastkf._jobs.stream import Job, fit_range
from fastkf._jobs.summary import FileResult, JobSummary, failure, logger

CHUNK_MB = 32.0
_BYTES_PER_HIT = 64  # its columns as read, and as the fit packs them
_BYTES_PER_SMOOTHED_HIT = 256  # and 24 results in float64
_LISTED_FAILURES = 5


def fit_files(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    fitter: Fitter | None = None,
    *,
    client: Any = None,
    overwrite: bool = False,
    resume: bool = False,
    format: str | None = None,
    tree: str | None = None,
    columns: Mapping[str, str] | None = None,
    length_unit: str | None = None,
    time_unit: str | None = None,
    copy: str | Sequence[str] | None = None,
    chunk_mb: float = CHUNK_MB,
    progress: Callable[[float, int], object] | None = None,
    check: bool = True,
) -> JobSummary:
    """Fit ROOT, Parquet or CSV files, given as files, folders or patterns.

    `output` is a .root or .parquet file, or a folder that gets one file of `format` for each input.
    `client` is a Dask client to run on. `overwrite` replaces existing outputs; `resume` keeps those
    made from the same input with the same settings. `tree`, `columns` (such as {"hit_x": "posX"}),
    the units and `copy` (columns to pass through) override the detector file's [input] table.
    `progress` is called with the share of the job done and the number of tracks so far.

    A file that fails does not stop the others. InputError is raised once they have finished, unless
    `check` is False; the summary's `failed` then lists it.
    """
    started = time.perf_counter()
    fitter = Fitter() if fitter is None else fitter
    if not isinstance(fitter, Fitter):
        raise InputError(f"fitter must be a fastkf.Fitter, not {fitter!r}")
    layout = make_layout(
        fitter.detector.input,
        tree=tree,
        columns=columns,
        length_unit=length_unit,
        time_unit=time_unit,
        copy=copy,
    )
    target = Path(output).expanduser()
    sources = find_inputs([inputs] if isinstance(inputs, str | os.PathLike) else [*inputs], target)
    folder = is_folder(os.path.expanduser(output), len(sources))
    job = Job(fitter, layout, output_format(target, folder, format), _chunk_hits(fitter, chunk_mb))
    if job.output_format == "parquet":
        parquet_module()
    outputs = {
        source: target / f"{name}.{job.output_format}" if folder else target
        for source, name in zip(sources, output_names(sources), strict=True)
    }
    protect(sources, outputs.values())
    results = {}
    if resume:
        kept = finished_outputs(outputs, job.settings, target if folder else None, overwrite)
        results = {source: FileResult(source, path, skipped=True) for source, path in kept.items()}
    pending = {source: path for source, path in outputs.items() if source not in results}
    _prepare(list(pending.values()), overwrite, resume)

    run = _fit_here if client is None else functools.partial(fit_on_cluster, client)
    meter = _Meter(pending, progress)
    for result in run(job, pending, overwrite, meter.advance):
        results[result.input] = result
        meter.advance(result.input, 1.0, 0)
        if result.error and len(sources) > 1:
            logger.error("failed: %s", result.error)
        elif not result.error:
            logger.info("wrote %d tracks to %s", result.statuses.total(), result.output)
    remove_partials(result.output for result in results.values() if not result.error)
    summary = JobSummary([results[source] for source in sources], time.perf_counter() - started)
    if check and summary.failed:
        raise job_error(summary)
    return summary


def job_error(summary: JobSummary) -> InputError:
    """The error for a job in which files failed."""
    errors = [str(file.error) for file in summary.failed]
    if len(summary.files) == 1:
        return InputError(errors[0])
    shown = "; ".join(errors[:_LISTED_FAILURES])
    return InputError(f"{len(errors)} of {len(summary.files)} files failed: {shown}")


def _chunk_hits(fitter: Fitter, chunk_mb: float) -> int:
    if not isinstance(chunk_mb, Real) or not 0 < chunk_mb < math.inf:
        raise InputError(f"the chunk size must be a positive number of MB, not {chunk_mb!r}")
    smooth = fitter._options["smooth"]
    return math.ceil(chunk_mb * 1e6 / (_BYTES_PER_SMOOTHED_HIT if smooth else _BYTES_PER_HIT))


def _prepare(outputs: list[Path], overwrite: bool, resume: bool) -> None:
    """Refuse before any work if a name is taken, and free the space that a killed job held."""
    taken = [path for path in outputs if os.path.lexists(path)]
    if taken and not overwrite:
        raise InputError(
            f"{taken[0]} exists; use --overwrite to replace it, or --resume to keep finished files"
        )
    if overwrite or resume:
        remove_partials(outputs)


class _Meter:
    """Adds up the files' progress, each weighted by its size."""

    def __init__(
        self, sources: Iterable[Path], report: Callable[[float, int], object] | None
    ) -> None:
        sizes = {source: 1 + (source.exists() and source.stat().st_size) for source in sources}
        self._sizes, self._total = sizes, sum(sizes.values())
        self._read = dict.fromkeys(sizes, 0)
        self._bytes = self._tracks = 0
        self._report = report

    def advance(self, source: Path, done: float, tracks: int) -> None:
        read = round(done * self._sizes[source])
        self._bytes += read - self._read[source]
        self._read[source] = read
        self._tracks += tracks
        if self._report:
            self._report(self._bytes / self._total, self._tracks)


def _fit_here(
    job: Job,
    outputs: Mapping[Path, Path],
    overwrite: bool,
    advance: Callable[[Path, float, int], object],
) -> Iterator[FileResult]:
    for source, output in outputs.items():
        try:
            with atomic_output(output, overwrite) as partial:
                statuses = fit_range(job, source, partial, None, functools.partial(advance, source))
        except Exception as error:  # the other files must finish
            yield failure(source, output, error)
        else:
            yield FileResult(source, output, statuses)
