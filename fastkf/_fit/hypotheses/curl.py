"""A track that turns back in z. It is fitted up to its turn; the rest counts for its range."""

import numpy as np

from fastkf._fit.hits.reading import Order, sideways, station_z
from fastkf._fit.inputs import Hits, Layout
from fastkf._fit.thresholds import ABSORBER_DEPTH, CURL_SLOPE, CURL_WIDTH
from fastkf._lanes import Structs, kernel


@kernel
def could_return(
    order: Order, matches: Structs, start: int, again: int, flight: int, hits: Hits, layout: Layout
) -> bool:
    """Whether hit `again`, on the last plane like hit `start`, can be the way back through it."""
    if start == 0:
        return False
    spacing = abs(
        station_z(layout, matches, order[start]) - station_z(layout, matches, order[start - 1])
    )
    if sideways(order, matches, again, hits, layout) < CURL_WIDTH * spacing:
        return False
    station = matches[order[start]]["station"]
    ahead, behind = layout.beyond[station, int(flight > 0)], layout.beyond[station, int(flight < 0)]
    if min(ahead["depth"], behind["depth"]) >= ABSORBER_DEPTH:
        return True
    steep = sideways(order, matches, start, hits, layout) > CURL_SLOPE * spacing
    return steep and ahead["magnetised"] > 0


@kernel
def curl_depth(order: Order, matches: Structs, turn: int, hits: Hits, layout: Layout) -> float:
    """The material along the chords to the hits from `turn` on, at the track's mean density."""
    path, low, high = 0.0, len(layout.stations), 0
    for i in range(len(order)):
        low, high = min(low, matches[order[i]]["station"]), max(high, matches[order[i]]["station"])
        if i >= turn:
            dz = station_z(layout, matches, order[i]) - station_z(layout, matches, order[i - 1])
            path += np.sqrt(dz * dz + sideways(order, matches, i, hits, layout) ** 2)
    first, last = layout.stations[low], layout.stations[high]
    return path * (last["depth"] - first["depth"]) / (last["z"] - first["z"]) if high > low else 0.0
