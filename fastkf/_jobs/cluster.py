"""The same job on a Dask cluster whose workers share a file system with the client.

Workers write only hidden files with unique names, and the client publishes them. So a task that
Dask repeats after losing a worker does no harm, and nothing appears once the client has gone.
"""

import functools
import itertools
import math
import pickle
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple

from fastkf._errors import InputError
from fastkf._io.hits.batches import Batch
from fastkf._io.hits.hit_file import HitFile, ScatterCheck
from fastkf._io.sources import TextSource
from fastkf._io.storage import spool
from fastkf._io.storage.atomic import workplace
from fastkf._io.storage.locations import Address
from fastkf._jobs.dask_client import cancel, check_client, distributed, is_lost, reporting_loss
from fastkf._jobs.event_rows import regroups
from fastkf._jobs.found_tracks import copies_by_hit
from fastkf._jobs.output_folder import Outputs
from fastkf._jobs.stream import (
    Job,
    Tally,
    check_first_tracks,
    fit_batches,
    fit_file,
    protect_friends,
)
from fastkf._jobs.summary import FileResult, cause_of, failure
from fastkf._jobs.worker_check import check_this_worker, check_workers, own_version
from fastkf._lanes.cpu import given_cores

_CHUNKS_PER_TASK = 8
_STORED_BYTES_PER_HIT = 8  # typical of a compressed file
_MOST_TASKS_PER_FILE = 256
_MOST_TASKS_PER_TABLE = 32  # each must skip through the text to reach its lines


class _EntryRange(NamedTuple):
    start: int
    stop: int | None
    copy_types: dict[str, str]
    version: object  # of the input


class _Part(NamedTuple):
    path: Path
    tally: Tally
    version: object


class _Failure(NamedTuple):
    cause: str


_Outcome = list[_EntryRange] | _Part | _Failure


@functools.lru_cache(maxsize=1)
def _load(pickled: bytes, version: str) -> Job:
    check_this_worker(version)
    job: Job = pickle.loads(pickled)
    return job if job.fitter._threads else job.with_threads(1)  # Dask runs a task on each core


def _new_file(scratch: Path) -> Path:
    if not scratch.is_dir():
        raise InputError(f"a worker cannot see {scratch.parents[1]}; it must be on a shared disk")
    return scratch / uuid.uuid4().hex


def entry_ranges(job: Job, hits: HitFile) -> list[tuple[int, int | None]]:
    """The ranges of entries that a file is worth, one for each task."""
    task_bytes = job.chunk_hits * _CHUNKS_PER_TASK * _STORED_BYTES_PER_HIT
    most = _MOST_TASKS_PER_TABLE if isinstance(hits.source, TextSource) else _MOST_TASKS_PER_FILE
    tasks = 1 if hits.file.is_download else min(math.ceil(hits.file.size / task_bytes), most)
    entries = hits.source.count() if tasks > 1 else 0
    starts = sorted({0, *(entries * task // tasks for task in range(tasks))})
    return list(itertools.zip_longest(starts, starts[1:]))


def _start(job: Job, source: Address, target: Path, output: Path) -> list[_EntryRange] | _Part:
    """Fit a small file, or check a large one and cut it into ranges of entries."""
    with job.open(source) as hits:
        protect_friends(hits, output)
        # A range of entries might cut a group of tracks in two.
        if regroups(job.fitter) or len(ranges := entry_ranges(job, hits)) == 1:
            return _Part(target, fit_file(job, source, hits, target), hits.version)
        check_first_tracks(job, hits)
        return [_EntryRange(*pair, hits.find_copy_types(), hits.version) for pair in ranges]


def _fit(job: Job, source: Address, target: Path, entries: _EntryRange) -> _Part:
    with (
        job.open(source) as hits,
        target.open("wb") as columns,
        target.with_suffix(".labels").open("wb") as labels,
    ):

        def batches() -> Iterator[Batch]:
            for batch in hits.batches(job.chunk_hits, entries.start, entries.stop):
                if hits.by_row:
                    spool.append(labels, batch.labels)
                yield batch

        hits.expect(entries.version)
        hits.copy_types = entries.copy_types
        write, by_hit = functools.partial(spool.append, columns), copies_by_hit(job.fitter, hits)
        tally = fit_batches(job, batches(), write, by_hit=by_hit)
    tally.notes = hits.notes
    return _Part(target, tally, entries.version)


def _merge(job: Job, source: Address, target: Path, parts: list[_Part]) -> _Part:
    tally = Tally()
    with (
        job.open(source) as hits,
        job.writer(source, hits, target) as write,
        closing(ScatterCheck()) as scatter,
    ):
        hits.expect(parts[0].version)
        for part in parts:
            tally.add(part.tally)
            for path, take in (part.path.with_suffix(".labels"), scatter.add), (part.path, write):
                with path.open("rb") as file:
                    for chunk in spool.chunks(file):
                        take(chunk)
        scatter.finish()
    return _Part(target, tally, parts[0].version)


class _FitTask:
    """A step of one file's work. Dask neither looks into it nor prints it, as it may hold a URL."""

    def __init__(
        self, step: Callable[..., _Outcome], source: Address, scratch: Path, detail: object
    ) -> None:
        self._step, self._scratch, self._detail = step, scratch, detail
        is_local = isinstance(source.file, Path)
        self._source = source._replace(file=source.file.absolute()) if is_local else source  # type: ignore[union-attr]
        self._given = str(source.file)

    def __call__(self, job: bytes, version: str) -> _Outcome:
        try:
            loaded = _load(job, version)
            with given_cores(loaded.fitter._threads):
                return self._step(loaded, self._source, _new_file(self._scratch), self._detail)
        except Exception as error:  # in the words that a local job would use
            return _Failure(cause_of(error).replace(str(self._source.file), self._given))


class _File(NamedTuple):
    """An input in work."""

    scratch: Path
    ranges: dict[Any, _Part | _Failure | None]  # by their futures, in order


class _Submission:
    """Submits each file's tasks, and moves it on as they finish."""

    def __init__(self, client: Any, job: Job, outputs: Outputs) -> None:
        self.client, self.outputs, self.version = client, outputs, own_version()
        check_workers(client, self.version)
        # A task and not scattered data, so that it outlives the worker that holds it.
        self.job = client.submit(bytes, pickle.dumps(job), pure=False)
        self.completed = distributed().as_completed(loop=client.loop)
        self.stack = ExitStack()
        self.scratch: Path | None = None  # one for all files, since it holds a lock open
        self.sources: dict[Any, Address] = {}
        self.files: dict[Address, _File] = {}

    def submit(self, step: Callable[..., _Outcome], source: Address, detail: object) -> Any:
        task = _FitTask(step, source, self.files[source].scratch, detail)
        key, priority = f"fastkf{step.__name__}-{uuid.uuid4().hex}", int(step is _merge)
        future = self.client.submit(task, self.job, self.version, key=key, priority=priority)
        self.sources[future] = source
        self.completed.add(future)
        return future

    def start(self, source: Address, output: Path) -> FileResult | None:
        """Returns the file's result if it ends at once."""
        try:
            if finished := self.outputs.done_meanwhile(source):
                return finished
            self.scratch = self.scratch or self.stack.enter_context(
                workplace(output.absolute(), folder=True)
            )
            scratch = self.scratch / uuid.uuid4().hex
            scratch.mkdir()
        except (InputError, OSError) as error:
            return failure(source, output, cause_of(error))
        self.files[source] = _File(scratch, {})
        self.submit(_start, source, output.absolute())
        return None

    def step(
        self, future: Any, source: Address, advance: Callable[[Address, float, int], object]
    ) -> _Part | _Failure | None:
        """Act on a finished task. Returns the file's output, or its first error, once known."""
        outcome, ranges = future.result(), self.files[source].ranges
        if isinstance(outcome, list):
            ranges |= dict.fromkeys(self.submit(_fit, source, entries) for entries in outcome)
            return None
        tracks = outcome.tally.statuses.total() if isinstance(outcome, _Part) else 0
        if future not in ranges:
            advance(source, 1.0, 0 if ranges else tracks)
            return outcome
        ranges[future] = outcome
        advance(source, sum(map(bool, ranges.values())) / len(ranges), tracks)
        for part in ranges.values():
            if not isinstance(part, _Part):
                return part
        self.submit(_merge, source, list(ranges.values()))
        return None

    def close(self, source: Address) -> None:
        file = self.files.pop(source)
        cancel(self.client, [future for future in file.ranges if not future.done()])
        shutil.rmtree(file.scratch, ignore_errors=True)

    def result(
        self, future: Any, source: Address, advance: Callable[[Address, float, int], object]
    ) -> FileResult | None:
        """The file's result, if this task settles it."""
        output = self.outputs.pending[source]
        try:
            outcome = self.step(future, source, advance)
            if isinstance(outcome, _Part):
                return self.outputs.deliver(source, outcome.path, outcome.tally)
            return outcome and failure(source, output, outcome.cause)
        except Exception as error:  # the other files must finish
            if is_lost(self.client, error):
                raise
            return failure(source, output, cause_of(error))


def fit_on_cluster(
    client: Any, job: Job, outputs: Outputs, advance: Callable[[Address, float, int], object]
) -> Iterator[tuple[Address, FileResult]]:
    """Fit each input into its output, and yield the results as they come."""
    check_client(client)
    with reporting_loss(client):
        run = _Submission(client, job, outputs)
        try:
            for source, output in outputs.pending.items():
                if ended := run.start(source, output):
                    yield source, ended
            for future in run.completed:
                source = run.sources.pop(future)
                # It is no longer among the files if another of its tasks has failed.
                if source in run.files and (result := run.result(future, source, advance)):
                    run.close(source)
                    yield source, result
        finally:
            run.stack.close()
            cancel(client, list(run.sources))
