"""The seed: a linear least-squares fit of the hits to the field integral along them.

The filter and smoother solve it, for (x, y, tx, ty). Their unknown scales a guessed profile of
q/p along the track: that of a particle that stops, if the track seems to, else a faster one.
The field is looked up along the filter's running estimate, or along the last round's result.
"""

from typing import NamedTuple

from fastkf._constants import KAPPA
from fastkf._detector.field.lookup import field_at, prefetch_field
from fastkf._fit import thresholds as limits
from fastkf._fit.core.block import (
    Block,
    FilterMemory,
    History,
    Node,
    Track,
    is_live,
    kind_at,
    recall,
)
from fastkf._fit.core.node_update import (
    Prediction,
    as_reference,
    between_hits,
    filter_node,
    is_level,
    zero_adjoint,
)
from fastkf._fit.core.prior import diagonal_prior, one_radian, slope_variance_of_hits
from fastkf._fit.hypotheses.outliers import keep_hit_chi2
from fastkf._fit.hypotheses.stop import ends_inside, range_is_sharp, residual_range
from fastkf._fit.inputs import Options
from fastkf._lanes import (
    Index,
    Lanes,
    Mask,
    Real,
    Switch,
    Truth,
    any_lane,
    clip,
    dense,
    floor,
    inline,
    kernel,
    maximum,
    minimum,
    sqrt,
    where,
)
from fastkf._maths.filter import Chi2Terms
from fastkf._maths.matrix import Vector, add_scaled, dot, symmetric
from fastkf._maths.smoother import Adjoint, smoothed_covariance, smoothed_offset, step_back
from fastkf._noise.mankel import scattering_from_moments
from fastkf._propagation.cell_crossing import drift_matrix
from fastkf._propagation.motion import lorentz, noise_rate, slope_variance
from fastkf._propagation.step_size import secant_of
from fastkf._propagation.tables import (
    Cell,
    HighlandTerms,
    Medium,
    highland_terms,
    load_cell,
    momentum_of_range,
    with_scattering_energy,
)

PREFETCH_NODES = 4  # how far ahead the field is asked for
ORIGIN = (0.0,) * 4


class SeedSetup(NamedTuple):
    medium: Medium
    options: Options
    bounds: tuple[float, ...]  # as in `Layout`


class Guess(NamedTuple):
    """What one round of the seed assumes."""

    stopping: Mask
    momentum: Lanes  # GeV at the last hit, if not stopping
    per_loss: Lanes  # what it then loses, over a minimum-ionising particle
    follows: Mask  # whether it looks the field up along the reference


class Course(NamedTuple):
    """Where the track runs at a node."""

    line: Vector  # x and y in the field map's frame, tx and ty
    secant: Lanes


class Progress(NamedTuple):
    terms: Chi2Terms
    z: Lanes
    mip_loss: Lanes  # left to a particle that stops; else crossed since the last hit
    bending: Lanes  # rad^2, summed over the cells
    false_bending: Lanes  # the same, of what the slopes' errors fake in a field along z
    field2: Vector  # T^2, summed over the cells: across z, and along it
    loss_in_z: Lanes  # crossed since the last hit
    moments: Vector  # 0, 1 and 2 of that, over the z that is magnetised


class SeedResult(NamedTuple):
    scale: Lanes  # the signed factor on the guessed |q/p|
    variance: Lanes
    mean_qop: Lanes  # geometric, of two points about where the bending is measured
    losses: Vector  # GeV, from each of those points to the last hit
    loss: Lanes  # from the first hit
    stopping: Mask
    bends: Mask  # whether the track runs across the field at all
    field2: Vector  # as in `Progress`
    worst_chi2: Lanes  # of a hit; only while annealing


def _momentum(guess: Guess, mip_loss: Lanes, medium: Medium) -> Lanes:
    free = guess.momentum + guess.per_loss * mip_loss
    return where(guess.stopping, momentum_of_range(medium.ranges, mip_loss)[0], free)


@inline
def _start(
    block: Block,
    memory: FilterMemory,
    medium: Medium,
    bounds: Vector,
    widest_prior: Real,
    follows: Truth,
) -> tuple[Progress, Guess, HighlandTerms]:
    track, end = Track(block), Node(block, 0).reference
    left = residual_range(track, end, medium.ranges)
    stopping = ends_inside(track, end, bounds) & range_is_sharp(track, left)
    per_loss = momentum_of_range(medium.ranges, track.seed_momentum)[1]
    guess = Guess(stopping, track.seed_momentum, per_loss, dense(follows, end[0]))

    of_hits, width = slope_variance_of_hits(track, track.end_variance), limits.SEED_PRIOR_WIDTH
    slope = minimum(of_hits * width + one_radian(end), of_hits * widest_prior)
    prior = Prediction((), diagonal_prior(track.end_variance * width, slope), end, ORIGIN)
    zero = dense(0.0, slope)
    terms = filter_node(block, memory, 0, ORIGIN, prior, Chi2Terms(zero, zero, zero))[0]
    z, mip_loss = track.origin[2] + Node(block, 0).rise, where(stopping, left.mip_loss, 0.0)
    qop = 1 / _momentum(guess, mip_loss + track.loss_in_z * track.chord_secant, medium)
    highland = highland_terms(
        qop, track.chord_secant, track.finest_variance, track.gaps, medium.mass
    )
    return Progress(terms, z, mip_loss, zero, zero, (zero,) * 2, zero, (zero,) * 3), guess, highland


@inline
def _course(
    block: Block, memory: FilterMemory, k: Index, guess: Guess, annealing: Switch
) -> Course:
    track = Track(block)
    running = dense(History(memory.history, k).offset[:4], track.flight)
    x, y, *slope = where(guess.follows & is_live(block, k), Node(block, k).reference, running)
    # An outlier makes the filter's slope steep, and so the scattering wide enough to excuse it.
    slope = slope if annealing is None else list(track.middle_slope)
    bounded = (clip(t, -limits.MAX_SLOPE, limits.MAX_SLOPE) for t in slope)
    line = (track.origin[0] + x, track.origin[1] + y, *bounded)
    return Course(line, secant_of(line))


@inline
def _look_up_field(
    block: Block, course: Course, z: Lanes, cell: Cell, medium: Medium, skip: Real, lanes: Mask
) -> None:
    """For the middle of `cell`, after `skip` cells like it."""
    track, (x, y, tx, ty) = Track(block), course.line
    dz = -track.flight * (cell.lead + cell.core / 2 + skip * (cell.lead + cell.core + cell.trail))
    field = field_at(medium.field, x + tx * dz, y + ty * dz, z + dz, dense(1.0, dz))
    track.field_ahead = where(lanes, field.value, track.field_ahead)


def _guessed_qop(
    course: Course, at: Progress, cell: Cell, guess: Guess, medium: Medium, skip: float
) -> Lanes:
    """Its size, at the same place."""
    mip_loss = at.mip_loss + cell.mip_loss * cell.core * (skip + 0.5) * course.secant
    return 1 / _momentum(guess, mip_loss, medium)


@inline
def _enter(
    block: Block, k: Index, course: Course, at: Progress, cell: Cell, guess: Guess, medium: Medium
) -> Mask:
    """Guess afresh in the lanes where this cell is not like the last, which are returned."""
    track, fresh = Track(block), kind_at(block, k) != kind_at(block, k - 1)
    track.qop_ahead = where(
        fresh, _guessed_qop(course, at, cell, guess, medium, 0.0), track.qop_ahead
    )
    return fresh


@inline
def _field_in(block: Block, cell: Cell, medium: Medium) -> Vector:
    bx, by, bz = where(cell.magnetised > 0, Track(block).field_ahead, (0.0,) * 3)
    return bx, by, 0.0 if medium.field.values.ndim == 3 else bz


@inline
def _stretched(block: Block, k: Index, cell: Cell) -> Cell:
    return between_hits(cell, block, k, -Track(block).flight)


@inline
def _advance(
    block: Block,
    memory: FilterMemory,
    k: Index,
    before: Progress,
    course: Course,
    field: Vector,
    nominal: Cell,
    cell: Cell,
    guess: Guess,
    medium: Medium,
) -> Progress:
    track, ((_, _, tx, ty), secant) = Track(block), course
    flight, qop = track.flight, track.qop_ahead
    track.qop_ahead = _guessed_qop(course, before, nominal, guess, medium, 1.0)

    from_middle, from_entry = cell.trail + cell.core / 2, cell.trail + cell.core
    turn = -KAPPA * cell.core * qop * secant
    bend = add_scaled((0.0, 0.0), turn, lorentz(tx, ty, field))
    bending, false_bending = before.bending, before.false_bending
    if isinstance(field[2], Lanes):
        earlier = History(memory.history, k - 1).covariance
        slope_error2 = earlier[7] + earlier[9]
        known = is_live(block, k) & (slope_error2 < 0.1 * History(memory.history, 0).covariance[7])
        bending = bending + where(known, dot(bend, bend), 0.0)
        false_bending = false_bending + where(
            known, slope_error2 * (turn * field[2]) * (turn * field[2]), 0.0
        )

    slopes = slope_variance(tx, ty, qop, secant, medium.mass)
    core, entry = cell.scattering * abs(cell.core), cell.entry_scattering
    spread = from_middle * from_middle + cell.core * cell.core / 12
    moments = (
        cell.thin0 + cell.exit_scattering + core + entry,
        -flight * (cell.thin1 + core * from_middle + entry * from_entry),
        cell.thin2 + core * spread + entry * (from_entry * from_entry),
    )
    scattering = scattering_from_moments(noise_rate(slopes, 1.0, 0.0, 4), moments)
    slack = limits.BENDING_SLACK**2 * dot(bend, bend)
    noise = symmetric(4, lambda i, j: scattering[i][j] + (slack if i == j > 1 else 0.0))

    dz = -flight * (cell.lead + cell.core + cell.trail)
    History(memory.history, k).dz = dz
    source = (*add_scaled((0.0, 0.0), -flight * from_middle, bend), *bend)
    prediction = Prediction(drift_matrix(dz, 4), noise, ORIGIN, source)
    terms = filter_node(block, memory, k, ORIGIN, prediction, before.terms)[0]
    mip_loss = before.mip_loss + cell.mip_loss * cell.core * secant
    across, along = before.field2
    field2 = dense((dot(field[:2], field[:2], across), along + field[2] * field[2]), dz)
    middle = before.loss_in_z + cell.mip_loss * cell.core / 2
    moments = add_scaled(
        before.moments, cell.magnetised * cell.core, (1.0, middle, middle * middle)
    )
    loss_in_z = before.loss_in_z + cell.mip_loss * cell.core
    return Progress(
        terms, before.z + dz, mip_loss, bending, false_bending, field2, loss_in_z, moments
    )


@inline
def _prefetch(block: Block, k: Index, medium: Medium) -> None:
    if block.stereo is None:
        prefetch_field(
            medium.field, *add_scaled(Track(block).origin[:2], 1.0, Node(block, k).value)
        )


def _quarter_points(last: Progress) -> Vector:
    """Of the part of the track that lies in the field: the share of the material behind each."""
    mean, square = (each / last.moments[0] for each in last.moments[1:])
    reach = sqrt(maximum(square - mean * mean, 0.0) * (12 / 16))  # as for an even spread
    return tuple(clip((mean + way * reach) / last.loss_in_z, 0.0, 1.0) for way in (-1, 1))


@inline
def _solve(first: Progress, last: Progress, guess: Guess, medium: Medium) -> SeedResult:
    low, high = (_momentum(guess, each.mip_loss, medium) for each in (first, last))
    losses = add_scaled((0.0, 0.0), high - low, _quarter_points(last))
    mean_qop = 1 / sqrt((low + losses[0]) * (low + losses[1]))
    prior = mean_qop * medium.ranges.lowest_momentum  # it keeps q/p finite where there is no field
    variance = 1 / (last.terms.information + prior * prior)
    bends = last.bending >= limits.FALSE_BENDING * last.false_bending
    scale = last.terms.pull * variance
    return SeedResult(
        scale,
        variance,
        mean_qop,
        losses,
        high - low,
        guess.stopping,
        bends,
        last.field2,
        dense(0.0, low),
    )


@inline
def _smooth(
    block: Block, memory: FilterMemory, k: Index, later: Adjoint, result: SeedResult
) -> tuple[Adjoint, SeedResult]:
    history, node, track = History(memory.history, k), Node(block, k), Track(block)
    filtered = recall(block, history, k, drift_matrix(history.dz, 4))
    state = smoothed_offset(later, filtered, result.scale)
    if not later.curvature:
        node.reference = as_reference(block, state)
        return step_back(later, filtered, result.scale), result
    node.reference = where(track.hottest > 0, as_reference(block, state), node.reference)
    track.middle_slope = where(
        (floor(track.nodes / 2) == k) & (track.hottest > 0), state[2:], track.middle_slope
    )
    covariance = smoothed_covariance(later, filtered, result.variance)
    worst, hit_chi2 = (result.worst_chi2, keep_hit_chi2(block, memory, k, state, covariance))
    for chi2, precision in zip(hit_chi2, node.full_precision, strict=True):
        worst = maximum(where(is_live(block, k) & (precision > 0), chi2, 0.0), worst)
    return step_back(later, filtered, result.scale), result._replace(worst_chi2=worst)


@kernel
def fit_linear(
    block: Block,
    memory: FilterMemory,
    nodes: int,
    setup: SeedSetup,
    follows: bool,
    annealing: Switch,
) -> SeedResult:
    """Set the nodes' references. With `annealing`, also each hit's chi2.

    The references are in mm. The result's `scale` is a pure number, its `mean_qop` in 1/GeV.
    """
    medium = setup.medium
    first, guess, term = _start(
        block, memory, medium, setup.bounds, setup.options.widest_seed_prior, follows
    )
    progress, k, level = first, 1, is_level(block, nodes)
    while k < nodes:
        kind = kind_at(block, k)
        cell = with_scattering_energy(load_cell(medium, kind, kind >= 0), term)
        course, magnetised = _course(block, memory, k - 1, guess, annealing), cell.magnetised > 0
        lanes = _enter(block, k, course, progress, cell, guess, medium) & magnetised
        if any_lane(lanes):
            _look_up_field(block, course, progress.z, cell, medium, 0.0, lanes)
        while k < nodes and not any_lane(kind_at(block, k) != kind):
            leg, stop = _stretched(block, k, cell), nodes if level else k + 1
            while k < stop and not any_lane(kind_at(block, k) != kind):
                course = _course(block, memory, k - 1, guess, annealing)
                field = _field_in(block, cell, medium)
                if any_lane(magnetised):
                    _look_up_field(block, course, progress.z, cell, medium, 1.0, magnetised)
                progress = _advance(
                    block, memory, k, progress, course, field, cell, leg, guess, medium
                )
                k += 1
                if k % 2:
                    _prefetch(block, min(k + PREFETCH_NODES, nodes - 1), medium)
    result = _solve(first, progress, guess, medium)
    later = zero_adjoint((progress.z, progress.z, progress.z, progress.z), annealing)
    for k in range(nodes - 1, -1, -1):
        later, result = _smooth(block, memory, k, later, result)
    return result
