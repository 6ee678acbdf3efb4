"""Measuring only some of the hits, or some in one way and the rest in another."""

from collections.abc import Callable

import numpy as np

from fastkf._detector.detector import Detector
from fastkf._lanes import Indices
from fastkf._maths.jagged import offsets_of
from fastkf._measurements.table import Columns, Measurements

Measure = Callable[[Columns, Indices, Detector], Measurements]


def measure_part(
    measure: Measure, chosen: np.ndarray, columns: Columns, offsets: Indices, detector: Detector
) -> Measurements:
    """The measurements of the `chosen` hits. The others have no row."""
    taken = {name: column[chosen] for name, column in columns.items()}
    part = measure(taken, offsets_of(chosen)[offsets], detector)
    row_of_hit = np.full(len(chosen), -1)
    row_of_hit[chosen] = np.arange(len(part.table)) if part.row_of_hit is None else part.row_of_hit
    return part._replace(row_of_hit=row_of_hit)


def without_rows(hits: Measurements, dropped: np.ndarray) -> Measurements:
    before = offsets_of(~dropped)
    rows = np.append(np.where(dropped, -1, before[:-1]), -1)
    row_of_hit = rows[:-1] if hits.row_of_hit is None else rows[hits.row_of_hit]
    return Measurements(before[hits.offsets], hits.table[~dropped], row_of_hit)


def joined(first: Measurements, second: Measurements) -> Measurements:
    """Two parts as one, with the rows in the order of their first hits."""
    assert first.row_of_hit is not None
    assert second.row_of_hit is not None
    rows = np.where(second.row_of_hit < 0, first.row_of_hit, second.row_of_hit + len(first.table))
    numbers, first_hits = np.unique(rows, return_index=True)
    order = np.argsort(first_hits[numbers >= 0])
    table = np.concatenate([first.table, second.table])[order].astype(first.table.dtype)
    return Measurements(
        first.offsets + second.offsets, table, np.append(np.argsort(order), -1)[rows]
    )
