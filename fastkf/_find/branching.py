"""What a branch of the combinatorial filter may do on one view of a plane, and what that scores.

A hit adds log(chance of a hit x Gaussian density of its residual / background density) to the
score, and a hole log(chance of no hit).
"""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS, distance_to_edge
from fastkf._find.cuts import LEAST_LIVE, MAX_CHI2, MAX_NEIGHBOURS, TAIL_CHI2, WILD_TIME_CHI2
from fastkf._find.prediction import (
    ESTIMATE_SIZE,
    QOP,
    TX,
    TY,
    VAR_QOP,
    VAR_TX,
    VAR_TY,
    VAR_X,
    VAR_Y,
    Direction,
    X,
    Y,
    copy_estimate,
    projected,
    projected_covariance,
    update,
)
from fastkf._find.sorting import first_measurement
from fastkf._find.workspace import GAPS, NONE, FinderGeometry, Records, Tree
from fastkf._lanes import Floats, inline_kernel, log, scalar

CERTAIN = 1e6  # a score that no times overturn
POSITION_PRIOR_SIGMAS = 1e3  # the width of the position's prior, in errors of the first hit
TINY = 1e-300  # keeps a logarithm finite


@inline_kernel
def start_branch(
    tree: Tree, row: int, entry: np.void, hits: Records, geometry: FinderGeometry, flight: int
) -> None:
    """A branch with no hits, and a wide prior about an entry's state. `flight` is 0 if unknown."""
    branch, estimate = tree.branches[row], tree.estimates[row]
    branch.last, branch.variant, branch.time, branch.up_odds = NONE, row, np.nan, CERTAIN * flight
    branch.recent = branch.coordinates = branch.holders = branch.held = 0
    branch.score = branch.banked = branch.gap = branch.lead = branch.time_variance = 0.0
    branch.isolation = 1.0
    for i in range(ESTIMATE_SIZE):
        estimate[i] = entry["state"][i] if i <= QOP else 0.0
    variance = POSITION_PRIOR_SIGMAS**2 * hits[entry["measurement"]].variance[0]
    estimate[VAR_X] = estimate[VAR_Y] = max(variance, geometry.spacing**2)
    estimate[VAR_TX] = estimate[VAR_TY] = 1.0
    estimate[VAR_QOP] = geometry.qop_variance


@inline_kernel
def _inside(depth: float, variance: float) -> float:
    """The chance of lying inside an edge, with tails that are wider than a Gaussian's."""
    if depth * depth > 100 * variance:
        return 1.0 if depth > 0 else 0.0
    return 0.5 + 0.5 * depth / np.sqrt(variance + depth * depth)


@inline_kernel
def meet_plane(
    branch: np.void, estimate: Floats, geometry: FinderGeometry, plane: int, prior: np.void
) -> None:
    """Where the branch crosses the plane's surface, and its chances of a hit there."""
    surface, x, y, dz = geometry.surfaces[plane], estimate[X], estimate[Y], 0.0
    sx, sy = surface.true_dz_dx, surface.true_dz_dy
    if sx != 0 or sy != 0:
        dz = sx * (x - surface.true_x) + sy * (y - surface.true_y)
        dz /= max(1 - sx * estimate[TX] - sy * estimate[TY], 0.1)
        x, y = x + dz * estimate[TX], y + dz * estimate[TY]
    variance = (estimate[VAR_X] + estimate[VAR_Y]) / 2
    live = _inside(distance_to_edge(geometry.areas[plane], x, y), variance)
    # The detector's bounds excuse a hole, but are too rough to speak against a hit.
    x_low, x_high, y_low, y_high = geometry.bounds
    within = _inside(min(x - x_low, x_high - x, y - y_low, y_high - y), variance)
    holes = branch["gap"] + 0.5
    efficiency = prior["hit_chance"][int(holes) if holes < GAPS else GAPS - 1]
    branch["views"], branch["dz"], branch["live"] = 0, dz, live * within
    branch["seen"], branch["lit"] = efficiency * live * within, efficiency * max(live, LEAST_LIVE)


@inline_kernel
def view_chances(branch: np.void, view: int, lone: float, last: bool) -> tuple[float, float, float]:
    """The chances of a point, a strip and neither on a view, given what the view before gave.

    `lone` is the chance that a plane which sees a particle misses one view of two, and `last`
    says that no view with hits follows.
    """
    seen, lit = branch["seen"], branch["lit"]
    if view == 0:
        if last:
            return lit, lit * (lone if lone > 0 else 1.0), 1 - seen
        return lit, lit * (1 - lone), 1 - seen * (1 - lone)
    if branch["views"]:
        return 0.0, 1 - lone, lone
    before = 1 - seen * (1 - lone)
    return 0.0, lit * lone / before, (1 - seen) / before


@inline_kernel
def _direction(geometry: FinderGeometry, hit: np.void, i: int, branch: np.void) -> Direction:
    axis = geometry.views[hit["plane"], i + (hit["views"] == 2)]
    return Direction(axis.true_cos, axis.true_sin, branch["dz"] + hit["dz"])


@inline_kernel
def _time_chi2(branch: np.void, hit: np.void, geometry: FinderGeometry) -> tuple[float, float]:
    """For flight along +z and along -z; NaN if the branch or the hit has no time."""
    late, weight = (
        hit["time"] - branch["time"],
        1 / (branch["time_variance"] + geometry.time_variance),
    )
    return (late - branch["lead"]) ** 2 * weight, (late + branch["lead"]) ** 2 * weight


@inline_kernel
def predicted_chi2(
    tree: Tree, row: int, hit: np.void, geometry: FinderGeometry
) -> tuple[float, float]:
    """A hit's chi2 against branch `row`, and the determinant of 2 pi its residual's covariance."""
    branch, estimates = tree.branches[row], tree.estimates
    u = _direction(geometry, hit, 0, branch)
    du = hit["value"][0] - projected(estimates, row, u)
    uu = hit["variance"][0] + projected_covariance(estimates, row, u, u)
    chi2, volume = du * du / uu, 2 * np.pi * uu
    if hit["views"] == BOTH_VIEWS:
        v = _direction(geometry, hit, 1, branch)
        uv = projected_covariance(estimates, row, u, v)
        dv = hit["value"][1] - projected(estimates, row, v) - du * uv / uu
        vv = hit["variance"][1] + projected_covariance(estimates, row, v, v) - uv * uv / uu
        chi2, volume = chi2 + dv * dv / vv, volume * 2 * np.pi * vv
    return chi2, volume


@inline_kernel
def hit_gain(
    tree: Tree, row: int, hit: np.void, geometry: FinderGeometry, chance: float
) -> tuple[float, float]:
    """What a hit adds to the score of branch `row`, and its chi2."""
    branch, (chi2, volume) = tree.branches[row], predicted_chi2(tree, row, hit, geometry)
    # The first point may lie anywhere, and another track's hit is explained already.
    contrast = volume * hit["density"] ** 2
    if branch["coordinates"] < 2:
        contrast = 1.0
    elif hit["owner"] != NONE:
        contrast = max(contrast, 1.0)
    gain = (log(max(chance * chance / contrast, TINY)) - min(chi2, (chi2 + TAIL_CHI2) / 2)) / 2
    up, down = _time_chi2(branch, hit, geometry)
    if up >= 0:
        up = min(up, WILD_TIME_CHI2) + 2 * max(-branch.up_odds, 0.0)
        down = min(down, WILD_TIME_CHI2) + 2 * max(branch.up_odds, 0.0)
        gain += (1 - min(up, down)) / 2
    return scalar(gain), chi2


@inline_kernel
def hits_in_window(
    tree: Tree,
    row: int,
    hits: Records,
    span: tuple[int, int],
    geometry: FinderGeometry,
    slack: float,
) -> tuple[int, int]:
    """The part of hits[span], which are of one view, that may be within `MAX_CHI2`."""
    low, high = span
    if high - low <= 2:
        return low, high
    estimate, hit = tree.estimates[row], hits[low]
    u = _direction(geometry, hit, 0, tree.branches[row])
    centre = projected(tree.estimates, row, u)
    variance = projected_covariance(tree.estimates, row, u, u)
    variance += 4 * max(hit.variance[0], geometry.views[hit.plane, int(hit.views == 2)].sigma ** 2)
    window = np.sqrt(MAX_CHI2 * variance) + 2 * slack * (abs(estimate[TX]) + abs(estimate[TY]))
    start = stop = first_measurement(hits, low, high, scalar(centre))
    low, high = max(low, start - MAX_NEIGHBOURS), min(high, stop + MAX_NEIGHBOURS)
    while start > low and hits[start - 1].value[0] > centre - window:
        start -= 1
    while stop < high and hits[stop].value[0] < centre + window:
        stop += 1
    return start, stop


@inline_kernel
def take_hit(tree: Tree, source: int, row: int, hit: np.void, geometry: FinderGeometry) -> None:
    """Update branch `row`, a copy of `source` but for its estimate, with a hit."""
    branch = tree.branches[row]
    for i in range(2 if hit["views"] == BOTH_VIEWS else 1):
        direction = _direction(geometry, hit, i, branch)
        update(tree.estimates, source, row, direction, hit["value"][i], hit["variance"][i])
        source = row
        branch.coordinates += 1
    branch.views |= hit["views"]
    if hit["owner"] == NONE:
        branch.isolation *= hit["density"] / hit["seed_density"]
    if not branch.holders & hit["candidates"]:
        branch.holders, branch.held = -1, 0
    branch.holders &= hit["candidates"]
    branch.held += (1 + (hit["views"] == BOTH_VIEWS)) * (branch.holders != 0)
    up, down = _time_chi2(branch, hit, geometry)
    if np.isnan(branch.time):
        branch.time, branch.lead, branch.time_variance = hit["time"], 0.0, geometry.time_variance
    elif up >= 0:
        branch.up_odds += (min(down, WILD_TIME_CHI2) - min(up, WILD_TIME_CHI2)) / 2
        if (up if branch.up_odds > 0 else down) < WILD_TIME_CHI2:
            gain = branch.time_variance / (branch.time_variance + geometry.time_variance)
            branch.time += gain * (hit["time"] - branch.time)
            branch.lead *= 1 - gain
            branch.time_variance *= 1 - gain


@inline_kernel
def copy_branch(tree: Tree, source: int, row: int) -> None:
    tree.branches[row] = tree.branches[source]
    copy_estimate(tree.estimates, source, row)
