"""What a report reads: fits, truth, the first tracks' hits and the detector that was used."""

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np

from fastkf._detector.description import arguments_of
from fastkf._detector.detector import Detector
from fastkf._detector.field.magnet import UniformField, field_hash
from fastkf._detector.particle import PARTICLES, Particle
from fastkf._errors import InputError, listing
from fastkf._io.detector_files.reader import PRESETS, load_detector
from fastkf._io.hits.batches import Batch, column_numbers
from fastkf._io.hits.fingerprint import is_unchanged
from fastkf._io.hits.hit_file import open_hits
from fastkf._io.hits.layout import FileLayout, quantity
from fastkf._io.results.reader import StoredResults, read_results
from fastkf._io.schema import Request
from fastkf._io.sources import open_source
from fastkf._io.storage.locations import PathLike
from fastkf._measurements.readouts import HIT_COLUMNS
from fastkf._report.matching import RAW_TRUTH
from fastkf._report.scores import STATE

_DERIVED = "p", "charge", "cos_theta", "phi"
FIT_COLUMNS = (*STATE, "z", "cov", *_DERIVED, "event", "status", "flags", "chi2", "ndf", "nhit")
TRUTH_COLUMNS = tuple(f"true_{name}" for name in STATE)
OPTIONAL_TRUTH = ("event", "nhit", "true_px", "true_py", "true_pz", "true_stopped")
CHUNK = 1_000_000  # values of one column
FAR_SIGMAS = 200  # well beyond the pulls of a fit with no process noise
FIRST_HITS = 20_000  # the tracks that are drawn are chosen among so many hits


def _require(path: PathLike, what: str, wanted: tuple[str, ...], found: list[str]) -> None:
    if missing := [name for name in wanted if name not in found]:
        raise InputError(
            f"{path} holds no {what}: it lacks {listing(missing)}. It has: {listing(found)}"
        )


def read_fits(path: PathLike) -> StoredResults:
    results = read_results(path)
    _require(path, "fitted tracks", FIT_COLUMNS, list(results.columns))
    return results


def layout_of(metadata: Mapping[str, Any]) -> FileLayout:
    """How the fit read its input, without the columns that it copied."""
    return FileLayout(**{**metadata.get("layout", {}), "copy": ()})


def _read_columns(
    path: PathLike, tree: str, truth: tuple[str, ...], optional: tuple[str, ...]
) -> dict[str, ak.Array]:
    with open_source(path, tree, lambda name: bool(quantity(name))) as source:
        _require(path, "truth", truth, source.names)
        names = [n for n in (*truth, *optional) if n in source.names]
        chunks = [chunk.columns for chunk in source.chunks(Request(names, (), CHUNK))]
    return {name: ak.concatenate([chunk[name] for chunk in chunks]) for name in names}


def read_events(path: PathLike) -> ak.Array:
    """A whole file of hits with truth, in the layout that `simulate` writes."""
    columns = _read_columns(path, FileLayout.tree, TRUTH_COLUMNS, (*OPTIONAL_TRUTH, *HIT_COLUMNS))
    _require(path, "hits", ("hit_z",), list(columns))
    if columns["hit_z"].ndim != 2:
        raise InputError(f"{path} must hold one entry a track, with its hits as lists")
    return ak.Array({"nhit": ak.num(columns["hit_z"])} | columns)


def read_truth(path: PathLike, tree: str, fits: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The true_* columns of the file that `fits` came from."""
    columns = _read_columns(path, tree, TRUTH_COLUMNS, OPTIONAL_TRUTH)
    truth = {name: column_numbers(column, name) for name, column in columns.items()}
    entries, tracks = len(truth["true_x"]), len(fits["status"])
    if entries != tracks or truth["true_x"].ndim > 1:
        raise InputError(
            f"{path} has {entries:,} entries for {tracks:,} fitted tracks; "
            "the truth must be the file that was fitted, with one entry a track"
        )
    if "event" in truth and not np.array_equal(truth["event"], fits["event"]):
        raise InputError(f"{path} has other event numbers than the fitted tracks")
    if _unrelated(truth["true_x"], fits):
        raise InputError(f"{path} holds other particles than the fitted tracks: their x disagree")
    return {"nhit": fits["nhit"]} | truth


def _unrelated(true_x: np.ndarray, fits: Mapping[str, Any]) -> bool:
    """Whether the fits are far from their truth, and about as near to that of the next track."""
    fitted = fits["status"] == 0
    x, true_x, sigma = fits["x"][fitted], true_x[fitted], np.sqrt(fits["cov"][fitted, 0])
    if len(x) < 2:
        return False
    own, others = (np.median(abs(x - np.roll(true_x, shift)) / sigma) for shift in (0, 1))
    return bool(own > max(FAR_SIGMAS, others / 2))


def fitted_input(metadata: Mapping[str, Any]) -> Path | None:
    """The file that the fit read, if it is still there as it was."""
    recorded = metadata.get("input", {})
    path = Path(recorded.get("path", ""))
    try:
        if not is_unchanged(recorded, path):
            return None
    except InputError:
        return None
    return Path(f"{path}:{recorded['tree']}") if "tree" in recorded else path


def _all_of(available: list[str]) -> list[str]:
    if not available:
        raise InputError("there are no hits")
    return available


def event_batches(path: PathLike, metadata: Mapping[str, Any]) -> Iterator[Batch]:
    """The whole events that a fit with `find` read."""
    layout = layout_of(metadata)
    layout = dataclasses.replace(layout, columns={**layout.columns, "track": ""})
    with open_hits(path, layout, _all_of) as file:
        yield from file.batches(FIRST_HITS)


def read_raw_truth(path: PathLike, tree: str) -> dict[str, ak.Array]:
    return _read_columns(path, tree, RAW_TRUTH, ("event",))


def recorded_particle(metadata: Mapping[str, Any]) -> Particle:
    recorded = metadata.get("options", {}).get("particle")
    return Particle(**recorded) if recorded else PARTICLES["muon"]


def read_first_hits(path: PathLike, layout: FileLayout, events: np.ndarray) -> Batch:
    """The hits of the first tracks, which must be those with the numbers `events`."""

    with open_hits(path, layout, _all_of) as file:
        batch = next(file.batches(FIRST_HITS))
    found = batch.labels["event"]
    if not np.array_equal(found, events[: len(found)]):
        raise InputError(f"the hits in {path} have other event numbers than the fitted tracks")
    return batch


def recorded_detector(metadata: Mapping[str, Any]) -> tuple[Detector | None, bool]:
    """The detector of a fit, and whether its field is known too: a map is recorded as a hash."""
    if "detector" not in metadata:
        return None, False
    field = metadata["detector"]["field"]
    detector = Detector(**arguments_of(metadata["detector"]))
    if "uniform" in field:
        return detector.replace(field=UniformField(*field["uniform"])), True
    for preset in map(load_detector, PRESETS):
        if field_hash(preset.field) == metadata.get("field_hash"):
            return detector.replace(field=preset.field), True
    return detector, False
