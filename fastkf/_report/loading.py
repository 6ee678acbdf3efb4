"""What a report reads: fits, truth, the first tracks' hits and the detector that was used."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, suppress
from typing import Any

import awkward as ak
import numpy as np

from fastkf._api.fitter import Fitter
from fastkf._detector.description import arguments_of
from fastkf._detector.detector import Detector
from fastkf._detector.field.magnet import UniformField, field_hash
from fastkf._detector.particle import PARTICLES, Particle
from fastkf._errors import InputError, MissingColumns, listing
from fastkf._io.detector_files.reader import PRESETS, load_detector
from fastkf._io.hits.batches import Batch, column_numbers, run_starts
from fastkf._io.hits.fingerprint import is_unchanged
from fastkf._io.hits.hit_file import HitFile, open_hits
from fastkf._io.hits.layout import LABELS, FileLayout, label_columns, quantity
from fastkf._io.results.reader import StoredResults, read_results
from fastkf._io.schema import Request
from fastkf._io.sources import open_source
from fastkf._io.storage.locations import Address, PathLike, locate
from fastkf._measurements.readouts import HIT_COLUMNS
from fastkf._report.matching import RAW_TRUTH
from fastkf._report.scores import STATE

_DERIVED = "p", "charge", "cos_theta", "phi"
FIT_COLUMNS = (*STATE, "z", "cov", *_DERIVED, "event", "status", "flags", "chi2", "ndf", "nhit")
TRUTH_COLUMNS = tuple(f"true_{name}" for name in STATE)
OPTIONAL_TRUTH = ("nhit", "true_px", "true_py", "true_pz", "true_stopped")
VERTEX_TRUTH = ("true_vx", "true_vy", "true_vz")
OPTIONAL_VERTEX_TRUTH = ("true_px", "true_py", "true_pz", "true_charge", "true_had_energy")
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


def was_found(metadata: Mapping[str, Any]) -> bool:
    return bool(metadata.get("options", {}).get("find"))


def layout_of(metadata: Mapping[str, Any]) -> FileLayout:
    """How the fit read its input, without the columns that it copied."""
    return FileLayout(**{**metadata.get("layout", {}), "copy": ()})


def _read_columns(
    path: PathLike, layout: FileLayout, truth: tuple[str, ...], optional: tuple[str, ...]
) -> dict[str, ak.Array]:
    """Whole columns, and the labels under our names."""
    with open_source(path, layout.tree, lambda name: bool(quantity(name))) as source:
        _require(path, "truth", truth, source.names)
        names = {n: n for n in (*truth, *optional) if n in source.names}
        names |= label_columns(layout, source)
        request = Request(list(dict.fromkeys(names.values())), (), CHUNK)
        chunks = [chunk.columns for chunk in source.chunks(request)]
    return {ours: ak.concatenate([chunk[name] for chunk in chunks]) for ours, name in names.items()}


def read_events(path: PathLike) -> ak.Array:
    """A whole file of hits with truth, in the layout that `simulate` writes."""
    columns = _read_columns(path, FileLayout(), TRUTH_COLUMNS, (*OPTIONAL_TRUTH, *HIT_COLUMNS))
    _require(path, "hits", ("hit_z",), list(columns))
    if columns["hit_z"].ndim != 2:
        raise InputError(f"{path} must hold one entry a track, with its hits as lists")
    return ak.Array({"nhit": ak.num(columns["hit_z"])} | columns)


def _open_as_fitted(
    path: PathLike | Address, metadata: Mapping[str, Any], columns: list[str] | None = None
) -> AbstractContextManager[HitFile]:
    """A file, read as the fit read its input: its hit columns, or else these."""
    detector = recorded_detector(metadata)[0]

    def needed(available: list[str]) -> list[str]:
        if detector and not columns:
            return Fitter(detector, direction="order").columns(available)
        if not available or not set(columns or ()) <= set(available):
            raise MissingColumns(f"{path} lacks {listing(columns or ['hits'])}")
        return columns or available

    return open_hits(path, layout_of(metadata), needed, was_found(metadata))


def _beside_hits(
    file: HitFile, required: tuple[str, ...], optional: tuple[str, ...] = ()
) -> dict[str, Any]:
    """The labels and these columns, for each track as the fit cut the file, or for each event."""
    _require(str(file.file), "truth", required, file.source.names)
    names = [name for name in (*required, *optional) if name in file.source.names]
    file.selection = file.selection._replace(copies=names)
    parts = []
    for batch in file.batches(CHUNK):
        parts.append(batch.labels | batch.copies)
        if file.selection.whole_events:
            parts[-1] |= {n: ak.unflatten(v, np.diff(batch.offsets)) for n, v in batch.hits.items()}
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _one_a_track(path: PathLike, name: str, column: np.ndarray | ak.Array) -> np.ndarray:
    """A table with one row a hit repeats a track's truth on each of its rows."""
    column = ak.Array(column)
    if column.ndim == 2:
        if ak.any(ak.min(column, axis=1) < ak.max(column, axis=1)):
            raise InputError(f"{name} in {path} must have one value a track")
        column = ak.firsts(column)
    return column_numbers(column, name)


def read_truth(path: PathLike, results: StoredResults) -> dict[str, np.ndarray]:
    """The true_* columns of the file that was fitted, or of one with an entry for each track."""
    fits, metadata = results.columns, results.metadata
    try:
        with _open_as_fitted(path, metadata) as file:
            columns = _beside_hits(file, TRUTH_COLUMNS, OPTIONAL_TRUTH)
            labels = list(file.selection.labels)
    except MissingColumns:
        columns = _read_columns(path, layout_of(metadata), TRUTH_COLUMNS, OPTIONAL_TRUTH)
        labels = [label for label in LABELS if label in columns]
    truth = {name: _one_a_track(path, name, column) for name, column in columns.items()}
    entries, tracks = len(truth["true_x"]), len(fits["status"])
    if entries != tracks or truth["true_x"].ndim > 1:
        raise InputError(
            f"{path} has {entries:,} entries for {tracks:,} fitted tracks; "
            "the truth must be the file that was fitted, with one entry a track"
        )
    for label in labels:
        if label in fits and not np.array_equal(truth[label], fits[label]):
            raise InputError(f"{path} has other {label} numbers than the fitted tracks")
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


def fitted_input(metadata: Mapping[str, Any]) -> Address | None:
    """The file that the fit read, on a disk or a server, if it is still there as it was."""
    recorded = metadata.get("input", {})
    with suppress(InputError):
        if recorded and is_unchanged(recorded, file := locate(recorded["path"])):
            return Address(file, recorded.get("tree"))
    return None


def _refuse_renumbered(file: HitFile, metadata: Mapping[str, Any]) -> None:
    if "merged" in metadata and "event" not in file.selection.labels:
        raise InputError(
            f"{file.file} has no event column, so the merged fits do not say which of its entries "
            "they came from; use an output that was not merged"
        )


def event_batches(path: PathLike | Address, metadata: Mapping[str, Any]) -> Iterator[Batch]:
    """The whole events that a fit with `find` read."""
    with _open_as_fitted(path, metadata) as file:
        _refuse_renumbered(file, metadata)
        yield from file.batches(FIRST_HITS)


def read_raw_truth(path: PathLike, metadata: Mapping[str, Any]) -> dict[str, Any]:
    """Each event's labels, its `hit_layer` and its truth."""
    with _open_as_fitted(path, metadata, ["hit_layer"]) as file:
        _refuse_renumbered(file, metadata)
        return _beside_hits(file, RAW_TRUTH)


def holds(path: PathLike, metadata: Mapping[str, Any], names: tuple[str, ...]) -> bool:
    with open_source(path, layout_of(metadata).tree, lambda name: bool(quantity(name))) as source:
        return set(names) <= set(source.names)


def read_vertex_truth(path: PathLike, results: StoredResults) -> dict[str, ak.Array]:
    """For each event, a list of the values: one a particle, or one in all."""
    with _open_as_fitted(path, results.metadata) as file:
        columns = _beside_hits(file, VERTEX_TRUTH, OPTIONAL_VERTEX_TRUTH)
    firsts = np.arange(len(columns["event"]))
    if not was_found(results.metadata):
        firsts = np.flatnonzero(run_starts([columns[n] for n in ("run", "event") if n in columns]))
    if results.events is None or not np.array_equal(
        columns["event"][firsts], results.events["event"]
    ):
        raise InputError(f"{path} holds other events than the fits")
    truth = {name: ak.Array(column) for name, column in columns.items() if name.startswith("true_")}
    if not was_found(results.metadata):
        truth = {name: ak.Array(_one_a_track(path, name, each)) for name, each in truth.items()}
    counts = np.diff(firsts, append=len(columns["event"]))
    return {n: each if each.ndim > 1 else ak.unflatten(each, counts) for n, each in truth.items()}


def recorded_particle(metadata: Mapping[str, Any]) -> Particle:
    recorded = metadata.get("options", {}).get("particle")
    return Particle(**recorded) if recorded else PARTICLES["muon"]


def read_first_hits(path: PathLike | Address, results: StoredResults) -> Batch:
    """The hits of the first tracks."""
    with _open_as_fitted(path, results.metadata) as file:
        batch = next(file.batches(FIRST_HITS))
    for label, found in batch.labels.items():
        if not np.array_equal(found, results.columns.get(label, found)[: len(found)]):
            raise InputError(f"{path} has other {label} numbers than the fitted tracks")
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
