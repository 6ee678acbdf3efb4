"""The hadrons' energy, from the number of hits around the vertex."""

from collections.abc import Sequence

import numpy as np

from fastkf._detector.surfaces import distance_to_edge
from fastkf._lanes import Floats, Structs, entry_point, kernel
from fastkf._vertex.calorimeter import Calorimeter
from fastkf._vertex.muon_start import FOLLOWS_MUON, OPENING, REACH, WIDTH, Hits, in_time, point_at

# Points that sample a round Gaussian evenly, as a sunflower's seeds do, each at a depth drawn from
# an exponential of one interaction length. The share of them that is live is the shower's.
_STEPS = np.arange(64) + 0.5
_SPOTS = np.sqrt(-2 * np.log(_STEPS / 64)) * np.exp(1j * np.pi * (3 - 5**0.5) * _STEPS)
SAMPLE = np.column_stack([_SPOTS.real, _SPOTS.imag, -np.log(_STEPS * 2**0.5 % 1)])
LEAST_LIVE = 0.2  # a shower that is mostly unseen would get any energy from one stray hit
CORE = 1.5  # interaction lengths; further on, a muon's wide clusters are its own delta rays
MUON_CLUSTER = 2  # the most strips that one particle usually fires


@kernel
def _is_live(calo: Calorimeter, station: int, x: float, y: float) -> bool:
    x_low, x_high, y_low, y_high = calo.bounds
    if 0 <= station < len(calo.z) and x_low < x < x_high and y_low < y < y_high:
        for plane in range(calo.first_plane[station], calo.first_plane[station + 1]):
            if distance_to_edge(calo.areas[plane], x, y) > 0:
                return True
    return False


@kernel
def _live_share(start: np.void, calo: Calorimeter) -> float:
    (x0, y0), live, station = point_at(start, start["start_z"]), 0, int(start["station"])
    for i in range(len(SAMPLE)):
        distance = SAMPLE[i, 2] * calo.interaction_length
        width, dz = WIDTH * calo.interaction_length + OPENING * distance, start["flight"] * distance
        x = x0 + FOLLOWS_MUON * start["tx"] * dz + width * SAMPLE[i, 0]
        y = y0 + FOLLOWS_MUON * start["ty"] * dz + width * SAMPLE[i, 1]
        while station > 0 and calo.z[station - 1] >= start["start_z"] + dz:
            station -= 1
        while station < len(calo.z) and calo.z[station] < start["start_z"] + dz:
            station += 1
        live += _is_live(calo, station - (start["flight"] < 0), x, y)
    return max(live / len(SAMPLE), LEAST_LIVE)


@entry_point
def count_hadron_hits(starts: Structs, hits: Hits, is_muon: np.ndarray, calo: Calorimeter) -> None:
    """The hits within reach of `start_z` and in time, less the muons', over the live share."""
    for i in range(len(starts)):
        start, count = starts[i], 0
        x, y = point_at(start, start["start_z"])
        for row in range(start["first_row"], start["stop_row"]):
            hit, size = hits.table[row], hits.size[row]
            if not in_time(start, hit, calo):
                continue
            distance = (calo.z[calo.station[hit["plane"]]] - start["start_z"]) * start["flight"]
            if hits.owner[row] >= 0 and is_muon[hits.owner[row]] and distance > 0:
                shared = size > MUON_CLUSTER and distance < CORE * calo.interaction_length
                size = size - 1 if shared else 0
            square = distance**2
            for view in range(2):
                axis = calo.views[hit["plane"], view]
                miss = hit["value"][view] - x * axis["true_cos"] - y * axis["true_sin"]
                square += miss**2 * (hit["views"] >> view & 1)
            count += size * (square < (REACH * calo.interaction_length) ** 2)
        start["hadron_hits"] = count / _live_share(start, calo)


def hadron_energy(hits: Floats, calibration: Sequence[Sequence[float]] | None) -> Floats:
    """Linear between the table's points, from (0, 0), and in proportion beyond the last."""
    if calibration is None:
        return np.full(len(hits), np.nan)
    counts, energies = np.array([(0.0, 0.0), *calibration]).T
    return np.interp(hits, counts, energies) * np.maximum(hits / counts[-1], 1)
