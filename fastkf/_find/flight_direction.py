"""The direction of flight: from the times, and from the track itself if they do not settle it.

A particle slows down, so it bends and scatters more and more; it ends only where it stops or
leaves; and it may start in a shower. Each direction is scored by filtering the track's hits from
its last to its first.
"""

import numpy as np

from fastkf._constants import LIGHT_SPEED
from fastkf._detector.surfaces import distance_to_edge
from fastkf._find.branching import meet_plane, predicted_chi2, start_branch, take_hit
from fastkf._find.cuts import (
    ABSORBER,
    END_ERROR,
    END_MOMENTA,
    FLIGHT_MARGIN,
    PLANES_PAST_END,
    SETTLED_COORDINATES,
    TEMPERING,
    UNEXPLAINED_END,
    UP_ODDS,
    WILD_CHI2,
    WILD_TIME_CHI2,
)
from fastkf._find.ends import end_entry
from fastkf._find.prediction import QOP, TX, TY, VAR_QOP, VAR_X, X, Y, predict
from fastkf._find.workspace import EventWorkspace, FinderGeometry, Tree
from fastkf._lanes import inline_kernel, kernel

TIME_ITERATIONS = 3


@kernel
def _time_score(
    work: EventWorkspace, geometry: FinderGeometry, track: np.void, flight: int
) -> float:
    """-chi2 / 2 of the times against light's along the track, each term capped."""
    entries, hits = work.pool[track["start"] : track["stop"]], work.measurements
    start, chi2 = np.nan, 0.0
    for _ in range(TIME_ITERATIONS):  # the first takes every time, and the others drop wild ones
        path = total = count = chi2 = 0.0
        for i, entry in enumerate(entries):
            hit, before = hits[entry.measurement], entries[max(i - 1, 0)]
            dz = geometry.surfaces[hit.plane].true_z
            dz -= geometry.surfaces[hits[before.measurement].plane].true_z
            dx, dy = entry.state[X] - before.state[X], entry.state[Y] - before.state[Y]
            path += np.sqrt(dx * dx + dy * dy + dz * dz)
            time = hit.time - flight * path / LIGHT_SPEED
            if np.isfinite(time):
                own = (time - start) ** 2 / geometry.time_variance
                tame = not own > WILD_TIME_CHI2
                total, count = total + tame * time, count + tame
                chi2 += own if own < WILD_TIME_CHI2 else WILD_TIME_CHI2
        start = total / count if count else start
    return -chi2 / 2


@kernel
def _likelihood(
    tree: Tree, work: EventWorkspace, geometry: FinderGeometry, track: np.void, qop: float
) -> float:
    """The log of the hits' density for the track's `flight`, if it ends with about this q/p."""
    hits, step = work.measurements, -track["flight"]
    entry, branch = end_entry(work, track, -step), tree.branches[0]
    start_branch(tree, 0, entry, hits, geometry, -step)
    tree.estimates[0, QOP], tree.estimates[0, VAR_QOP] = qop, (END_ERROR * qop) ** 2
    plane = hits[entry["measurement"]].plane
    total = np.log(tree.estimates[0, VAR_X])  # the width of the prior must favour neither end
    for i in range(track["stop"] - track["start"]):
        hit = hits[work.pool[track["start"] + i if step > 0 else track["stop"] - 1 - i].measurement]
        while plane != hit.plane:
            plane += step
            predict(tree.estimates, 0, branch, geometry, plane, step)
        meet_plane(branch, tree.estimates[0], geometry, plane, work.priors[0])
        chi2, volume = predicted_chi2(tree, 0, hit, geometry)
        total -= (min(chi2, WILD_CHI2) + np.log(volume)) / 2
        take_hit(tree, 0, 0, hit, geometry)
    return total if np.isfinite(total) else -np.inf


@inline_kernel
def _chance_unseen(
    work: EventWorkspace, geometry: FinderGeometry, entry: np.void, step: int
) -> float:
    """The chance that a particle which flew on from its last hit gave no more."""
    state, last = entry["state"], work.measurements[entry["measurement"]].plane
    x_low, x_high, y_low, y_high = geometry.bounds
    plane, holes, chance = last + step, 0, 1.0
    while 0 <= plane < len(geometry.planes) and holes < PLANES_PAST_END:
        dz = geometry.surfaces[plane].true_z - geometry.surfaces[last].true_z
        x, y = state[X] + state[TX] * dz, state[Y] + state[TY] * dz
        if (
            x_low < x < x_high
            and y_low < y < y_high
            and distance_to_edge(geometry.areas[plane], x, y) > 0
        ):
            chance, holes = chance * (1 - work.priors[0].hit_chance[holes]), holes + 1
        plane += step
    return chance


@inline_kernel
def _crowding(work: EventWorkspace, track: np.void) -> float:
    """The score of a start at the track's first hits: 0 in a shower, and -2.3 if they are alone."""
    total = 0.0
    count = min(SETTLED_COORDINATES, (track["stop"] - track["start"]) // 2)
    for i in range(count):
        entry = work.pool[track["start"] + i if track["flight"] > 0 else track["stop"] - 1 - i]
        hit = work.measurements[entry.measurement]
        total += np.log(hit.seed_density / hit.density)
    return total / max(count, 1)


@inline_kernel
def _flight_score(
    tree: Tree, work: EventWorkspace, geometry: FinderGeometry, track: np.void
) -> float:
    """The likelihood of the track's `flight`, summed over the momenta that it may end with."""
    step, planes = track["flight"], geometry.planes
    entry, bending = end_entry(work, track, step), 0.0
    for each in work.pool[track["start"] : track["stop"]]:
        bending += each.state[QOP]
    last = work.measurements[entry["measurement"]].plane
    loss = abs(planes[min(max(last + 2 * step, 0), len(planes) - 1)].loss - planes[last].loss) / 2
    # Slow particles lose more, which makes up for a stop that comes halfway on average.
    energy = loss * np.sqrt(1 + entry["state"][TX] ** 2 + entry["state"][TY] ** 2)
    qop = min(1 / np.sqrt(energy * (energy + 2 * geometry.mass)), geometry.max_qop)
    flies_on = max(_chance_unseen(work, geometry, entry, step), UNEXPLAINED_END) / END_MOMENTA
    total = best = -np.inf
    for i in range(END_MOMENTA):
        score = _likelihood(tree, work, geometry, track, np.copysign(qop / 2**i, bending))
        if score < best - FLIGHT_MARGIN:
            break
        stops = i == 0 and loss > ABSORBER
        total, best = (
            np.logaddexp(total, TEMPERING * score + np.log(flies_on + stops)),
            max(best, score),
        )
    return total + _crowding(work, track)


@kernel
def set_flights(tree: Tree, work: EventWorkspace, geometry: FinderGeometry) -> None:
    """Give each track its `flight`, and `up_odds`: the score of +z less that of -z."""
    hits, planes = work.measurements, geometry.planes
    prior = 0.0 if work.counts[0].timed else UP_ODDS
    for track in work.tracks[: work.counts[0].tracks]:
        low = hits[work.pool[track.start].measurement].plane
        high = hits[work.pool[track.stop - 1].measurement].plane
        track.up_odds = 0.0
        if work.counts[0].timed:
            track.up_odds = _time_score(work, geometry, track, 1)
            track.up_odds -= _time_score(work, geometry, track, -1)
        slows = planes[high].loss - planes[low].loss > ABSORBER
        if geometry.flight:
            track.up_odds = geometry.flight * FLIGHT_MARGIN
        elif slows and abs(track.up_odds) < FLIGHT_MARGIN:
            track.flight = 1
            up = _flight_score(tree, work, geometry, track)
            track.flight = -1
            odds = up - _flight_score(tree, work, geometry, track)
            if np.isfinite(odds):
                track.up_odds += odds
        track.flight = 1 if track.up_odds + prior >= 0 else -1
