"""The combinatorial Kalman filter: through given hits, and on through the planes beyond them."""

from typing import NamedTuple

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._find.branching import (
    copy_branch,
    hit_gain,
    hits_in_window,
    meet_plane,
    start_branch,
    take_hit,
    view_chances,
)
from fastkf._find.cuts import (
    BRANCH_MARGIN,
    BRANCHES,
    GAP_MARGINS,
    MAX_CHI2,
    MAX_EFFICIENCY,
    MAX_FOLLOWED_SLOPE,
    MAX_ISOLATION,
    MAX_NEIGHBOURS,
    MOMENTUM_GUESSES,
    PLANES_PAST_END,
    REPEATED_COORDINATES,
    SEED_SPARSENESS,
    SETTLED_COORDINATES,
    SIBLING_MARGIN,
    SPARSE_SIGMAS,
    SPARSE_SPACINGS,
    STIFFER,
    WIDE_BRANCHES,
    WIDE_SIGMAS,
)
from fastkf._find.prediction import QOP, TX, TY, VAR_QOP, VAR_X, VAR_Y, predict
from fastkf._find.workspace import NONE, EventWorkspace, FinderGeometry, Tree
from fastkf._lanes import Floats, inline_kernel, kernel, log

GENERATION_SIZE = max(
    WIDE_BRANCHES, BRANCHES * MOMENTUM_GUESSES
)  # rows of one generation; there are two
MAX_CHOICES = GENERATION_SIZE * (2 * MAX_NEIGHBOURS + 1)
LINE_COORDINATES = 4  # with fewer, any hit would fit


class Pass(NamedTuple):
    """A run of the filter from one end of the hits pool[start:stop], which it must take."""

    start: int
    stop: int
    step: int  # +1 to go up through the planes, -1 to go down


class Ending(NamedTuple):
    """The best place so far for a track to end."""

    peak: float  # the highest score
    score: float  # with what `_note_ends` allows for
    node: int


@inline_kernel
def _begin(tree: Tree, work: EventWorkspace, geometry: FinderGeometry, entry: np.void) -> int:
    """The first branches, with wide priors about the state of an earlier pass.

    Without a field to measure it, there is a variant for each guess of the momentum.
    """
    count = 1 if geometry.peak_field > 0 else MOMENTUM_GUESSES
    for row in range(count):
        start_branch(tree, row, entry, work.measurements, geometry, geometry.flight)
        tree.estimates[row, VAR_QOP] /= STIFFER**row
    return count


@inline_kernel
def _offer(tree: Tree, count: int, row: int, measurement: int, score: float, chi2: float) -> int:
    choice = tree.choices[count]
    choice.branch, choice.measurement, choice.score, choice.chi2 = row, measurement, score, chi2
    return count + 1


@inline_kernel
def _list_choices(
    tree: Tree,
    work: EventWorkspace,
    geometry: FinderGeometry,
    rows: tuple[int, int],
    slot: int,
    given: int,
) -> int:
    """What each branch may do on the view `slot` = 2 plane + view. Returns how many choices."""
    hits, counts, view, count = work.measurements, work.counts[0], slot & 1, 0
    lone = (
        (1 - min(geometry.efficiency, MAX_EFFICIENCY)) / 2
        if geometry.surfaces[slot >> 1].views == 2
        else 0.0
    )
    last = view == 1 or work.starts[slot + 1] == work.starts[slot + 2]
    for row in range(rows[0], rows[1]):
        branch = tree.branches[row]
        if branch.views == BOTH_VIEWS:
            count = _offer(tree, count, row, NONE, branch.score, 0.0)
            continue
        point, strip, neither = view_chances(branch, view, lone, last)
        low, high = given, given + 1
        if given == NONE:
            low = high = 0
            if branch.coordinates >= LINE_COORDINATES:
                span = work.starts[slot], work.starts[slot + 1]
                low, high = hits_in_window(tree, row, hits, span, geometry, counts.slack)
        best = log(neither) if given == NONE else -np.inf
        first, count = count, _offer(tree, count, row, NONE, branch.score + best, 0.0)
        for i in range(low, high):
            chance = point if hits[i].views == BOTH_VIEWS else strip
            gain, chi2 = hit_gain(tree, row, hits[i], geometry, chance)
            if gain > best - SIBLING_MARGIN and (chi2 < MAX_CHI2 or given != NONE):
                best, count = (
                    max(best, gain),
                    _offer(tree, count, row, i, branch.score + gain, chi2),
                )
        listed, count = count, first
        for i in range(first, listed):
            if tree.choices[i].score > branch.score + best - SIBLING_MARGIN:
                tree.choices[count] = tree.choices[i]
                count += 1
    return count


@inline_kernel
def _width(estimate: Floats, geometry: FinderGeometry, plane: int, view: int) -> int:
    """How many branches to keep. Where the prediction is vague, only later planes can choose."""
    axis = geometry.views[plane, view]
    variance = estimate[VAR_X] * axis.cos**2 + estimate[VAR_Y] * axis.sin**2
    if variance > (WIDE_SIGMAS * axis.sigma) ** 2:
        return GENERATION_SIZE
    return BRANCHES if geometry.peak_field > 0 else BRANCHES * MOMENTUM_GUESSES


@inline_kernel
def _choose(
    tree: Tree,
    work: EventWorkspace,
    geometry: FinderGeometry,
    choices: int,
    rows: tuple[int, int],
    nodes: int,
) -> tuple[int, int]:
    """Make the best choices the branches in `rows`. Returns where they end, and the nodes."""
    first, stop, top = rows[0], rows[0], -np.inf
    for _ in range(choices):
        choice = tree.choices[0]
        for i in range(1, choices):
            if tree.choices[i].score > choice.score:
                choice = tree.choices[i]
        score, parent, index = choice.score, tree.branches[choice.branch], choice.measurement
        choice.score, top = -np.inf, max(top, score)
        if not score > top - BRANCH_MARGIN or stop == rows[1]:
            break
        recent = parent.recent if index == NONE else (parent.recent << 16) + index + 1
        repeated = False
        for other in tree.branches[first:stop]:
            repeated |= other.recent == recent and other.variant == parent.variant
        if repeated:  # branches that have come together again have the same future
            continue
        if index == NONE:
            copy_branch(tree, choice.branch, stop)
        else:
            tree.branches[stop] = parent
            take_hit(tree, choice.branch, stop, work.measurements[index], geometry)
            node = tree.hits[nodes]
            node.measurement, node.previous = index, parent.last
            node.chi2, node.gain = choice.chi2, score - parent.banked
            for i in range(QOP + 1):
                node.state[i] = tree.estimates[stop, i]
            tree.branches[stop].banked = score
            tree.branches[stop].last, tree.branches[stop].recent = nodes, recent
            nodes += 1
        tree.branches[stop].score = score
        stop += 1
    return stop, nodes


@inline_kernel
def _is_lost(tree: Tree, row: int, geometry: FinderGeometry, plane: int) -> bool:
    """Whether a branch has turned, or is known too poorly for any hit to raise its score."""
    estimate, sigma = tree.estimates[row], geometry.views[plane, 0].sigma
    sparse = max(SPARSE_SPACINGS * geometry.spacing, SPARSE_SIGMAS * sigma)
    vague = not np.sqrt(estimate[VAR_X] * estimate[VAR_Y]) < sparse * sparse / (2 * np.pi)
    steep = not estimate[TX] ** 2 + estimate[TY] ** 2 < MAX_FOLLOWED_SLOPE**2
    return steep or (vague and not tree.branches[row].views)


@inline_kernel
def _is_repeat(branch: np.void, strong: int) -> bool:
    """Whether a branch with little of its own has run into a strong candidate."""
    own = branch["coordinates"] - branch["held"]
    repeats = branch["held"] >= REPEATED_COORDINATES and own <= SETTLED_COORDINATES
    return repeats and branch["holders"] & strong != 0


@inline_kernel
def _write_hits(tree: Tree, work: EventWorkspace, last: int, step: int) -> tuple[int, int]:
    """Append a branch's hits to the pool, by rising z."""
    start, count, node = work.counts[0].pool, 0, last
    while node != NONE:
        count, node = count + 1, tree.hits[node].previous
    for i in range(count):
        work.pool[start + (count - 1 - i if step > 0 else i)] = tree.hits[last]
        last = tree.hits[last].previous
    work.counts[0].pool += count
    return start, start + count


@inline_kernel
def _given_on(work: EventWorkspace, task: Pass, plane: int) -> tuple[int, int, Pass]:
    """The given measurement of each view of a plane, and the pass without them."""
    start, stop, step = task
    first = second = NONE
    while start < stop:
        index = work.pool[start if step > 0 else stop - 1].measurement
        hit = work.measurements[index]
        if hit.plane != plane:
            break
        first, second = (first, index) if hit.views == 2 else (index, second)
        start, stop = (start + 1, stop) if step > 0 else (start, stop - 1)
    return first, second, Pass(start, stop, step)


@inline_kernel
def _note_ends(tree: Tree, rows: tuple[int, int], step: int, ending: Ending) -> Ending:
    """Let the branches that have a hit on this plane compete to be the track.

    A stopping particle's last hits are too loosely predicted to raise the score. They are kept
    if they stand out from the background as it is, without its floor.
    """
    peak, score, node = ending
    for branch in tree.branches[rows[0] : rows[1]]:
        if branch.views and branch.score > peak:
            peak, score, node = branch.score, branch.score, branch.last
    for branch in tree.branches[rows[0] : rows[1]]:
        if peak > ending.peak:
            branch.isolation = 1.0
        elif not branch.views:
            # A dead area costs no score, yet widens the window until any stray hit fits.
            branch.isolation *= max(branch.live, SEED_SPARSENESS)
        elif branch.up_odds * step >= 0:
            lenient = branch.score + log(min(max(branch.isolation, 1.0), MAX_ISOLATION))
            if lenient > score:
                score, node = lenient, branch.last
    return Ending(peak, score, node)


@kernel
def follow(
    tree: Tree, work: EventWorkspace, geometry: FinderGeometry, task: Pass
) -> tuple[int, int]:
    """Append the best branch's hits to the pool, and return where they start and stop."""
    step, starts = task.step, work.starts
    entry = work.pool[task.start if step > 0 else task.stop - 1]
    first, end = 0, _begin(tree, work, geometry, entry)  # the rows of the branches
    plane = first_plane = work.measurements[entry.measurement].plane
    final = work.measurements[work.counts[0].measurements - 1 if step > 0 else 0].plane
    last_point = work.points[work.counts[0].points - 1 if step > 0 else 0].plane
    nodes, ending = 0, Ending(-np.inf, -np.inf, NONE)
    while first < end and (task.start < task.stop or (final - plane) * step >= 0):
        for row in range(first, end):
            branch = tree.branches[row]
            if plane != first_plane:
                predict(tree.estimates, row, branch, geometry, plane, step)
            meet_plane(branch, tree.estimates[row], geometry, plane, work.priors[0])

        given_0, given_1, task = _given_on(work, task, plane)
        if starts[2 * plane] == starts[2 * plane + 2]:
            for branch in tree.branches[first:end]:
                branch.score += log(1 - branch.seen)
        else:
            for view in range(1 + (starts[2 * plane + 1] < starts[2 * plane + 2])):
                given = given_1 if view else given_0
                count = _list_choices(tree, work, geometry, (first, end), 2 * plane + view, given)
                width = _width(tree.estimates[first], geometry, plane, view)
                first = GENERATION_SIZE - first
                end, nodes = _choose(tree, work, geometry, count, (first, first + width), nodes)
        if first < end and _is_repeat(tree.branches[first], work.counts[0].strong):
            return work.counts[0].pool, work.counts[0].pool

        searching = task.start == task.stop
        if searching:
            ending = _note_ends(tree, (first, end), step, ending)
        least = ending.peak - min(GAP_MARGINS[0] + max(ending.peak, 0.0) / 2, GAP_MARGINS[1])
        kept = first
        for row in range(first, end):
            branch = tree.branches[row]
            branch.gap = 0.0 if branch.views else branch.gap + branch.live
            # Beyond the last free space point, no hit is worth many holes on the way to it.
            hopeless = branch.gap >= PLANES_PAST_END and (plane - last_point) * step > 0
            hopeless |= branch.score < least or _is_lost(tree, row, geometry, plane)
            if searching and hopeless:
                continue
            if kept != row:
                copy_branch(tree, row, kept)
            kept += 1
        end, plane = kept, plane + step
    return _write_hits(tree, work, ending.node, step)
