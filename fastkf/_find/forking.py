"""One layer of the combinatorial filter: the branches are replaced by their best choices."""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._find import branches as lanes
from fastkf._find.branches import place
from fastkf._find.choices import Visit, offer_choices
from fastkf._find.gating import WILD_CHI2, drifted, time_chi2
from fastkf._find.geometry import FinderGeometry
from fastkf._find.stepping import open_gates, take_hit, update
from fastkf._find.thresholds import BRANCH_MARGIN, DECISIVE, NARROWEST, SURE, WIDE_SIGMAS
from fastkf._find.workspace import NONE, Tree, Workspace
from fastkf._lanes import inline_kernel, unsigned
from fastkf._lanes.structs import copy_struct


@inline_kernel
def _prune(tree: Tree) -> int:
    """Keep the choices that are not far behind, and of those that have met again the best."""
    run, choices, count = tree.run[0], tree.choices, 0
    least = run.top - BRANCH_MARGIN
    if run.top < DECISIVE:  # the best may yet be a chance line
        least = run.top - (DECISIVE if run.width > NARROWEST else 2 * SURE)
    run.truncated |= run.dropped > least
    for i in range(run.choices):
        choice = choices[unsigned(i)]
        parent = tree.branches[place(choice.branch)]
        # A branch that keeps gaining follows some track, if perhaps one whose hits score less.
        own = min(least, parent.peak - SURE / 2) if parent.peak > SURE else least
        if not choice.score > max(own, parent.best - SURE):
            continue
        choice.recent, at = parent.recent, count
        if choice.hit != NONE:
            choice.recent = (parent.recent << 16) + 2 * choice.hit + choice.side + 1
        for other in range(count if run.choices <= 2 * NARROWEST else 0):
            at = other if choices[unsigned(other)].recent == choice.recent else at
        if at != i and (at == count or choice.score > choices[unsigned(at)].score):
            copy_struct(choices[unsigned(at)], choice)
        count += at == count
    return count


@inline_kernel
def _fork(tree: Tree, count: int) -> None:
    """Give each choice a row with a copy of its branch. Where it can, it keeps the branch's own."""
    choices = tree.choices
    for row in range(count):
        choices[unsigned(row)].holder = NONE
    for i in range(count):
        choice = choices[unsigned(i)]
        choice.row = NONE
        if choice.branch < count and choices[unsigned(choice.branch)].holder == NONE:
            choice.row, choices[unsigned(choice.branch)].holder = choice.branch, i
    row = 0
    for i in range(count):
        choice = choices[unsigned(i)]
        if choice.row == NONE:
            while choices[unsigned(row)].holder != NONE:
                row += 1
            choice.row, choices[unsigned(row)].holder = row, i
            lanes.copy_branch(tree.lanes, choice.branch, row)


@inline_kernel
def _take_time(branch: np.void, hit: np.void, geometry: FinderGeometry) -> None:
    if np.isnan(branch["time"]):
        branch["time"], branch["lead"] = hit["time"], 0.0
        branch["time_variance"] = geometry.time_variance
        return
    up, down = time_chi2(branch, hit, geometry)
    branch["up_odds"] += (down - up) / 2
    if (up if branch["up_odds"] > 0 else down) < WILD_CHI2:
        gain = branch["time_variance"] / (branch["time_variance"] + geometry.time_variance)
        branch["time"] += gain * (hit["time"] - branch["time"])
        branch["lead"] *= 1 - gain
        branch["time_variance"] *= 1 - gain


@inline_kernel
def _add_node(tree: Tree, work: Workspace, branch: np.void, choice: np.void) -> None:
    run, hit = tree.run[0], work.hits[unsigned(choice["hit"])]
    node, coordinates = tree.nodes[unsigned(run.nodes)], 1 + (hit.views == BOTH_VIEWS)
    node.hit, node.previous, node.holes, node.repeats = choice["hit"], branch["last"], NONE, 0
    node.chi2, node.gain = abs(choice["chi2"]), choice["score"] - branch["banked"]
    node.excess, node.own = choice["excess"], 0 if hit.claim else coordinates
    if branch["last"] != NONE:
        before = tree.nodes[unsigned(branch["last"])]
        node.holes = NONE if branch["views"] else int(branch["holes"] + 0.5)
        node.own += before.own
        if hit.claim and hit.candidate == work.hits[unsigned(before.hit)].candidate:
            node.repeats = before.repeats + coordinates
    if hit.owner == NONE:
        branch["isolation"] *= hit.background / hit.density
    branch["banked"], branch["recent"] = choice["score"], choice["recent"]
    branch["last"], run.nodes = run.nodes, run.nodes + 1


@inline_kernel
def visit_layer(tree: Tree, work: Workspace, geometry: FinderGeometry, visit: Visit) -> None:
    run, layer = tree.run[0], work.layers[unsigned(visit.layer)]
    run.choices, run.top, run.dropped, first_node = 0, -np.inf, -np.inf, run.nodes
    open_gates(tree, geometry, run.branches, visit.layer)
    for row in range(run.branches):
        if not tree.branches[place(row)].lost:
            offer_choices(tree, work, geometry, row, visit)
    run.branches = _prune(tree)
    _fork(tree, run.branches)
    is_round = geometry.planes[unsigned(visit.layer >> 1)].round != 0
    for i in range(run.branches):
        choice = tree.choices[unsigned(i)]
        branch = tree.branches[place(choice.row)]
        branch.precision_u, branch.precision_v, branch.chi2 = 0.0, 0.0, -1.0
        if choice.hit != NONE:
            hit = work.hits[unsigned(choice.hit)]
            _add_node(tree, work, branch, choice)
            u, variance = drifted(branch, hit, choice.side, is_round)
            take_hit(branch, hit, u, variance, choice.chi2)
            if hit.time < np.inf:
                _take_time(branch, hit, geometry)
        branch.score, branch.peak = choice.score, max(branch.peak, choice.score)
        branch.plausible = choice.plausible
    if run.nodes == first_node:
        return
    update(tree, geometry, run.branches, visit.layer, layer.points > 0)
    widest = min(WIDE_SIGMAS**4 * layer.variance, work.event[0].extent ** 2 / 4)
    for row in range(run.branches):
        branch = tree.branches[place(row)]
        if branch.last >= first_node:
            node = tree.nodes[unsigned(branch.last)]
            node.x, node.y, node.tx, node.ty = branch.x, branch.y, branch.tx, branch.ty
            node.qop, node.var_qop = branch.qop, branch.var_qop
            branch.placed |= branch.var_x + branch.var_y < widest
