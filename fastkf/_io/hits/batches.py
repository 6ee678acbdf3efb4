"""Turning a chunk of a file's columns into tracks."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from fastkf._errors import InputError, listing
from fastkf._io.hits.layout import ENTRY, Selection
from fastkf._io.schema import type_of
from fastkf._maths.jagged import offsets_of, slices_of
from fastkf._measurements.readouts import HIT_COLUMNS
from fastkf._measurements.times import DISTANT, from_middle

_TRACK_WEIGHT = 4  # a track's own results take the memory of about this many hits


class Batch(NamedTuple):
    """Tracks ready to fit: track i has hits offsets[i] to offsets[i + 1], in mm and ns."""

    hits: dict[str, np.ndarray]
    offsets: np.ndarray
    labels: dict[str, np.ndarray]
    copies: dict[str, Any]  # NumPy arrays per track, or jagged Awkward arrays
    done: float = 0.0  # the share of the file read so far
    time_step: float = 0.0  # how coarsely the file's floating-point times are rounded, in ns

    def pieces(self, size: int) -> Iterator["Batch"]:
        """The batch in even pieces of about `size` hits."""
        weights = self.offsets + _TRACK_WEIGHT * np.arange(len(self.offsets))
        even = weights[-1] / max(round(weights[-1] / size), 1)
        for low, high in slices_of(weights, math.ceil(even)) if even else [(0, 0)]:
            yield self.tracks(low, high)

    def tracks(self, low: int, high: int) -> "Batch":
        first, last = self.offsets[low], self.offsets[high]
        return self._replace(
            hits={name: values[first:last] for name, values in self.hits.items()},
            offsets=self.offsets[low : high + 1] - first,
            labels={name: values[low:high] for name, values in self.labels.items()},
            copies={name: values[low:high] for name, values in self.copies.items()},
        )


def _masked_numbers(column: ak.Array, name: str) -> np.ndarray:
    try:
        values = ak.to_numpy(column)
    except (TypeError, ValueError):
        values = np.array(None)
    if values.dtype.kind in "mM":  # a date counts its ns since 1970
        dates = np.ma.getdata(values).astype(f"{values.dtype.kind}8[ns]")
        return np.ma.masked_array(dates.view(np.int64), np.ma.getmask(values) | np.isnat(dates))
    if values.dtype.kind not in "biuf":
        raise InputError(f"column {name} holds {column.type.content}, not numbers")
    return values


def column_numbers(column: ak.Array, name: str) -> np.ndarray:
    """A column without lists as a NumPy array, with NaN for missing floats."""
    values = _masked_numbers(column, name)
    if np.ma.is_masked(values) and values.dtype.kind != "f":
        raise InputError(f"column {name} has missing values")
    return np.ma.filled(values, np.nan) if np.ma.is_masked(values) else np.ma.getdata(values)


def whole_numbers(column: ak.Array, name: str) -> np.ndarray:
    values = column_numbers(column, name)
    if values.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            bad = values != values.astype(np.int64)
        if bad.any():
            raise InputError(f"column {name} must hold whole numbers, not {values[bad][0]}")
    return values if values.dtype == np.uint64 else values.astype(np.int64, copy=False)


def _unlist(column: ak.Array) -> tuple[ak.Array, np.ndarray]:
    """The items of a column of lists, and each list's length; a missing list is empty."""
    layout = column.layout
    if isinstance(layout, ak.contents.ListOffsetArray):  # the usual case, which needs no copy
        offsets = layout.offsets.data
        return ak.Array(layout.content[offsets[0] : offsets[-1]]), np.diff(offsets)
    if layout.is_option:
        return ak.flatten(column), ak.to_numpy(ak.fill_none(ak.num(column), 0))
    return ak.flatten(column), ak.to_numpy(ak.num(column))


def plain(column: ak.Array, name: str) -> Any:
    """The column in a form that both output formats hold."""
    if column.layout.purelist_isregular:
        return column_numbers(column, name)
    items, counts = _unlist(column)
    if not items.layout.purelist_isregular:
        raise InputError(f"column {name} holds lists of lists, which cannot be copied")
    return ak.unflatten(column_numbers(items, name), counts)


def _hit_values(flat: Mapping[str, ak.Array], selection: Selection) -> dict[str, np.ndarray]:
    """The hits in mm, with their times still as they were stored."""
    hits = {}
    for ours, name in selection.hits.items():
        if ours == "hit_t":
            hits[ours] = _masked_numbers(flat[name], name)
            continue
        values = column_numbers(flat[name], name)
        if HIT_COLUMNS[ours] == "index" and values.dtype.kind == "f":
            values = whole_numbers(flat[name], name)
        scale = selection.scales.get(ours, 1)
        # In float64, so that the same numbers give the same hits in every format.
        hits[ours] = values if scale == 1 else values.astype(np.float64) * scale
    return hits


def _nanoseconds(times: np.ndarray, offsets: np.ndarray, scale: float) -> np.ndarray:
    times = from_middle(times, offsets, DISTANT / max(scale, 1))
    return times if scale == 1 else times.astype(np.float64) * scale


def _time_step(times: np.ndarray, scale: float) -> float:
    """The rounding, in ns, of the typical one of these floating-point times."""
    sample = np.ma.getdata(times)[:: len(times) // 64 + 1]
    sample = np.sort(np.abs(sample[np.isfinite(sample)]))
    is_rounded = sample.dtype.kind == "f" and len(sample)
    return float(np.spacing(sample[len(sample) // 2])) * scale if is_rounded else 0.0


def _unlist_together(
    columns: Mapping[str, ak.Array], names: list[str], events: np.ndarray
) -> tuple[dict[str, ak.Array], np.ndarray]:
    """The items of columns whose lists must have the same lengths, and those lengths."""
    flat, counts = {}, None
    for name in names:
        if columns[name].ndim < 2:
            raise InputError(f"column {name} has one value an entry, but the hits are lists")
        flat[name], own = _unlist(columns[name])
        counts = own if counts is None else counts
        if (differ := np.flatnonzero(own != counts)).size:
            entry = differ[0]
            raise InputError(
                f"event {events[entry]} has {counts[entry]} values of {names[0]} "
                f"but {own[entry]} of {name}"
            )
    assert counts is not None
    return flat, counts


def _group(entries: np.ndarray, tracks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order that gathers each entry's tracks, by first appearance, and their lengths."""
    order = np.lexsort((tracks, entries))
    starts = np.flatnonzero(run_starts([entries[order], tracks[order]]))
    counts = np.diff(starts, append=len(order))
    firsts = order[starts]
    return order[np.argsort(np.repeat(firsts, counts), kind="stable")], counts[np.argsort(firsts)]


def run_starts(keys: list[np.ndarray]) -> np.ndarray:
    """Whether each row differs from the one before it in any key."""
    starts = np.ones(len(keys[0]), bool)
    starts[1:] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return starts


@np.errstate(all="ignore")  # a wild number is a bad hit, and gets its track a status
def _from_hits(
    flat: Mapping[str, ak.Array],
    counts: np.ndarray,
    labels: dict[str, np.ndarray],
    copies: dict[str, Any],
    selection: Selection,
) -> Batch:
    """Tracks from per-hit columns in events of `counts` hits, with per-event labels and copies."""
    hits = _hit_values(flat, selection)
    if any(values.ndim > 1 for values in hits.values()):
        raise InputError(f"the columns {listing(selection.hits.values())} differ in their shapes")
    cast = {name: ak.values_astype(flat[name], to) for name, to in selection.copy_types.items()}
    per_hit = {
        n: column_numbers(cast.get(n, flat[n]), n) for n in selection.copies if n not in copies
    }
    if "track" in selection.labels and "track" not in labels:
        name = selection.labels["track"]
        tracks, events = whole_numbers(flat[name], name), np.repeat(np.arange(len(counts)), counts)
        order, counts = _group(events, tracks)
        firsts = order[offsets_of(counts)[:-1]]
        hits = {key: values[order] for key, values in hits.items()}
        per_hit = {key: values[order] for key, values in per_hit.items()}
        copies = {key: values[events[firsts]] for key, values in copies.items()}
        labels = {key: values[events[firsts]] for key, values in labels.items()}
        labels["track"] = tracks[firsts]
    copies = copies | {name: ak.unflatten(values, counts) for name, values in per_hit.items()}
    offsets, step = offsets_of(counts), 0.0
    if "hit_t" in hits:
        scale = 1.0 if _holds_dates(flat[selection.hits["hit_t"]]) else selection.scales["hit_t"]
        step = _time_step(hits["hit_t"], scale)
        hits["hit_t"] = _nanoseconds(hits["hit_t"], offsets, scale)
    return Batch(
        hits, offsets, labels, {name: copies[name] for name in selection.copies}, 0.0, step
    )


def _holds_dates(column: ak.Array) -> bool:
    return type_of(column.type.content).kind in ("m", "M")


def row_keys(selection: Selection) -> dict[str, str]:
    """The labels that say where an event ends in a file with one row a hit."""
    labels = selection.labels
    if "event" in labels:
        return {label: name for label, name in labels.items() if label != "track"}
    if "track" in labels:
        return labels | {"event": labels["track"]}
    raise InputError(
        "the file has one row a hit, but no event column to say which rows make a track; "
        "name one with --column event=NAME"
    )


def from_rows(columns: Mapping[str, ak.Array], selection: Selection) -> Batch:
    """Tracks from whole events with one row a hit."""
    keys = {label: whole_numbers(columns[n], n) for label, n in row_keys(selection).items()}
    starts = np.flatnonzero(run_starts(list(keys.values())))
    counts = np.diff(starts, append=len(keys["event"]))
    labels = {label: values[starts] for label, values in keys.items()}
    return _from_hits(columns, counts, labels, {}, selection)


def from_entries(columns: Mapping[str, ak.Array], selection: Selection, first: int) -> Batch:
    """Tracks from entries, numbered from `first`, that hold lists of hits or lists of tracks."""
    names = list(selection.hits.values())
    entries = np.arange(first, first + len(columns[names[0]]))
    labels = {"event": entries}
    for label, name in selection.labels.items():
        if columns[name].ndim == 1:
            labels[label] = whole_numbers(columns[name], name)
        elif label != "track":
            raise InputError(f"column {name} must have one value an entry, not a list")
    listed = [selection.labels["track"]] if "track" in selection.labels.keys() - labels else []
    if selection.whole_events:
        labels |= {ENTRY: entries} if "event" in selection.labels else {}
        columns = _one_list_an_entry(columns, names, labels["event"])
    elif columns[names[0]].ndim > 2:
        columns, labels = _open_events(columns, labels, names, listed, selection)
    elif listed:
        names += listed + [n for n in selection.copies if not columns[n].layout.purelist_isregular]
    flat, counts = _unlist_together(columns, names, labels["event"])
    if any(column.ndim > 1 for column in flat.values()):
        raise InputError(f"the columns {', '.join(names)} are not all lists of numbers")
    regrouped = names if "track" in selection.labels.keys() - labels else []
    copies = {n: plain(columns[n], n) for n in selection.copies if n not in regrouped}
    return _from_hits(flat, counts, labels, copies, selection)


def _one_list_an_entry(
    columns: Mapping[str, ak.Array], names: list[str], events: np.ndarray
) -> dict[str, ak.Array]:
    """Join the inner lists of the hits, such as one a plane, and of the columns nested alike."""
    joined = dict(columns)
    while joined[names[0]].ndim > 2:
        outer, counts = _unlist_together(joined, names, events)
        _unlist_together(outer, names, np.repeat(events, counts))
        lengths = ak.num(joined[names[0]], axis=-1)
        for name, column in joined.items():
            if name in names or has_lengths(column, lengths):
                joined[name] = ak.flatten(column, axis=2)
    return joined


def has_lengths(column: ak.Array, lengths: ak.Array) -> bool:
    """Whether a column's innermost lists have these lengths."""
    return column.ndim == lengths.ndim + 1 and bool(
        ak.array_equal(ak.ravel(ak.num(column, axis=-1)), ak.ravel(lengths))
    )


def _open_events(
    columns: Mapping[str, ak.Array],
    labels: dict[str, np.ndarray],
    names: list[str],
    listed: list[str],
    selection: Selection,
) -> tuple[dict[str, ak.Array], dict[str, np.ndarray]]:
    """One entry a track, from entries that hold a list of tracks."""
    lists = [n for n in selection.copies if not columns[n].layout.purelist_isregular]
    opened, counts = _unlist_together(columns, names + listed + lists, labels["event"])
    events = np.repeat(np.arange(len(counts)), counts)
    opened |= {name: columns[name][events] for name in selection.copies if name not in opened}
    labels = {label: values[events] for label, values in labels.items()}
    if listed and opened[listed[0]].ndim == 1:
        return opened, labels | {"track": whole_numbers(opened[listed[0]], listed[0])}
    return opened, labels | {"track": np.arange(len(events)) - offsets_of(counts)[events]}
