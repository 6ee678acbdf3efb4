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
from fastkf._vertex.muon_start import START, Hits, find_starts
from fastkf._vertex.vertex_fit import LINE, VERTEX, fit_vertices

Columns = dict[str, np.ndarray]

# GeV/c. It is four nuclear interaction lengths of iron, which 2% of pions cross unharmed.
MUON_RANGE = 0.9
MAX_ROUNDS = 8
LEAST_OPENING = 3.0  # errors: tracks with a smaller angle between them may as well be parallel
SLICE_EVENTS = 1000
_STATE = ("x", "y", "z", "tx", "ty", "qop", "cov")


class Setting(NamedTuple):
    detector: Detector
    particle: Particle
    extrapolate: Callable[[Mapping[str, Any], Floats], Columns]  # as `Fitter.extrapolate`
    muon_range: float
    threads: int | None


def _take(tracks: Mapping[str, np.ndarray], rows: np.ndarray) -> Columns:
    return {name: column[rows] for name, column in tracks.items()}


def _fitted_tracks(tracks: Mapping[str, Any], counts: Indices) -> tuple[Columns, Indices]:
    """Those with a fit, the longest of each event first, and where each event's begin."""
    event, rows = list_numbers(offsets_of(counts)), np.flatnonzero(tracks["status"] == Status.OK)
    rows = rows[np.lexsort((-tracks["nhit"][rows], -tracks["p_range"][rows], event[rows]))]
    names = (*_STATE, *(f"last_{name}" for name in _STATE), "cos_theta", "flags", "p_range")
    fitted = {name: tracks[name][rows] for name in (*names, "charge")}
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


def _fit(vertices: np.ndarray, fitted: Columns, setting: Setting) -> np.ndarray:
    """Fit the vertices, carrying the tracks to them until they stay put. Returns the `LINE`s.

    A vertex that does not settle ends as NaN.
    """
    lines = np.zeros(len(fitted["z"]), LINE)
    lines["low"], lines["high"] = np.sort([fitted["z"], fitted["last_z"]], axis=0)
    lines["reached"], offsets = True, np.append(vertices["first"], len(lines))
    for name in "x", "y", "z", "tx", "ty", "cov":
        lines[name] = fitted[name]
    started = vertices["start_precision"] > 0
    moving = np.flatnonzero(np.diff(offsets) + started >= 2)
    vertices["z"] = np.where(started, vertices["start_z"], np.nan)
    for _ in range(MAX_ROUNDS):
        before = vertices["z"][moving]
        bounds, rows = select_lists(offsets, moving[np.isfinite(before)])
        z = np.repeat(before[np.isfinite(before)], np.diff(bounds))
        there = setting.extrapolate(_take(fitted, rows), z)
        lines["reached"][rows] = there["reached"]
        for name in "x", "y", "z", "tx", "ty", "cov":
            lines[name][rows[there["reached"]]] = there[name][there["reached"]]
        fit_vertices(moved := vertices[moving], lines)
        vertices[moving] = moved
        settled = (moved["z"] - before) ** 2 < moved["cov"][:, 5]
        if not len(moving := moving[~settled & np.isfinite(moved["z"])]):
            break
    vertices["z"][moving] = np.nan
    return lines


def _muon_columns(muons: Columns, z: Floats, z_variance: Floats, setting: Setting) -> Columns:
    """These tracks at z, or at their first hit where that is NaN."""
    z, z_variance = np.where(np.isnan(z), [muons["z"], 0 * muons["z"]], [z, z_variance])
    at, calo = setting.extrapolate(muons, z), calorimeter_of(setting.detector, setting.particle)
    tx, ty, cov, charge = at["tx"], at["ty"], at["cov"], setting.particle.charge
    p, cos = charge / abs(at["qop"]), np.sign(muons["cos_theta"]) / np.sqrt(1 + tx**2 + ty**2)
    gap = np.searchsorted(calo.z, z)
    loss = calo.gaps["loss_rate"][gap] * calo.gaps["absorbs"][gap] / cos  # GeV for each mm in z

    def error(by_tx: Floats, by_ty: Floats) -> Floats:
        return np.sqrt(
            by_tx**2 * cov[:, 9] + 2 * by_tx * by_ty * cov[:, 10] + by_ty**2 * cov[:, 12]
        )

    with np.errstate(divide="ignore", invalid="ignore"):  # along z there is no azimuth
        phi_error = error(-ty, tx) / (tx**2 + ty**2)
    return {
        "muon_p": p,
        "muon_p_error": np.sqrt((p / at["qop"]) ** 2 * cov[:, 14] + loss**2 * z_variance),
        "muon_cos_theta": cos,
        "muon_cos_theta_error": error(tx, ty) * abs(cos) ** 3,
        "muon_phi": np.arctan2(ty * cos, tx * cos),
        "muon_phi_error": phi_error,
        "muon_charge": muons["charge"],
        "muon_flags": muons["flags"],
        "muon_range": muons["p_range"] + p - charge / abs(muons["qop"]),
    }


def _spread(columns: Columns, rows: Indices, size: int) -> Columns:
    """The columns at these rows of longer ones, which hold NaN, or 0 if whole, elsewhere."""
    spread = {}
    for name, values in columns.items():
        nothing = np.nan if values.dtype.kind == "f" else 0
        spread[name] = np.full((size, *values.shape[1:]), nothing, values.dtype)
        spread[name][rows] = values
    return spread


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
    calo, size = calorimeter_of(setting.detector, setting.particle), len(counts)
    fitted, offsets = _fitted_tracks(tracks, counts)
    ntrack, event = np.diff(offsets), fitted["event"]
    hits = Hits(measurements.table, owner, _sizes(measurements))
    starts = _starts(_take(fitted, offsets[:-1][ntrack > 0]), measurements.offsets, calo)

    def search(first: int, stop: int) -> None:
        find_starts(starts[first:stop], hits, calo)

    run_in_slices(search, len(starts), SLICE_EVENTS, setting.threads)
    status = np.minimum(VertexStatus.NO_TRACK.value + ntrack, VertexStatus.TRACKS_APART.value)
    status[(ntrack == 0) & (counts > 0)] = VertexStatus.NO_FIT
    inside = starts["p_outside"] < 0.5
    status[starts["event"]] = np.where(inside, VertexStatus.NOT_REACHED, VertexStatus.FROM_OUTSIDE)
    starts, vertices = starts[inside], np.zeros(size, VERTEX)
    vertices["first"], vertices["stop"] = offsets[:-1], offsets[1:]
    vertices["start_z"][starts["event"]] = starts["start_z"]
    vertices["start_precision"][starts["event"]] = 1 / starts["start_variance"]

    lines = _fit(vertices, fitted, setting)
    z, z_variance, started = vertices["z"], vertices["cov"][:, 5], vertices["start_precision"] > 0
    belongs = lines["weight"] > 0.5
    lever = np.maximum(abs(z[event] - fitted["z"]), abs(z[event] - fitted["end_z"]))
    belongs &= started[event] | (lever**2 > LEAST_OPENING**2 * z_variance[event])
    members = np.bincount(event[belongs], minlength=size)
    found = (members + started >= 2) & np.isfinite(z)
    status[found] = np.where(members[found] > 1, VertexStatus.FITTED, VertexStatus.TRACK_START)
    belongs &= found[event]
    chi2 = np.bincount(event[belongs], lines["chi2"][belongs], size)
    chi2 = chi2 + vertices["start_precision"] * (z - vertices["start_z"]) ** 2
    vertex = {f"vertex_{name}": vertices[name] for name in ("x", "y", "z", "cov")}
    vertex |= {"vertex_chi2": chi2, "vertex_ndf": (2 * members + started - 3).astype(np.int32)}
    vertex = _spread(
        _take(vertex | {"vertex_ntrack": members.astype(np.int32)}, found), found, size
    )

    # The muon is the longest track from the vertex, if it goes too far for a hadron.
    candidates = np.flatnonzero(belongs | ~found[event])
    longest = _take(fitted, candidates[np.unique(event[candidates], return_index=True)[1]])
    where = longest["event"]
    muon = _muon_columns(longest, vertex["vertex_z"][where], z_variance[where], setting)
    passes = muon["muon_range"] >= setting.muon_range
    rows, where = longest["row"][passes], where[passes]
    number = np.full(size, -1, np.int32)
    number[where] = tracks["track"][rows] if "track" in tracks else rows - offsets_of(counts)[where]

    is_muon = tracks["p_range"] >= setting.muon_range
    is_muon[rows] = True
    starts = starts[found[starts["event"]]]
    starts["start_z"] = z[starts["event"]]

    def count(first: int, stop: int) -> None:
        count_hadron_hits(starts[first:stop], hits, is_muon, calo)

    run_in_slices(count, len(starts), SLICE_EVENTS, setting.threads)
    energy = hadron_energy(starts["hadron_hits"], setting.detector.hadron_calibration)
    hadrons = {"hadron_hits": starts["hadron_hits"], "hadron_energy": energy}

    events = {"ntrack": ntrack.astype(np.int32), "vertex_status": status.astype(np.int32)} | vertex
    events |= {"muon": number} | _spread(_take(muon, passes), where, size)
    by_track = {"vertex_weight": lines["weight"], "vertex_chi2": lines["chi2"]}
    by_track = _spread(_take(by_track, found[event]), fitted["row"][found[event]], len(is_muon))
    by_track["vertex_weight"] = np.nan_to_num(by_track["vertex_weight"])
    return events | _spread(hadrons, starts["event"], size), by_track


def _sizes(measurements: Measurements) -> Indices:
    """How many of the input's hits each measurement is made of."""
    if measurements.row_of_hit is None:
        return np.ones(len(measurements.table), np.int64)
    return np.bincount(measurements.row_of_hit + 1, minlength=len(measurements.table) + 1)[1:]
