"""The hits that an alignment reads in each iteration: arrays, files, or files on a cluster."""

import itertools
import pickle
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastkf._align.track_sums import Summation, TrackSums, Trial
from fastkf._api.hit_arrays import FlatHits
from fastkf._errors import InputError, naming
from fastkf._io.hits.hit_file import HitFile
from fastkf._io.storage.locations import Address
from fastkf._jobs.cluster import entry_ranges
from fastkf._jobs.dask_client import cancel, check_client, reporting_loss
from fastkf._jobs.stream import Job, check_first_tracks
from fastkf._jobs.summary import cause_of, logger
from fastkf._jobs.worker_check import check_this_worker, check_workers, own_version
from fastkf._lanes.cpu import given_cores

_TASKS_PER_THREAD = 4  # submitted at a time; each one's sums wait in a worker's memory


def _first(chunks: Iterable[FlatHits], hits: int) -> list[FlatHits]:
    """The fewest tracks that have so many hits, however they are cut into chunks."""
    head = []
    for chunk in chunks:
        offsets = chunk.offsets[: np.searchsorted(chunk.offsets, hits) + 1]
        columns = {name: column[: offsets[-1]] for name, column in chunk.columns.items()}
        head.append(FlatHits(offsets, columns, chunk.event[: len(offsets) - 1], []))
        if (hits := hits - offsets[-1]) <= 0:
            break
    return head


class ArrayHits(NamedTuple):
    hits: FlatHits

    def head(self, hits: int) -> list[FlatHits]:
        return _first([self.hits], hits)

    def sums(self, trial: Trial) -> TrackSums:
        return Summation(trial).total([self.hits])


class _FileRange(NamedTuple):
    """Of a file's entries."""

    source: Address
    start: int = 0
    stop: int | None = None
    version: object = None  # of the file, which every iteration must find again


@contextmanager
def _opened(job: Job, source: Address) -> Iterator[HitFile]:
    """A file that fails stops the alignment, whose result would otherwise lack it in silence."""
    try:
        with job.open(source) as hits:
            yield hits
    except Exception as error:
        raise InputError(naming(source, cause_of(error), source.file)) from error


def _chunks(job: Job, ranges: Iterable[_FileRange]) -> Generator[FlatHits, None, None]:
    for source, start, stop, version in ranges:
        with _opened(job, source) as hits:
            hits.expect(version)
            for batch in hits.batches(job.chunk_hits, start, stop):
                yield FlatHits(batch.offsets, batch.hits, np.arange(len(batch.offsets) - 1), [])


class _Survey(NamedTuple):
    ranges: list[tuple[int, int | None]]  # for the tasks of a cluster
    version: object
    notes: list[str]


def _survey(job: Job, file: _FileRange) -> _Survey:
    """Check that a file is this detector's."""
    with _opened(job, file.source) as hits:
        check_first_tracks(job, hits)
        # Only a whole table can be checked for events whose rows are scattered.
        ranges = [(0, None)] if hits.by_row else entry_ranges(job, hits)
        return _Survey(list(ranges), hits.version, sorted(hits.notes.values()))


class FileHits:
    """They are streamed, so memory does not grow with their number."""

    def __init__(self, job: Job, sources: list[Address]) -> None:
        self._job = job
        self._files: list[_FileRange] = []
        self._ranges: list[_FileRange] = []
        surveys = self._surveys(list(map(_FileRange, sources)))
        for source, (ranges, version, notes) in zip(sources, surveys, strict=True):
            self._files.append(_FileRange(source, version=version))
            self._ranges += [_FileRange(source, *ends, version) for ends in ranges]
            for note in notes:
                logger.warning("%s: %s", source, note)

    def _surveys(self, files: list[_FileRange]) -> list[_Survey]:
        return [_survey(self._job, file) for file in files]

    def head(self, hits: int) -> list[FlatHits]:
        with closing(_chunks(self._job, self._files)) as chunks:
            return _first(chunks, hits)

    def sums(self, trial: Trial) -> TrackSums:
        return Summation(trial).total(_chunks(self._job, self._files))


def _sum_range(shared: tuple[Job, Trial], entries: _FileRange) -> TrackSums:
    job, trial = shared
    # Dask already runs a task on each core.
    with given_cores(threads := trial.threads or 1):
        return Summation(trial._replace(threads=threads)).total(_chunks(job, [entries]))


def _survey_in_task(job: Job, file: _FileRange) -> _Survey:
    with given_cores(job.fitter._threads or 1):
        return _survey(job, file)


class _SumTask:
    """Dask neither looks into it nor prints it, as it may hold a URL."""

    def __init__(self, step: Callable[[Any, _FileRange], object], entries: _FileRange) -> None:
        file = entries.source.file
        source = entries.source._replace(file=file.absolute() if isinstance(file, Path) else file)
        self._step, self._entries = step, entries._replace(source=source)

    def __call__(self, shared: bytes, version: str) -> object:
        try:
            check_this_worker(version)
            return self._step(pickle.loads(shared), self._entries)
        except InputError as error:  # for the client to raise, with no traceback in a worker's log
            return InputError(str(error))


class ClusterHits(FileHits):
    """The workers read the files, and send back only their sums."""

    def __init__(self, job: Job, sources: list[Address], client: Any) -> None:
        check_client(client)
        self._client, self._version = client, own_version()
        with reporting_loss(client):
            check_workers(client, self._version)
            super().__init__(job, sources)

    def _results(
        self,
        step: Callable[[Any, _FileRange], object],
        shared: object,
        ranges: Iterable[_FileRange],
    ) -> Iterator[Any]:
        """In order, so that the sum does not depend on which worker is the fastest."""
        client, tasks = self._client, (_SumTask(step, entries) for entries in ranges)
        # A task and not scattered data, so that it outlives the worker that holds it.
        held = client.submit(bytes, pickle.dumps(shared), pure=False)
        ahead = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1)
        running: list[Any] = []
        try:
            while True:
                running += [
                    client.submit(task, held, self._version, key=f"fastkf-align-{uuid.uuid4().hex}")
                    for task in itertools.islice(tasks, ahead - len(running))
                ]
                if not running:
                    return
                if isinstance(result := running.pop(0).result(), InputError):
                    raise result
                yield result
        finally:
            cancel(client, running)

    def _surveys(self, files: list[_FileRange]) -> list[_Survey]:
        return list(self._results(_survey_in_task, self._job, files))

    def sums(self, trial: Trial) -> TrackSums:
        total = TrackSums.empty(trial)
        with reporting_loss(self._client):
            for part in self._results(_sum_range, (self._job, trial), self._ranges):
                total.add(part)
        return total
