"""Parsing records that hold nothing but a row each, at a compiled parser's speed.

Each function gives one row for each record, or raises ValueError.
"""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from fastkf._io.text.numbers import EXACT_FLOATS, Kind, small_integers

ARROW_RECORDS = 10_000  # fewer do not repay pyarrow's import


def _by_numpy(
    records: list[str], delimiter: str | None, width: int, types: Mapping[int, str]
) -> list[np.ndarray]:
    # Unwanted columns are read as one character, so that each row's width is checked.
    dtype = np.dtype([("", types.get(i, "U1")) for i in range(width)])
    rows = np.loadtxt(records, dtype, None, delimiter, quotechar='"', ndmin=1)
    return [np.ascontiguousarray(rows[f"f{column}"]) for column in types]


def _by_arrow(
    records: list[str], delimiter: str | None, width: int, types: Mapping[int, str]
) -> list[np.ndarray]:
    """About twice as fast, with the same bits, if pyarrow is installed."""
    import pyarrow
    import pyarrow.csv

    data = "\n".join(records).encode()
    if b"0x" in data or b"0X" in data:
        raise ValueError("pyarrow would read hexadecimal")
    columns = {str(column): pyarrow.from_numpy_dtype(np.dtype(to)) for column, to in types.items()}
    table = pyarrow.csv.read_csv(
        pyarrow.BufferReader(data),
        pyarrow.csv.ReadOptions(
            use_threads=False, block_size=len(data) + 1, column_names=list(map(str, range(width)))
        ),
        pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
        pyarrow.csv.ConvertOptions(
            column_types=columns, include_columns=list(columns), null_values=[]
        ),
        pyarrow.system_memory_pool(),
    )
    return [column.to_numpy() for column in table.columns]


def _narrowed(values: np.ndarray, kind: Kind) -> np.ndarray:
    """A column that was read as reals, as its own kind; ValueError if digits may be lost."""
    if kind is Kind.REAL or values.dtype.kind != "f":
        return values
    whole = small_integers(values)
    if whole is not None and kind is not Kind.UNSIGNED:
        return whole
    if kind is Kind.EXACT and not (np.abs(values) >= EXACT_FLOATS).any():
        return values
    raise ValueError("needs the exact parser")


def parse_plain(
    records: list[str], delimiter: str | None, width: int, kinds: Mapping[int, Kind]
) -> list[np.ndarray]:
    # A quote that is still open at the end would swallow this last row.
    closed = [*records, (delimiter or " ").join("0" * width)]
    choices = [
        {c: exact if k is Kind.EXACT else k.value for c, k in kinds.items()}
        for exact in ("f8", "i8")
    ]
    choices.append(dict.fromkeys(kinds, "f8"))  # whole numbers may be spelled 7.0 or 7e0
    choices = [types for index, types in enumerate(choices) if types not in choices[:index]]
    attempts = [(_by_numpy, types) for types in choices]
    if delimiter and kinds and len(records) >= ARROW_RECORDS:
        attempts = [(_by_arrow, types) for types in choices] + attempts
    for parser, types in attempts:
        with suppress(ValueError, ImportError):
            columns = parser(closed, delimiter, width, types)
            if columns and len(columns[0]) == len(closed):
                return [_narrowed(c[:-1], k) for c, k in zip(columns, kinds.values(), strict=True)]
    raise ValueError("not plain rows")
