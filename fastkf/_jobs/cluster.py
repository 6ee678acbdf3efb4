"""The same job on a Dask cluster whose workers share a file system with the client.

Workers write only hidden files with unique names, and the client publishes them. So a task that
Dask repeats after losing a worker does no harm, and nothing appears once the client has gone.
"""

import math
import pickle
import shutil
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from fastkf._errors import InputError
from fastkf._io.atomic import partial_path, publish
from fastkf._io.results import stream_results
from fastkf._jobs.stream import Job, MatchProbe, fit_range
from fastkf._jobs.summary import FileResult, failure
from fastkf._version import __version__

_CHUNKS_PER_TASK = 8
_STORED_BYTES_PER_HIT = 8  # typical of a compressed file
_MOST_TASKS_PER_FILE = 256
_CONNECT_SECONDS = 10


class _Part(NamedTuple):
    path: Path
    statuses: Counter[str]


def _distributed() -> ModuleType:
    try:
        import distributed
    except ImportError as error:
        raise InputError("a cluster needs Dask: pip install 'fastkf[dask]'") from error
    return distributed


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`."""
    new_client = _distributed().Client
    try:
        client = new_client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
    with client:
        yield client


def _load(pickled: bytes, version: str) -> Job:
    if version != __version__:
        raise InputError(f"a worker has fastkf {__version__}, but the client has {version}")
    job: Job = pickle.loads(pickled)
    # Dask already runs a task on each core. This copy of the fitter is the job's own.
    job.fitter._threads = job.fitter._threads or 1
    return job


def _plan(job: Job, source: Path, tasks: int) -> list[tuple[int, int | None]]:
    """Check a file, and cut it into ranges of entries."""
    probe = MatchProbe(job.fitter)
    with job.open(source) as hits:
        for batch in hits.batches(job.chunk_hits):
            probe.add(batch)
            if probe.decided:
                break
        probe.finish()
        entries = hits.source.count()
    starts = sorted({entries * task // tasks for task in range(tasks)})
    return list(zip(starts, [*starts[1:], None], strict=True))


def _new_file(scratch: Path) -> Path:
    if not scratch.is_dir():
        raise InputError(f"a worker cannot see {scratch.parent}; it must be on a shared disk")
    return scratch / uuid.uuid4().hex


def _fit(job: Job, source: Path, scratch: Path, entries: tuple[int, int | None] | None) -> _Part:
    target = _new_file(scratch)
    return _Part(target, fit_range(job, source, target, entries))


def _merge(job: Job, source: Path, scratch: Path, parts: list[_Part]) -> _Part:
    target = _new_file(scratch)
    with job.open(source) as hits, job.writer(source, target, hits.by_row) as write:
        for part in parts:
            for columns in stream_results(part.path, job.chunk_hits):
                write(columns)
    return _Part(target, sum((part.statuses for part in parts), Counter()))


class _Run:
    """Submits each file's tasks, and moves it on as they finish."""

    def __init__(self, client: Any, job: Job) -> None:
        self.client = client
        self.task_bytes = job.chunk_hits * _CHUNKS_PER_TASK * _STORED_BYTES_PER_HIT
        # A task and not scattered data, so that it outlives the worker that holds it.
        self.job = client.submit(_load, pickle.dumps(job), __version__, pure=False)
        self.completed = _distributed().as_completed(loop=client.loop)
        self.sources: dict[Any, Path] = {}
        self.scratch: dict[Path, Path] = {}
        self.parts: dict[Path, dict[Any, _Part | None]] = {}

    def submit(self, task: Callable[..., Any], source: Path, *args: Any, priority: int = 0) -> Any:
        future = self.client.submit(
            task, self.job, source.absolute(), *args, pure=False, priority=priority
        )
        self.sources[future] = source
        self.completed.add(future)
        return future

    def start(self, source: Path, output: Path) -> None:
        tasks = min(math.ceil(source.stat().st_size / self.task_bytes), _MOST_TASKS_PER_FILE)
        scratch = partial_path(output.absolute())
        scratch.mkdir(parents=True)
        self.scratch[source] = scratch
        if tasks > 1:
            self.submit(_plan, source, tasks)
        else:
            self.submit(_fit, source, scratch, None)

    def step(
        self, future: Any, source: Path, advance: Callable[[Path, float, int], object]
    ) -> _Part | None:
        """Act on a finished task. Returns the file's whole output once there is one."""
        result, scratch = future.result(), self.scratch[source]
        if isinstance(result, list):
            self.parts[source] = dict.fromkeys(
                self.submit(_fit, source, scratch, entries) for entries in result
            )
            return None
        parts = self.parts.get(source, {})
        if future not in parts:
            advance(source, 1.0, 0 if parts else result.statuses.total())
            return result
        parts[future] = result
        ready = [part for part in parts.values() if part]
        advance(source, len(ready) / len(parts), result.statuses.total())
        if len(ready) == len(parts):
            self.submit(_merge, source, scratch, ready, priority=1)
        return None

    def close(self, source: Path) -> None:
        self.client.cancel([future for future in self.parts.pop(source, ()) if not future.done()])
        if scratch := self.scratch.pop(source, None):
            shutil.rmtree(scratch, ignore_errors=True)


def fit_on_cluster(
    client: Any,
    job: Job,
    outputs: Mapping[Path, Path],
    overwrite: bool,
    advance: Callable[[Path, float, int], object],
) -> Iterator[FileResult]:
    """Fit each input into its output, and yield the results as they come."""
    run = _Run(client, job)
    try:
        for source, output in outputs.items():
            try:
                run.start(source, output)
            except OSError as error:
                yield failure(source, output, error)
        for future in run.completed:
            source = run.sources.pop(future)
            if source not in run.scratch:  # another of its tasks has failed
                continue
            try:
                whole = run.step(future, source, advance)
                if whole is None:
                    continue
                publish(whole.path, outputs[source], overwrite)
                result = FileResult(source, outputs[source], whole.statuses)
            except Exception as error:  # the other files must finish
                result = failure(source, outputs[source], error)
            run.close(source)
            yield result
    finally:
        for scratch in run.scratch.values():
            shutil.rmtree(scratch, ignore_errors=True)
        if run.sources:
            client.cancel(list(run.sources))
