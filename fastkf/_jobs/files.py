"""Fitting any number of files, so that no work and no file is lost."""

import functools
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from fastkf._api.fitter import Fitter
from fastkf._errors import InputError
from fastkf._io.hits.layout import make_layout
from fastkf._io.storage.atomic import remove_partials, workplace
from fastkf._io.storage.binary import parquet_module
from fastkf._io.storage.locations import Address, PathLike
from fastkf._io.storage.paths import is_folder, output_format, output_names, output_path, protect
from fastkf._jobs.cluster import fit_on_cluster
from fastkf._jobs.input_search import FoundInputs, Inputs
from fastkf._jobs.output_folder import Outputs
from fastkf._jobs.resume import finished_outputs
from fastkf._jobs.stream import CHUNK_MB, Advance, Job, fit_file, hits_per_chunk, protect_friends
from fastkf._jobs.summary import FileResult, JobSummary, cause_of, failure, logger
from fastkf._lanes.cpu import given_cores

_LISTED_FAILURES = 5
_REMOTE_BYTES = 10**8  # what a file on a server counts for in the progress, unasked


def check_progress(progress: object) -> None:
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function, not {progress!r}")


def checked_fitter(fitter: Fitter | None) -> Fitter:
    if not isinstance(fitter, Fitter | None):
        raise InputError(f"fitter must be a fastkf.Fitter, not {fitter!r}")
    return fitter or Fitter()


def fit_files(
    inputs: Inputs,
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
    """Fit ROOT, Parquet or CSV files. A file that fails does not stop the others.

    Args:
        inputs: Files, URLs, folders, patterns or lists.
        output: A .root or .parquet file, or a folder that gets one file for each input.
        fitter: By default `Fitter()`.
        client: A Dask client to run on.
        overwrite: Replace existing outputs.
        resume: Keep outputs that were made from the same input with the same settings.
        format: "root" (the default) or "parquet", for the outputs in a folder.
        tree: The TTree or RNTuple to read. Like the other descriptions of the input, it overrides
            the detector file's [input] table.
        columns: The files' own names, such as {"hit_x": "posX"}.
        length_unit: "um", "mm", "cm" or "m", for columns whose names state no unit.
        time_unit: "ps", "ns", "us", "ms" or "s", likewise.
        copy: Columns to pass through, which may have wildcards.
        chunk_mb: The size of a chunk of hits, in MB.
        progress: Is called with the share of the job done and the number of tracks so far.
        check: Raise `InputError` at the end if a file failed. Otherwise the summary's `failed`
            lists it.
    """
    started = time.perf_counter()
    fitter = checked_fitter(fitter)
    check_progress(progress)
    layout = make_layout(
        fitter.detector.input,
        tree=tree,
        columns=columns,
        length_unit=length_unit,
        time_unit=time_unit,
        copy=copy,
    )
    target = output_path(output)
    found = FoundInputs(inputs, target)
    sources, chunk_hits = found.files, hits_per_chunk(fitter, chunk_mb)
    folder = is_folder(output, len(sources))
    job = Job(fitter, layout, output_format(target, folder, format), chunk_hits)
    if job.output_format == "parquet":
        parquet_module()
    paths = {
        source: target / f"{name}.{job.output_format}" if folder else target
        for source, name in zip(sources, output_names(sources), strict=True)
    }
    protect([*(source.file for source in sources), *found.lists], paths.values())
    outputs, results = Outputs(job, paths), {}
    protect([source.file for source in sources], outputs.events_files.values())
    if resume:
        results = finished_outputs(paths, job.settings, target if folder else None, overwrite)
    outputs.prepare([source for source in sources if source not in results], overwrite, resume)
    found.warn()
    results |= {
        folder: failure(folder, target, error) for folder, error in found.unreadable.items()
    }

    run = _fit_here if client is None else functools.partial(fit_on_cluster, client)
    meter = _Meter(outputs.pending, progress)
    for source, result in chain(list(results.items()), run(job, outputs, meter.advance)):
        results[source] = result
        meter.advance(source, 1.0, 0)
        for warning in result.warnings:
            logger.warning("%s: %s", source, warning)
        if result.error and len(sources) + len(found.unreadable) > 1:
            logger.error("failed: %s", result.error)
        elif not result.error and not result.skipped:
            logger.info("wrote %d tracks to %s", result.statuses.total(), result.output)
    remove_partials(paths.values())
    files = [results[source] for source in (*sources, *found.unreadable)]
    summary = JobSummary(files, time.perf_counter() - started, found.left_out)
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


def _size(source: Address) -> int:
    if not isinstance(source.file, Path):
        return _REMOTE_BYTES
    with suppress(OSError):
        return 1 + os.path.getsize(source.file)
    return 1


class _Meter:
    """Adds up the files' progress, each weighted by its size."""

    def __init__(
        self, sources: Iterable[Address], report: Callable[[float, int], object] | None
    ) -> None:
        self._sizes = {source: _size(source) for source in sources}
        self._total = sum(self._sizes.values())
        self._read = dict.fromkeys(self._sizes, 0)
        self._bytes = self._tracks = 0
        self._report = report

    def advance(self, source: Address, done: float, tracks: int) -> None:
        if source not in self._sizes:
            return
        read = round(done * self._sizes[source])
        self._bytes += read - self._read[source]
        self._read[source] = read
        self._tracks += tracks
        if self._report:
            self._report(self._bytes / self._total, self._tracks)


def _fit_and_deliver(job: Job, outputs: Outputs, source: Address, advance: Advance) -> FileResult:
    output = outputs.pending[source]
    with ExitStack() as stack, given_cores(job.fitter._threads):
        with job.open(source) as hits:  # on closing, it checks that the input has not changed
            protect_friends(hits, output)
            partial = stack.enter_context(workplace(output, folder=job.has_events_file))
            partial = partial / output.name if job.has_events_file else partial
            tally = fit_file(job, source, hits, partial, advance)
        return outputs.deliver(source, partial, tally)


def _fit_here(
    job: Job, outputs: Outputs, advance: Callable[[Address, float, int], object]
) -> Iterator[tuple[Address, FileResult]]:
    for source, output in outputs.pending.items():
        try:
            result = outputs.done_meanwhile(source)
            if result is None:
                result = _fit_and_deliver(job, outputs, source, functools.partial(advance, source))
        except Exception as error:  # the other files must finish
            result = failure(source, output, cause_of(error))
        yield source, result
