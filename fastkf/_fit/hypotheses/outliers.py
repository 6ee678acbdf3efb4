"""The weights of the deterministic annealing filter (Fruehwirth and Strandlie, 1999).

A hit's odds come from its unbiased residual, since a track in thick material can bend to meet
an outlier. The hits on one view of one sensor share their odds with "none of these".
"""

from typing import NamedTuple

from fastkf._fit.core.block import (
    FREE,
    Block,
    FilterMemory,
    Node,
    Smoothed,
    Track,
    is_live,
    measurements,
)
from fastkf._fit.core.node_update import hit_residuals
from fastkf._fit.core.smoothing import SmoothedNode, covariance_at, damping
from fastkf._fit.inputs import Options
from fastkf._fit.thresholds import CUT_ONE, CUT_TWO, HARMLESS_CHI2, UNDAMPED_PASSES, WEIGHT_CHANGE
from fastkf._lanes import (
    Index,
    Lanes,
    Mask,
    Real,
    Truth,
    any_lane,
    as_mask,
    dense,
    exp,
    in_float32,
    inline,
    join_lanes,
    kernel,
    lane_count,
    maximum,
    optional_stage,
    split_lanes,
    to_real,
    where,
)
from fastkf._maths.matrix import Matrix, Vector, add_scaled
from fastkf._status import Flag


class WeightSums(NamedTuple):
    coordinates: Real  # the sum of the weights
    change: Real  # the largest chi2 by which a weight's change moves a hit's pull on the track
    rejected: Truth  # whether a weight is below one half


def _hit_chi2(node: Node, residuals: Vector, covariance: Vector) -> Vector:
    """The chi2 of the hit that each of the node's coordinates belongs to."""
    (u, v), (uu, uv, vv) = residuals, covariance
    joint = (u * u * vv - 2 * u * v * uv + v * v * uu) / (uu * vv - uv * uv)
    return where(node.paired > 0, (joint, joint), (u * u / uu, v * v / vv))


def keep_hit_chi2(
    block: Block, memory: FilterMemory, k: Index, state: Vector, covariance: Matrix
) -> Vector:
    smoothed, residuals = Smoothed(memory.smoothed, k), hit_residuals(block, k, state, covariance)
    smoothed.residuals, smoothed.residual_covariance = residuals
    smoothed.chi2 = chi2 = _hit_chi2(Node(block, k), *residuals)
    return chi2


@inline
def _nothing(block: Block) -> tuple[Vector, WeightSums]:
    return dense(((0.0, 0.0), WeightSums(0.0, 0.0, False)), Track(block).nodes)


def _has_rival(block: Block, k: Index) -> Mask:
    return is_live(block, k) & (Node(block, k).rival > 0)


def _rough_exp(pair: list[Lanes]) -> list[Lanes]:
    """In float32, where two vectors of float64 fill one register."""
    if pair[0].width > lane_count(float):
        return list(map(exp, pair))
    both = exp(join_lanes([in_float32(each) for each in pair]))
    return [to_real(half, pair[0]) for half in split_lanes(both, pair[0].width)]


@inline
def _add_odds(
    block: Block, memory: FilterMemory, k: Index, before: Vector, temperature: Real
) -> Vector:
    node, smoothed = Node(block, k), Smoothed(memory.smoothed, k)
    cut = where(node.paired > 0, dense(CUT_TWO, node.paired), CUT_ONE)
    scale = 0.5 / temperature
    raw = _rough_exp([(cut - maximum(chi2, 0.0)) * scale for chi2 in smoothed.chi2])
    odds = [
        where(is_live(block, k) & (precision > 0), each, 0.0)
        for each, precision in zip(raw, node.full_precision, strict=True)
    ]
    smoothed.odds = odds
    total = add_scaled(odds, 1.0, where(_has_rival(block, k), before, (0.0, 0.0)))
    smoothed.odds_so_far = total
    return total


@inline
def _set_weights(
    block: Block, memory: FilterMemory, k: Index, later: Vector, sums: WeightSums, share: Lanes
) -> tuple[Vector, WeightSums]:
    """`later` is the odds of this sensor's nodes after k; it is returned for node k - 1."""
    node, smoothed = Node(block, k), Smoothed(memory.smoothed, k)
    totals = add_scaled(later, 1.0, smoothed.odds_so_far)
    rivals = where(node.paired > 0, (maximum(*totals),) * 2, totals)
    coordinates, change, rejected = sums
    precisions, weights = [], []
    for view, full in enumerate(node.full_precision):
        present = is_live(block, k) & (full > 0)
        old = where(present, node.precision[view] / full, 0.0)
        move = smoothed.odds[view] / (1 + rivals[view]) - old
        precisions.append(where(share > 0, (old + share * move) * full, node.precision[view]))
        weights.append(old)
        coordinates = coordinates + old
        change = maximum(where(present, move * move * smoothed.chi2[view], 0.0), change)
        rejected = rejected | (present & (old < 0.5))
    smoothed.weight, node.precision = weights, precisions
    later = where(_has_rival(block, k), add_scaled(later, 1.0, smoothed.odds), (0.0, 0.0))
    return later, WeightSums(coordinates, change, rejected)


@kernel
def reweigh(
    block: Block, memory: FilterMemory, nodes: int, temperature: Real, share: Lanes
) -> WeightSums:
    """Move each weight by `share` of the way to its value at this temperature.

    The sums that are returned describe the weights as they were: those of the pass just made.

    Weights and the temperature are pure numbers; a node's precision is its weight / V, in 1/mm^2.
    """
    odds, sums = _nothing(block)
    later = odds
    for k in range(nodes):
        odds = _add_odds(block, memory, k, odds, temperature)
    for k in range(nodes - 1, -1, -1):
        later, sums = _set_weights(block, memory, k, later, sums, share)
    return sums


def _chi2_in_fit(block: Block, memory: FilterMemory, k: Index) -> Vector:
    """What each hit adds to the track's chi2 at its present weight."""
    node, smoothed = Node(block, k), Smoothed(memory.smoothed, k)
    precisions = [each.precision for each in measurements(block, k)]
    wider = [
        1 / each - 1 / full for each, full in zip(precisions, node.full_precision, strict=True)
    ]
    chi2s = _hit_chi2(
        node,
        smoothed.residuals,
        add_scaled(smoothed.residual_covariance, 1.0, (wider[0], 0.0, wider[1])),
    )
    return tuple(where(each > 0, chi2, 0.0) for each, chi2 in zip(precisions, chi2s, strict=True))


@inline
def _worst_so_far(block: Block, memory: FilterMemory, k: Index, worst: Real) -> Lanes:
    first, second = _chi2_in_fit(block, memory, k)
    return maximum(first, maximum(second, worst))


@kernel
def worst_chi2_in_fit(block: Block, memory: FilterMemory, nodes: int) -> Lanes:
    worst = _worst_so_far(block, memory, 0, 0.0)
    for k in range(1, nodes):
        worst = _worst_so_far(block, memory, k, worst)
    return worst


@inline
def _drop(block: Block, memory: FilterMemory, k: Index, worst: Lanes, lanes: Mask) -> None:
    node, chi2s = Node(block, k), _chi2_in_fit(block, memory, k)
    pairs = zip(chi2s, node.precision, strict=True)
    node.precision = [where(lanes & (chi2 == worst), 0.0, precision) for chi2, precision in pairs]


@kernel
def drop_worst_hit(
    block: Block, memory: FilterMemory, nodes: int, worst: Lanes, lanes: Mask
) -> None:
    """In a thin tracker a gross outlier makes all its neighbours look wrong, so it goes alone."""
    for k in range(nodes if any_lane(lanes) else 0):
        _drop(block, memory, k, worst, lanes)


@inline
def measure_hits(block: Block, memory: FilterMemory, k: Index, node: SmoothedNode) -> None:
    """Keep the unbiased residuals and chi2 of node k's hits."""
    track, covariance = Track(block), covariance_at(block, memory, k, node)
    worst, chi2s = track.worst_chi2, keep_hit_chi2(block, memory, k, node.state, covariance)
    for measured, chi2 in zip(measurements(block, k), chi2s, strict=True):
        worst = maximum(where(measured.precision > 0, chi2, 0.0), worst)
    track.worst_chi2 = worst


@inline
def _worst_chi2(block: Block) -> Lanes:
    return Track(block).worst_chi2


@inline
def _share(block: Block, worst: Lanes) -> tuple[Lanes, Mask]:
    """How far the weights move, and where the worst hit is dropped instead."""
    track = Track(block)
    drops = (worst > HARMLESS_CHI2) & (track.passes < UNDAMPED_PASSES) & (track.weighs > 0)
    track.ask_for_pass(drops)
    return where(drops, 0.0, damping(block) * track.weighs), drops


@inline
def _report(block: Block, sums: WeightSums, options: Options) -> None:
    track = Track(block)
    track.freedoms = track.freedoms + (sums.coordinates - track.coordinates)
    track.raise_flag(Flag.OUTLIERS, sums.rejected)
    steady = as_mask(sums.change < options.tolerance * options.tolerance * WEIGHT_CHANGE)
    track.ask_for_pass(~steady & (track.weighs > 0))
    # An outlier changes the seed's momentum, which a free fit's errors follow for one pass.
    track.ask_for_pass((track.passes == 0) & (track.mode == FREE))


@optional_stage
def weigh_outliers(block: Block, memory: FilterMemory, nodes: int, options: Options) -> None:
    """Set the hits' weights for the next pass."""
    worst = _worst_chi2(block)  # at full weight, which is never less
    if any_lane(worst > HARMLESS_CHI2):
        worst = worst_chi2_in_fit(block, memory, nodes)
    share, drops = _share(block, worst)
    _report(block, reweigh(block, memory, nodes, 1.0, share), options)
    drop_worst_hit(block, memory, nodes, worst, drops)
