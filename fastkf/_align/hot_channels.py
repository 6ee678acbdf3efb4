"""Finding the pixels and strips that fire far more often than their neighbours."""

import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from fastkf._align import criteria as limits
from fastkf._api.hit_arrays import FlatHits
from fastkf._detector.detector import Detector
from fastkf._detector.stack import MAX_CHANNEL
from fastkf._detector.surface_tables import surface_tables
from fastkf._lanes import Floats, Indices
from fastkf._measurements import pixels, strips
from fastkf._measurements.channels import (
    ANY,
    COLUMN_STEP,
    NO_CHANNEL,
    channel_of,
    first_alike,
    is_masked,
    key_of,
)
from fastkf._measurements.readouts import choose_readout
from fastkf._measurements.table import Measurements
from fastkf._status import Status

_CHANNELS = {"hit_strip": strips.channels, "hit_column": pixels.channels}
_STEPS = [step for step in range(-limits.HOT_REACH, limits.HOT_REACH + 1) if step]


class HotChannels(NamedTuple):
    """A strip of view 0 has the row `ANY`, and one of view 1 that column."""

    plane: Indices
    column: Indices
    row: Indices
    rate: Floats  # the share of the events in which it fires
    share: Floats  # of its plane's hits

    @property
    def keys(self) -> Indices:
        return np.asarray(key_of(self.plane, self.column, self.row))

    def applied(self, detector: Detector) -> Detector:
        changes: dict[int, dict[str, list[tuple[int, int]]]] = {}
        for k, column, row in np.transpose(self[:3]).tolist():
            key = "masked_strips" if ANY in (column, row) else "masked_pixels"
            channel = (0, column) if row == ANY else (1, row) if column == ANY else (column, row)
            listed = changes.setdefault(k, {key: list(getattr(detector.planes[k], key))})
            listed.setdefault(key, []).append(channel)
        return detector._with_planes(changes) if changes else detector


NONE_HOT = HotChannels(*np.empty((3, 0), np.int64), *np.empty((2, 0)))


def has_channels(columns: Collection[str]) -> bool:
    """Masks apply to such hits, and not to positions."""
    return "hit_drift" not in columns and not _CHANNELS.keys().isdisjoint(columns)


def cells_of(hits: Measurements, detector: Detector) -> Indices:
    """Positions as keys of channels: on the plane's pitch, or else on one that suits its error."""
    table, axes = hits.table, surface_tables(detector).views
    plane, measured = table["plane"].astype(np.int64), table["views"][:, None] & [1, 2] > 0
    pitch = axes["scale"] * np.where(axes["pitch"] > 0, axes["pitch"], axes["sigma"] * 12**0.5)
    first = axes["shift"] + axes["scale"] * np.nan_to_num(axes["first_strip"])
    with np.errstate(all="ignore"):
        # The centres of clusters lie on whole and half pitches, and so not on these edges.
        numbers = np.floor((table["value"] - first[plane]) / pitch[plane] + 0.45)
        good = (table["status"] == Status.OK) & (~measured | (abs(numbers) <= MAX_CHANNEL)).all(1)
        column, row = np.where(measured, numbers, ANY).astype(np.int64).T
    return np.where(good, key_of(plane, column, row), NO_CHANNEL)


def _fired(hits: FlatHits, detector: Detector) -> Indices:
    """The keys of the channels that are not masked yet, once for each event in which they fire."""
    if has_channels(hits.columns):
        channels = next(_CHANNELS[name] for name in _CHANNELS if name in hits.columns)
        keys, offsets = channels(hits.columns, detector), hits.offsets
        keys[is_masked(keys, detector)] = NO_CHANNEL
    else:
        readout = choose_readout(tuple(hits.columns), detector, "order")[0]
        measured = readout.measure(hits.columns, hits.offsets, detector)
        keys, offsets = cells_of(measured, detector), measured.offsets
    return keys[(first_alike(keys, offsets) == np.arange(len(keys))) & (keys >= 0)]


def _neighbours(keys: Indices, counts: Indices, chosen: Indices, detector: Detector) -> Floats:
    """The median count of the channels around each of the `chosen`, as far as the sensor goes."""
    plane, column, row = channel_of(keys[chosen])
    views = np.array([len(each.angles) for each in detector.planes])
    edges = pixels.channel_ranges(detector)[plane]
    edges = np.where(np.isnan(edges), [-MAX_CHANNEL, MAX_CHANNEL], edges)
    around = []
    for across, up in itertools.product([0, *_STEPS], repeat=2):
        exists = np.full(len(chosen), bool(across or up))
        for view, (number, step) in enumerate(((column, across), (row, up))):
            if step:
                low, high = edges[:, view].T
                exists &= (view < views[plane]) & (low <= number + step) & (number + step <= high)
        wanted = keys[chosen] + across * COLUMN_STEP + up
        at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        around.append(np.ma.array(counts[at] * (keys[at] == wanted), mask=~exists))
    return np.ma.median(np.ma.array(around), axis=0).filled(np.inf)


def _log_chance(counts: Indices, usual: Floats | float) -> Floats:
    """Of so many or more at `HOT_FACTOR` times the usual count: Chernoff's bound for Poisson."""
    means = limits.HOT_FACTOR * usual
    return np.where(counts > means, counts - means + counts * np.log(means / counts), 0.0)


def _hot_in_view(keys: Indices, counts: Indices, detector: Detector) -> Indices:
    """A channel is hot if its count is beyond chance even at `HOT_FACTOR` times the usual rate.

    The usual rate is its neighbours', which follows the beam's profile. As they may be dead, or
    hits too sparse, it is at least the median or the occupancy in the box that holds the hits.
    """
    _, column, row = channel_of(keys)
    channels = (np.ptp(column) + 1) * (np.ptp(row) + 1)
    occupancy, limit = len(keys) / channels, np.log(limits.FALSE_HOT / channels)
    least = np.quantile(counts, 1 - 0.5 / occupancy) if occupancy > 0.5 else occupancy
    hot = np.flatnonzero(_log_chance(counts, least) < limit)
    usual = np.clip(_neighbours(keys, counts, hot, detector), least, counts[hot])
    hot = hot[_log_chance(counts[hot], usual) < limit]
    # The spot of a beam that is about as narrow as a channel leaves few hits elsewhere.
    peak, others = np.argmax(counts), np.where(np.isin(keys, keys[hot]), 0, counts)
    far = np.maximum(abs(column - column[peak]), abs(row - row[peak])) > limits.HOT_REACH + 1
    return hot if others[far].sum() >= max(others[~far].sum(), limits.MIN_VIEW_HITS) else hot[:0]


def find_hot_channels(chunks: list[FlatHits], detector: Detector) -> HotChannels:
    fired = np.concatenate([_fired(chunk, detector) for chunk in chunks])
    keys, counts = np.unique(fired, return_counts=True)
    plane, column, row = channel_of(keys)
    views, hot = 3 * plane + (column == ANY) + 2 * (row == ANY), np.zeros(len(keys), bool)
    for view in np.unique(views):
        own = np.flatnonzero(views == view)
        hot[own[_hot_in_view(keys[own], counts[own], detector)]] = True
    events = sum(len(chunk.offsets) - 1 for chunk in chunks)
    shares = counts[hot] / np.bincount(plane, counts)[plane[hot]]
    return HotChannels(plane[hot], column[hot], row[hot], counts[hot] / events, shares)
