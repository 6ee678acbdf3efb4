"""Writing a TTree or a Parquet file chunk by chunk."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import awkward as ak
import numpy as np
import uproot

from fastkf._io.storage.binary import parquet_module
from fastkf._io.storage.locations import PathLike

METADATA_KEY = "fastkf"
# The fastest of ROOT's methods; unlike ZSTD's, its blocks carry a checksum that reveals damage.
COMPRESSION = uproot.LZ4(1)
_BASKETS = 64  # room in a new tree; outgrowing it makes uproot write the tree's header again
_PARQUET_OPTIONS = {
    "compression": "zstd",
    "compression_level": 1,
    "use_dictionary": False,
    "write_page_checksum": True,
}

OutputColumns = Mapping[str, Any]  # NumPy arrays of shape (n,) or (n, k), or jagged Awkward arrays
Write = Callable[[OutputColumns], None]


@contextmanager
def in_large_chunks(write: Write, size: int) -> Iterator[Write]:
    """Join chunks until they have `size` bytes: each basket costs its writer and its readers."""
    held: list[OutputColumns] = []
    held_bytes = 0

    def flush() -> None:
        nonlocal held_bytes
        first, *others = held
        joined = {n: np.concatenate([c[n] for c in held]) for n in first} if others else first
        held.clear()
        held_bytes = 0
        write(joined)

    def hold(columns: OutputColumns) -> None:
        nonlocal held_bytes
        held.append(columns)
        held_bytes += sum(column.nbytes for column in columns.values())
        if held_bytes >= size:
            flush()

    yield hold
    if held:
        flush()


def _branch_type(column: Any) -> Any:
    if isinstance(column, np.ndarray):
        return np.dtype((column.dtype, column.shape[1:]))
    return column.type.content


@contextmanager
def root_file(path: PathLike, metadata: Mapping[str, Any] | None) -> Iterator[Any]:
    """A new ROOT file, with `metadata` stored as JSON."""
    with open(path, "w+b") as raw, uproot.recreate(raw, compression=COMPRESSION) as file:
        if metadata is not None:
            file[METADATA_KEY] = json.dumps(metadata)
        yield file


def new_tree(file: Any, tree: str, counter: str | Callable[[str], str] = "nhit") -> Write:
    """A function that appends a chunk of columns to a new TTree.

    The first chunk, which may be empty, fixes the branches. `counter` names the branch that holds
    the length of the jagged ones, or gives that name for each.
    """
    counter_name, branches = counter if callable(counter) else lambda _: counter, None

    def write(columns: OutputColumns) -> None:
        nonlocal branches
        if branches is None:
            types = {name: _branch_type(column) for name, column in columns.items()}
            # Assigning the columns to file[tree] would write an RNTuple.
            branches = file.mktree(
                tree, types, counter_name=counter_name, initial_basket_capacity=_BASKETS
            )
        branches.extend(dict(columns))

    return write


@contextmanager
def tree_writer(
    path: PathLike,
    tree: str,
    *,
    counter: str | Callable[[str], str] = "nhit",
    metadata: Mapping[str, Any] | None = None,
) -> Iterator[Write]:
    """`new_tree` in a file of its own."""
    with root_file(path, metadata) as file:
        yield new_tree(file, tree, counter)


@contextmanager
def parquet_writer(path: PathLike, *, metadata: Mapping[str, Any]) -> Iterator[Write]:
    """A function that appends a chunk of columns to a new Parquet file, as a row group."""
    parquet = parquet_module()
    with open(path, "wb") as raw, ExitStack() as stack:
        writer = None

        def write(columns: OutputColumns) -> None:
            nonlocal writer
            table = ak.to_arrow_table(ak.Array(dict(columns)), extensionarray=False)
            if writer is None:
                schema = table.schema.with_metadata({METADATA_KEY: json.dumps(metadata)})
                writer = stack.enter_context(parquet.ParquetWriter(raw, schema, **_PARQUET_OPTIONS))
            writer.write_table(table)

        yield write
