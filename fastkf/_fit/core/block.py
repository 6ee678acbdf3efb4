"""The memory of a block of tracks, one to a lane, in structure-of-arrays layout.

Positions count from each track's own origin, near its last hit, so that float32 can hold them.
"""

from typing import NamedTuple

from fastkf._fit.inputs import ONE_VIEW
from fastkf._lanes import (
    Index,
    Lanes,
    Mask,
    Memory,
    Operands,
    Record,
    Slot,
    Slots,
    Switch,
    Truth,
    Window,
    dense,
    in_lanes,
    inline,
    inline_kernel,
    where,
)
from fastkf._maths.filter import NO_MEASUREMENT, Innovation, Measurement
from fastkf._maths.matrix import Matrix, unpack
from fastkf._maths.smoother import Filtered
from fastkf._status import Flag

# How a track's momentum is found.
STOPPED, FREE = 0.0, 1.0  # from its bending, linearised about its range or about the result
STRAIGHT, UNBENT = 2.0, 3.0  # with no field: it is assumed, or comes from the scattering alone


class Block(NamedTuple):
    tracks: Memory
    nodes: Memory
    stereo: Switch  # as in `Setup`
    window: Window  # the lanes at work


class Storage(NamedTuple):
    """A block for code that works lane by lane, which then serves every kind of block."""

    tracks: Memory
    nodes: Memory


@inline
def storage(block: Block) -> Storage:
    return Storage(block.tracks, block.nodes)


class Track(Record):
    """One record a block."""

    def __init__(self, block: Block) -> None:
        super().__init__(block.tracks, 0, block.window)

    number = Slot()  # its index among the tracks
    first_hit = Slot()  # its first index among the hits; only a hint for the cache
    nodes = Slot()  # 0 in a lane that has no work
    flight = Slot()  # the sign of pz
    origin = Slots(3)  # in the field map's frame; z is that of node 0's station
    coordinates = Slot()
    gaps = Slot()  # between the stations of its first and last hits
    span = Slot()  # mm
    loss_in_z = Slot()  # of the material in that span
    chord_secant = Slot()
    end_variance = Slot()  # mm^2, of the position that the last hits give
    widest_variance = Slot()  # mm^2, of any hit
    finest_variance = Slot()
    loss_beyond = Slot()  # see BEYOND
    distance_beyond = Slot()
    curl_loss = Slot()
    loss_to_exit = Slot()  # the least on any way out, if dead areas hide its end; else 0
    # The iteration.
    mode = Slot()
    qop = Slot()  # of the reference at node 0
    passes = Slot()
    prior = Slots(10)  # the covariance of x, y, tx and ty at node 0
    prior_is_fitted = Slot()  # 1 once it is a multiple of a fitted covariance
    free_qop = Slot()  # the seed's `qop` if the track did not stop
    seed_lack = Slot()  # sigmas by which the seed found too little bending for a stop
    charge_odds = Slot()  # the log of the seed's odds on its charge, for a track that stops
    stop_by_curvature = Slot()  # 1 if it ends inside, but its range says too little to start from
    first_qop = Slot()  # at the first hit, from the pass before
    soft_limit = Slot()  # the largest loss to photons that is no hypothesis of its own
    weighs = Slot()  # 1 if outliers are weighed down
    lost_chi2 = Slot()  # per degree of freedom
    score_to_beat = Slot()  # that of the stopped fit, while a free one is tried
    # The latest pass: its propagation, filter and smoother.
    first_reference = Slots(5)
    mip_loss = Slot()  # along the reference track
    terms = Slots(3)  # `Chi2Terms`
    log_determinant = Slot()  # of the residuals' covariance, but for a constant
    worst_inflation = Slot()  # of any node; only in float32
    last_known = Slots(10)  # the covariance of x, y, tx and ty at node 0, for a known q/p there
    last_sensitivity = Slots(4)  # of those four to that q/p
    worst_chi2 = Slot()  # of any hit; only where hits are weighed
    move = Slots(3)  # `ReferenceMove`

    # What the hypotheses make of it.
    scattering = Slots(2)  # the pull and information that its size adds to `terms`
    dqop = Slots(3)  # `QopEstimate`
    last_dqop = Slots(3)  # the same, for the state at the last hit
    residual_loss = Slot()  # left at the last hit, if it stops
    range_information = Slot()
    freedoms = Slot()  # the coordinates that count, less the parameters that are fitted
    unsettled = Slot()  # 1 if a hypothesis wants another pass
    status = Slot()
    flags = Slot()

    # Its result.
    state = Slots(5)
    covariance = Slots(15)
    last_state = Slots(5)
    last_covariance = Slots(15)
    cos_theta = Slot()
    phi = Slot()
    p_range = Slot()
    chi2 = Slot()
    ndf = Slot()
    score = Slot()  # twice the negative log-likelihood, but for a constant of the track
    over = Slot()  # 1 if the iteration has ended, well or badly
    doubted = Slot()  # 1 if it was of a stop, and a free fit is to be tried too
    next_qop = Slot()

    # The seed's.
    field_ahead = Slots(3)  # in the next cell, looked up while the filter is busy
    qop_ahead = Slot()  # its size, likewise
    middle_slope = Slots(2)  # while it anneals
    hottest = Slot()  # of annealing's next round; 0 once it has no more to do
    seed_momentum = Slot()  # GeV: guessed at the last hit, unless the track seems to stop

    def raise_flag(self, flag: Flag, mask: Truth) -> None:
        self.flags = self.flags + where(mask, dense(flag.value, self.flags), 0.0)

    def ask_for_pass(self, mask: Truth) -> None:
        self.unsettled = where(mask, 1.0, self.unsettled)


class QopEstimate(NamedTuple):
    """q/p at the last hit less the reference's, in 1/GeV."""

    value: Lanes
    variance: Lanes
    chi2: Lanes  # of the whole track


class Node(Record):
    """What a track keeps from pass to pass."""

    def __init__(self, block: Block, k: Index) -> None:
        super().__init__(block.nodes, k, block.window)

    kind = Slot()  # of the cell that leads here; 0 for another node on the same station
    rise = Slot()  # mm: the z of its hits less that of its station
    value = Slots(2)
    precision = Slots(2)  # times the weight
    reference = Slots(4)

    # Only with stereo views.
    cos = Slots(2)
    sin = Slots(2)

    # Only with `Options.per_hit`.
    full_precision = Slots(2)
    paired = Slot()  # 1 if the two coordinates are one hit
    rival = Slot()  # 1 if its hit competes with that of the node before; only if robust
    photon = Slots(2)  # the mean and variance of ln(p before / p after); only for electrons
    radiator = Slot()  # the radiation lengths around it; likewise
    drift = Slot()  # mm from the wire; this and the rest only for drift hits
    drift_variance = Slot()
    is_round = Slot()  # 1 for a tube
    side = Slot()  # the chance of the positive side less that of the negative
    off_wire = Slot()  # mm: what the side adds to the value


class History(Record):
    """What the filter leaves at each node, for its next step and for the smoother."""

    offset = Operands(5)
    sensitivity = Operands(5)
    covariance = Operands(15)
    gains = Operands(10)
    innovations = Slots(4)
    weights = Slots(2)
    dz = Slot()  # of the leg; only in the seed
    scattering_terms = Slots(3)  # the node's chi2, pull and information; only with that option

    def innovation(self, view: int, measured: Measurement, size: int) -> Innovation:
        if measured is NO_MEASUREMENT:
            return Innovation((0.0,) * size, 0.0, 0.0, 0.0)
        gains, numbers = self.gains[size * view :][:size], self.innovations[2 * view :][:2]
        return Innovation(gains, self.weights[view], *numbers)


class Smoothed(Record):
    """What the smoother leaves at each node with `Options.per_hit`, and what is made of it."""

    state = Slots(5)
    photon_terms = Slots(3)  # only for electrons

    # Only for weighing hits and their sides.
    residuals = Slots(2)  # unbiased
    residual_covariance = Slots(3)
    chi2 = Slots(2)  # of the hit that each coordinate belongs to
    weight = Slots(2)  # in this pass
    odds = Slots(2)  # that the hit belongs to the track, against none of its plane's
    odds_so_far = Slots(2)  # summed over the plane's nodes up to this one


class FilterMemory(NamedTuple):
    """It lasts for one run of the filter and smoother, over the lanes of one window."""

    history: Memory
    smoothed: Memory
    legs: (
        Memory  # F, copied into the filter's precision: each leg's with `per_hit`, else the latest
    )


NODE, TRACK = Node.offsets(), Track.offsets()
HISTORY, SMOOTHED = History.offsets(), Smoothed.offsets()


def is_live(block: Block, k: Index) -> Mask:
    """The lanes whose track has a node k. In the others, a node holds stale numbers."""
    return Track(block).nodes > k


@inline
def kind_at(block: Block, k: Index) -> Lanes:
    return where(is_live(block, k), Node(block, k).kind, 0.0)


@inline_kernel
def occupancy(block: Block | Storage, first: int, count: int) -> tuple[int, int]:
    """How many of these lanes have work, and the most nodes in one."""
    busy, longest = 0, 0
    for lane in range(first, first + count):
        nodes = int(block.tracks[0, TRACK.nodes, lane])
        busy += nodes > 0
        longest = max(longest, nodes)
    return busy, longest


def measurements(block: Block, k: Index) -> list[Measurement]:
    node, live = Node(block, k), is_live(block, k)
    precisions = [where(live, precision, 0.0) for precision in node.precision]
    axes = ((1.0, 0.0), (0.0, 1.0)) if block.stereo is None else (node.cos, node.sin)
    return list(map(Measurement, *axes, node.value, precisions))


def to_filter(block: Block, k: Index) -> list[Measurement]:
    """The `measurements`, with a view that no node has as `NO_MEASUREMENT`."""
    first, second = measurements(block, k)
    return [first, NO_MEASUREMENT if block.stereo == ONE_VIEW else second]


def recall(block: Block, history: History, k: Index, transport: Matrix) -> Filtered:
    size = len(transport)
    updates = [
        (measured, history.innovation(view, measured, size))
        for view, measured in enumerate(to_filter(block, k))
        if measured is not NO_MEASUREMENT
    ]
    return Filtered(
        history.offset[:size],
        history.sensitivity[:size],
        unpack(history.covariance[: size * (size + 1) // 2]),
        updates,
        transport,
    )


@inline
def part_of(block: Block, first: int, like: Memory) -> Block:
    """The block's lanes from `first` on, as many as fill a register in the precision of `like`."""
    return block._replace(
        window=block.window._replace(first=first, own_bytes=float(like.dtype.itemsize))
    )


@inline
def filter_width(block: Block) -> int:
    return in_lanes(block.nodes).width


@inline
def without_views(block: Block) -> Block:
    """For a stage that reads no measurement, so that one machine code serves any views."""
    return block._replace(stereo=None)
