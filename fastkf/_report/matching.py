"""Found tracks against the truth of raw events, as `fastkf simulate --raw` writes it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from fastkf._errors import InputError
from fastkf._io.results.reader import StoredResults
from fastkf._maths.jagged import list_numbers, offsets_of
from fastkf._report.identity import entries_of
from fastkf._report.scores import STATE, share
from fastkf._status import Status

PATH = ("track", "layer", *STATE)
RAW_TRUTH = ("true_source", *(f"true_path_{name}" for name in PATH))
BITS = 16  # of a key, for a particle's number and for a plane's
SHIFT = 8  # makes the sources that are no particle positive
NOISE = -2


class Matched(NamedTuple):
    truth: dict[str, np.ndarray]  # by track; `nhit` is 0 for one that has none
    figures: dict[str, Any]


def _flat(column: ak.Array) -> tuple[np.ndarray, np.ndarray]:
    """A jagged column's values, and the entry of each."""
    return ak.to_numpy(ak.flatten(column)), list_numbers(offsets_of(ak.to_numpy(ak.num(column))))


def _key(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    return (high.astype(np.int64) << BITS) + low + SHIFT


def _look_up(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The first place of each wanted key, or -1."""
    distinct, first = np.unique(keys, return_index=True)
    at = np.searchsorted(distinct, wanted)
    return np.where(np.append(distinct, 0)[at] == wanted, np.append(first, -1)[at], -1)


def match(results: StoredResults, events: Mapping[str, Any], min_planes: int) -> Matched:
    """A track belongs to the source of most of its hits, and its truth is at its first hit."""
    (source, entry), layer = _flat(events["true_source"]), _flat(events["hit_layer"])[0]
    sizes = ak.to_numpy(ak.num(events["true_source"]))
    if len(source) != len(layer):
        raise InputError("true_source must have a value for each hit")
    fits, entry_of = results.columns, entries_of(results, events)
    index, track = _flat(fits["hit_index"])
    if (entry_of < 0).any() or (index >= sizes[entry_of[track]]).any():
        raise InputError("the truth holds other events than the fitted tracks")
    hit = index + offsets_of(sizes)[entry_of[track]]
    lengths, fitted = np.bincount(track, minlength=len(entry_of)), fits["status"] == Status.OK

    pairs, counts = np.unique(_key(track, source[hit]), return_counts=True)
    most = pairs[2 * counts > lengths[pairs >> BITS]]
    owner = np.full(len(entry_of), NOISE)
    owner[most >> BITS] = most % (1 << BITS) - SHIFT
    particle_of = _key(entry_of, owner)

    crossings = np.unique(_key(_key(entry, source), layer)[source >= 0])
    particles, planes = np.unique(crossings >> BITS, return_counts=True)
    counted = particles[planes >= min(min_planes, planes.max(initial=1))]
    real = np.flatnonzero(fitted & (owner >= 0))
    longest = real[np.unique(particle_of[real], return_index=True)[1]]
    figures = {
        "events": len(sizes),
        "particles": len(counted),
        "found": share(np.isin(counted, particle_of[real])),
        "clones": (len(real) - len(longest)) / max(fitted.sum(), 1),
        "fakes": share(owner[fitted] == NOISE),
    }

    path = {name: _flat(events[f"true_path_{name}"])[0] for name in PATH}
    keys = _key(_key(_flat(events["true_path_track"])[1], path["track"]), path["layer"])
    first_layer = np.append(layer[hit], 0)[offsets_of(lengths)[:-1]]
    at = np.full(len(entry_of), -1)
    at[longest] = _look_up(keys, _key(particle_of, first_layer)[longest])
    truth = {f"true_{name}": np.append(path[name], np.nan)[at] for name in STATE}
    nhit = np.append(planes, 0)[_look_up(particles, particle_of)]
    return Matched(truth | {"nhit": np.where(at >= 0, nhit, 0)}, figures)
