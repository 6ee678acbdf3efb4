"""Which entry of the input each fitted track came from."""

from collections.abc import Mapping

import numpy as np

from fastkf._errors import InputError
from fastkf._io.hits.batches import run_starts
from fastkf._io.hits.layout import ENTRY
from fastkf._io.results.reader import StoredResults


def event_keys(results: StoredResults, labels: Mapping[str, np.ndarray]) -> list[str]:
    """The labels that the output shares with its input. Merging files renumbers their entries."""
    keys = ("run", "event") if "merged" in results.metadata else ("run", "event", ENTRY)
    return [key for key in keys if key in results.columns and key in labels]


def event_name(labels: Mapping[str, np.ndarray], entry: int) -> str:
    return ", ".join(f"{key} {labels[key][entry]}" for key in ("run", "event") if key in labels)


def entries_of(results: StoredResults, labels: Mapping[str, np.ndarray]) -> np.ndarray:
    """For each found track, its event's position among `labels`, or -1.

    Events with the same labels are paired in order, which is safe only if all of them have tracks.
    """
    fits, keys = results.columns, event_keys(results, labels)
    opens_event = run_starts([fits[key] for key in keys])
    opens_event[1:] |= fits["track"][1:] <= fits["track"][:-1]
    # As int64 on both sides: with uint64 they would be joined as floats.
    table = [
        np.append(labels[key].astype(np.int64), fits[key][opens_event].astype(np.int64))
        for key in keys
    ]
    distinct, identity = np.unique(np.column_stack(table), axis=0, return_inverse=True)
    given, fitted = np.split(identity.ravel(), [len(labels["event"])])
    in_input, in_output = (np.bincount(each, minlength=len(distinct)) for each in (given, fitted))
    for entry in np.flatnonzero((in_output[given] > 0) & (in_output != in_input)[given])[:1]:
        raise InputError(
            f"the input holds {event_name(labels, entry)} {in_input[given[entry]]} time(s), and "
            f"the fits hold it {in_output[given[entry]]} time(s), so they cannot be paired; "
            "use the output of one fit of this file, or give the events a run column"
        )
    entries = np.full(len(fitted), -1)
    by_input, by_output = (np.argsort(each, kind="stable") for each in (given, fitted))
    entries[by_output[in_input[fitted[by_output]] > 0]] = by_input[in_output[given[by_input]] > 0]
    return entries[np.cumsum(opens_event) - 1]
