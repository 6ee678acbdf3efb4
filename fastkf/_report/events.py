"""Pictures of chosen events, from an output of `fastkf fit --find` and its input."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastkf._api.fitter import Fitter
from fastkf._detector.detector import Detector
from fastkf._errors import InputError, listing
from fastkf._io.hits.batches import Batch
from fastkf._io.results.reader import StoredResults
from fastkf._io.storage.locations import PathLike, locate
from fastkf._io.storage.paths import output_path
from fastkf._report import loading
from fastkf._report.event_picture import Event, event_figure
from fastkf._report.page import PagePart, Picture, check_folder, write_page

NAME = "events"
EVENTS = 4  # drawn if none are named
MOST_EVENTS = 100


def was_found(metadata: Mapping[str, Any]) -> bool:
    return bool(metadata.get("options", {}).get("find"))


def _event(batch: Batch, entry: int, fits: Mapping[str, Any]) -> Event:
    """An entry of the input, with the first rows that have its labels."""
    labels = {name: values[entry] for name, values in batch.labels.items()}
    same = np.logical_and.reduce([fits[name] == value for name, value in labels.items()])
    rows = np.flatnonzero(same)
    rows = rows[np.cumsum(fits["track"][rows] == 0) == 1]
    span = slice(*batch.offsets[entry : entry + 2])
    tracks = [{name: values[row] for name, values in fits.items()} for row in rows]
    name = ", ".join(f"{label} {value}" for label, value in labels.items())
    if any(
        np.max(np.asarray(each["hit_index"]), initial=-1) >= span.stop - span.start
        for each in tracks
    ):
        raise InputError(
            f"{name} has fewer hits than its tracks: is this the file that was fitted?"
        )
    return Event(name, {name: values[span] for name, values in batch.hits.items()}, tracks)


def _typical(batch: Batch, fits: Mapping[str, Any]) -> np.ndarray:
    """Entries from small to large, with tracks if any have them."""
    sizes = np.diff(batch.offsets)
    entries = np.flatnonzero(np.isin(batch.labels["event"], fits["event"]))
    entries = entries if len(entries) else np.flatnonzero(sizes)
    entries = entries[np.argsort(sizes[entries], kind="stable")]
    ranks = np.unique((np.linspace(0.3, 0.95, EVENTS) * len(entries)).astype(int))
    return entries[ranks[: len(entries)]]


def read_chosen_events(
    source: PathLike, results: StoredResults, numbers: Sequence[int] | None
) -> list[Event]:
    """The first event with each number; or without numbers, some from the file's start."""
    fits = results.columns
    found: dict[int, Event] = {}
    for batch in loading.event_batches(source, results.metadata):
        if numbers is None:
            return [_event(batch, entry, fits) for entry in _typical(batch, fits)]
        for number in set(numbers) - set(found):
            for entry in np.flatnonzero(batch.labels["event"] == number)[:1]:
                found[number] = _event(batch, entry, fits)
        if len(found) == len(set(numbers)):
            return [found[number] for number in dict.fromkeys(numbers)]
    missing = [str(number) for number in numbers or () if number not in found]
    raise InputError(f"{source} has no event {listing(missing)}")


def _add_curves(event: Event, detector: Detector, metadata: Mapping[str, Any]) -> None:
    """Fit the event's tracks again, for the smoothed states that the output lacks."""
    if not event.tracks:
        return
    options = {name: metadata["options"][name] for name in ("momentum", "truncated")}
    particle = loading.recorded_particle(metadata)
    lists = [np.asarray(track["hit_index"], int) for track in event.tracks]
    hits = {name: values[np.concatenate(lists)] for name, values in event.hits.items()}
    fitter = Fitter(detector, particle=particle, direction="order", smooth=True, **options)
    again = fitter.fit(hits, np.cumsum([0, *map(len, lists)]), check=False)
    for i, track in enumerate(event.tracks):
        track |= {name: again[name][i] for name in ("smooth_x", "smooth_y")}


def event_blocks(events: list[Event], results: StoredResults) -> Iterator[PagePart]:
    detector, knows_field = loading.recorded_detector(results.metadata)
    assert detector is not None
    is_smooth = "smooth_x" in results.columns
    if is_smooth or knows_field:
        yield "Each track has a colour. Dots are its hits, and the line is its smoothed fit."
    else:
        yield (
            "Each track has a colour. Dots are its hits, and the line is its direction at the "
            "first. The output does not hold the field map: fit with --smooth to see whole curves."
        )
    for event in events:
        if knows_field and not is_smooth:
            _add_curves(event, detector, results.metadata)
        name = event.name.replace(",", "").replace(" ", "_")
        yield Picture(name, event_figure(event, detector))


def make_display(
    fits: PathLike,
    folder: PathLike,
    *,
    events: Sequence[int] | None = None,
    hits: PathLike | None = None,
    overwrite: bool = False,
) -> Path:
    """Write events.html, events.json and a picture of each event into `folder`."""
    folder = output_path(folder)
    check_folder(folder, NAME, overwrite)
    if len(events or ()) > MOST_EVENTS:
        raise InputError(f"a page holds at most {MOST_EVENTS} events")
    results = loading.read_fits(fits)
    if not was_found(results.metadata):
        raise InputError(f"{fits} was not made with --find; `fastkf report` draws single tracks")
    source = hits or loading.fitted_input(results.metadata)
    if source is None:
        raise InputError(f"the input of {fits} has moved or changed: name it with --hits")
    chosen = read_chosen_events(source, results, events)
    figures = {
        event.name: [track["hit_index"].tolist() for track in event.tracks] for event in chosen
    }
    blocks = event_blocks(chosen, results) if chosen else ["The input's first events have no hits."]
    return write_page(folder, NAME, f"Events in {locate(fits).name}", blocks, figures, overwrite)
