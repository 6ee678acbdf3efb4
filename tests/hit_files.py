"""Hits from the Geant4 sample, written in each form that fastkf reads."""

from pathlib import Path

import awkward as ak
import numpy as np
import uproot

from fastkf._io.results.reader import read_results
from fastkf._io.results.writers import tree_writer

SAMPLE = Path(__file__).parent / "data" / "paper_5gev.root"
POSITIONS = ("hit_x", "hit_y", "hit_z")


def sample(count=40, start=0, extra=()):
    """Columns with one entry a track, all of which have hits."""
    with uproot.open(SAMPLE) as file:
        records = file["events"].arrays(["event", *POSITIONS, *extra])
    records = records[ak.num(records.hit_x) > 0][start : start + count]
    return {name: ak.to_packed(records[name]) for name in records.fields}


def as_rows(columns):
    """The same columns with one row a hit."""
    spread = ak.broadcast_arrays(*columns.values())
    return {name: ak.flatten(column) for name, column in zip(columns, spread, strict=True)}


def _slices(columns, step):
    length = len(next(iter(columns.values())))
    for start in range(0, max(length, 1), step):
        yield {name: column[start : start + step] for name, column in columns.items()}


def write_ttree(path, columns, step=10**9, tree="events"):
    with tree_writer(path, tree, counter=lambda name: f"n_{name}") as write:
        for part in _slices(columns, step):
            write(part)
    return path


def write_rntuple(path, columns, step=10**9):
    first, *others = _slices(columns, step)
    with uproot.recreate(path) as file:
        ntuple = file.mkrntuple("events", first)
        for part in others:
            ntuple.extend(part)
    return path


def write_parquet(path, columns, step=None):
    ak.to_parquet(ak.Array(columns), path, row_group_size=step)
    return path


def csv_text(rows):
    cells = zip(*(column.tolist() for column in rows.values()), strict=True)
    return "".join(",".join(map(str, row)) + "\n" for row in (rows, *cells))


def write_csv(path, rows, step=None):
    path.write_text(csv_text(rows))
    return path


def assert_same(first, second):
    """Two outputs, or mappings of columns, are the same to the bit."""
    first, second = (read_results(c).columns if isinstance(c, Path) else c for c in (first, second))
    assert list(first) == list(second)
    for name in first:
        a, b = (ak.to_numpy(ak.ravel(columns[name])) for columns in (first, second))
        assert (a.dtype, a.tobytes()) == (b.dtype, b.tobytes()), name
        if not isinstance(first[name], np.ndarray):
            assert ak.num(first[name]).tolist() == ak.num(second[name]).tolist(), name
