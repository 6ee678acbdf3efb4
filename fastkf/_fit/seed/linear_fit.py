"""The seed: a linear least-squares fit of the hits to the field integral along them.

The filter and smoother solve it, for (x, y, tx, ty). Their unknown scales a guessed profile of
q/p along the track: that of a particle that stops, if the track seems to, else a faster one.
The field is looked up along the filter's running estimate, or along the last round's result;
`guess.py` has both.
"""

from typing import NamedTuple

from fastkf._constants import KAPPA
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
from fastkf._fit.seed.guess import (
    Course,
    Crossed,
    Guess,
    Place,
    course_at,
    field_in,
    guess_afresh,
    guessed_momentum,
    guessed_qop,
    look_up_field,
    prefetch_at_hit,
)
from fastkf._lanes import (
    Index,
    Lanes,
    Mask,
    Real,
    Switch,
    Truth,
    any_lane,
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


class Progress(NamedTuple):
    terms: Chi2Terms
    place: Place
    crossed: Crossed
    bending: Lanes  # rad^2, summed over the cells
    false_bending: Lanes  # the same, of what the slopes' errors fake in a field along z
    field2: Vector  # T^2, summed over the cells: across z, and along it


class SeedResult(NamedTuple):
    scale: Lanes  # the signed factor on the guessed |q/p|
    variance: Lanes
    momentum: Lanes  # GeV: the guess at the last hit
    loss: Lanes  # from the first hit to the last
    in_field: Vector  # the shares of it after the quarter points of the track's part in the field
    stopping: Mask
    bends: Mask  # whether the track runs across the field at all
    field2: Vector  # as in `Progress`
    worst_chi2: Lanes  # of a hit; only while annealing


def mean_qop(momentum: Lanes, loss: Lanes, shares: Vector = (0.25, 0.75)) -> Lanes:
    """The geometric mean of |q/p| at two points: by default those where a sagitta weighs most."""
    late, early = (momentum + share * loss for share in shares)
    return 1 / sqrt(late * early)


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
    qop = 1 / guessed_momentum(guess, mip_loss + track.loss_in_z * track.chord_secant, medium)
    highland = highland_terms(
        qop, track.chord_secant, track.finest_variance, track.gaps, medium.mass
    )
    crossed = Crossed(zero, (zero,) * 3)
    return Progress(terms, Place(z, mip_loss), crossed, zero, zero, (zero, zero)), guess, highland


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
    track.qop_ahead = guessed_qop(course, before.place, nominal, guess, medium, 1.0)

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
    z, mip_loss = before.place
    place = Place(z + dz, mip_loss + cell.mip_loss * cell.core * secant)
    squares = dot(field[:2], field[:2]), field[2] * field[2]
    field2: Vector = dense(add_scaled(before.field2, 1.0, squares), dz)
    return Progress(terms, place, before.crossed.with_cell(cell), bending, false_bending, field2)


@inline
def _solve(first: Progress, last: Progress, guess: Guess, medium: Medium) -> SeedResult:
    low, high = (guessed_momentum(guess, each.place.mip_loss, medium) for each in (first, last))
    # The prior keeps q/p finite where there is no field.
    prior = mean_qop(low, high - low) * medium.ranges.lowest_momentum
    variance = 1 / (last.terms.information + prior * prior)
    bends = last.bending >= limits.FALSE_BENDING * last.false_bending
    scale = last.terms.pull * variance
    in_field, zero = last.crossed.quarter_points(), dense(0.0, low)
    return SeedResult(
        scale, variance, low, high - low, in_field, guess.stopping, bends, last.field2, zero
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

    The references are in mm. The result's `scale` is a pure number.
    """
    medium = setup.medium
    first, guess, term = _start(
        block, memory, medium, setup.bounds, setup.options.widest_seed_prior, follows
    )
    progress, k, level = first, 1, is_level(block, nodes)
    while k < nodes:
        kind = kind_at(block, k)
        cell = with_scattering_energy(load_cell(medium, kind, kind >= 0), term)
        course, magnetised = course_at(block, memory, k - 1, guess, annealing), cell.magnetised > 0
        lanes = guess_afresh(block, k, course, progress.place, cell, guess, medium) & magnetised
        if any_lane(lanes):
            look_up_field(block, course, progress.place, cell, medium, 0.0, lanes)
        while k < nodes and not any_lane(kind_at(block, k) != kind):
            leg, stop = _stretched(block, k, cell), nodes if level else k + 1
            while k < stop and not any_lane(kind_at(block, k) != kind):
                course = course_at(block, memory, k - 1, guess, annealing)
                field = field_in(block, cell, medium)
                if any_lane(magnetised):
                    look_up_field(block, course, progress.place, cell, medium, 1.0, magnetised)
                progress = _advance(
                    block, memory, k, progress, course, field, cell, leg, guess, medium
                )
                k += 1
                if k % 2:
                    prefetch_at_hit(block, min(k + PREFETCH_NODES, nodes - 1), medium)
    result = _solve(first, progress, guess, medium)
    z = progress.place.z
    later = zero_adjoint((z, z, z, z), annealing)
    for k in range(nodes - 1, -1, -1):
        later, result = _smooth(block, memory, k, later, result)
    return result
