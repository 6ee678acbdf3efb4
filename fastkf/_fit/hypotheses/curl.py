"""A track that turns back in z. It is fitted up to its turn; the rest counts for its range."""

import numpy as np

from fastkf._fit.inputs import Layout
from fastkf._fit.prepare.summary import Order, sideways, station_of, station_z
from fastkf._fit.thresholds import ABSORBER_LOSS, CURL_SLOPE, CURL_WIDTH
from fastkf._lanes import Structs, kernel


@kernel
def could_return(
    order: Order, start: int, again: int, flight: int, hits: Structs, layout: Layout
) -> bool:
    """Whether hit `again`, on the last plane like hit `start`, can be the way back through it."""
    if start == 0:
        return False
    spacing = abs(station_z(hits[order[start]], layout) - station_z(hits[order[start - 1]], layout))
    if sideways(order, again, hits, layout) < CURL_WIDTH * spacing:
        return False
    station = station_of(hits[order[start]], layout)
    ahead, behind = layout.beyond[station, int(flight > 0)], layout.beyond[station, int(flight < 0)]
    if min(ahead["mip_loss"], behind["mip_loss"]) >= ABSORBER_LOSS:
        return True
    steep = sideways(order, start, hits, layout) > CURL_SLOPE * spacing
    return steep and ahead["magnetised"] > 0


@kernel
def curl_loss(order: Order, turn: int, hits: Structs, layout: Layout) -> float:
    """The material along the chords to the hits from `turn` on, at the track's mean density."""
    path, low, high = 0.0, len(layout.stations), 0
    for i in range(len(order)):
        low, high = (
            min(low, station_of(hits[order[i]], layout)),
            max(high, station_of(hits[order[i]], layout)),
        )
        if i >= turn:
            dz = station_z(hits[order[i]], layout) - station_z(hits[order[i - 1]], layout)
            path += np.sqrt(dz * dz + sideways(order, i, hits, layout) ** 2)
    first, last = layout.stations[low], layout.stations[high]
    return (
        path * (last["mip_loss"] - first["mip_loss"]) / (last["z"] - first["z"])
        if high > low
        else 0.0
    )
