"""Strip numbers into hits: neighbouring strips of one view make one cluster."""

import numpy as np

from fastkf._api.hit_arrays import FlatHits
from fastkf._model.detector import Detector


def _strip_table(detector: Detector) -> np.ndarray:
    """(first strip, pitch, sigma) by plane and view; NaN where there are no strips."""
    table = np.full((len(detector.planes), 2, 3), np.nan)
    for k, plane in enumerate(detector.planes):
        if plane.pitch and plane.first_strip:
            table[k, : len(plane.angles)] = np.transpose(
                [plane.first_strip, plane.pitch, plane.sigma]
            )
    return table


def cluster_strips(strips: FlatHits, detector: Detector) -> tuple[FlatHits, np.ndarray]:
    """The clusters, in the order of their first rows, and each strip's cluster.

    A cluster lies midway between its outer strips. One or two strips have the plane's error;
    each further strip adds as much again, since the particle may have crossed any of them.
    """
    strip, layer = (strips.columns[name].astype(float) for name in ("hit_strip", "hit_layer"))
    view = strips.columns.get("hit_view", np.zeros(len(strip))).astype(float)
    track = np.repeat(np.arange(len(strips.event)), np.diff(strips.offsets))
    order = np.lexsort((strip, view, layer, track))
    opens = np.ones(len(order), bool)
    with np.errstate(invalid="ignore"):
        same = [np.diff(key[order]) == 0 for key in (track, layer, view)]
        opens[1:] = ~(np.logical_and.reduce(same) & (np.diff(strip[order]) <= 1))
    starts = np.flatnonzero(opens)
    first_rows = np.minimum.reduceat(order, starts)
    rank = np.argsort(first_rows)
    lowest, highest = order[starts][rank], order[np.flatnonzero(np.roll(opens, -1))][rank]
    cluster_of = np.empty_like(order)
    cluster_of[order] = np.argsort(rank)[np.cumsum(opens) - 1]

    # The fit itself reports a layer or view that does not exist.
    table = _strip_table(detector)
    plane, side = (
        np.clip(np.nan_to_num(key[lowest]), 0, size - 1).astype(int)
        for key, size in zip((layer, view), table.shape, strict=False)
    )
    first, pitch, sigma = table[plane, side].T
    with np.errstate(invalid="ignore", over="ignore"):
        columns = {
            "hit_layer": layer[lowest],
            "hit_view": view[lowest],
            "hit_u": first + pitch * (strip[lowest] + strip[highest]) / 2,
            "hit_eu": sigma * np.maximum(strip[highest] - strip[lowest], 1),
        }
    if "hit_t" in strips.columns:
        columns["hit_t"] = np.fmin.reduceat(strips.columns["hit_t"][order], starts)[rank]
    offsets = np.searchsorted(first_rows[rank], strips.offsets)
    return strips._replace(offsets=offsets, columns=columns), cluster_of
