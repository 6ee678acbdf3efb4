"""Fitting one file, or a range of it, while the next chunk is read and the last is written."""

import dataclasses
import functools
import json
import re
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fastkf._api.fitter import Fitter
from fastkf._api.threads import thread_count
from fastkf._io.batches import Batch
from fastkf._io.hit_file import HitFile, ScatterCheck, open_hits
from fastkf._io.layout import Layout
from fastkf._io.results import FORMAT_VERSION, HIT_COUNTER, results_writer
from fastkf._io.writers import Columns, Write
from fastkf._jobs.doubts import doubt_about
from fastkf._jobs.resume import describe_input
from fastkf._jobs.summary import logger
from fastkf._kernels.status import Status
from fastkf._version import __version__

PROBED_TRACKS = 1000

Advance = Callable[[float, int], object]  # takes the share of the file done, and the new tracks


@dataclasses.dataclass(frozen=True)
class Job:
    """What all of a job's files share."""

    fitter: Fitter
    layout: Layout
    output_format: str
    chunk_hits: int

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        """Everything that decides the results, as it reads back from an output."""
        versions = {"format_version": FORMAT_VERSION, "fastkf_version": __version__}
        layout = {"layout": dataclasses.asdict(self.layout)}
        return dict(json.loads(json.dumps(versions | self.fitter.settings() | layout)))

    def open(self, source: Path) -> AbstractContextManager[HitFile]:
        return open_hits(source, self.layout, self.fitter.columns)

    @contextmanager
    def writer(self, source: Path, target: Path, by_row: bool) -> Iterator[Write]:
        metadata = self.settings | {"input": describe_input(source)}
        scatter = ScatterCheck()
        with results_writer(target, self.output_format, metadata) as write:

            def checked(columns: Columns) -> None:
                scatter.add(columns)
                write(columns)

            yield checked if by_row else write
            if by_row:
                scatter.finish()


class MatchProbe:
    """Decides whether a file's hits lie on the detector's planes.

    Each of the first tracks gives one hit, so neither the chunk size nor one wild track matters.
    """

    def __init__(self, fitter: Fitter) -> None:
        self._fitter = fitter
        self._unmatched = self._tracks = 0

    @property
    def decided(self) -> bool:
        return self._tracks == PROBED_TRACKS

    def add(self, batch: Batch) -> None:
        if self.decided:
            return
        starts, stops = batch.offsets[:-1], batch.offsets[1:]
        middles = ((starts + stops) // 2)[stops > starts][: PROBED_TRACKS - self._tracks]
        hits = {name: values[middles] for name, values in batch.hits.items()}
        tracks = self._fitter.fit(hits, np.arange(len(middles) + 1), check=False)
        self._unmatched += tracks._unmatched_hits
        self._tracks += len(middles)
        if self.decided:
            self.finish()

    def finish(self) -> None:
        self._fitter._check_match(self._unmatched, self._tracks)


def _output_columns(batch: Batch, fitted: Columns) -> dict[str, Any]:
    columns = batch.labels | {name: fitted[name] for name in fitted if name != "event"}
    for name, values in batch.copies.items():
        branch = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_") or "column"
        while branch in columns or branch == HIT_COUNTER:
            branch = f"input_{branch}"
        columns[branch] = values
    return columns


def _read_ahead(batches: Iterator[Batch]) -> Generator[Batch, None, None]:
    with ThreadPoolExecutor(1, "fastkf-read") as reader:
        following = reader.submit(next, batches, None)
        while (batch := following.result()) is not None:
            following = reader.submit(next, batches, None)
            yield batch


def _write_behind(write: Write, chunks: Iterable[Columns]) -> None:
    with ThreadPoolExecutor(1, "fastkf-write") as writer:
        pending: Future[None] | None = None
        for columns in chunks:
            if pending:
                pending.result()
            pending = writer.submit(write, columns)
        if pending:
            pending.result()


def fit_range(
    job: Job,
    source: Path,
    target: Path,
    entries: tuple[int, int | None] | None = None,
    advance: Advance = lambda done, tracks: None,
) -> Counter[str]:
    """Fit `source` into the new file `target`, and count the statuses.

    With `entries`, only that range is fitted, and the caller has checked the match.
    """
    statuses: Counter[str] = Counter()
    probe = MatchProbe(job.fitter)

    def fit(batches: Iterable[Batch]) -> Iterator[Columns]:
        for batch in batches:
            if entries is None:
                probe.add(batch)
            tracks = job.fitter.fit(batch.hits, batch.offsets, check=False)
            if not statuses and (doubt := doubt_about(tracks, job.fitter)):
                logger.warning("%s: %s", source, doubt)
            counts = np.bincount(tracks["status"])
            statuses.update({Status(code).name: int(n) for code, n in enumerate(counts) if n})
            yield _output_columns(batch, tracks)
            advance(batch.done, tracks.size)
        probe.finish()

    with job.open(source) as hits, job.writer(source, target, hits.by_row) as write:
        batches = hits.batches(job.chunk_hits, *entries or ())
        if thread_count(job.fitter._threads) == 1:  # a batch slot of one core gets no more
            for columns in fit(batches):
                write(columns)
        else:
            with closing(_read_ahead(batches)) as ahead:
                _write_behind(write, fit(ahead))
    return statuses
