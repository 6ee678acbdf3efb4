"""Seeding a block: the rounds of the linear fit, and the choice of how to find each momentum."""

import math

from fastkf._fit import thresholds as limits
from fastkf._fit.core.block import (
    FREE,
    STOPPED,
    STRAIGHT,
    Block,
    FilterMemory,
    Node,
    Track,
    kind_at,
    occupancy,
    part_of,
    storage,
)
from fastkf._fit.core.node_update import between_hits
from fastkf._fit.hypotheses.momentum import end_qop, momentum_floor
from fastkf._fit.hypotheses.outliers import drop_worst_hit, reweigh, worst_chi2_in_fit
from fastkf._fit.hypotheses.sides import reweigh_sides
from fastkf._fit.hypotheses.stop import ends_inside, range_is_sharp, residual_range
from fastkf._fit.inputs import Layout, Options, Setup
from fastkf._fit.prepare.crossings import follow_reference
from fastkf._fit.prepare.summary import Prepared
from fastkf._fit.seed.linear_fit import SeedResult, SeedSetup, fit_linear, mean_qop
from fastkf._lanes import (
    Index,
    Lanes,
    Mask,
    Memory,
    Truth,
    any_lane,
    clip,
    copysign,
    dense,
    inline,
    inline_kernel,
    maximum,
    minimum,
    optional_stage,
    sqrt,
    stage,
    where,
)
from fastkf._maths.matrix import Vector, add_scaled
from fastkf._propagation.tables import Medium, load_cell


@inline
def _begin_annealing(block: Block) -> None:
    track = Track(block)
    track.hottest = where(track.nodes > 0, dense(limits.HOTTEST, track.nodes), 0.0)


@inline
def _begin(block: Block, options: Options, weighs: Truth) -> None:
    track = Track(block)
    track.passes, track.prior_is_fitted, track.score_to_beat = 0.0, 0.0, float("inf")
    track.middle_slope = (0.0, 0.0)
    track.weighs = where(weighs, dense(1.0, track.nodes), 0.0)
    _begin_annealing(block)
    track.seed_momentum = maximum(
        dense(options.assumed_momentum, track.nodes), limits.FREE_MOMENTUM
    )


@inline
def _extend_chord(block: Block, k: Index, medium: Medium) -> None:
    kind, sense = kind_at(block, k), -Track(block).flight
    cell = between_hits(load_cell(medium, kind, kind >= 0), block, k, sense)
    (x, y, tx, ty), dz = Node(block, k - 1).reference, sense * (cell.lead + cell.core + cell.trail)
    Node(block, k).reference = x + tx * dz, y + ty * dz, tx, ty


@inline
def _cool(block: Block, result: SeedResult, waits: Mask) -> tuple[Lanes, Lanes, Mask]:
    """The temperature and share for `reweigh`, and the lanes that go on annealing.

    A track with no doubtful hit takes its final weights at once. One that `waits` stays as it is.
    """
    track = Track(block)
    active, clean = (track.hottest > 0) & ~waits, result.worst_chi2 < limits.HARMLESS_CHI2
    useful = minimum(result.worst_chi2 / limits.WORST_IN_TEMPERATURES, track.hottest)
    temperature, doubtful = maximum(useful, limits.COLDEST), active & ~clean
    goes_on = doubtful & (temperature > limits.COLDEST)
    track.hottest = where(waits, track.hottest, where(goes_on, temperature / limits.COOLING, 0.0))
    # A soft track scatters more than was guessed, which would make all its hits look wrong. In
    # thick material it would have stopped instead.
    softest = (abs(result.scale) - 2 * sqrt(result.variance)) * mean_qop(
        result.momentum, result.loss
    )
    momentum = 1 / maximum(softest, 1 / track.seed_momentum)
    momentum = clip(momentum, track.seed_momentum / 3, track.seed_momentum)
    track.seed_momentum = where(
        doubtful & (result.loss < momentum / 10), momentum, track.seed_momentum
    )
    share = where(active, dense(1.0, temperature), 0.0)
    return where(clean, 1.0, temperature), share, goes_on | waits


@inline
def _is_gross(block: Block, chi2: Lanes) -> Mask:
    """Beyond the reach of annealing, which has not begun."""
    return (chi2 > limits.GROSS_CHI2) & (Track(block).hottest == limits.HOTTEST)


@inline
def _no_lanes(block: Block) -> Mask:
    return dense(False, Track(block).nodes)


def _scaled_qop(result: SeedResult, scale: Lanes, lowest: Lanes) -> Lanes:
    """q/p at the last hit, for a track that bends `scale` times as much as the guess."""
    guessed = mean_qop(result.momentum, result.loss, result.in_field)
    return end_qop(scale * guessed, add_scaled((0.0, 0.0), result.loss, result.in_field), lowest)


@inline
def _improve_guess(block: Block, result: SeedResult, medium: Medium) -> None:
    """Move the guessed momentum as far as it takes to come within a sigma of the fitted one."""
    track, size, error = Track(block), abs(result.scale), sqrt(result.variance)
    scale = clip(dense(1.0, size), size - error, size + error)
    qop = _scaled_qop(result, scale, momentum_floor(track, medium.ranges))
    across, along = result.field2  # along z, a round's momentum is too rough to build on
    track.seed_momentum = where((across > along) & ~result.stopping, 1 / qop, track.seed_momentum)


@inline
def _choose_mode(
    block: Block, result: SeedResult, medium: Medium, options: Options, bounds: Vector
) -> None:
    track, end, error = Track(block), Node(block, 0).reference, sqrt(result.variance)
    left, lowest = residual_range(track, end, medium.ranges), momentum_floor(track, medium.ranges)
    curves = abs(result.scale) > limits.CLEAR_BENDING * error
    qop_error = error * mean_qop(result.momentum, result.loss)
    unmeasurable = ((qop_error > options.straight_above) & ~curves) | ~result.bends
    straight = unmeasurable | (track.coordinates < limits.MIN_COORDINATES + 1)
    track.seed_lack = where(result.stopping, (1 - abs(result.scale)) / error, 0.0)
    inside, sharp = ends_inside(track, end, bounds), range_is_sharp(track, left)
    stopped = inside & sharp & (track.seed_lack < limits.NOT_STOPPED)
    track.stop_by_curvature = where(inside & ~sharp, dense(1.0, error), 0.0)
    track.mode = where(straight, STRAIGHT, where(stopped, dense(STOPPED, error), FREE))
    curved = _scaled_qop(result, result.scale, lowest)
    track.qop = qop = where(
        straight,
        1 / maximum(options.assumed_momentum - result.loss, lowest),
        where(stopped, copysign(1 / left.momentum, result.scale), curved),
    )
    track.free_qop, track.first_qop = curved, qop / (1 + abs(qop) * result.loss)
    track.charge_odds = 2 * abs(result.scale) / result.variance

    across, along = result.field2
    lost = where(across > 0, dense(limits.LOST_CHI2, error), limits.LOST_STRAIGHT_CHI2)
    lost = where(along > across, limits.LOST_HELIX_CHI2, lost)
    track.lost_chi2 = where(options.may_be_lost, lost, math.inf)


@optional_stage
def _anneal(
    block: Block, memory: FilterMemory, nodes: int, setup: SeedSetup, follows: bool
) -> None:
    drops_left = limits.MAX_GROSS_OUTLIERS
    while True:
        trial, dropped = fit_linear(block, memory, nodes, setup, follows, True), _no_lanes(block)
        if drops_left > 0 and any_lane(trial.worst_chi2 > limits.GROSS_CHI2):
            worst = worst_chi2_in_fit(block, memory, nodes)
            dropped = _is_gross(block, worst)
            drop_worst_hit(block, memory, nodes, worst, dropped)
        drops_left -= 1
        heat, share, goes_on = _cool(block, trial, dropped)
        reweigh(block, memory, nodes, heat, share)
        if not any_lane(goes_on):
            return


@inline
def _busy_lanes(block: Block) -> Lanes:
    nodes = Track(block).nodes
    return where(nodes > 0, dense(1.0, nodes), 0.0)


@inline
def _still_changing(block: Block, change: Lanes) -> Lanes:
    Track(block).hottest = share = where(change > limits.SIDE_CHANGE, dense(1.0, change), 0.0)
    return share


@optional_stage
def _choose_sides(
    block: Block, memory: FilterMemory, nodes: int, setup: SeedSetup, follows: bool
) -> None:
    share = _busy_lanes(block)
    for _ in range(limits.SIDE_ROUNDS):
        fit_linear(block, memory, nodes, setup, follows, True)
        share = _still_changing(block, reweigh_sides(block, memory, nodes, share))
        if not any_lane(share > 0):
            break
    _begin_annealing(block)


@stage
def _seed_lanes(
    block: Block,
    memory: FilterMemory,
    nodes: int,
    prepared: Prepared,
    layout: Layout,
    medium: Medium,
    options: Options,
    weighs: bool,
) -> None:
    setup, follows = SeedSetup(medium, options, layout.bounds), options.narrow_stereo
    lanes = block.window.first, block.window.first + memory.history.shape[2]
    _begin(block, options, weighs)
    for k in range(1, nodes if follows else 0):
        _extend_chord(block, k, medium)
    if layout.has_outlines:
        follow_reference(storage(block), prepared, layout, medium.cells, lanes, False)
    for remaining in range(options.seed_rounds, 0, -1):
        if options.drift and remaining == 1:
            _choose_sides(block, memory, nodes, setup, follows)
        if weighs and remaining == 1:
            _anneal(block, memory, nodes, setup, follows)
        result = fit_linear(block, memory, nodes, setup, follows, None)
        if layout.has_outlines:
            follow_reference(storage(block), prepared, layout, medium.cells, lanes, True)
        if remaining == 1:
            _choose_mode(block, result, medium, options, layout.bounds)
        elif not (weighs or options.drift):  # a wrong hit would make the track seem soft
            _improve_guess(block, result, medium)
        follows = True


@inline
def _with_cells(medium: Medium, cells: Memory) -> Medium:
    return medium._replace(cells=cells)


@inline_kernel
def seed_block(
    block: Block, memory: FilterMemory, prepared: Prepared, setup: Setup, weighs: bool
) -> None:
    """Set the references, the weights and the tracks' modes. `weighs` is for outliers."""
    medium, width = _with_cells(setup.medium, setup.seed_cells), memory.history.shape[2]
    for first in range(0, block.tracks.shape[2], width):
        part, nodes = part_of(block, first, medium.cells), occupancy(block, first, width)[1]
        if nodes:
            _seed_lanes(part, memory, nodes, prepared, setup.layout, medium, setup.options, weighs)
