"""Pictures of chosen events, from an output of `fastkf fit --find` and its input."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastkf._api.fitter import Fitter
from fastkf._detector.detector import Detector
from fastkf._errors import InputError, listing
from fastkf._io.hits.batches import Batch
from fastkf._io.hits.layout import ENTRY
from fastkf._io.results.reader import StoredResults
from fastkf._io.storage.locations import Address, PathLike, locate
from fastkf._io.storage.paths import output_path
from fastkf._report import loading
from fastkf._report.event_picture import Event, event_figure
from fastkf._report.identity import entries_of, event_keys, event_name
from fastkf._report.page import PagePart, Picture, check_folder, write_page

logger = logging.getLogger("fastkf")

NAME = "events"
EVENTS = 4  # drawn if none are named
MOST_EVENTS = 100


def _event(
    name: str, hits: dict[str, np.ndarray], fits: Mapping[str, Any], rows: np.ndarray
) -> Event:
    tracks = [{column: values[row] for column, values in fits.items()} for row in rows]
    size = len(next(iter(hits.values())))
    if any(np.max(np.asarray(track["hit_index"]), initial=-1) >= size for track in tracks):
        raise InputError(
            f"{name} has fewer hits than its tracks: is this the file that was fitted?"
        )
    return Event(name, hits, tracks)


def _typical(batch: Batch, fits: Mapping[str, Any]) -> np.ndarray:
    """Entries from small to large, with tracks if any have them."""
    sizes = np.diff(batch.offsets)
    entries = np.flatnonzero(np.isin(batch.labels["event"], fits["event"]))
    entries = entries if len(entries) else np.flatnonzero(sizes)
    entries = entries[np.argsort(sizes[entries], kind="stable")]
    ranks = np.unique((np.linspace(0.3, 0.95, EVENTS) * len(entries)).astype(int))
    return entries[ranks[: len(entries)]]


def _hits_of(batch: Batch, entry: int) -> dict[str, np.ndarray]:
    span = slice(*batch.offsets[entry : entry + 2])
    return {name: values[span].copy() for name, values in batch.hits.items()}


def read_chosen_events(
    source: PathLike | Address, results: StoredResults, numbers: Sequence[int] | None
) -> list[Event]:
    """Every event that has one of the numbers; or without numbers, some from the file's start."""
    parts: list[dict[str, np.ndarray]] = []  # the labels of all events that have a drawn number
    drawn: dict[int, dict[str, np.ndarray]] = {}  # hits, by the position among those
    wanted, position = numbers, 0
    for batch in loading.event_batches(source, results.metadata):
        typical = _typical(batch, results.columns) if wanted is None else np.empty(0, int)
        wanted = batch.labels["event"][typical].tolist() if wanted is None else wanted
        namesakes = np.flatnonzero(np.isin(batch.labels["event"], wanted))
        parts.append({name: values[namesakes] for name, values in batch.labels.items()})
        for entry in typical if numbers is None else namesakes[: MOST_EVENTS - len(drawn)]:
            drawn[position + int(np.searchsorted(namesakes, entry))] = _hits_of(batch, entry)
        position += len(namesakes)
        is_unique = ENTRY not in batch.labels or ENTRY in event_keys(results, batch.labels)
        if numbers is None and is_unique:
            break
    labels = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if missing := [str(number) for number in numbers or () if number not in labels["event"]]:
        raise InputError(f"{source} has no event {listing(missing)}")
    if numbers and position > len(drawn):
        logger.warning("%d events have these numbers; the first %d are drawn", position, len(drawn))
    owners, events = entries_of(results, labels), dict[str, Event]()
    rows = entries_of(results, results.events) if results.events else owners
    order = list(numbers or ()).index
    for at in sorted(drawn, key=lambda at: order(labels["event"][at])) if numbers else drawn:
        if (name := event_name(labels, at)) in events:
            name += f", entry {labels[ENTRY][at]}"
        events[name] = _event(name, drawn[at], results.columns, np.flatnonzero(owners == at))
        if results.events and events[name].tracks:
            row = rows[np.argmax(owners == at)]
            vertex = {column: values[row] for column, values in results.events.items()}
            events[name] = events[name]._replace(vertex=vertex)
    return list(events.values())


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
    if not loading.was_found(results.metadata):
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
