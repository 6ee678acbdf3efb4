"""A file of hits as a stream of batches of whole tracks."""

import io
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from itertools import chain

import awkward as ak
import numpy as np

from fastkf._errors import InputError
from fastkf._io.hits.batches import (
    Batch,
    from_entries,
    from_rows,
    row_keys,
    run_starts,
    whole_numbers,
)
from fastkf._io.hits.layout import FileLayout, Selection, quantity, select
from fastkf._io.hits.padding import refuse_filler, refuse_unnamed_count, without_padding
from fastkf._io.schema import Chunk, ColumnSource, Request
from fastkf._io.sources import TextSource, open_source
from fastkf._io.storage import spool
from fastkf._io.storage.connection import replaced
from fastkf._io.storage.locations import Address, PathLike
from fastkf._io.units import parse_heading

MAX_EVENT_ROWS = 10_000_000  # an event is held whole; far more means a constant event column
COARSE_TIME = 1.0  # ns; light takes that long between close planes


class HitFile:
    def __init__(self, source: ColumnSource, selection: Selection) -> None:
        self.file, self.source, self.selection = source.file, source, selection
        self.by_row = all(source.depth(name) == 0 for name in selection.hits.values())
        self._keys = list(row_keys(selection).values()) if self.by_row else []
        self.copy_types: dict[str, str] | None = None  # set it, if known, to save a pass
        self.notes = source.notes
        self.notes |= {note: note for note in selection.notes}
        # A text table's cells are checked as they are parsed, which gives their line.
        used = () if isinstance(source, TextSource) else selection.names
        for name in used:
            if not source.type(name).kind:
                raise InputError(
                    f"column {name} holds {source.type(name).description}, not numbers"
                )
        shapes = [source.type(name).shape for name in selection.hits.values()]
        self._may_be_padded = selection.counter is None and all(s and None not in s for s in shapes)
        if self._may_be_padded:
            refuse_unnamed_count(source, selection)

    @property
    def version(self) -> object:
        """What tells the file and its friends from any that replace them."""
        return self.file.version, [
            friend["hash_of_ends"] for friend in self.source.friends.values()
        ]

    def expect(self, version: object) -> None:
        """Refuse a file that is no longer what an earlier step of the job read."""
        if self.version != version:
            raise replaced(self.file)

    def find_copy_types(self) -> dict[str, str]:
        if self.copy_types is None:
            whole = self.selection.whole
            self.copy_types = self.source.copy_types(
                [n for n in self.selection.copies if n not in whole]
            )
        return self.copy_types

    def batches(
        self, size: int, start: int = 0, stop: int | None = None
    ) -> Generator[Batch, None, None]:
        """The tracks in a range of entries, in at least one batch of about `size` hits.

        Ranges that tile the file give each track once, wherever they cut an event's rows. Whoever
        joins ranges must put their labels through a `ScatterCheck`; a whole file is checked here.
        """
        with closing(ScatterCheck()) as scatter:
            is_checked = self.by_row and not start and stop is None
            for batch in self._batches(size, start, stop):
                if is_checked:
                    scatter.add(batch.labels)
                if batch.time_step > COARSE_TIME:
                    self.notes["times"] = (
                        "the times are floating-point numbers too large to resolve "
                        f"{COARSE_TIME:g} ns; store them as integers, "
                        "or ignore them with --column hit_t="
                    )
                yield from batch.pieces(size)
            scatter.finish()

    def _batches(self, size: int, start: int, stop: int | None) -> Iterator[Batch]:
        selection, types = self.selection, self.find_copy_types()
        # Whole numbers in these columns may be too long for float64.
        exact = [name for ours, name in selection.hits.items() if ours == "hit_t"]
        exact += [name for name, dtype in types.items() if dtype != "f8"]
        selection = selection._replace(copy_types={n: types[n] for n in exact if n in types})
        request = Request(selection.names, selection.whole, size, exact)
        if self.by_row:
            for columns, done in self._events(self._rows(request, start, stop)):
                yield from_rows(columns, selection)._replace(done=done)
            return
        for columns, done in self.source.chunks(request, start, stop):
            if self._may_be_padded:
                refuse_filler(columns, selection)
            hits = without_padding(columns, selection) if selection.counter else columns
            yield from_entries(hits, selection, start)._replace(done=done)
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
        held: list[Chunk] = []  # the rows of one event, which may go on
        rows, key = 0, None
        for chunk in chunks:
            keys = [whole_numbers(chunk.columns[name], name) for name in self._keys]
            starts, length = np.flatnonzero(run_starts(keys)), len(keys[0])
            if length and key == [column[0] for column in keys]:
                starts = starts[1:]
            if np.diff(starts, prepend=-rows, append=length).max() > MAX_EVENT_ROWS:
                raise InputError(f"over {MAX_EVENT_ROWS:,} rows have the same {self._keys[-1]}")
            if len(starts) and rows + starts[-1]:
                yield _joined([*held, _cut(chunk, slice(None, starts[-1]))])
                held, rows, chunk = [], -starts[-1], _cut(chunk, slice(starts[-1], None))
            held, rows = [*held, chunk], rows + length
            key = [column[-1] for column in keys] if length else key
        if held:
            yield _joined(held)


def _cut(chunk: Chunk, rows: slice) -> Chunk:
    return Chunk({name: column[rows] for name, column in chunk.columns.items()}, chunk.done)


def _joined(chunks: list[Chunk]) -> Chunk:
    if len(chunks) == 1:
        return chunks[0]
    names = chunks[0].columns
    return Chunk({n: _concatenated([c.columns[n] for c in chunks]) for n in names}, chunks[-1].done)


def _concatenated(parts: list[ak.Array]) -> ak.Array:
    """A text table's block is uint64 only if it needs to be. With int64 that would give floats."""
    if any("uint64" in str(part.type) for part in parts):
        signed = [part for part in parts if "uint64" not in str(part.type)]
        if all("int64" in str(part.type) and not ak.any(part < 0) for part in signed):
            parts = [ak.values_astype(part, np.uint64) for part in parts]
    return ak.concatenate(parts)


@contextmanager
def open_hits(
    name: PathLike | Address,
    layout: FileLayout,
    needed: Callable[[list[str]], list[str]],
    whole_events: bool = False,
) -> Iterator[HitFile]:
    """Open a file of hits. `needed` picks, from the hit columns at hand, those to read."""
    own_names = {parse_heading(name).name for name in layout.columns.values() if name}

    def is_known(heading: str) -> bool:
        return bool(quantity(heading)) or parse_heading(heading).name in own_names

    with open_source(name, layout.tree, is_known) as source:
        yield HitFile(source, select(layout, source, needed, whole_events))


class ScatterCheck:
    """Refuses a table whose rows are not grouped by event: it would be fitted as fragments.

    The labels wait on the disk. They are needed only if the events are not in rising order.
    """

    _IN_MEMORY = 1 << 20  # bytes

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(self._IN_MEMORY)  # noqa: SIM115
        self._last: list[np.ndarray] = []
        self._is_sorted = True
        self._tracks, self._checked = 0, 0

    def add(self, labels: Mapping[str, np.ndarray]) -> None:
        buffer = io.BytesIO()
        spool.append(buffer, labels)
        self._file.write(buffer.getbuffer())
        keys = [labels[name] for name in ("run", "event") if name in labels]
        if self._last:
            keys = [np.append(last, key) for last, key in zip(self._last, keys, strict=True)]
        self._last = [key[-1:].copy() for key in keys]
        falls = np.zeros(max(len(keys[0]) - 1, 0), bool)
        for key in reversed(keys):
            falls = (key[1:] < key[:-1]) | (falls & (key[1:] == key[:-1]))
        self._is_sorted &= not falls.any()
        self._tracks += len(labels["event"])
        if self._tracks > 2 * self._checked:  # early, and then ever more rarely
            self.finish()

    def finish(self) -> None:
        if self._is_sorted:
            return
        self._checked, seen = self._tracks, list(spool.chunks(self._file))
        labels = {name: np.concatenate([chunk[name] for chunk in seen]) for name in seen[0]}
        order = np.lexsort(list(labels.values()))
        repeats = order[~run_starts([values[order] for values in labels.values()])]
        if repeats.size:
            track = ", ".join(f"{name} {values[repeats.min()]}" for name, values in labels.items())
            raise InputError(
                f"the rows of {track} are not together; sort the table by event, "
                "or add a run column if event numbers start again"
            )

    def close(self) -> None:
        self._file.close()
