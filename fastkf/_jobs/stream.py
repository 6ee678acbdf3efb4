"""Fitting one file, or a range of it, while the next chunk is read and the last is written."""

import copy
import dataclasses
import functools
import json
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from fastkf._api.fitter import Fitter
from fastkf._errors import InputError
from fastkf._io.hits.batches import Batch
from fastkf._io.hits.fingerprint import describe_input
from fastkf._io.hits.hit_file import HitFile, open_hits
from fastkf._io.hits.layout import FileLayout
from fastkf._io.results.reader import (
    FLAT,
    FORMAT_VERSION,
    HIT_COUNTER,
    has_flat_twin,
    results_writer,
)
from fastkf._io.results.writers import OutputColumns, Write, in_large_chunks
from fastkf._io.storage.locations import Address
from fastkf._io.storage.paths import protect
from fastkf._jobs.event_rows import check_grouped, fit_with_events, in_whole_events, regroups
from fastkf._jobs.found_tracks import as_tracks, copies_by_hit
from fastkf._jobs.overlap import overlapped
from fastkf._jobs.plausibility import (
    Evidence,
    gather,
    gather_events,
    input_warnings,
    leaning,
    other_axis,
)
from fastkf._jobs.summary import count_flags, count_statuses
from fastkf._maths.threads import thread_count
from fastkf._version import __version__

CHUNK_MB = 32.0
PROBED_TRACKS = 1000
_BYTES_PER_HIT = 64  # its columns as read, and as the fit packs them
_BYTES_PER_SMOOTHED_HIT = 256  # and 24 results in float64
_HELD_BYTES_PER_HIT = 32  # of a chunk: so much of the results is gathered for one write
_SMALLEST_PIECE = 10_000  # hits; fewer do not repay a call of the fit
_MOST_HITS = 2**40

Advance = Callable[[float, int], object]  # takes the share of the file done, and the new tracks


def hits_per_chunk(fitter: Fitter, chunk_mb: float) -> int:
    if not isinstance(chunk_mb, Real) or not 0 < chunk_mb < math.inf:
        raise InputError(f"the chunk size must be a positive number of MB, not {chunk_mb!r}")
    hit_bytes = _BYTES_PER_SMOOTHED_HIT if fitter._options["smooth"] else _BYTES_PER_HIT
    return math.ceil(min(chunk_mb * 1e6 / hit_bytes, _MOST_HITS))


@dataclasses.dataclass(frozen=True)
class Job:
    """What all of a job's files share."""

    fitter: Fitter
    layout: FileLayout
    output_format: str
    chunk_hits: int

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        """Everything that decides the results, as it reads back from an output."""
        versions = {"format_version": FORMAT_VERSION, "fastkf_version": __version__}
        layout = {"layout": dataclasses.asdict(self.layout)}
        return dict(json.loads(json.dumps(versions | self.fitter.settings() | layout)))

    def with_threads(self, threads: int) -> "Job":
        fitter = copy.copy(self.fitter)
        fitter._threads = threads
        return dataclasses.replace(self, fitter=fitter)

    @property
    def has_events_file(self) -> bool:
        return self.output_format == "parquet" and bool(self.fitter._vertex)

    def open(self, source: Address) -> AbstractContextManager[HitFile]:
        return open_hits(source, self.layout, self.fitter.columns, bool(self.fitter._finder))

    @contextmanager
    def writer(self, source: Address, hits: HitFile, target: Path) -> Iterator[Write]:
        metadata = self.settings | {"input": describe_input(source, hits)}
        with (
            results_writer(
                target, self.output_format, metadata, len(hits.selection.copies)
            ) as write,
            in_large_chunks(write, self.chunk_hits * _HELD_BYTES_PER_HIT) as hold,
        ):
            yield hold


@dataclasses.dataclass
class Tally:
    """What the fit of a file found. Its ranges, added in order, give the same as the whole."""

    statuses: Counter[str] = dataclasses.field(default_factory=Counter)
    flags: Counter[str] = dataclasses.field(default_factory=Counter)
    evidence: Evidence = dataclasses.field(default_factory=Counter)
    notes: dict[str, str] = dataclasses.field(default_factory=dict)

    def add(self, other: "Tally") -> None:
        self.statuses.update(other.statuses)
        self.flags.update(other.flags)
        self.evidence.update(other.evidence)
        self.notes = other.notes | self.notes

    def warnings(self, fitter: Fitter) -> tuple[str, ...]:
        return (*sorted(self.notes.values()), *input_warnings(self.evidence, self.statuses, fitter))


class MatchProbe:
    """Decides whether a file's hits lie on the detector's planes.

    Each of the first tracks gives one hit, so neither the chunk size nor one wild track matters.
    """

    def __init__(self, fitter: Fitter) -> None:
        self._fitter = fitter._without_vertex()
        self._unmatched = self._tracks = 0
        self._leaning: Evidence = Counter()

    @property
    def decided(self) -> bool:
        return self._tracks == PROBED_TRACKS

    def add(self, batch: Batch) -> None:
        if self.decided:
            return
        starts, stops = batch.offsets[:-1], batch.offsets[1:]
        chosen = np.flatnonzero(stops > starts)[: PROBED_TRACKS - self._tracks]
        middles, last = (starts[chosen] + stops[chosen]) // 2, chosen.max(initial=-1)
        self._leaning += leaning(batch._replace(offsets=batch.offsets[: last + 2]), self._fitter)
        hits = {name: values[middles] for name, values in batch.hits.items()}
        tracks = self._fitter.fit(hits, np.arange(len(middles) + 1), check=False)
        self._unmatched += tracks._unmatched_hits
        self._tracks += len(middles)
        if self.decided:
            self.finish()

    def finish(self) -> None:
        try:
            self._fitter._check_match(self._unmatched, self._tracks)
        except InputError as error:
            axis = other_axis(self._leaning, share=0.5)
            raise InputError(f"{error} Or {axis}" if axis else str(error)) from None


def check_first_tracks(job: Job, hits: HitFile) -> None:
    probe = MatchProbe(job.fitter)
    with closing(hits.batches(job.chunk_hits)) as batches:
        for batch in batches:
            probe.add(batch)
            if probe.decided:
                return
    probe.finish()


def named_copies(batch: Batch, taken: Collection[str]) -> dict[str, Any]:
    """The copied columns, under names that every format allows and that replace no other."""
    copies, taken = {}, set(taken)
    for name, values in batch.copies.items():
        branch = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_") or "column"
        suffixes = ("", FLAT) if has_flat_twin(values) else ("",)
        while any(branch + suffix in taken for suffix in suffixes):
            branch = f"input_{branch}"
        taken.update(branch + suffix for suffix in suffixes)
        copies[branch] = values
    return copies


def _output_columns(batch: Batch, fitted: OutputColumns) -> dict[str, Any]:
    columns = batch.labels | {name: fitted[name] for name in fitted if name != "event"}
    twins = [name + FLAT for name, column in columns.items() if has_flat_twin(column)]
    return columns | named_copies(batch, [*columns, *twins, HIT_COUNTER])


def _shared_out(batches: Iterator[Batch], threads: int, by_event: bool) -> Iterator[list[Batch]]:
    """Each batch in pieces, about one for each thread."""
    for batch in in_whole_events(batches) if by_event else batches:
        size = max(batch.offsets[-1] // threads, _SMALLEST_PIECE)
        pieces = batch.pieces(size) if threads > 1 else iter([batch])
        yield list(in_whole_events(pieces) if by_event and threads > 1 else pieces)


def fit_batches(
    job: Job,
    batches: Iterator[Batch],
    write: Write,
    advance: Advance = lambda done, tracks: None,
    by_hit: Collection[str] = (),
) -> Tally:
    """Fit the batches, and write their columns in order. `by_hit` is for `as_tracks`."""
    threads, fitter = thread_count(job.fitter._threads), job.with_threads(1).fitter

    def fit(batch: Batch) -> tuple[OutputColumns, Tally, float]:
        tracks, events = fit_with_events(fitter, batch)
        evidence: Evidence = Counter()
        if fitter._finder:
            evidence = gather_events(batch, tracks._nesting[0], fitter)
            batch = as_tracks(batch, tracks, by_hit)
        evidence.update(gather(batch, tracks, fitter))
        found = Tally(count_statuses(tracks["status"]), count_flags(tracks), evidence)
        return _output_columns(batch, tracks) | events, found, batch.done

    def store(fitted: tuple[OutputColumns, Tally, float]) -> tuple[Tally, float]:
        write(fitted[0])
        return fitted[1:]

    tally, groups = Tally(), _shared_out(batches, threads, regroups(fitter))
    with closing(overlapped(groups, fit, store, threads)) as stored:
        for found, done in stored:
            tally.add(found)
            advance(done, found.statuses.total())
    return tally


def protect_friends(hits: HitFile, output: Path) -> None:
    protect([Path(str(friend["path"])) for friend in hits.source.friends.values()], [output])


def fit_file(
    job: Job, source: Address, hits: HitFile, target: Path, advance: Advance = lambda *_: None
) -> Tally:
    """Fit a whole file into the new file `target`."""
    probe, by_hit = MatchProbe(job.fitter), copies_by_hit(job.fitter, hits)
    if regroups(job.fitter):
        check_grouped(hits)

    def probed() -> Generator[Batch, None, None]:
        for batch in hits.batches(job.chunk_hits):
            probe.add(batch)
            yield batch
        probe.finish()

    with job.writer(source, hits, target) as write, closing(probed()) as batches:
        tally = fit_batches(job, batches, write, advance, by_hit)
    tally.notes = hits.notes
    return tally
