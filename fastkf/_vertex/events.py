"""One row for each event, from its fitted tracks and its other hits."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fastkf._constants import HIGHLAND_ENERGY
from fastkf._detector.detector import Detector
from fastkf._detector.particle import Particle
from fastkf._lanes import Floats, Indices
from fastkf._maths.jagged import list_numbers, offsets_of, select_lists
from fastkf._maths.threads import run_in_slices
from fastkf._measurements.table import Measurements
from fastkf._status import Flag, Status, VertexStatus
from fastkf._vertex.calorimeter import Calorimeter, calorimeter_of, nearest_station
from fastkf._vertex.hadrons import count_hadron_hits, hadron_energy
from fastkf._vertex.muon import longest_from_vertex, muon_columns
from fastkf._vertex.muon_start import REACH, START, Hits, find_starts
from fastkf._vertex.vertex_fit import LINE, VERTEX, fit_vertices

Columns = dict[str, np.ndarray]

MAX_ROUNDS = 8
LEAST_OPENING = 3.0  # errors: tracks with a smaller angle between them may as well be parallel
MAY_ENTER = 0.05  # the chance of it that is enough, as cosmic muons far outnumber neutrinos
SLICE_EVENTS = 1000
_LINE = ("x", "y", "z", "tx", "ty", "cov")
_STATE = (*_LINE, "qop")


class Setting(NamedTuple):
    detector: Detector
    particle: Particle
    extrapolate: Callable[[Mapping[str, Any], Floats], Columns]  # as `Fitter.extrapolate`
    muon_range: float
    threads: int | None

    @property
    def calo(self) -> Calorimeter:
        return calorimeter_of(self.detector, self.particle)

    def run(self, kernel: Callable[..., None], starts: np.ndarray, *arguments: object) -> None:
        """Even with no starts, so that it compiles whatever the events."""

        def work(first: int, stop: int) -> None:
            kernel(starts[first:stop], *arguments, self.calo)

        run_in_slices(work, len(starts) or 1, SLICE_EVENTS, self.threads)


def _take(tracks: Mapping[str, np.ndarray], rows: np.ndarray) -> Columns:
    return {name: column[rows] for name, column in tracks.items()}


def _spread(columns: Columns, rows: Indices, size: int) -> Columns:
    """The columns at these rows of longer ones, which hold NaN, or 0 if whole, elsewhere."""
    spread = {}
    for name, values in columns.items():
        nothing = np.nan if values.dtype.kind == "f" else 0
        spread[name] = np.full((size, *values.shape[1:]), nothing, values.dtype)
        spread[name][rows] = values
    return spread


def _fitted_tracks(tracks: Mapping[str, Any], counts: Indices) -> tuple[Columns, Indices]:
    """Those with a fit, the longest of each event first, and where each event's begin."""
    event, rows = list_numbers(offsets_of(counts)), np.flatnonzero(tracks["status"] == Status.OK)
    rows = rows[np.lexsort((-tracks["nhit"][rows], -tracks["p_range"][rows], event[rows]))]
    names = (*_STATE, *(f"last_{name}" for name in _STATE), "cos_theta", "flags", "p_range")
    fitted = {name: tracks[name][rows] for name in (*names, "p", "charge")}
    fitted |= {"row": rows, "event": event[rows], "end_z": fitted["last_z"]}
    # A track is carried from its nearer end, but its last hit may be its first only if so flagged.
    unsure = fitted["flags"] & Flag.DIRECTION_UNSURE.value != 0
    fitted["last_z"] = np.where(unsure, fitted["last_z"], np.copysign(np.inf, fitted["cos_theta"]))
    return fitted, offsets_of(np.bincount(event[rows], minlength=len(counts)))


def _starts(longest: Columns, offsets: Indices, calo: Calorimeter) -> np.ndarray:
    """The `START` of each of these tracks that begins beside an absorber."""
    starts, cov = np.zeros(len(longest["z"]), START), longest["cov"]
    for name in "x", "y", "z", "tx", "ty", "event":
        starts[name] = longest[name]
    starts["track"] = longest["row"]
    starts["first_row"], starts["stop_row"] = offsets[starts["event"]], offsets[starts["event"] + 1]
    starts["flight"], starts["secant"] = (
        np.sign(longest["cos_theta"]),
        1 / abs(longest["cos_theta"]),
    )
    starts["position_variance"] = (cov[:, 0] + cov[:, 5]) / 2
    starts["slope_variance"] = (cov[:, 9] + cov[:, 12]) / 2
    starts["scattering"] = (HIGHLAND_ENERGY * longest["qop"] * starts["secant"] ** 2) ** 2
    starts["scattering"] /= calo.radiation_length
    starts["station"] = station = nearest_station(calo, starts["z"])
    return starts[calo.gaps["absorbs"][station] | calo.gaps["absorbs"][station + 1]]


def _fit(
    starts: np.ndarray, fitted: Columns, offsets: Indices, setting: Setting
) -> tuple[np.ndarray, np.ndarray]:
    """Each event's `VERTEX` and each track's `LINE`, which is carried there until it stays put.

    A vertex that does not settle, or that the tracks leave undetermined, has a z of NaN.
    """
    vertices, lines = np.zeros(len(offsets) - 1, VERTEX), np.zeros(len(fitted["z"]), LINE)
    vertices["first"], vertices["stop"], vertices["z"] = offsets[:-1], offsets[1:], np.nan
    vertices["z"][starts["event"]] = vertices["start_z"][starts["event"]] = starts["start_z"]
    vertices["start_precision"][starts["event"]] = 1 / starts["start_variance"]
    for name in _LINE:
        lines[name] = fitted[name]
    lines["low"], lines["high"] = np.sort([fitted["z"], fitted["last_z"]], axis=0)
    # In a calorimeter, a track from the vertex would have shown up sooner than this.
    late = (
        abs(fitted["z"] - vertices["z"][fitted["event"]]) > REACH * setting.calo.interaction_length
    )
    late[offsets[starts["event"]]] = False
    lines["reached"], started = ~late, vertices["start_precision"] > 0

    moving = np.flatnonzero(np.diff(offsets) + started >= 2)
    for number in range(MAX_ROUNDS):
        before = vertices["z"][moving]
        rows = select_lists(offsets, moving[np.isfinite(before)])[1]
        rows = rows[~late[rows]]
        there = setting.extrapolate(_take(fitted, rows), vertices["z"][fitted["event"][rows]])
        lines["reached"][rows] = reached = there["reached"]
        for name in _LINE:
            lines[name][rows[reached]] = there[name][reached]
        fit_vertices(moved := vertices[moving], lines, 3 if number < MAX_ROUNDS // 2 else 2)
        ends = np.array([fitted["z"], fitted["end_z"]])[:, moved["first"]]
        lever, error = abs(moved["z"] - ends).max(axis=0), np.sqrt(abs(moved["cov"][:, 5]))
        moved["z"][~(started[moving] | (lever > LEAST_OPENING * error))] = np.nan
        vertices[moving] = moved
        if not len(moving := moving[np.isfinite(moved["z"]) & ~(abs(moved["z"] - before) < error)]):
            break
    vertices["z"][moving] = np.nan
    return vertices, lines


def _vertex_columns(vertices: np.ndarray, lines: np.ndarray, event: Indices) -> Columns:
    """A vertex takes two tracks, or one and its start."""
    belongs, started = lines["weight"] > 0.5, vertices["start_precision"] > 0
    members = np.bincount(event[belongs], minlength=len(vertices)).astype(np.int32)
    chi2 = np.bincount(event[belongs], lines["chi2"][belongs], len(vertices))
    columns = {f"vertex_{name}": vertices[name] for name in ("x", "y", "z", "cov")} | {
        "vertex_chi2": chi2
        + vertices["start_precision"] * (vertices["z"] - vertices["start_z"]) ** 2,
        "vertex_ndf": 2 * members + started - 3,
        "vertex_ntrack": members,
    }
    found = np.flatnonzero((members + started >= 2) & np.isfinite(vertices["z"]))
    return _spread(_take(columns, found), found, len(vertices))


def _statuses(counts: Indices, ntrack: Indices, starts: np.ndarray, members: Indices) -> np.ndarray:
    p_outside = _spread({"p": starts["p_outside"]}, starts["event"], len(counts))["p"]
    first_that_holds = {
        VertexStatus.FITTED: members > 1,
        VertexStatus.TRACK_START: members == 1,
        VertexStatus.NO_TRACK: counts == 0,
        VertexStatus.NO_FIT: ntrack == 0,
        VertexStatus.FROM_OUTSIDE: p_outside >= MAY_ENTER,
        VertexStatus.NOT_REACHED: p_outside < MAY_ENTER,
        VertexStatus.ONE_TRACK: ntrack == 1,
    }
    conditions, statuses = list(first_that_holds.values()), list(first_that_holds)
    return np.select(conditions, statuses, VertexStatus.TRACKS_APART).astype(np.int32)


def _muons(fitted: Columns, belongs: np.ndarray, vertex: Columns, setting: Setting) -> Columns:
    """Of the events that have one: at the vertex, or without one at the first hit."""
    has_vertex = vertex["vertex_ntrack"] > 0
    longest = _take(fitted, longest_from_vertex(fitted["event"], belongs, has_vertex))
    event = longest["event"]
    z = np.where(has_vertex[event], vertex["vertex_z"][event], longest["z"])
    z_variance = np.nan_to_num(vertex["vertex_cov"][event, 5])
    columns = muon_columns(longest, setting.extrapolate(longest, z), z_variance, setting.calo)
    columns |= {"event": event, "row": longest["row"]}
    return _take(columns, columns["muon_p_range"] >= setting.muon_range)


def reconstruct_events(
    tracks: Mapping[str, Any],
    counts: Indices,
    measurements: Measurements,
    owner: Indices,
    setting: Setting,
) -> tuple[Columns, Columns]:
    """The columns of the events, and those that the tracks gain.

    Event i has the next counts[i] tracks, and entry i of `measurements`. `owner` is the track that
    has each measurement, or -1.
    """
    fitted, offsets = _fitted_tracks(tracks, counts)
    ntrack, size = np.diff(offsets), len(counts)
    hits = Hits(measurements.table, owner, measurements.sizes())
    starts = _starts(_take(fitted, offsets[:-1][ntrack > 0]), measurements.offsets, setting.calo)
    setting.run(find_starts, starts, hits)
    inside = starts[starts["p_outside"] < MAY_ENTER]

    vertices, lines = _fit(inside, fitted, offsets, setting)
    vertex = _vertex_columns(vertices, lines, fitted["event"])
    status = _statuses(counts, ntrack, starts, vertex["vertex_ntrack"])
    has_vertex = vertex["vertex_ntrack"] > 0
    judged = has_vertex[fitted["event"]]
    by_track = {"vertex_weight": lines["weight"][judged], "vertex_chi2": lines["chi2"][judged]}
    by_track = _spread(by_track, fitted["row"][judged], len(tracks["status"]))
    by_track["vertex_weight"] = np.nan_to_num(by_track["vertex_weight"])

    muons = _muons(fitted, lines["weight"] > 0.5, vertex, setting)
    event, rows, muon = muons.pop("event"), muons.pop("row"), np.full(size, -1, np.int32)
    muon[event] = tracks["track"][rows] if "track" in tracks else rows - offsets_of(counts)[event]

    is_muon = tracks["p_range"] >= setting.muon_range  # a second one, or a piece of the first
    is_muon[rows] = True
    inside = inside[has_vertex[inside["event"]]]
    inside["start_z"] = vertex["vertex_z"][inside["event"]]
    setting.run(count_hadron_hits, inside, hits, is_muon)
    hadrons = _spread({"hadron_hits": inside["hadron_hits"]}, inside["event"], size)
    calibration = setting.detector.hadron_calibration
    hadrons["hadron_energy"] = hadron_energy(hadrons["hadron_hits"], calibration)

    events = {"ntrack": ntrack.astype(np.int32), "vertex_status": status} | vertex
    return events | {"muon": muon} | _spread(muons, event, size) | hadrons, by_track
