"""The work at one node that the seed and the full fit share."""

from typing import Any

from fastkf._kernels.filter import Estimate, update
from fastkf._kernels.fit.block import (
    Block,
    History,
    Node,
    Scratch,
    Smoothed,
    Track,
    measurements,
    remember,
)
from fastkf._kernels.matrix import Matrix, Vector
from fastkf._kernels.smoother import Hindsight, unbiased_residuals
from fastkf._lanes import Lanes, dense, inline, sqrt, where

MAX_SLOPE = 20.0  # of a reference; cos(theta) = 0.05


def slope_prior(track: Track, end: Vector) -> Lanes:
    """Wide against the hits' errors, and at a radian in angle also against any scattering."""
    secant2 = 1 + end[2] * end[2] + end[3] * end[3]
    return track.slope_prior + secant2 * secant2  # type: ignore[no-any-return]


def take_hits(
    block: Block, scratch: Scratch, k: Lanes | int, reference: Vector, estimate: Estimate
) -> tuple[Estimate, Lanes]:
    """Update with the node's measurements. Also returns the product of their inflations."""
    innovations = []
    inflation: Any = 1.0
    for measured in measurements(block, k):
        estimate, innovation, factor = update(estimate, reference, measured)
        innovations.append(innovation)
        inflation = inflation * factor
    remember(History(scratch.history, k), reference, estimate, innovations)
    return estimate, inflation


@inline
def no_hindsight(estimate: Estimate, with_covariance: Any) -> Hindsight:
    """The smoother's start. `with_covariance` is None for the state alone."""
    vector, matrix = (0.0,) * len(estimate.offset), (0.0,) * len(estimate.covariance)
    start = (vector, (), ()) if with_covariance is None else (vector, vector, matrix)
    return Hindsight(*dense(start, estimate.chi2))


def record_residuals(
    block: Block, smoothed: Smoothed, k: Lanes, state: Vector, covariance: Matrix
) -> None:
    node = Node(block.nodes, k)
    (u, v), (uu, uv, vv) = unbiased_residuals(state, covariance, measurements(block, k))
    uu, vv = uu + 1 / node.full_precision[0], vv + 1 / node.full_precision[1]
    joint = (u * u * vv - 2 * u * v * uv + v * v * uu) / (uu * vv - uv * uv)
    smoothed.residual = u, v
    smoothed.residual_error = sqrt(uu), sqrt(vv)
    smoothed.chi2 = where(node.paired > 0, (joint, joint), (u * u / uu, v * v / vv))
