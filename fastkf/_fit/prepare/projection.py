"""Detectors whose strips or wires are all parallel, and so measure one projection of a track.

The other coordinate is pinned to the planes' centre at both ends of the track. Two pins fix its two
parameters and no more, so they change neither the measured ones nor the chi2.
"""

import numpy as np

from fastkf._detector.detector import Detector
from fastkf._detector.surface_tables import surface_tables
from fastkf._errors import InputError
from fastkf._fit.columns import ROW, HitResults, Results
from fastkf._fit.core.block import NODE, TRACK, Storage
from fastkf._fit.output.tracks import FIRST_END, LAST_END
from fastkf._lanes import optional_stage
from fastkf._status import Flag, Status

PINS = 2


def measured_axis(detector: Detector) -> tuple[float, float] | None:
    """The cosine and sine of the one view, as the hits assume it; None if there are more."""
    surfaces, views, _ = surface_tables(detector)
    cos, sin = views["cos"][:, 0], views["sin"][:, 0]
    if (surfaces["views"] > 1).any() or (np.abs(cos * sin[0] - sin * cos[0]) > 1e-12).any():
        return None
    field = detector.field._table.values
    bx, by, bz = np.pad(field.reshape(-1, field.shape[-1]), [(0, 0), (0, 1)]).T[:3]
    if np.abs(bz).sum() > np.abs(by * cos[0] - bx * sin[0]).sum():
        raise InputError(
            f"the planes of {detector.name!r} measure one projection, but the field along z turns "
            "tracks out of it: add a plane with another view, or fit without that field"
        )
    return float(cos[0]), float(sin[0])


@optional_stage
def pin_unmeasured(block: Storage) -> None:
    for lane in range(block.tracks.shape[2]):
        nodes = int(block.tracks[0, TRACK.nodes, lane])
        for k in 0, max(nodes - 1, 0):
            node, precision = block.nodes[k], 1 / block.tracks[0, TRACK.widest_variance, lane]
            node[NODE.cos + 1, lane], node[NODE.sin + 1, lane] = (
                -node[NODE.sin, lane],
                node[NODE.cos, lane],
            )
            node[NODE.value + 1, lane] = 0.0
            node[NODE.precision + 1, lane] = node[NODE.full_precision + 1, lane] = precision


def unmeasured(axis: tuple[float, float]) -> tuple[list[int], np.ndarray]:
    """Which of the five parameters the view leaves open, and which of the 15 covariances."""
    parameters = [i for i in range(4) if axis[1 - i % 2] != 0]
    return parameters, np.logical_or(*np.isin(np.triu_indices(5), parameters))


def blank_unmeasured(results: Results, per_hit: HitResults, axis: tuple[float, float]) -> None:
    """Put NaN where the pins stood for a measurement."""
    parameters, elements = unmeasured(axis)
    rows = [end[i] for end in (FIRST_END, LAST_END) for i in parameters]
    results.reals[[*rows, ROW.phi]] = results.covariances[..., elements] = np.nan
    per_hit.state[parameters] = per_hit.covariance[:, elements] = np.nan
    fitted = results.integers[ROW.status] == Status.OK
    results.integers[ROW.flags, fitted] |= Flag.ONE_PROJECTION.value
