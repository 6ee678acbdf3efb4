"""The memory of a block of tracks, one to a lane, in structure-of-arrays layout."""

from typing import Any, NamedTuple

from fastkf._kernels.filter import Innovation, Measurement
from fastkf._kernels.matrix import Matrix, unpack
from fastkf._kernels.smoother import Filtered
from fastkf._kernels.transport import Way
from fastkf._lanes import Lanes, Mask, Operands, Record, Slot, Slots, inline, where

# How a track's momentum is found.
STOPPED, FREE, STRAIGHT = 0.0, 1.0, 2.0


class Track(Record):
    """One record a block."""

    number = Slot()  # its index among the tracks
    first_hit = Slot()  # its first index among the hits; only a hint for the cache
    nodes = Slot()  # 0 in a lane that has no work
    flight = Slot()
    z = Slot()  # of node 0
    coordinates = Slot()
    position_prior = Slot()  # variances
    slope_prior = Slot()
    beyond_depth = Slot()  # see BEYOND
    beyond_distance = Slot()
    curl_depth = Slot()
    # The iteration.
    mode = Slot()
    qop = Slot()  # of the reference at node 0
    passes = Slot()
    free_qop = Slot()  # the seed's `qop` if the track did not stop
    seed_lack = Slot()  # sigmas by which the seed found too little bending for a stop
    charge_odds = Slot()  # the log of the seed's odds on its charge, for a track that stops
    last_qop = Slot()  # at the first hit, from the pass before
    score_to_beat = Slot()  # that of the stopped fit, while a free one is tried
    # The latest pass.
    state = Slots(5)
    covariance = Slots(15)
    chi2 = Slot()
    ndf = Slot()
    range_momentum = Slot()
    status = Slot()
    flags = Slot()
    publish = Slot()  # 1 where this pass's result is to be written out
    finished = Slot()
    # The seed's.
    ahead = Slots(4)  # the field and |q/p| in the next cell, looked up while the filter is busy
    middle_slope = Slots(2)  # while it anneals


class Node(Record):
    """What a track keeps from pass to pass."""

    kind = Slot()  # of the cell that leads here; 0 for another node on the same plane
    value = Slots(2)
    precision = Slots(2)  # times the weight
    cos = Slots(2)  # only with stereo views
    sin = Slots(2)
    reference = Slots(4)
    # Only with per-hit output.
    full_precision = Slots(2)
    paired = Slot()  # 1 if the two coordinates are one hit; only in the robust fit


class History(Record):
    """What the filter leaves at each node, for its next step and for the smoother."""

    offset = Operands(5)
    sensitivity = Operands(5)
    covariance = Operands(15)
    gains = Operands(10)
    innovations = Slots(4)
    weights = Slots(2)  # only for the smoother's covariance
    qop = Slot()  # of the reference, likewise; in the seed, the leg's length in z


class Smoothed(Record):
    """What the smoother leaves at each node for per-hit output and for annealing."""

    state = Slots(5)
    covariance = Slots(15)
    residual = Slots(2)
    residual_error = Slots(2)
    residual_covariance = Slot()
    # Only in the robust fit.
    chi2 = Slots(2)  # of the hit that each coordinate belongs to
    weight = Slots(2)  # in this pass
    odds = Slots(2)  # that the hit belongs to the track, against none of its plane's
    odds_so_far = Slots(2)  # summed over the plane's nodes up to this one


class Block(NamedTuple):
    tracks: Any
    nodes: Any
    stereo: Any  # as in `Layout`


class Scratch(NamedTuple):
    """Memory that lasts for one pass."""

    way: Way
    history: Any
    smoothed: Any


def is_live(block: Block, k: Lanes | int) -> Mask:
    """The lanes whose track has a node k. In the others, a node holds stale but finite numbers."""
    return Track(block.tracks).nodes > k


@inline
def kind_at(block: Block, k: Lanes) -> Lanes:
    return where(is_live(block, k), Node(block.nodes, k).kind, 0.0)


def measurements(block: Block, k: Lanes | int) -> list[Measurement]:
    node, live = Node(block.nodes, k), is_live(block, k)
    precisions = [where(live, precision, 0.0) for precision in node.precision]
    axes = ((1.0, 0.0), (0.0, 1.0)) if block.stereo is None else (node.cos, node.sin)
    return list(map(Measurement, *axes, node.value, precisions))


def recall(block: Block, history: History, k: Lanes, transport: Matrix) -> Filtered:
    size, numbers = len(transport), history.innovations
    innovations = [
        Innovation(history.gains[size * view :][:size], weight, *numbers[2 * view :][:2])
        for view, weight in enumerate(history.weights)
    ]
    return Filtered(
        history.offset[:size],
        history.sensitivity[:size],
        unpack(history.covariance[: size * (size + 1) // 2]),
        list(zip(measurements(block, k), innovations, strict=True)),
        transport,
    )
