"""The work at one node that the seed and the full fit share."""

from typing import Any, NamedTuple

from fastkf._kernels.filter import Parabola, prior_covariance, update_covariance, update_vectors
from fastkf._kernels.fit.block import (
    Block,
    History,
    Node,
    Scratch,
    Smoothed,
    Track,
    measurements,
)
from fastkf._kernels.matrix import (
    Matrix,
    Vector,
    accumulate,
    dot,
    pack,
    propagate,
    transpose,
    unpack,
)
from fastkf._kernels.smoother import Hindsight, unbiased_residuals
from fastkf._lanes import Lanes, dense, inline, sqrt

MAX_SLOPE = 20.0  # of a reference; cos(theta) = 0.05


def slope_prior(track: Track, end: Vector) -> Lanes:
    """Wide against the hits' errors, and at a radian in angle also against any scattering."""
    secant2 = 1 + end[2] * end[2] + end[3] * end[3]
    return track.slope_prior + secant2 * secant2


class Move(NamedTuple):
    """A leg. It adds `shift` to the offset and `source` to the sensitivity."""

    transport: Matrix
    noise: Matrix
    shift: Vector
    source: Vector


def filter_node(
    block: Block,
    scratch: Scratch,
    k: Any,
    reference: Vector,
    move: Move,
    sums: Parabola,
    with_weights: Any,
) -> tuple[Parabola, Lanes]:
    """Predict node k from the one before, and add its measurements. `with_weights` is None unless
    the smoother will need them. Also returns the product of the updates' inflations.

    Node 0 has none before it: its move's noise, shift and source are the prior.
    """
    size, like = len(move.shift), sums.chi2
    history, before = History(scratch.history, k), History(scratch.history, k - 1)
    measured = measurements(block, k)

    # The covariance fills the registers, so it is finished before the vectors begin.
    covariance = move.noise
    if move.transport:
        earlier = unpack(dense(before.covariance[: size * (size + 1) // 2], like))
        covariance = propagate(move.transport, earlier, move.noise)
    gains, weights, inflation = [], [], 1.0
    for each in measured:
        covariance, gain, weight, factor = update_covariance(covariance, each)
        gains.append(gain)
        weights.append(weight)
        inflation = inflation * factor
    history.covariance, history.gains = pack(covariance), (*gains[0], *gains[1])
    if with_weights is not None:
        history.weights = weights

    offset, sensitivity = move.shift, move.source
    if move.transport:
        vectors = dense((before.offset[:size], before.sensitivity[:size]), like)
        rows = zip(transpose((offset, sensitivity)), move.transport, strict=True)
        offset, sensitivity = transpose(tuple(accumulate(*row, transpose(vectors)) for row in rows))
    innovations = []
    for view, each in enumerate(measured):
        each = each._replace(value=dot((-each.cos, -each.sin), reference[:2], each.value))
        offset, sensitivity, sums, kept = update_vectors(
            offset, sensitivity, sums, each, gains[view], weights[view]
        )
        innovations += [kept.residual, kept.sensitivity]
    history.offset, history.sensitivity, history.innovations = offset, sensitivity, innovations
    return sums, inflation  # type: ignore[return-value]


def start_filter(
    block: Block,
    scratch: Scratch,
    reference: Vector,
    offset: Vector,
    sensitivity: Vector,
    with_weights: Any,
) -> Parabola:
    track = Track(block.tracks)
    wide = slope_prior(track, Node(block.nodes, 0).reference)
    prior = Move((), prior_covariance(track.position_prior, wide, len(offset)), offset, sensitivity)
    sums = Parabola(*dense((0.0,) * 3, wide))
    return filter_node(block, scratch, 0, reference, prior, sums, with_weights)[0]


@inline
def no_hindsight(like: Vector, with_covariance: Any) -> Hindsight:
    """The smoother's start for a state `like` this; for it alone if `with_covariance` is None."""
    vector, matrix = (0.0,) * len(like), (0.0,) * (len(like) * (len(like) + 1) // 2)
    start = (vector, (), ()) if with_covariance is None else (vector, vector, matrix)
    return Hindsight(*dense(start, like[0]))


def record_residuals(
    block: Block, smoothed: Smoothed, k: Lanes, state: Vector, covariance: Matrix
) -> None:
    node = Node(block.nodes, k)
    (u, v), (uu, uv, vv) = unbiased_residuals(state, covariance, measurements(block, k))
    uu, vv = uu + 1 / node.full_precision[0], vv + 1 / node.full_precision[1]
    smoothed.residual = u, v
    smoothed.residual_error = sqrt(uu), sqrt(vv)
    smoothed.residual_covariance = uv
