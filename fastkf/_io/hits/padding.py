"""Hits in arrays of a fixed size, of which only the first are filled."""

from collections.abc import Mapping, Sequence

import awkward as ak
import numpy as np

from fastkf._errors import InputError
from fastkf._io.hits.batches import column_numbers, has_lengths, whole_numbers
from fastkf._io.hits.layout import COUNT, Selection
from fastkf._io.schema import ColumnSource, Request

_PROBED_ENTRIES = 1000
_OPTIONS = f"--column {COUNT}=%s, or --column {COUNT}= if every slot is a hit"


def without_padding(columns: Mapping[str, ak.Array], selection: Selection) -> dict[str, ak.Array]:
    """The columns, with each list of hits cut to the length that the count gives."""
    name, first = str(selection.counter), columns[next(iter(selection.hits.values()))]
    counts = columns[name]
    if counts.ndim != first.ndim - 1:
        raise InputError(f"column {name} cannot count the hits: it needs one number for each list")
    flat = whole_numbers(ak.ravel(counts), name).astype(np.int64)
    names = list(selection.hits.values())
    if (track := selection.labels.get("track")) and columns[track].ndim == first.ndim:
        names.append(track)
        sizes = ak.num(first, axis=-1)  # lists beside them are split by track too
        names += [n for n in selection.copies if has_lengths(columns[n], sizes)]
    cut = dict(columns)
    for column in dict.fromkeys(names):
        sizes = ak.to_numpy(ak.ravel(ak.num(columns[column], axis=-1)))
        if sizes.shape != flat.shape:
            raise InputError(
                f"column {name} cannot count the hits of {column}: their shapes differ"
            )
        for index in np.flatnonzero((flat < 0) | (flat > sizes))[:1]:
            raise InputError(
                f"column {name} counts {flat[index]} hits, but {column} has room for "
                f"{sizes[index]}; name the right count with {_OPTIONS % 'NAME'}"
            )
        lists = ak.from_regular(columns[column], axis=None)
        cut[column] = lists[ak.local_index(lists, axis=-1) < ak.from_regular(counts, axis=None)]
    return cut


def _slots(columns: Mapping[str, ak.Array], names: Sequence[str]) -> np.ndarray | None:
    """The hits as (column, track, slot), if they are arrays of one size."""
    if not all(columns[name].layout.purelist_isregular for name in names):
        return None
    arrays = [column_numbers(columns[name], name) for name in names]
    if len({array.shape for array in arrays}) > 1 or arrays[0].ndim < 2 or not arrays[0].size:
        return None
    return np.stack(arrays).reshape(len(names), -1, arrays[0].shape[-1])


def _measured(selection: Selection) -> list[str]:
    return [name for ours, name in selection.hits.items() if ours != "hit_t"]


def refuse_filler(columns: Mapping[str, ak.Array], selection: Selection) -> None:
    """Refuse arrays without a count that end in a repeated hit, or in one such as (0, 0, 0)."""
    slots = _slots(columns, _measured(selection))
    if slots is None or slots.shape[-1] < 2:
        return
    last = slots[..., -1]
    suspect = (last == slots[..., -2]).all(axis=0)
    if "hit_strip" not in selection.hits and len(slots) > 1:
        suspect |= (last == last[0]).all(axis=0)
    if suspect.any():
        values = ", ".join(f"{value:g}" for value in last[:, suspect.argmax()])
        raise InputError(
            f"the hits are arrays of {slots.shape[-1]}, and some end in what looks like padding "
            f"({values}); name the column that counts the hits with {_OPTIONS % 'NAME'}"
        )


def refuse_unnamed_count(source: ColumnSource, selection: Selection) -> None:
    """Refuse arrays that, past the value of some other column, hold only filler or stale hits."""
    names = _measured(selection)
    others = [name for name in source.names if name not in selection.labels.values()]
    others = [n for n in others if source.type(n).kind in ("i", "u") and not source.depth(n)]
    if not others or any(source.depth(name) != 1 for name in names):
        return
    request = Request([*names, *others], (), 2**62)
    columns = next(source.chunks(request, 0, min(source.count(), _PROBED_ENTRIES))).columns
    if (slots := _slots(columns, names)) is None:
        return
    stale = (slots == np.roll(slots, 1, axis=1)).all(axis=0)
    stale[0] = True
    for name in others:
        counts = np.ma.filled(ak.to_numpy(columns[name]), 0)
        beyond = np.arange(slots.shape[-1]) >= counts[:, None]
        if counts.min() < 0 or not 0 < counts.max() <= slots.shape[-1] or not beyond[1:].any():
            continue
        is_filler = np.ptp(np.nan_to_num(slots[:, beyond]), axis=1).max() == 0 and beyond.sum() > 1
        if is_filler or (stale[beyond].all() and not stale.all()):
            raise InputError(
                f"the hits are arrays of {slots.shape[-1]}, and seem to be padding past {name}; "
                f"give {_OPTIONS % name}"
            )
