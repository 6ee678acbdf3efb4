"""The weights of the deterministic annealing filter (Fruehwirth and Strandlie, 1999).

A hit's odds come from its unbiased residual, since a track in thick material can bend to meet
an outlier. The hits on one view of one plane share their odds with "none of these".
"""

from typing import Any, NamedTuple

from fastkf._kernels.fit.block import Block, Node, Scratch, Smoothed, Track, is_live, kind_at
from fastkf._kernels.matrix import Vector, add_scaled
from fastkf._lanes import Lanes, dense, exp, inline, kernel, maximum, where

# The chi2 at which a lone hit's weight is one half: Gaussian errors exceed it once in 10,000.
CUT_ONE, CUT_TWO = 15.1, 18.4  # for a hit of one coordinate, and of two
SEED_TEMPERATURES = (200.0, 50.0, 12.0, 4.0)


class Weighing(NamedTuple):
    coordinates: Any  # the sum of the weights
    change: Any  # the largest chi2 by which a weight's change moves a hit's pull on the track
    rejected: Any  # whether a weight is below one half


@inline
def _nothing(block: Block) -> tuple[Vector, Weighing]:
    return dense(((0.0, 0.0), Weighing(0.0, 0.0, False)), Track(block.tracks).nodes)


def _chi2(node: Node, smoothed: Smoothed) -> Vector:
    (u, v), uv = smoothed.residual, smoothed.residual_covariance
    uu, vv = (error * error for error in smoothed.residual_error)
    joint = (u * u * vv - 2 * u * v * uv + v * v * uu) / (uu * vv - uv * uv)
    return where(node.paired > 0, (joint, joint), (u * u / uu, v * v / vv))


@inline
def _add_odds(block: Block, scratch: Scratch, k: Lanes, before: Vector, heat: Lanes) -> Vector:
    node, smoothed = Node(block.nodes, k), Smoothed(scratch.smoothed, k)
    smoothed.chi2 = _chi2(node, smoothed)
    cut = where(node.paired > 0, dense(CUT_TWO, node.paired), CUT_ONE)
    odds = [
        where(
            is_live(block, k) & (precision > 0), exp((cut - maximum(chi2, 0.0)) / (2 * heat)), 0.0
        )
        for chi2, precision in zip(smoothed.chi2, node.full_precision, strict=True)
    ]
    smoothed.odds = odds
    total = add_scaled(odds, 1.0, where(kind_at(block, k) == 0, before, (0.0, 0.0)))
    smoothed.odds_so_far = total
    return total


@inline
def _set_weights(
    block: Block, scratch: Scratch, k: Lanes, later: Vector, sums: Weighing, share: Lanes
) -> tuple[Vector, Weighing]:
    """`later` is the odds of this plane's nodes after k; it is returned for node k - 1."""
    node, smoothed = Node(block.nodes, k), Smoothed(scratch.smoothed, k)
    totals = add_scaled(later, 1.0, smoothed.odds_so_far)
    rivals = where(node.paired > 0, (maximum(*totals),) * 2, totals)
    coordinates, change, rejected = sums
    precisions = []
    for view, full in enumerate(node.full_precision):
        present = is_live(block, k) & (full > 0)
        old = where(present, node.precision[view] / full, 0.0)
        move = smoothed.odds[view] / (1 + rivals[view]) - old
        weight = old + share * move
        precisions.append(weight * full)
        coordinates = coordinates + old
        change = maximum(where(present, move * move * smoothed.chi2[view], 0.0), change)
        rejected = rejected | (present & (old < 0.5))
    smoothed.weight = [node.precision[view] / node.full_precision[view] for view in range(2)]
    node.precision = precisions
    later = where(kind_at(block, k) == 0, add_scaled(later, 1.0, smoothed.odds), (0.0, 0.0))
    return later, Weighing(coordinates, change, rejected)


@kernel
def reweigh(block: Block, scratch: Scratch, nodes: int, heat: Lanes, share: Lanes) -> Weighing:
    """Move each weight by `share` of the way to its value at this temperature.

    The sums that are returned describe the weights as they were: those of the pass just made.
    """
    odds, sums = _nothing(block)
    later = odds
    for k in range(nodes):
        odds = _add_odds(block, scratch, k, odds, heat)
    for k in range(nodes - 1, -1, -1):
        later, sums = _set_weights(block, scratch, k, later, sums, share)
    return sums
