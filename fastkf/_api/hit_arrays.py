"""Turning whatever holds a user's hits into flat columns with offsets. Nothing is changed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from fastkf._errors import InputError
from fastkf._measurements.times import from_middle

_FLAT = np.ndarray, ak.contents.NumpyArray


class FlatHits(NamedTuple):
    offsets: np.ndarray  # int64, from 0
    columns: dict[str, np.ndarray]
    event: np.ndarray
    nesting: list[np.ndarray]  # the counts of tracks in events, innermost first


def column_names(hits: Any, what: str = "hits", example: str = "hit_x") -> list[str]:
    if type(hits) is dict or isinstance(hits, Mapping):
        return list(map(str, hits))
    if isinstance(hits, ak.Array | ak.Record) and (fields := hits.fields):
        return list(fields)
    raise InputError(
        f"{what} must be Awkward records or a mapping of arrays, with names such as {example}, "
        f"not {type(hits).__name__}"
    )


def _numbers(name: str, values: Any) -> np.ndarray:
    """A flat column of real numbers, in which a masked value is NaN."""
    if type(values) is np.ndarray and values.dtype.kind in "fiu":
        return values
    try:
        array = ak.to_numpy(values) if isinstance(values, ak.Array) else np.asanyarray(values)
    except ValueError:
        raise InputError(f"with offsets, {name} must be flat and not jagged") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    if isinstance(array, np.ma.MaskedArray):
        if name == "hit_t" and array.dtype.kind != "f" and np.ma.is_masked(array):
            return array  # float64 would round a time since 1970
        return np.ma.filled(array.astype(float), np.nan) if np.ma.is_masked(array) else array.data
    return array


def _plain_lists(layout: Any) -> tuple[np.ndarray, list[np.ndarray]] | None:
    """`_unnest` for lists of numbers that lie end to end, without Awkward's slow functions."""
    if not (layout.is_list and layout.content.is_numpy and not layout.is_regular and layout.length):
        return None
    values, starts, stops = layout.content.data, layout.starts.data, layout.stops.data
    plain = isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "fiu"
    if not plain or layout.parameters or not (len(starts) == 1 or (starts[1:] == stops[:-1]).all()):
        return None
    return values[starts[0] : stops[-1]], [(stops - starts).astype(np.int64, copy=False)]


def _field(hits: Any, name: str) -> Any:
    """hits[name], as a bare layout where that is quicker."""
    if isinstance(hits, ak.Array) and hits.layout.is_record:
        return hits.layout.content(name)
    return hits[name]


def _unnest(name: str, column: Any) -> tuple[np.ndarray, list[np.ndarray]]:
    """A jagged column's values, and its counts at each depth, outermost first.

    A masked track has no hits, and a masked event no tracks.
    """
    layout = column.layout if isinstance(column, ak.Array) else column
    if isinstance(layout, ak.contents.Content) and (plain := _plain_lists(layout)):
        return plain
    try:
        if isinstance(column, list | tuple) or getattr(column, "dtype", None) == np.dtype(object):
            column = ak.from_iter(column)
        array = ak.Array(column)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array: {str(error).splitlines()[0]}") from None
    if len(array) == 0 and array.ndim == 1:
        return np.empty(0), [np.empty(0, np.int64)]
    if array.ndim < 2 or array.fields:
        raise InputError(
            f"{name} must hold a list of numbers for each track, not {array.type}; "
            "for flat arrays, give the tracks' offsets too"
        )
    counts = []
    while array.ndim > 1:
        counts.append(np.ma.filled(ak.to_numpy(ak.num(array, axis=1)), 0))
        array = ak.flatten(array, axis=1)
    return _numbers(name, ak.to_numpy(array)), counts


def _checked_offsets(offsets: Any, columns: dict[str, np.ndarray]) -> np.ndarray:
    bounds = np.asarray(offsets)
    if bounds.ndim != 1 or len(bounds) == 0 or bounds.dtype.kind not in "iu":
        raise InputError("offsets must be a list of whole numbers, one more than there are tracks")
    bounds = bounds.astype(np.int64)
    if bounds.item(0) < 0 or np.count_nonzero(bounds[1:] < bounds[:-1]):
        raise InputError("offsets must not be negative or fall")
    shape, *others = {column.shape for column in columns.values()}
    if others or len(shape) != 1:
        shapes = {name: column.shape for name, column in columns.items()}
        raise InputError(f"with offsets, the hit columns must be flat and of one length: {shapes}")
    length = shape[0]
    if bounds.item(-1) > length:
        raise InputError(f"the offsets run to {bounds[-1]}, but there are {length} hits")
    return bounds


def _events(hits: Any, tracks: int, nesting: list[np.ndarray]) -> np.ndarray:
    """Each track's event: the input's, given by entry, track or hit, else the entry number."""
    if "event" not in column_names(hits):
        numbers, levels = np.arange(len(nesting[0]) if nesting else tracks), 0
    elif isinstance(event := _field(hits, "event"), _FLAT) and len(event.shape) == 1:
        numbers, levels = np.array(event if isinstance(event, np.ndarray) else event.data), 0
    else:
        given = ak.Array(event)
        if given.ndim > len(nesting) + 1:
            given = ak.firsts(given, axis=-1)
        levels = given.ndim - 1
        for _ in range(levels):
            given = ak.flatten(given, axis=1)
        numbers = np.array(np.ma.filled(ak.to_numpy(given), -1))
    expected = len(nesting[levels]) if levels < len(nesting) else tracks
    if len(numbers) != expected:
        raise InputError(f"event has {len(numbers)} entries, where {expected} are needed")
    for counts in nesting[levels:]:
        numbers = np.repeat(numbers, counts)
    return numbers


def _refuse_merged(track: ak.Array) -> None:
    if ak.any(ak.min(track, axis=-1) != ak.max(track, axis=-1)):
        raise InputError(
            "the track column changes within a list of hits, which would be fitted as one track; "
            "give each track its own list, or use fit_files, which splits them"
        )


def _labels_by_track(hits: Any, bounds: np.ndarray, hit_count: int) -> dict[str, Any]:
    """The labels of flat hits, with those that are given hit by hit cut into tracks."""
    names = hits if type(hits) is dict else column_names(hits)
    labels = {name: hits[name] for name in ("event", "track") if name in names}
    for name, column in labels.items():
        if len(column) == hit_count != len(bounds) - 1:
            labels[name] = ak.unflatten(column[bounds[0] : bounds[-1]], np.diff(bounds))
            if name == "track":
                _refuse_merged(labels[name])
    return labels


def only_columns(hits: Any, names: list[str]) -> Any:
    """These and `event`: to finding, an entry is an event whatever tracks the input gives."""
    kept = [name for name in column_names(hits) if name in (*names, "event")]
    return {name: hits[name] for name in kept} if isinstance(hits, Mapping) else hits[kept]


def flatten_hits(hits: Any, names: list[str], offsets: Any) -> FlatHits:
    flat = _flattened(hits, names, offsets)
    if "hit_t" in flat.columns and flat.columns["hit_t"].dtype.kind != "f":
        flat.columns["hit_t"] = from_middle(flat.columns["hit_t"], flat.offsets)
    return flat


def _flattened(hits: Any, names: list[str], offsets: Any) -> FlatHits:
    if isinstance(hits, ak.Record):  # one entry of a tree
        hits = ak.Array(hits.layout.array[hits.layout.at : hits.layout.at + 1])
    if offsets is not None:
        columns = {name: _numbers(name, hits[name]) for name in names}
        bounds = _checked_offsets(offsets, columns)
        start, stop, length = bounds.item(0), bounds.item(-1), len(columns[names[0]])
        if labels := _labels_by_track(hits, bounds, length):
            event = _events(labels, len(bounds) - 1, [])
        else:
            event = np.arange(len(bounds) - 1)
        if stop - start < length:
            columns = {name: column[start:stop] for name, column in columns.items()}
        return FlatHits(bounds - start if start else bounds, columns, event, [])
    columns, shape = {}, None
    for name in names:
        columns[name], counts = _unnest(name, _field(hits, name))
        shape = shape or counts
        if len(counts) != len(shape) or not all(map(np.array_equal, counts, shape)):
            raise InputError(f"{name} and {names[0]} differ in their numbers of tracks or hits")
    assert shape is not None
    if "track" in column_names(hits) and (track := ak.Array(hits["track"])).ndim == len(shape) + 1:
        _refuse_merged(track)
    bounds = np.zeros(len(shape[-1]) + 1, np.int64)
    np.cumsum(shape[-1], out=bounds[1:])
    return FlatHits(bounds, columns, _events(hits, len(shape[-1]), shape[:-1]), shape[-2::-1])
