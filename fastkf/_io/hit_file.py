"""A file of hits as a stream of batches of whole tracks."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain

import awkward as ak
import numpy as np

from fastkf._errors import InputError
from fastkf._io.batches import Batch, from_entries, from_rows, row_keys, run_starts, whole_numbers
from fastkf._io.layout import LABELS, Layout, Selection, quantity, select
from fastkf._io.sources import Chunk, Request, Source, open_source
from fastkf._io.text import PathLike
from fastkf._io.units import parse_heading

MAX_EVENT_ROWS = 10_000_000  # an event is held whole; far more means a constant event column


class HitFile:
    def __init__(self, source: Source, selection: Selection) -> None:
        self.source, self.selection = source, selection
        self.by_row = all(source.depth(name) == 0 for name in selection.hits.values())
        self._keys = list(row_keys(selection).values()) if self.by_row else []

    def batches(self, size: int, start: int = 0, stop: int | None = None) -> Iterator[Batch]:
        """The tracks in a range of entries, in at least one batch of about `size` hits.

        Ranges that tile the file give each track once, wherever they cut an event's rows.
        """
        request = Request(self.selection.names, self.selection.whole, size)
        if self.by_row:
            for columns, done in self._events(self._rows(request, start, stop)):
                yield from from_rows(columns, self.selection)._replace(done=done).pieces(size)
            return
        for columns, done in self.source.chunks(request, start, stop):
            yield from from_entries(columns, self.selection, start)._replace(done=done).pieces(size)
            start += len(columns[request.names[0]])

    def _starts(self, columns: Mapping[str, ak.Array]) -> np.ndarray:
        """The rows at which an event starts."""
        return np.flatnonzero(run_starts([whole_numbers(columns[n], n) for n in self._keys]))

    def _rows(self, request: Request, start: int, stop: int | None) -> Iterator[Chunk]:
        """A range gives up the event of its first row, and takes that of the row after its last."""
        chunks = self.source.chunks(request, start, stop)
        if stop is not None:
            chunks = chain(chunks, self._split_first(self.source.chunks(request, stop), keep=True))
        return self._split_first(chunks, keep=False) if start else chunks

    def _split_first(self, chunks: Iterable[Chunk], keep: bool) -> Iterator[Chunk]:
        """Only the first event's rows, or all but those."""
        events = self._events(chunks)
        for chunk in events:
            starts = self._starts(chunk.columns)
            end = starts[1] if len(starts) > 1 else len(chunk.columns[self._keys[0]])
            yield _cut(chunk, slice(None, end) if keep else slice(end, None))
            if end:
                break
        if not keep:
            yield from events

    def _events(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        """The same rows, cut only between events."""
        held = None
        for chunk in chunks:
            if held is not None:
                joined = {n: ak.concatenate([held.columns[n], c]) for n, c in chunk.columns.items()}
                chunk = Chunk(joined, chunk.done)
            last = self._starts(chunk.columns).max(initial=0)
            held = _cut(chunk, slice(last, None))
            if len(held.columns[self._keys[0]]) > MAX_EVENT_ROWS:
                raise InputError(f"over {MAX_EVENT_ROWS:,} rows have the same {self._keys[-1]}")
            if last:
                yield _cut(chunk, slice(None, last))
        if held is not None:
            yield held


def _cut(chunk: Chunk, rows: slice) -> Chunk:
    return Chunk({name: column[rows] for name, column in chunk.columns.items()}, chunk.done)


@contextmanager
def open_hits(
    path: PathLike, layout: Layout, needed: Callable[[list[str]], list[str]]
) -> Iterator[HitFile]:
    """Open a file of hits. `needed` picks, from the hit columns at hand, those to read."""
    own_names = {parse_heading(name).name for name in layout.columns.values() if name}

    def is_known(heading: str) -> bool:
        return bool(quantity(heading)) or parse_heading(heading).name in own_names

    with open_source(path, layout.tree, is_known) as source:
        yield HitFile(source, select(layout, source.names, source.depth, needed))


class ScatterCheck:
    """Refuses a table whose rows are not grouped by event: it would be fitted as fragments."""

    def __init__(self) -> None:
        self._seen: list[dict[str, np.ndarray]] = []

    def add(self, columns: Mapping[str, np.ndarray]) -> None:
        self._seen.append({name: np.array(columns[name]) for name in LABELS if name in columns})
        if len(self._seen).bit_count() == 1:  # early, and then ever more rarely
            self.finish()

    def finish(self) -> None:
        labels = {n: np.concatenate([seen[n] for seen in self._seen]) for n in self._seen[0]}
        order = np.lexsort(list(labels.values()))
        repeats = order[~run_starts([values[order] for values in labels.values()])]
        if repeats.size:
            track = ", ".join(f"{name} {values[repeats.min()]}" for name, values in labels.items())
            raise InputError(
                f"the rows of {track} are not together; sort the table by event, "
                "or add a run column if event numbers start again"
            )
