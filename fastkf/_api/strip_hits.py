"""Strip numbers into hits, as columns."""

from collections.abc import Mapping

import numpy as np

from fastkf._api.hit_arrays import FlatHits, hit_table
from fastkf._detector.detector import Detector
from fastkf._detector.surface_tables import surface_tables
from fastkf._measurements.strip_clustering import CLUSTER_COLUMNS, STRIP_COLUMNS, find_clusters


def strip_table(columns: Mapping[str, np.ndarray], start: int, stop: int) -> np.ndarray:
    """These rows of the columns, as `find_clusters` takes them."""
    names = STRIP_COLUMNS if "hit_t" in columns else STRIP_COLUMNS[:-1]
    zeros = np.broadcast_to(0.0, stop)
    return hit_table((columns.get(name, zeros) for name in names), start, stop)


def cluster_strips(strips: FlatHits, detector: Detector) -> tuple[FlatHits, np.ndarray]:
    """The clusters, in the order of their first rows, and each strip's cluster."""
    table = strip_table(strips.columns, 0, strips.offsets[-1])
    clusters, offsets, cluster_of = find_clusters(
        table, strips.offsets, surface_tables(detector).views
    )
    columns = dict(zip(CLUSTER_COLUMNS, clusters[:, : offsets[-1]], strict=False))
    return strips._replace(offsets=offsets, columns=columns), cluster_of
