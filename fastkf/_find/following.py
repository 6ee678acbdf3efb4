"""The combinatorial Kalman filter: through given hits, and on through the planes beyond them."""

from typing import NamedTuple

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._find.branches import place
from fastkf._find.choices import Visit
from fastkf._find.forking import visit_layer
from fastkf._find.gating import VAGUE, meet_plane, rough_log
from fastkf._find.geometry import FinderGeometry
from fastkf._find.hit_index import LEAST_DENSITY, neighbours_within
from fastkf._find.stepping import predict, start_branch
from fastkf._find.thresholds import (
    BRANCH_EFFORT,
    DECISIVE,
    MAX_EFFORT,
    MAX_SLOPE,
    NARROWEST,
    PLANES_PAST_END,
    SETTLED_COORDINATES,
    SURE,
    WIDE_SIGMAS,
    WIDEST,
)
from fastkf._find.workspace import NONE, Tree, Workspace
from fastkf._lanes import inline_kernel, unsigned
from fastkf._lanes.stages import stage

MAX_ISOLATION = LEAST_DENSITY**-4  # of four coordinates: more could be another track's
REPEATED_COORDINATES = 6  # in a row from a strong candidate, which would only be found again


class Pass(NamedTuple):
    """A run of the filter from one end of the hits pool[start:stop], which it must take."""

    start: int
    stop: int
    step: int  # +1 to go up through the planes, -1 to go down
    width: int  # the most branches
    from_source: bool


@inline_kernel
def _given_on(work: Workspace, task: Pass, plane: int) -> tuple[int, int, Pass]:
    """The given hit of each view of a plane, and the pass without them."""
    start, stop, step, width, from_source = task
    first = second = NONE
    while start < stop:
        index = work.pool[start if step > 0 else stop - 1].hit
        if work.hits[index].plane != plane:
            break
        first, second = (first, index) if work.hits[index].views == 2 else (index, second)
        start, stop = (start + 1, stop) if step > 0 else (start, stop - 1)
    return first, second, Pass(start, stop, step, width, from_source)


@inline_kernel
def _note_ends(tree: Tree, step: int) -> None:
    """Let the branches that have a hit on this plane compete to be the track.

    A stopping particle's last hits are too loosely predicted to raise the score. They are kept
    if they stand out from the background as it is, without its floor.
    """
    run, rises = tree.run[0], False
    for row in range(run.branches):
        branch = tree.branches[place(row)]
        if branch.views and branch.score > run.peak:
            run.peak, run.end_score, run.end = branch.score, branch.score, branch.last
            rises, run.rivals = True, 0
    for row in range(run.branches):
        branch = tree.branches[place(row)]
        if rises:
            branch.isolation = 1.0
            gains_too = branch.views and branch.score >= branch.peak > SURE
            is_rival = (gains_too or branch.score > run.peak - SURE) and branch.last != run.end
            if is_rival and run.rivals < len(tree.rivals):
                tree.rivals[run.rivals], run.rivals = branch.last, run.rivals + 1
        elif not branch.views:
            # A dead area costs no score, yet widens the window until any stray hit fits.
            branch.isolation *= max(branch.p_active, LEAST_DENSITY)
        elif branch.up_odds * step >= 0 and run.peak > 0:
            lenient = branch.score + rough_log(min(max(branch.isolation, 1.0), MAX_ISOLATION))
            if lenient > run.end_score:
                run.end_score, run.end = lenient, branch.last


class _Limits(NamedTuple):
    """What ends a branch on one plane."""

    holes: float
    dip: float  # the score below its peak that it may have after a hit
    sparse: float  # mm: no hit in a window this wide can raise the score


@inline_kernel
def _is_lost(branch: np.void, limits: _Limits) -> bool:
    """Whether no hit could make up for a branch's holes or its vagueness."""
    banked, peak = branch["banked"], branch["peak"]
    patience = min(SURE + max(banked, 0.0) / 2, DECISIVE)
    sound = branch["score"] > max(banked - patience, peak - DECISIVE)
    # Hits that follow a deep dip are more likely a track of their own.
    sound &= peak < SURE or banked > peak - limits.dip
    if branch["views"] or not sound:
        return not sound
    blurred = (2 * np.pi) ** 2 * branch["var_x"] * branch["var_y"] > limits.sparse**4
    blurred &= branch["placed"] and (branch["var_tx"] + branch["var_ty"] < VAGUE or peak > SURE)
    return blurred or branch["holes"] >= limits.holes or branch["shunned"] > PLANES_PAST_END + 1


@inline_kernel
def _leave_plane(
    tree: Tree, work: Workspace, geometry: FinderGeometry, plane: int, step: int, searching: bool
) -> bool:
    """Count the branches' holes, and returns whether any of them goes on."""
    event, layer, alive = work.event[0], work.layers[unsigned(2 * plane)], False
    quiet = (plane - (event.last_busy if step > 0 else event.first_busy)) * step > 0
    dip = 2 * SURE
    if event.high_occupancy:
        dip = SURE / 2 if event.has_points else SURE
    holes = min(event.max_holes, PLANES_PAST_END if quiet else np.inf)
    limits = _Limits(holes, dip, geometry.planes[unsigned(plane)].sparse)
    for row in range(tree.run[0].branches):
        branch = tree.branches[place(row)]
        if branch.views:
            branch.holes = branch.shunned = 0.0
        else:
            branch.holes += branch.p_active
            branch.shunned += branch.p_active * (layer.stop > 0 and not event.learns)
        branch.lost |= not branch.tx**2 + branch.ty**2 < MAX_SLOPE**2
        branch.lost |= searching and _is_lost(branch, limits)
        alive |= not branch.lost
    return alive


@inline_kernel
def _width(tree: Tree, work: Workspace, geometry: FinderGeometry, plane: int, width: int) -> int:
    """A sure track gets more branches where its prediction is vague, as behind a magnet."""
    run, branch = tree.run[0], tree.branches[0]
    sigma = geometry.views[unsigned(plane), 0].sigma
    if run.peak > SURE and branch.var_x + branch.var_y > (WIDE_SIGMAS * sigma) ** 2:
        width = max(width, WIDEST // NARROWEST)
    has_room = run.nodes + 2 * width < len(tree.nodes) - len(work.layers) * NARROWEST
    return width if has_room else NARROWEST


@inline_kernel
def _hope(seed: np.void) -> float:
    """The score that a seed may lose: what two good points could gain in its background."""
    if seed["views"] == BOTH_VIEWS:
        gain = -2 * rough_log(neighbours_within(seed, WIDE_SIGMAS / 4))
    else:
        gain = -4 * rough_log(neighbours_within(seed, WIDE_SIGMAS))
    return min(SURE / 2 + max(gain, 0.0), DECISIVE)


@stage
def follow(tree: Tree, work: Workspace, geometry: FinderGeometry, task: Pass) -> int:
    """Returns the last node of the best branch, or NONE if it only repeats a strong candidate."""
    run, event, layers, step = tree.run[0], work.event[0], work.layers, task.step
    first = work.pool[task.start if step > 0 else task.stop - 1]
    start_branch(tree, work, 0, first, geometry.flight)
    run.branches, run.nodes, run.rivals, run.end, run.truncated = 1, 0, 0, NONE, False
    run.peak = run.end_score = -np.inf
    seed = work.hits[first.hit]
    plane, final, hope = seed.plane, work.hits[event.hits - 1 if step > 0 else 0].plane, _hope(seed)
    while True:
        if not geometry.planes[unsigned(plane)].absent:
            given_0, given_1, task = _given_on(work, task, plane)
            searching = task.start == task.stop
            run.floor = -hope if searching and step > 0 and run.peak < SURE else -np.inf
            run.width = _width(tree, work, geometry, plane, task.width)
            views = 2 if layers[2 * plane + 1].stop else min(layers[2 * plane].stop, 1)
            for row in range(run.branches):
                branch = tree.branches[place(row)]
                meet_plane(branch, work, geometry, plane)
                if views == 0:
                    branch.score += rough_log(1 - branch.p_detected)
            for view in range(views):
                layer, given = 2 * plane + view, given_1 if view else given_0
                visit = Visit(layer, step, given, searching, task.from_source, seed.density)
                visit_layer(tree, work, geometry, visit)
            event.effort += BRANCH_EFFORT * run.branches
            if searching:
                _note_ends(tree, step)
            if run.end != NONE and step > 0:
                end = tree.nodes[run.end]
                if end.repeats >= REPEATED_COORDINATES and end.own <= SETTLED_COORDINATES:
                    return NONE
            alive = _leave_plane(tree, work, geometry, plane, step, searching)
            if plane == final or not alive or event.effort > MAX_EFFORT:
                return run.end
        plane += step
        predict(tree, geometry, run.branches, plane, step)
