"""A Parquet file, read in chunks. Only the columns that are asked for are converted."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from fastkf._io.schema import (
    MAX_NESTING,
    Chunk,
    ColumnName,
    ColumnSource,
    ColumnType,
    Request,
    nested,
)
from fastkf._io.storage.binary import decoding, parquet_module
from fastkf._io.storage.locations import StoredFile

_BUFFER = 1 << 20  # bytes; without one, pyarrow reads a whole row group at once


class _ParquetColumn(NamedTuple):
    name: str
    path: tuple[int, ...]  # the position in the file, and then in each struct
    type: ColumnType


def _stored_type(kind: Any) -> Any:
    """The type under an extension or a dictionary."""
    kind = getattr(kind, "storage_type", kind)
    return kind.value_type if hasattr(kind, "index_type") else kind


def _is_list(kind: Any) -> bool:
    return hasattr(kind, "value_field")


def _leaves(
    kind: Any, name: str, path: tuple[int, ...], shape: tuple[int | None, ...] = ()
) -> Iterator[_ParquetColumn]:
    from pyarrow import types

    kind = _stored_type(kind)
    if len(path) + len(shape) > MAX_NESTING:
        yield _ParquetColumn(
            name, path, ColumnType((), "", f"values nested over {MAX_NESTING} deep")
        )
    elif types.is_struct(kind):
        for index, field in enumerate(kind):
            yield from _leaves(field.type, f"{name}.{field.name}".strip("."), (*path, index), shape)
    elif _is_list(kind) and not types.is_map(kind):
        yield from _leaves(kind.value_type, name, path, (*shape, getattr(kind, "list_size", None)))
    else:
        letters = {
            "b": types.is_boolean(kind),
            "i": types.is_integer(kind),
            "f": types.is_floating(kind) or types.is_decimal(kind),
            "M": types.is_timestamp(kind),
            "m": types.is_duration(kind),
        }
        letter = next((letter for letter, fits in letters.items() if fits), "")
        yield _ParquetColumn(name, path, ColumnType(shape, letter, str(kind)[:60]))


def _converted(array: Any, path: tuple[int, ...]) -> ak.Array:
    """The leaf at `path`. A missing list is an empty one."""
    from pyarrow import types

    array = getattr(array, "storage", array)
    array = array.dictionary_decode() if types.is_dictionary(array.type) else array
    if types.is_struct(array.type):
        return _converted(array.flatten()[path[0]], path[1:])
    if _is_list(array.type):
        items = _converted(array.flatten(), path)
        if not types.is_fixed_size_list(array.type):
            return ak.unflatten(items, array.value_lengths().fill_null(0).to_numpy())
        if array.null_count or not array.type.list_size:
            return ak.unflatten(items, np.asarray(array.is_valid()) * array.type.list_size)
        return nested(items, [array.type.list_size])
    if types.is_decimal(array.type):  # through text, which rounds correctly
        array = array.cast("string").cast("int64" if _fits_int64(array.type) else "float64")
    elif types.is_float16(array.type):
        array = array.cast("float32")
    if not array.null_count or types.is_floating(array.type):
        return ak.Array(array.to_numpy(zero_copy_only=False))
    missing = np.asarray(array.is_null())
    filled = array.fill_null(False if types.is_boolean(array.type) else 0)
    return ak.mask(filled.to_numpy(zero_copy_only=False), ~missing)


def _fits_int64(decimal: Any) -> bool:
    return bool(decimal.scale == 0 and decimal.precision <= 20)


class ParquetSource(ColumnSource):
    def __init__(self, file: StoredFile, stack: ExitStack) -> None:
        parquet = parquet_module()
        with decoding(file):
            self._parquet = parquet.ParquetFile(
                stack.enter_context(file.open()),
                buffer_size=_BUFFER,
                pre_buffer=False,
                page_checksum_verification=True,
            )
            self._schema = self._parquet.schema_arrow
            fields = enumerate(self._schema)
            leaves = [leaf for i, field in fields for leaf in _leaves(field.type, field.name, (i,))]
        super().__init__(file, [ColumnName(n, n, (n.replace(".", "/"),)) for n, *_ in leaves])
        self._leaves = dict(zip(self.names, leaves, strict=True))

    def type(self, name: str) -> ColumnType:
        return self._leaves[name].type

    def count(self) -> int:
        return int(self._parquet.metadata.num_rows)

    def _column(self, batch: Any, name: str) -> ak.Array:
        position, *path = self._leaves[name].path
        owner = self._schema.names[position]
        among_namesakes = self._schema.get_all_field_indices(owner).index(position)
        column = batch.column(batch.schema.get_all_field_indices(owner)[among_namesakes])
        return _converted(column, tuple(path))

    def _empty(self, name: str) -> ak.Array:
        import pyarrow

        position, *path = self._leaves[name].path
        return _converted(pyarrow.nulls(0, self._schema.types[position]), tuple(path))

    def chunks(self, request: Request, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        total, metadata = self.count(), self._parquet.metadata
        stop = total if stop is None else stop
        owners = [*{self._schema.names[self._leaves[name].path[0]]: 0 for name in request.names}]
        with decoding(self.file):
            if start >= stop:
                yield Chunk({name: self._empty(name) for name in request.names}, 1.0)
                return
            groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
            edges = np.cumsum([0] + [group.num_rows for group in groups])
            values = sum(
                max(group.column(i).num_values for i in range(group.num_columns))
                for group in groups
            )
            first = int(np.searchsorted(edges, start, side="right")) - 1
            low, step = int(edges[first]), max(1, request.size * total // max(values, total))
            chosen = range(first, min(int(np.searchsorted(edges, stop)), len(groups)))
            for batch in self._parquet.iter_batches(
                min(step, total), chosen, owners, use_threads=False
            ):
                high = low + len(batch)
                if high > start:
                    rows = batch[max(start - low, 0) : stop - low]
                    columns = {name: self._column(rows, name) for name in request.names}
                    yield Chunk(columns, min(high, stop) / total)
                if high >= stop:
                    return
                low = high
            raise ValueError(f"it has {low:,} of its {total:,} rows")
