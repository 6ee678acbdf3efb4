"""The direction of flight: from the times, and from the track itself if they do not settle it.

A particle slows down, so it bends and scatters more and more; it ends only where it stops or
leaves; and it may start in a shower. Each direction is scored by filtering the track's hits from
its last to its first.
"""

import numpy as np

from fastkf._constants import LIGHT_SPEED
from fastkf._detector.surfaces import BOTH_VIEWS, distance_to_edge
from fastkf._find.branches import place
from fastkf._find.ends import end_node
from fastkf._find.gating import meet_plane, residuals, rough_log
from fastkf._find.geometry import FinderGeometry
from fastkf._find.stepping import open_gates, predict, start_branch, take_hit, update
from fastkf._find.thresholds import (
    ABSORBER,
    DECISIVE,
    KINK,
    MOMENTUM_ERROR,
    PATH_ERROR,
    PLANES_PAST_END,
    SETTLED_COORDINATES,
    SURE,
    UNEXPLAINED_END,
)
from fastkf._find.workspace import Tree, Workspace
from fastkf._lanes import inline_kernel, kernel
from fastkf._lanes.stages import stage

END_MOMENTA = 8  # tried at a track's end: that of a stop, and each further one twice the last
OUTLIER_CHI2 = 9.0  # a hit or time further off, in a shower perhaps, says no more
TEMPERING = 0.5  # of the score from slowing down, whose model is rough
UP_ODDS = 1.0  # score: with nothing else to go by, particles fly along +z
TIME_ITERATIONS = 3  # the first takes every time, and the others drop outliers


@inline_kernel
def _time_of_flight(work: Workspace, geometry: FinderGeometry, track: np.void) -> None:
    """Give each node the ns from the lowest, at the speed of light and at the slowest it can be.

    The path runs through the filter's positions, but no step is far longer than its slopes allow.
    """
    fast = slow = 0.0
    species, nodes, planes = (
        geometry.species,
        work.pool[track["start"] : track["stop"]],
        geometry.planes,
    )
    before = nodes[0]
    for i, node in enumerate(nodes):
        dz = planes[work.hits[node.hit].plane].z - planes[work.hits[before.hit].plane].z
        if dz > 0:
            steepest = max(np.hypot(node.tx, node.ty), np.hypot(before.tx, before.ty))
            across = min(np.hypot(node.x - before.x, node.y - before.y), dz * (2 * steepest + KINK))
            light, before = np.hypot(dz, across) / LIGHT_SPEED, node
            variance = node.var_qop if geometry.bends else species.qop_variance
            softest = min(abs(node.qop) + 2 * np.sqrt(variance), species.max_qop)
            fast += light * (1 - PATH_ERROR / 2)
            slow += light * np.sqrt(1 + PATH_ERROR + (species.mass * softest) ** 2)
        work.keys[i, 0], work.keys[i, 1] = fast, slow


@kernel
def _time_chi2(
    work: Workspace, geometry: FinderGeometry, track: np.void, flight: int
) -> tuple[float, int]:
    """The chi2 of the times, each term capped, and their number. The speed is fitted in its range.

    Each node's `delay` is left at its time less the fit's.
    """
    nodes, keys = work.pool[track["start"] : track["stop"]], work.keys
    first = np.nan
    for node in nodes:
        node.delay, first = 0.0, work.hits[node.hit].time if np.isnan(first) else first
    chi2, timed = 0.0, 0
    for _ in range(TIME_ITERATIONS):
        count = sum_t = sum_s = sum_st = sum_ss = 0.0
        for i, node in enumerate(nodes):
            time = work.hits[node.hit].time - first - flight * keys[i, 0]
            spare = flight * (keys[i, 1] - keys[i, 0])
            if node.delay**2 < OUTLIER_CHI2 * geometry.time_variance and np.isfinite(time):
                count, sum_t, sum_s = count + 1, sum_t + time, sum_s + spare
                sum_st, sum_ss = sum_st + spare * time, sum_ss + spare * spare
        if count == 0:
            break
        slowness = (count * sum_st - sum_s * sum_t) / (count * sum_ss - sum_s * sum_s)
        slowness = min(slowness, 1.0) if slowness > 0 else 0.0
        start, chi2, timed = first + (sum_t - slowness * sum_s) / count, 0.0, 0
        for i, node in enumerate(nodes):
            due = start + flight * (keys[i, 0] + slowness * (keys[i, 1] - keys[i, 0]))
            node.delay = work.hits[node.hit].time - due
            if np.isfinite(node.delay):
                chi2 += min(node.delay**2 / geometry.time_variance, OUTLIER_CHI2)
                timed += 1
    return chi2, timed


@inline_kernel
def _time_odds(work: Workspace, geometry: FinderGeometry, track: np.void) -> float:
    """The score of flight along +z less that along -z. It notes if the times fit neither."""
    _time_of_flight(work, geometry, track)
    up, count = _time_chi2(work, geometry, track, 1)
    down = _time_chi2(work, geometry, track, -1)[0]
    # Three sigmas of the chi2, with room for one outlier in ten.
    ndf, best = max(count - 1, 1), min(up, down)
    if geometry.flight:
        best = up if geometry.flight > 0 else down
    track["mistimed"] = best > ndf + 3 * np.sqrt(2 * ndf) + OUTLIER_CHI2 * ndf / 10
    odds = (down - up) / 2
    return 0.0 if track["mistimed"] and abs(odds) * ndf < SURE * best else odds


@inline_kernel
def _filter_backwards(
    tree: Tree, work: Workspace, geometry: FinderGeometry, track: np.void, qop: float
) -> None:
    """Each branch's score becomes the log of the hits' density, for its momentum at the end."""
    step = -track["flight"]
    last = end_node(work, track, -step)
    for row in range(END_MOMENTA):
        start_branch(tree, work, row, last, -step)
        branch = tree.branches[place(row)]
        branch.qop = qop / (1 << row)
        branch.var_qop = (MOMENTUM_ERROR * branch.qop) ** 2
        branch.score = np.log(branch.var_x)  # the width of the prior must favour neither end
    plane = work.hits[last["hit"]].plane
    for i in range(track["stop"] - track["start"]):
        hit = work.hits[work.pool[track["start"] + i if step > 0 else track["stop"] - 1 - i].hit]
        while plane != hit.plane:
            plane += step
            predict(tree, geometry, END_MOMENTA, plane, step)
        layer, variance = 2 * plane + (hit.views == 2), hit.var_u + hit.drift**2
        open_gates(tree, geometry, END_MOMENTA, layer)
        for row in range(END_MOMENTA):
            branch = tree.branches[place(row)]
            meet_plane(branch, work, geometry, plane)
            chi2, volume = residuals(branch, hit, hit.u, variance)
            branch.score -= (min(chi2, OUTLIER_CHI2) + rough_log(volume)) / 2
            if not (volume > 0 and chi2 >= 0):  # far too slow a guess has diverged
                branch.score = -np.inf
            take_hit(branch, hit, hit.u, variance, -1.0)
        update(tree, geometry, END_MOMENTA, layer, hit.views == BOTH_VIEWS)


@inline_kernel
def _chance_unseen(work: Workspace, geometry: FinderGeometry, node: np.void, step: int) -> float:
    """The chance that a particle which flew on from its last hit gave no more."""
    last, (x_low, x_high, y_low, y_high) = work.hits[node["hit"]].plane, geometry.bounds
    plane, holes, chance = last + step, 0, 1.0
    while 0 <= plane < len(geometry.planes) and holes < PLANES_PAST_END:
        dz = geometry.planes[plane].z - geometry.planes[last].z
        x, y = node["x"] + node["tx"] * dz, node["y"] + node["ty"] * dz
        within = x_low < x < x_high and y_low < y < y_high and not geometry.planes[plane].absent
        if within and distance_to_edge(geometry.areas[plane], x, y) > 0:
            chance, holes = chance * (1 - min(geometry.efficiency, 1 - UNEXPLAINED_END)), holes + 1
        plane += step
    return chance


@inline_kernel
def _crowding(work: Workspace, track: np.void) -> float:
    """The score of a start at the track's first hits: 0 in a shower, and -2.3 if they are alone."""
    total, count = 0.0, min(SETTLED_COORDINATES, (track["stop"] - track["start"]) // 2)
    for i in range(count):
        node = work.pool[track["start"] + i if track["flight"] > 0 else track["stop"] - 1 - i]
        total += rough_log(work.hits[node.hit].density / work.hits[node.hit].background)
    return total / max(count, 1)


@kernel
def _flight_score(tree: Tree, work: Workspace, geometry: FinderGeometry, track: np.void) -> float:
    """The likelihood of the track's `flight`, summed over the momenta that it may end with."""
    step, planes, species = track["flight"], geometry.planes, geometry.species
    node, bending = end_node(work, track, step), 0.0
    for each in work.pool[track["start"] : track["stop"]]:
        bending += each.qop
    last = work.hits[node["hit"]].plane
    loss = abs(planes[min(max(last + 2 * step, 0), len(planes) - 1)].loss - planes[last].loss) / 2
    # Slow particles lose more, which makes up for a stop that comes halfway on average.
    energy = loss * np.sqrt(1 + node["tx"] ** 2 + node["ty"] ** 2)
    qop = min(1 / np.sqrt(energy * (energy + 2 * species.mass)), species.max_qop)
    _filter_backwards(tree, work, geometry, track, qop if bending > 0 else -qop)
    flies_on = max(_chance_unseen(work, geometry, node, step), UNEXPLAINED_END) / END_MOMENTA
    total = -np.inf
    for row in range(END_MOMENTA):
        score, stops = tree.branches[place(row)].score, row == 0 and loss > ABSORBER
        if np.isfinite(score):
            total = np.logaddexp(total, TEMPERING * score + np.log(flies_on + stops))
    return total + _crowding(work, track)


@stage
def set_flights(tree: Tree, work: Workspace, geometry: FinderGeometry) -> None:
    """Give each track its `flight` and `up_odds`, and each of its nodes a `delay`."""
    hits, planes, timed = work.hits, geometry.planes, work.event[0].timed
    for track in work.tracks[: work.event[0].tracks]:
        low, high = hits[work.pool[track.start].hit], hits[work.pool[track.stop - 1].hit]
        track.mistimed = False
        track.up_odds = _time_odds(work, geometry, track) if timed else 0.0
        slows = planes[high.plane].loss - planes[low.plane].loss > ABSORBER
        if geometry.flight:
            track.up_odds = geometry.flight * DECISIVE
        elif slows and abs(track.up_odds) < DECISIVE:
            odds = 0.0
            for flight in range(-1, 2, 2):
                track.flight = flight
                odds += flight * _flight_score(tree, work, geometry, track)
            track.up_odds += odds if np.isfinite(odds) else 0.0
        track.flight = (
            1 if track.up_odds + (0.0 if timed and not track.mistimed else UP_ODDS) >= 0 else -1
        )
        if track.mistimed:
            _time_chi2(work, geometry, track, track.flight)
