"""Signs of a wrong unit, origin, axis or field map in hits that fit without failing.

The evidence is counts, which add up to the same however a file is cut into chunks and tasks.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from fastkf._api.fitter import Fitter
from fastkf._api.tracks import Tracks
from fastkf._detector.field.magnet import FieldMap
from fastkf._io.hits.batches import Batch
from fastkf._maths.jagged import list_numbers, select_lists
from fastkf._status import Flag, Status

ENOUGH_TRACKS = 100
ENOUGH_FOR_A_TREND = 10  # tracks, where nearly all of them agree
PLAUSIBLE_CHI2 = (0.25, 4.0)  # the median of chi2/ndf; errors that are off by a factor of two
UNPLACED_CHI2 = 100.0  # such a fit may lie anywhere
MOSTLY = 0.9
ASKEW = 3.0  # times as far across the planes as along z
CUT_OFF = 0.05  # of the peak field: a map with more at its edge ends within the magnet
TOUCHING = 0.1  # of the points; half of them do if clusters have two pixels
PITCH_IN_SIGMAS = 12**0.5  # for a plane that states none
FEW_HITS = 0.01
_BINS_PER_OCTAVE = 32
_BAD_HITS = {
    Status.OFF_PLANE: "on no plane, or on a pixel beyond its sensor's size",
    Status.NON_FINITE: "with a number that is not finite",
    Status.BAD_HIT: "with a negative drift distance, or an impossible view or error",
}

_MISFIT = (
    "Are the units, the errors and the field right, and the planes aligned? "
    "Try --robust for outliers, or --find if an entry holds several tracks."
)
_ADVICE = {
    Status.EMPTY: "Is this the right tree, and are these the columns with the hits?",
    Status.TOO_FEW_HITS: (
        "They cross too few planes, or in one view only. Is each entry a whole track, and do the "
        "event and track columns say which rows belong together?"
    ),
    Status.NON_FINITE: (
        "Their hits hold NaN, infinite or missing values. Drop those hits, or name the column "
        "that counts them with --column nhit=NAME."
    ),
    Status.OFF_PLANE: (
        "They have a hit on no plane. Is this the right detector, do its planes count from 0, "
        "and are the unit and the origin of z right?"
    ),
    Status.BAD_HIT: "Are the errors of the hits positive, and do their views count from 0?",
    Status.TOO_MANY_HITS: "Do the event and track columns say which hits belong together?",
    Status.NO_DIRECTION: (
        "Their hits are in no order. Give hit times, or --direction up or down, or --find if an "
        "entry holds several tracks."
    ),
    Status.SHOWERED: "Electrons shower in this much material. Is --particle right?",
}

Evidence = Counter[str | int]  # whole numbers are the bins of log(chi2/ndf)


def _z(batch: Batch, hits: np.ndarray, fitter: Fitter) -> np.ndarray:
    if "hit_z" in batch.hits:
        return batch.hits["hit_z"][hits].astype(float)
    planes = np.asarray(fitter.detector.plane_z)
    return planes[np.clip(batch.hits["hit_layer"][hits].astype(np.int64), 0, len(planes) - 1)]


def _positions(batch: Batch, fitter: Fitter) -> np.ndarray | None:
    """(x, y, z) of each track's first, middle and last hit, if the hits are points."""
    if not {"hit_x", "hit_y"} <= batch.hits.keys():
        return None
    starts, stops = batch.offsets[:-1], batch.offsets[1:]
    hits = np.stack([starts, (starts + stops) // 2, stops - 1]).compress(stops > starts, axis=1)
    x, y = (batch.hits[name][hits].astype(float) for name in ("hit_x", "hit_y"))
    return np.stack([x, y, _z(batch, hits, fitter)])


def _axis_counts(positions: np.ndarray, ratio: float) -> dict[str | int, int]:
    dx, dy, dz = np.abs(positions[:, -1] - positions[:, 0])
    counts: dict[str | int, int] = {"extended": int(np.count_nonzero(dx + dy + dz > 0))}
    for axis, along, across in ("x", dx, dy), ("y", dy, dx):
        # With planes given by number, a coordinate along the beam just repeats their z.
        is_z = (np.abs(along - dz) < 1e-3 * dz) & (across < dz / ASKEW)
        counts[axis] = int(np.count_nonzero((along > np.maximum(ratio * dz, across)) | is_z))
    return counts


def other_axis(evidence: Evidence, share: float) -> str | None:
    for x, y, axis in "yzx", "zxy":
        if evidence[axis] > share * evidence["extended"]:
            return (
                f"the tracks seem to run along {axis}, but the planes are stacked along z; "
                f"permute the axes with --column hit_x={x} --column hit_y={y} --column hit_z={axis}"
            )
    return None


@np.errstate(all="ignore")
def leaning(batch: Batch, fitter: Fitter) -> Evidence:
    """How many tracks go further along x, or y, than along any other axis."""
    positions = _positions(batch, fitter)
    return Counter() if positions is None else Counter(_axis_counts(positions, 1.0))


@np.errstate(all="ignore")
def gather(batch: Batch, tracks: Tracks, fitter: Fitter) -> Evidence:
    fitted = tracks["status"] == Status.OK
    octaves = np.log2(tracks["chi2"][fitted] / tracks["ndf"][fitted])
    bins = np.rint(np.clip(octaves[~np.isnan(octaves)], -100, 100) * _BINS_PER_OCTAVE).astype(int)
    evidence: Evidence = Counter(
        dict(zip(*(a.tolist() for a in np.unique(bins, return_counts=True)), strict=True))
    )
    evidence["fitted"] = int(np.count_nonzero(fitted))
    evidence["straight"] = int(np.count_nonzero(tracks["flags"][fitted] & Flag.STRAIGHT))
    positions = _positions(batch, fitter)
    if positions is None:  # strips say where a track is only through its fit
        is_sane = fitted & (tracks["chi2"] < UNPLACED_CHI2 * tracks["ndf"])
        positions = np.stack([tracks[name][is_sane] for name in "xyz"])
    else:
        evidence.update(_axis_counts(positions, ASKEW))
    if isinstance(field := fitter.detector.field, FieldMap):
        points = positions.reshape(3, -1)
        if not np.isfinite(points).all():
            points = points[:, np.isfinite(points).all(axis=0)]
        outside, edge_field = field._beyond(points)
        evidence["hits"] = points.shape[1]
        evidence["outside"] = outside.shape[1]
        evidence["beside"] = int(np.count_nonzero(~outside[2:].any(axis=0)))
        evidence["before"], evidence["after"] = (int((outside[2:] == s).sum()) for s in (-1, 1))
        evidence["cut off"] = int(np.count_nonzero(edge_field > CUT_OFF))
    return evidence


@np.errstate(all="ignore")
def _touching_points(events: Batch, fitter: Fitter) -> dict[str | int, int]:
    """How many points lie a pixel's pitch, in x or y or both, from the one before them."""
    if not {"hit_x", "hit_y"} <= events.hits.keys():
        return {}
    detector, z = fitter.detector, _z(events, np.arange(events.offsets[-1]), fitter)
    follows = np.flatnonzero((np.diff(z) == 0) & (np.diff(list_numbers(events.offsets)) == 0))
    plane = np.searchsorted((detector.plane_z[1:] + detector.plane_z[:-1]) / 2, z[follows])
    pitches = [each.pitch or np.multiply(each.sigma, PITCH_IN_SIGMAS) for each in detector.planes]
    pitch = np.array([max(each) for each in pitches])[plane]
    x, y = (events.hits[name].astype(float) for name in ("hit_x", "hit_y"))
    step = np.hypot(x[follows + 1] - x[follows], y[follows + 1] - y[follows])
    return {"points": len(z), "touching": int(np.count_nonzero((step > 0) & (step < 1.5 * pitch)))}


def gather_events(events: Batch, found: np.ndarray, fitter: Fitter) -> Evidence:
    """What explains the events without tracks. `found` is the number of tracks in each event."""
    offsets, hits = select_lists(events.offsets, found == 0)
    levels = np.unique(fitter.detector.plane_z)
    level = np.searchsorted((levels[1:] + levels[:-1]) / 2, _z(events, hits, fitter))
    crossings = np.unique(list_numbers(offsets) * len(levels) + level)
    planes = np.bincount(crossings // len(levels), minlength=len(offsets) - 1)
    short = int(np.count_nonzero(planes < fitter._options["min_planes"]))
    counts = {"events": len(found), "no track": len(planes), "few planes": short}
    readout = fitter._readout(events.hits)[0]
    status = readout.measure(events.hits, events.offsets, fitter.detector).table["status"]
    bad = {f"ignored {each}": int(np.count_nonzero(status == each)) for each in _BAD_HITS}
    return Counter(_touching_points(events, fitter) | counts | bad)


def _why_no_tracks(evidence: Evidence, fitter: Fitter) -> str:
    opening = f"{evidence['no track'] / evidence['events']:.0%} of the events have no track"
    if evidence["few planes"] > evidence["no track"] / 2:
        return (
            f"{opening}, and {evidence['few planes'] / evidence['no track']:.0%} of those have "
            f"hits on fewer than {fitter._options['min_planes']} planes. If the tracks are that "
            "short, lower --min-planes; is each entry a whole event?"
        )
    return (
        f"{opening}. Are the units, the errors, the alignment and the detector's "
        "time_resolution right?"
    )


def _why_unfitted(statuses: Counter[str]) -> str:
    failures = Counter({name: n for name, n in statuses.items() if name != Status.OK.name})
    ((name, count),), total = failures.most_common(1), statuses.total()
    return (
        f"only {statuses[Status.OK.name]:,} of {total:,} tracks are fitted, and "
        f"{count / total:.0%} have the status {name}. {_ADVICE.get(Status[name], _MISFIT)}"
    )


def _median_chi2(evidence: Evidence) -> float | None:
    bins = sorted(key for key in evidence if isinstance(key, int))
    totals = np.cumsum([evidence[key] for key in bins])
    if not bins or totals[-1] < ENOUGH_TRACKS:
        return None
    return float(2 ** (bins[np.searchsorted(totals, totals[-1] / 2)] / _BINS_PER_OCTAVE))


def input_warnings(evidence: Evidence, statuses: Counter[str], fitter: Fitter) -> Iterator[str]:
    if evidence["extended"] >= ENOUGH_FOR_A_TREND and (axis := other_axis(evidence, MOSTLY)):
        yield axis
    for status, what in _BAD_HITS.items():
        if count := evidence[f"ignored {status}"]:
            yield f"the search ignored {count:,} {'hit' if count == 1 else 'hits'} {what}"
    if evidence["touching"] > max(TOUCHING * evidence["points"], ENOUGH_FOR_A_TREND):
        yield (
            f"{evidence['touching'] / evidence['points']:.0%} of the points touch the one before "
            "them, as pixels do before they are clustered, and may give extra tracks. "
            "Give hit_layer, hit_column and hit_row in their place, and fastkf clusters them."
        )
    hits, field = evidence["hits"], fitter.detector.field
    is_beyond = evidence["cut off"] > FEW_HITS * hits or evidence["beside"] > hits / 2
    # In a spectrometer, the whole map may lie between two planes.
    is_between = 0 < evidence["before"] == hits - evidence["after"] < hits
    if is_beyond and isinstance(field, FieldMap) and (not is_between or field._is_lopsided):
        yield (
            f"{evidence['outside'] / hits:.0%} of the hits lie outside the field map, where the "
            f"field is taken as zero. The map covers {field._extent()} mm. Are its unit and offset "
            "right? A half, quadrant or octant needs --field-mirror."
        )
    if evidence["events"] >= ENOUGH_TRACKS and evidence["no track"] > MOSTLY * evidence["events"]:
        yield _why_no_tracks(evidence, fitter)
    tracks = statuses.total()
    if tracks >= ENOUGH_FOR_A_TREND and tracks - evidence["fitted"] > MOSTLY * tracks:
        yield _why_unfitted(statuses)
    if evidence["fitted"] < ENOUGH_TRACKS:
        return
    straight, chi2 = evidence["straight"] / evidence["fitted"], _median_chi2(evidence)
    if straight > MOSTLY and fitter._plan.setups[0].medium.field.values.any():
        yield (
            f"{straight:.0%} of the tracks meet too little field to bend. "
            "Are the field's unit and the origin of the hits right?"
        )
    elif (
        chi2
        and not PLAUSIBLE_CHI2[0] < chi2 < PLAUSIBLE_CHI2[1]
        and fitter._options["noise"] != "none"
    ):
        yield (
            f"the median chi2/ndf is {chi2:.2g}. Are the unit and the errors of the hits right"
            + (", and the planes aligned?" if chi2 > 1 else "?")
        )
