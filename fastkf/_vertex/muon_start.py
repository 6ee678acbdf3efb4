"""Where along its line a track in a calorimeter was born.

Each gap near its first hit is weighed by its mass, by the planes that the track would then have
crossed, and by how well the other hits fan out from there. A distance counts along z, in the
direction of flight.
"""

import math
from typing import NamedTuple

import numpy as np

from fastkf._constants import LIGHT_SPEED
from fastkf._detector.surfaces import distance_to_edge
from fastkf._lanes import Floats, Indices, Structs, entry_point, inline_kernel, kernel
from fastkf._status import Status
from fastkf._vertex.calorimeter import Calorimeter

START = np.dtype(
    [
        # A track at its first hit, and its event's measurements.
        *[(name, "i8") for name in ("event", "track", "station", "first_row", "stop_row")],
        *[(name, "f8") for name in ("x", "y", "z", "tx", "ty", "flight", "secant")],
        *[(name, "f8") for name in ("position_variance", "slope_variance", "scattering")],
        # What is found of it.
        *[(name, "f8") for name in ("time", "start_z", "start_variance", "p_outside")],
        ("hadron_hits", "f8"),
    ]
)

# The hits of a hadronic shower, with lengths in the detector's nuclear interaction length. These
# and the odds below maximise the likelihood of the true plate in Geant4's neutrino events.
FORWARD, BACKWARD, BACKWARD_SHARE = 4.7, 0.73, 0.1  # the scales of their fall along z
WIDTH, OPENING = 0.24, 0.25  # the shower's half width at the vertex, and its growth
FOLLOWS_MUON = 0.5  # the slope of its axis over the muon's
STRAY_DENSITY = 0.005  # of unrelated hits
INDEPENDENT = 2.2  # n hits count as this many independent ones times the root of n
REACH = 5.0  # hits beyond it are not the shower's
AHEAD = 2.0  # how far a found track may begin before its vertex, on a hadron's hits

# The odds that the track crossed a view, against its birth downstream of that.
OWN_HIT_ODDS = 25.0  # for all of a plane's views together
NO_HIT_ODDS = 0.02  # on a plane that fired
ON_LINE_ODDS = 2.3  # for a hit right on its line, times the interaction length over the error
LINE_WIDENING = 2.7  # of the variance, for the tails that hadrons' hits give to a fit
HOPELESS = -15.0  # the log-likelihood of holes at which the search upstream ends

TIME_WINDOW = 5.0  # errors
PROMPT = 20.0  # ns; later hits are from neutrons and decays
TIMED_STATIONS = 12  # a track's first so many give its time


class Hits(NamedTuple):
    table: Structs  # MEASUREMENT
    owner: Indices  # the track that has each, or -1
    size: Indices  # the strips or pixels in its cluster


class Evidence(NamedTuple):
    """One event's hits, as seen from its track."""

    own: Indices  # by station: the track's coordinates
    on_line: Floats  # by station and view: the best odds of another hit
    shower: Floats  # the other coordinates: distance, the view's slope of the track, and miss


@inline_kernel
def point_at(start: np.void, z: float) -> tuple[float, float]:
    dz = z - start["z"]
    return start["x"] + dz * start["tx"], start["y"] + dz * start["ty"]


@inline_kernel
def _distance(start: np.void, z: float) -> float:
    return (z - start["z"]) * start["flight"]


@inline_kernel
def _variance_at(start: np.void, z: float) -> float:
    back = max(-_distance(start, z), 0.0)
    growth = start["slope_variance"] + start["scattering"] * back / 3
    return start["position_variance"] + back * back * growth


@kernel
def _time_at_first_hit(start: np.void, hits: Hits, calo: Calorimeter) -> float:
    """NaN for a track without times."""
    total, count = 0.0, 0
    for row in range(start["first_row"], start["stop_row"]):
        hit = hits.table[row]
        if hits.owner[row] == start["track"] and np.isfinite(hit["time"]):
            station = calo.station[hit["plane"]]
            if abs(station - start["station"]) < TIMED_STATIONS:
                path = abs(calo.z[station] - start["z"]) * start["secant"]
                total, count = total + hit["time"] - path / LIGHT_SPEED, count + 1
    return total / count if count else np.nan


@inline_kernel
def in_time(start: np.void, hit: np.void, calo: Calorimeter) -> bool:
    """Whether a hit can come from the track's birth. One without a time can."""
    if hit["status"] != Status.OK.value:
        return False
    back = max(-_distance(start, calo.z[calo.station[hit["plane"]]]), 0.0)
    delay, window = hit["time"] - start["time"], TIME_WINDOW * calo.time_resolution
    return not (
        delay < -window - back * start["secant"] / LIGHT_SPEED or delay > max(PROMPT, window)
    )


@kernel
def _gather(start: np.void, hits: Hits, calo: Calorimeter, room: Evidence) -> int:
    """Returns the number of the shower's coordinates."""
    room.own[:], room.on_line[:], count, unit = 0, 0.0, 0, calo.interaction_length
    for row in range(start["first_row"], start["stop_row"]):
        hit = hits.table[row]
        for view in range(2):
            if not (hit["views"] >> view & 1 and in_time(start, hit, calo)):
                continue
            station, axis = calo.station[hit["plane"]], calo.views[hit["plane"], view]
            if hits.owner[row] == start["track"]:
                room.own[station] += 1
                continue
            z, cos, sin = calo.z[station], axis["true_cos"], axis["true_sin"]
            (x, y), distance = point_at(start, z), _distance(start, z)
            miss = hit["value"][view] - x * cos - y * sin
            variance = LINE_WIDENING * (_variance_at(start, z) + 1 / hit["precision"][view])
            chi2 = (abs(miss) - hit["drift"]) ** 2 / variance
            odds = ON_LINE_ODDS * unit / math.sqrt(variance) / (1 + chi2) ** 3
            room.on_line[station, view] = max(room.on_line[station, view], odds)
            if max(distance, abs(miss)) < REACH * unit:
                slope = (start["tx"] * cos + start["ty"] * sin) * start["flight"]
                room.shower[count, 0], room.shower[count, 1] = distance / unit, slope
                room.shower[count, 2], count = miss / unit, count + 1
    return count


@kernel
def _crossing_score(start: np.void, station: int, calo: Calorimeter, seen: Evidence) -> float:
    """The log-odds that the track crossed this station, against its birth downstream of it."""
    if (station - start["station"]) * start["flight"] >= 0:
        views = 1 + (calo.views[calo.first_plane[station], 1]["precision"] > 0)
        return math.log(OWN_HIT_ODDS) * min(seen.own[station] / views, 1.0)
    z, p_live, odds = calo.z[station], 0.0, 1.0
    (x, y), spread = point_at(start, z), math.sqrt(2 * _variance_at(start, z))
    for plane in range(calo.first_plane[station], calo.first_plane[station + 1]):
        inside = math.erfc(-distance_to_edge(calo.areas[plane], x, y) / spread) / 2
        if inside > p_live:
            p_live, odds = inside, NO_HIT_ODDS + seen.on_line[station, 0]
            if calo.views[plane, 1]["precision"] > 0:
                odds *= NO_HIT_ODDS + seen.on_line[station, 1]
    p_fired = p_live * calo.efficiency
    return math.log(1 - p_fired + p_fired * odds)


@kernel
def _shower_score(vertex: float, secant: float, shower: Floats) -> float:
    """The log-likelihood of a shower from this distance: Cauchy across it, a power law along it."""
    total, product = 0.0, 1.0
    for i in range(len(shower)):
        depth = shower[i, 0] - vertex
        off_axis = shower[i, 2] + shower[i, 1] * (depth - FOLLOWS_MUON * max(depth, 0.0))
        share, scale = (1 - BACKWARD_SHARE, FORWARD) if depth > 0 else (BACKWARD_SHARE, BACKWARD)
        width = WIDTH + OPENING * abs(depth) * secant
        falloff = (scale + abs(depth)) ** 2 * math.pi * (width**2 + off_axis**2)
        product *= 1 + share * scale * width / (falloff * STRAY_DENSITY)
        if product > 1e200:  # one logarithm serves many hits
            total, product = total + math.log(product), 1.0
    return INDEPENDENT * (total + math.log(product)) / math.sqrt(max(len(shower), 1))


@kernel
def _score_gaps(start: np.void, calo: Calorimeter, seen: Evidence, scores: Floats) -> float:
    """Fill in the log-likelihood of each gap. Returns that of a track from outside the detector."""
    flight, station, ahead = int(start["flight"]), start["station"], AHEAD * calo.interaction_length
    while (
        0 <= station + flight < len(calo.z) and _distance(start, calo.z[station + flight]) < ahead
    ):
        station += flight
    x_low, x_high, y_low, y_high = calo.bounds
    scores[:], crossed, best, fans_out = -np.inf, 0.0, 0.0, 0.0
    while 0 <= station < len(calo.z):
        gap = station + (flight < 0)
        z = calo.gaps[gap]["z"]
        x, y = point_at(start, calo.z[station])
        if _distance(start, calo.z[station]) < 0 and not (
            x_low < x < x_high and y_low < y < y_high
        ):
            break
        crossed += _crossing_score(start, station, calo, seen)
        best = max(best, crossed)
        if not crossed > best + HOPELESS:
            return -np.inf
        vertex = _distance(start, z) / calo.interaction_length
        fans_out = _shower_score(vertex, start["secant"], seen.shower)
        scores[gap] = crossed + fans_out + np.log(calo.gaps[gap]["interaction_lengths"])
        station -= flight
    return crossed + fans_out


@kernel
def _summarise(start: np.void, gaps: Structs, weights: Floats, outside: float) -> None:
    """The median of the vertex's z, and the mean square distance from it."""
    best, total, below, z, variance = outside, 0.0, 0.0, np.nan, 0.0
    for i in range(len(gaps)):
        best = max(best, weights[i])
    for i in range(len(gaps)):
        weights[i] = math.exp(weights[i] - best) if weights[i] > -np.inf else 0.0
        total += weights[i]
    for i in range(len(gaps)):
        if below <= total / 2 < below + weights[i]:
            z = gaps[i]["z"] + gaps[i]["thickness"] * ((total / 2 - below) / weights[i] - 0.5)
        below += weights[i]
    for i in range(len(gaps)):
        variance += weights[i] * ((gaps[i]["z"] - z) ** 2 + gaps[i]["thickness"] ** 2 / 12)
    start["start_z"], start["start_variance"] = z, variance / total
    start["p_outside"] = 1 - total / (total + math.exp(outside - best))


@entry_point
def find_starts(starts: Structs, hits: Hits, calo: Calorimeter) -> None:
    most, stations = 0, len(calo.z)
    for i in range(len(starts)):
        most = max(most, starts[i]["stop_row"] - starts[i]["first_row"])
    room = Evidence(np.empty(stations, np.int64), np.empty((stations, 2)), np.empty((2 * most, 3)))
    scores = np.empty(len(calo.gaps))
    for i in range(len(starts)):
        start = starts[i]
        start["time"] = _time_at_first_hit(start, hits, calo)
        seen = Evidence(room.own, room.on_line, room.shower[: _gather(start, hits, calo, room)])
        outside = _score_gaps(start, calo, seen, scores)
        _summarise(start, calo.gaps, scores, outside)
