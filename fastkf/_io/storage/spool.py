"""Chunks of columns in a scratch file, exactly as they were."""

from collections.abc import Iterator, Mapping
from typing import IO, TypeAlias

import awkward as ak
import numpy as np

Column: TypeAlias = np.ndarray | ak.Array


def append(file: IO[bytes], columns: Mapping[str, Column]) -> None:
    """Add a chunk of NumPy arrays, and of Awkward lists of numbers or of arrays of one shape."""
    np.save(file, np.array(list(columns), str))
    np.save(file, [isinstance(column, ak.Array) for column in columns.values()])
    for column in columns.values():
        if isinstance(column, ak.Array):
            np.save(file, ak.to_numpy(ak.num(column)))
            column = ak.to_numpy(ak.flatten(column), allow_missing=False)
        np.save(file, column)


def chunks(file: IO[bytes]) -> Iterator[dict[str, Column]]:
    end = file.seek(0, 2)
    file.seek(0)
    while file.tell() < end:
        columns: dict[str, Column] = {}
        for name, is_jagged in zip(np.load(file).tolist(), np.load(file), strict=True):
            columns[name] = np.load(file)
            if is_jagged:
                values = ak.from_numpy(np.load(file), regulararray=True)
                columns[name] = ak.unflatten(values, columns[name])
        yield columns
