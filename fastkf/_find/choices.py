"""What a branch may do in one layer: leave a hole, or take one of the hits in its window."""

from typing import NamedTuple

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._find.branches import place
from fastkf._find.gating import (
    VAGUE,
    drifted,
    residuals,
    rivals_of,
    rough_log,
    time_chi2,
    view_chances,
)
from fastkf._find.geometry import FinderGeometry
from fastkf._find.hit_index import first_hit, is_resolved, time_window
from fastkf._find.pointing import Sight, misses_source, sight_of
from fastkf._find.thresholds import (
    LEAST_LIVE,
    MAX_CHI2,
    MAX_EFFICIENCY,
    SLOPE_SIGMA,
    SURE,
    TAIL_CHI2,
    VAGUE_CHANCE,
)
from fastkf._find.workspace import NONE, Tree, Workspace
from fastkf._lanes import Structs, inline_kernel, kernel, unsigned
from fastkf._lanes.structs import copy_struct

# Two strips that both fit are equally good evidence of a pairing, whichever track is the stiffer.
PAIRING_GAIN = 1.0


class Visit(NamedTuple):
    """A layer as a pass of the filter meets it."""

    layer: int  # 2 plane + view
    step: int
    given: int  # the hit that the branches must take, or NONE
    searching: bool  # whether the given hits are all behind
    from_source: bool
    seed_density: float


@kernel
def _sift(choices: Structs, count: int, at: int) -> None:
    """Restore a heap whose root is the worst choice. choices[count] is spare."""
    copy_struct(choices[count], choices[at])
    while 2 * at + 1 < count:
        child = 2 * at + 1
        child += child + 1 < count and choices[child + 1].score < choices[child].score
        if choices[child].score >= choices[count].score:
            break
        copy_struct(choices[at], choices[child])
        at = child
    copy_struct(choices[at], choices[count])


@inline_kernel
def _offer(
    tree: Tree, row: int, option: tuple[int, int, float, float], score: float, plausible: bool
) -> None:
    """Keep the best `width` choices, and note the best that is worth a wider search."""
    run, choices = tree.run[0], tree.choices
    at, run.top = run.choices, max(run.top, score)
    if at == run.width:
        if run.dropped == -np.inf:
            run.dropped = -1e300
            for parent in range(at // 2 - 1, -1, -1):
                _sift(choices, at, parent)
        at, worst = 0, choices[0]
        if (worst.plausible if score > worst.score else plausible) != 0:
            run.dropped = max(run.dropped, min(score, worst.score))
        if score <= worst.score:
            return
    choice = choices[unsigned(at)]
    choice.branch, choice.score, choice.plausible = row, score, plausible
    choice.hit, choice.side, choice.chi2, choice.excess = option
    if at == run.choices:
        run.choices += 1
    else:
        _sift(choices, run.width, 0)


@kernel
def _has_other_past(
    tree: Tree, work: Workspace, geometry: FinderGeometry, node: int, hit: np.void, visit: Visit
) -> bool:
    """Whether a strip lies in line with two in the like layers behind, where a branch has none."""
    like, hits, planes, up = geometry.like, work.hits, geometry.planes, visit.step > 0
    second = like[visit.layer].below if up else like[visit.layer].above
    third = NONE if second == NONE else like[second].below if up else like[second].above
    if third == NONE or work.layers[second].stop == 0 or work.layers[third].stop == 0:
        return False
    near, far = work.layers[second], work.layers[third]
    while node != NONE and (hits[tree.nodes[node].hit].plane - (third >> 1)) * visit.step >= 0:
        index, node = tree.nodes[node].hit, tree.nodes[node].previous
        if near.start <= index < near.stop or far.start <= index < far.stop:
            return False
    dz = planes[second >> 1].z - planes[hit["plane"]].z
    reach, lever = 2 * SLOPE_SIGMA * abs(dz), (planes[third >> 1].z - planes[hit["plane"]].z) / dz
    miss, window = 3 * np.sqrt(hit["var_u"]) * lever, time_window(geometry)
    for other in hits[first_hit(hits, near, hit["u"] - reach) : near.stop]:
        if other.key > hit["u"] + reach:
            break
        work.event[0].effort += 1
        u = hit["u"] + (other.key - hit["u"]) * lever
        last = first_hit(hits, far, u - miss)
        in_line = last < far.stop and hits[last].key < u + miss
        if (
            in_line
            and not max(abs(other.time - hit["time"]), abs(hits[last].time - other.time)) > window
        ):
            return True
    return False


@inline_kernel
def _window(
    run: np.void, branch: np.void, layer: np.void, visit: Visit, aimed: bool
) -> tuple[float, float]:
    """The range of keys that a hit may have. Among very many, a seed looks at the nearest alone."""
    centre, slope, variance = branch["u"], branch["tu"], branch["var_u"]
    if layer["by_v"]:
        centre, slope, variance = branch["v"], branch["tv"], branch["var_v"]
    reach = np.sqrt(MAX_CHI2 * (variance + layer["variance"]))
    if aimed and layer["free"] > 4 * run["width"] and not visit.from_source:
        nearest = run["width"] / (2 * visit.seed_density)
        reach = min(reach, np.sqrt(nearest) if layer["points"] else nearest)
        run["truncated"] |= branch["plausible"]
    reach += layer["drift"] + abs(slope) * (layer["dz"] + layer["drift"])
    return centre + slope * branch["dz"] - reach, centre + slope * branch["dz"] + reach


@inline_kernel
def _time_gain(branch: np.void, hit: np.void, geometry: FinderGeometry) -> float:
    if not hit["time"] + branch["time"] < np.inf:
        return 0.0
    (up, down), odds = time_chi2(branch, hit, geometry), branch["up_odds"]
    return (1 - min(up + 2 * max(-odds, 0.0), down + 2 * max(odds, 0.0))) / 2


@inline_kernel
def _offer_hits(
    tree: Tree,
    work: Workspace,
    geometry: FinderGeometry,
    row: int,
    visit: Visit,
    vague: bool,
    chances: tuple[float, float],
) -> None:
    """`vague` says that the branch has no slope yet. The chances are of a point and of a strip."""
    run, hits, branch = tree.run[0], work.hits, tree.branches[place(row)]
    layer, plane, is_given = (
        work.layers[unsigned(visit.layer)],
        visit.layer >> 1,
        visit.given != NONE,
    )
    # It has a position too, so that a hit would fix the slope.
    aimed = branch.var_tu > VAGUE and branch.cov_utu != 0
    aimed = (
        aimed and branch.var_u - branch.cov_utu**2 / branch.var_tu < work.event[0].extent ** 2 / 4
    )
    low, high, end = layer.start, layer.stop, np.inf
    if is_given:
        low, high = visit.given, visit.given + 1
    elif high - low > 2:
        start, end = _window(run, branch, layer, visit, aimed)
        low = first_hit(hits, layer, start)
        if low == high or hits[unsigned(low)].key > end:
            return

    along_u = along_v = Sight(0.0, 0.0, 0.0, 0.0)
    if aimed:
        along_u = sight_of(
            geometry, plane, visit.layer & 1, (branch.u, branch.tu, branch.cov_utu, branch.var_tu)
        )
        along_v = sight_of(geometry, plane, 1, (branch.v, branch.tv, branch.cov_vtv, branch.var_tv))
    plausible = branch.plausible != 0 and (
        not vague or branch.p_possible > LEAST_LIVE or branch.last == NONE
    )
    # After holes the window is wide, and it may catch another track midway.
    may_jump = (
        not (vague or is_given)
        and branch.var_u > 4 * layer.variance
        and layer.stop - layer.start > 1
    )
    for index in range(low, high):
        hit = hits[unsigned(index)]
        if hit.key > end:
            break
        work.event[0].effort += 1
        if vague and hit.claim and not is_given:
            continue
        if aimed and visit.from_source and misses_source(hit, along_u, along_v, geometry):
            continue
        for side in range(1 + (hit.drift > 0)):
            u, var_u = drifted(branch, hit, side, geometry.planes[unsigned(plane)].round != 0)
            chi2, volume = residuals(branch, hit, u, var_u)
            if not (0 <= chi2 < (np.inf if is_given else MAX_CHI2) and volume > 0):
                continue
            rivals, is_point = float(max(layer.free, 1)), hit.views == BOTH_VIEWS
            if aimed:
                rivals = rivals_of(hit, u - along_u.pivot, hit.v - along_v.pivot, rivals)
            elif not vague:
                rivals *= np.e  # or a wide window would take any lone hit at no cost
            by_chance = min(volume * hit.background**2, rivals * rivals)  # squared
            if hit.owner != NONE:  # it is explained already
                by_chance = max(by_chance, 1.0)
            fit = -(rough_log(by_chance) + min(chi2, (chi2 + TAIL_CHI2) / 2)) / 2
            gain = fit + rough_log(chances[0] if is_point else chances[1])
            gain += _time_gain(branch, hit, geometry)
            score = branch.score + gain if branch.last != NONE else 0.0
            if not (is_given or score > max(branch.best - SURE, run.floor)):
                continue
            if (
                may_jump
                and not is_point
                and _has_other_past(tree, work, geometry, branch.last, hit, visit)
            ):
                continue
            option = (
                index,
                side,
                -chi2 if vague else chi2,
                0.0 if is_point else max(fit - PAIRING_GAIN, 0.0),
            )
            _offer(tree, row, option, score, plausible and chi2 < TAIL_CHI2 and is_resolved(hit))
            branch.best = branch.best if vague else max(branch.best, score)


@inline_kernel
def offer_choices(
    tree: Tree, work: Workspace, geometry: FinderGeometry, row: int, visit: Visit
) -> None:
    """Offer a branch's hole and its hits in a layer."""
    branch, layer = tree.branches[place(row)], work.layers[unsigned(visit.layer)]
    view, views = visit.layer & 1, geometry.surfaces[unsigned(visit.layer >> 1)].views
    lone = (1 - min(geometry.efficiency, MAX_EFFICIENCY)) / 2 * (views - 1)
    last = view == 1 or work.layers[unsigned(visit.layer + 1)].stop == 0
    point, strip, neither = view_chances(branch, view, lone, last)
    vague = branch.var_tu > VAGUE or (layer.points > 0 and branch.var_tv > VAGUE)
    branch.best = -np.inf
    if visit.given == NONE:
        hole = branch.score + (0.0 if branch.views == BOTH_VIEWS else rough_log(neither))
        branch.best = -np.inf if vague else hole
        if hole > tree.run[0].floor:
            _offer(
                tree,
                row,
                (NONE, 0, 0.0, 0.0),
                hole,
                branch.plausible != 0 and neither > 2 * VAGUE_CHANCE,
            )
        if layer.stop == 0 or branch.views == BOTH_VIEWS:
            return
        # A slope is taken from given hits if there are any, and never from an unusual gap.
        if vague and not (visit.searching and branch.p_possible >= 1 - MAX_EFFICIENCY):
            return
    _offer_hits(tree, work, geometry, row, visit, vague, (point, strip))
