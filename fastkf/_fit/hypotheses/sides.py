"""On which side of its wire a drift hit lies.

The hit is at wire + d or at wire - d. The track without it gives the odds on each, and the fit
takes their mean and variance as one measurement. It starts as the wire with an error of d, and
ends as one side with the hit's own error, unless the track cannot tell the two apart.
"""

from fastkf._detector.surfaces import ROUND_TUBES
from fastkf._fit import thresholds as limits
from fastkf._fit.core.block import (
    NODE,
    TRACK,
    Block,
    FilterMemory,
    Node,
    Smoothed,
    Storage,
    Track,
    is_live,
    measurements,
)
from fastkf._fit.core.smoothing import damping
from fastkf._fit.inputs import Layout
from fastkf._fit.prepare.summary import Prepared, used_hits
from fastkf._lanes import (
    Index,
    Lanes,
    exp,
    inline,
    kernel,
    maximum,
    minimum,
    optional_stage,
    sqrt,
    where,
)


@optional_stage
def begin_sides(block: Storage, prepared: Prepared, layout: Layout) -> None:
    """Give each drift hit even odds."""
    slots = block.tracks[0]
    for lane in range(slots.shape[1]):
        if slots[TRACK.nodes, lane] == 0:
            continue
        widest = 0.0
        for row in prepared.order[used_hits(prepared, int(slots[TRACK.number, lane]))]:
            hit, node = prepared.hits[row], block.nodes[prepared.node_of[row]]
            if hit["drift"] > 0:
                drift, variance = hit["drift"], 1 / hit["precision"][0]
                node[NODE.drift, lane], node[NODE.drift_variance, lane] = drift, variance
                node[NODE.is_round, lane] = layout.planes[hit["plane"]]["drift"] == ROUND_TUBES
                node[NODE.precision, lane] = node[NODE.full_precision, lane] = 1 / (
                    variance + drift * drift
                )
                widest = max(widest, drift * drift)
        slots[TRACK.end_variance, lane] += widest
        slots[TRACK.widest_variance, lane] += widest


@inline
def _weigh_node(block: Block, memory: FilterMemory, k: Index, share: Lanes, worst: Lanes) -> Lanes:
    node, smoothed, measured = (
        Node(block, k),
        Smoothed(memory.smoothed, k),
        measurements(block, k)[0],
    )
    moves = is_live(block, k) & (node.drift > 0) & (share > 0)
    # A tube measures the distance to the track, which along u is longer by the secant.
    slope = measured.of(node.reference[2:])
    secant2 = 1 + node.is_round * (slope * slope)
    distance, variance = node.drift * sqrt(secant2), node.drift_variance * secant2
    full = node.full_precision[0]
    of_track = maximum(smoothed.residual_covariance[0] - 1 / full, 0.0)

    from_wire = node.off_wire - smoothed.residuals[0]  # where the track without this hit passes
    odds_against = exp(
        minimum(-2 * from_wire * distance / (of_track + variance), limits.LARGEST_LOG_ODDS)
    )
    side = node.side + share * ((1 - odds_against) / (1 + odds_against) - node.side)
    off_wire, spread = side * distance, variance + distance * distance * (1 - side * side)
    step = off_wire - node.off_wire

    before = node.side, node.off_wire, node.value[0], node.precision[0], full
    after = side, off_wire, node.value[0] + step, node.precision[0] / (full * spread), 1 / spread
    node.side, node.off_wire, *view = where(moves, after, before)
    node.value, node.precision, node.full_precision = ((each,) for each in view)
    # The chi2 by which the hit's pull on the track changes, with its place or with its weight.
    gain = 1 - (of_track + spread) / smoothed.residual_covariance[0]
    change = step * step / (of_track + spread) + gain * gain / (1 + gain * gain)
    return maximum(where(moves, change, 0.0), worst)


@kernel
def reweigh_sides(block: Block, memory: FilterMemory, nodes: int, share: Lanes) -> Lanes:
    """Move the odds by `share` of the way to what the residuals say. Returns the largest change."""
    worst = share - share
    for k in range(nodes):
        worst = _weigh_node(block, memory, k, share, worst)
    return worst


@inline
def _report(block: Block, change: Lanes) -> None:
    Track(block).ask_for_pass(change > limits.SIDE_CHANGE)


@optional_stage
def weigh_sides(block: Block, memory: FilterMemory, nodes: int) -> None:
    """Set the sides for the next pass."""
    _report(block, reweigh_sides(block, memory, nodes, damping(block)))
