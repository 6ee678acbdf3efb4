"""Opening a file of any format as a source of columns."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import awkward as ak

from fastkf._errors import InputError
from fastkf._io.parquet_source import ParquetSource
from fastkf._io.root.tree_source import TreeSource
from fastkf._io.schema import Chunk, ColumnName, ColumnSource, ColumnType, Request
from fastkf._io.storage.binary import file_format
from fastkf._io.storage.locations import Address, PathLike, StoredFile, stored_file
from fastkf._io.text.numbers import Kind
from fastkf._io.text.table import TextTable

_TEXT_COST = 8  # a line of text takes the memory of about this many binary hits


class TextSource(ColumnSource):
    """A text table, whose entries are its lines."""

    def __init__(self, file: StoredFile, is_known: Callable[[str], bool]) -> None:
        self._table = TextTable(file, is_known)
        if self._table.dialect.names is None:
            raise InputError(f"{file} has no header line with column names, such as event,x,y,z")
        super().__init__(file, [ColumnName(name, name) for name in self._table.dialect.names])
        self._positions = {name: position for position, name in enumerate(self.names)}
        self.notes = self._table.notes

    def type(self, name: str) -> ColumnType:
        is_text = self._table.is_text(self._positions[name])
        return ColumnType((), "", "text") if is_text else ColumnType((), "f")

    def count(self) -> int:
        return self._table.count_lines()

    def copy_types(self, names: Sequence[str]) -> dict[str, str]:
        kinds = self._table.lossless_kinds([self._positions[name] for name in names])
        return {name: kinds[self._positions[name]].value for name in names}

    def chunks(self, request: Request, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        kinds = {self._positions[name]: Kind.REAL for name in request.names}
        kinds |= {self._positions[name]: Kind.EXACT for name in request.exact}
        kinds |= {
            p: self._table.whole_kind(p) for p in map(self._positions.__getitem__, request.whole)
        }
        size = max(1, request.size // _TEXT_COST)
        for values, done in self._table.blocks(kinds, size=size, start=start, stop=stop):
            yield Chunk(dict(zip(request.names, map(ak.Array, values), strict=True)), done)


@contextmanager
def source_of(
    file: StoredFile, tree: str, is_known: Callable[[str], bool]
) -> Iterator[ColumnSource]:
    """`is_known` recognises the names in a text table's header."""
    found = file_format(file)
    with ExitStack() as stack:
        if found == "root":
            yield TreeSource(file, tree, stack)
        elif found == "parquet":
            yield ParquetSource(file, stack)
        else:
            yield TextSource(file, is_known)


@contextmanager
def open_source(
    name: PathLike | Address, tree: str, is_known: Callable[[str], bool]
) -> Iterator[ColumnSource]:
    """`tree` is the one to read unless the name gives another, as in hits.root:raw."""
    address, notes = Address.parse(name), dict[str, str]()
    with (
        stored_file(address.file, notes) as file,
        source_of(file, address.tree or tree, is_known) as source,
    ):
        if address.tree and not isinstance(source, TreeSource):
            raise InputError(f"{file} is not a ROOT file, so it has no tree {address.tree!r}")
        source.notes.update(notes)
        yield source
