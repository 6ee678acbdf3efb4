"""The finder's Kalman filter, with one branch to a lane and one cheap step a cell.

It runs along the flight or against it. Here q/p is multiplied by the sign of pz, so that a track
bends alike whichever way it flew.
"""

from typing import Any, NamedTuple

import numpy as np

from fastkf._constants import LIGHT_SPEED
from fastkf._detector.field.lookup import FieldTable, LocalField, field_at
from fastkf._find.thresholds import HARD_LOSS, MOMENTUM_ERROR, PATH_ERROR, WILD_SIGMAS
from fastkf._lanes import (
    Floats,
    Index,
    Lanes,
    Memory,
    Real,
    Record,
    Slot,
    Slots,
    Structs,
    aligned_zeros,
    clip,
    dense,
    in_lanes,
    inline,
    inline_kernel,
    lane_count,
    maximum,
    minimum,
    sqrt,
    to_index,
    unsigned,
    where,
)
from fastkf._maths.matrix import (
    Matrix,
    Vector,
    add_scaled,
    apply,
    dot,
    identity,
    pack,
    packed_index,
    product,
    propagate,
    symmetric,
    unpack,
)
from fastkf._propagation.motion import Stopping, derivative, jacobian, slope_variance
from fastkf._propagation.tables import curve_row

LANES = lane_count(np.float64)
DOUBTFUL_LOSS = 2.0  # the relative error of a loss of unknown sign, which does not average out
STIFFEST, SOFTEST = 0.01, 4.0  # the range of a straight track's scattering, over the prior's


class Branches(Record):
    """Hypotheses of one track. `_SCALARS` names the slots for one of them."""

    state = Slots(5)
    covariance = Slots(15)
    lead = Slot()  # ns by which a hit is due after `time` for flight along +z, and before it if not
    time_variance = Slot()
    up_odds = Slot()  # the score of flight along +z, less that along -z
    bookkeeping = Slots(18)
    gate = Slots(11)
    taken = Slots(6)


_AT = Branches.offsets()
_SCALARS = {
    _AT.state: "x y tx ty qop",
    **{
        _AT.covariance + packed_index(5, i, i): f"var_{name}"
        for i, name in enumerate(("x", "y", "tx", "ty", "qop"))
    },
    _AT.lead: "lead time_variance up_odds",
    # banked: the score at its `last` node. recent: its last four hits, 16 bits each. holes: since
    # then; it `shunned` those in layers with hits. plausible: nothing speaks against it so far.
    # placed: it has a position in both views. isolation: by how much the background's floor has
    # lowered its odds since the peak. On this plane: `dz` to the surface, the `views` it has, the
    # chances that it crosses the live area, is detected, and is detected where the file may be
    # wrong, and its `best` choice.
    _AT.bookkeeping: "score banked peak time holes shunned isolation dz p_active p_detected "
    "p_possible best last recent views plausible placed lost",
    # Its prediction for a layer's two coordinates, and for their slopes.
    _AT.gate: "u v tu tv var_u var_v cov_uv var_tu var_tv cov_utu cov_vtv",
    _AT.taken: "hit_u hit_v precision_u precision_v hit_dz chi2",
}
_INTEGERS = "last", "recent", "views", "plausible", "placed", "lost"
_FIELDS: Any = {
    name: ("i8" if name in _INTEGERS else "f8", 8 * LANES * (slot + i))
    for slot, names in _SCALARS.items()
    for i, name in enumerate(names.split())
}
BLOCK = Branches.SIZE * LANES
KEPT_SLOTS, ESTIMATE_SLOTS = _AT.taken, _AT.lead


class Step(NamedTuple):
    """A cell as the filter crosses it, up or down. Lengths in mm have the sign of the step."""

    lead: Real  # to the centre of the field
    trail: Real  # from there on
    field_length: Real
    scatter0: Real  # moments of (scattering energy)^2 / X0 about the step's end, in GeV^2 mm^n
    scatter1: Real
    scatter2: Real
    loss_curve: Real
    loss_length: Real  # mm of that curve; 0 if the loss is too small to matter


class Species(NamedTuple):
    """What is known of the particles beforehand. Momenta and masses are over the charge."""

    mass: float
    radiation: float  # var(log p) for each unit of `Step.scatter0`; 0 but for electrons
    qop_variance: float
    max_qop: float


class Axis(NamedTuple):
    cos: Real
    sin: Real


def new_branches(count: int) -> tuple[Floats, Structs]:
    """Memory for the lanes, and a view in which each branch is a struct with fields far apart."""
    lanes = aligned_zeros((count // LANES + 2) * BLOCK, np.float64)
    return lanes, np.ndarray(len(lanes) - BLOCK, np.dtype(_FIELDS), lanes, strides=(8,))


@inline_kernel
def place(row: int) -> int:
    """Where branch number `row` lies, in both views of the memory."""
    return unsigned(unsigned(row) // unsigned(LANES) * unsigned(BLOCK - LANES) + unsigned(row))


@inline_kernel
def copy_branch(lanes: Floats, source: int, target: int) -> None:
    for slot in range(0, KEPT_SLOTS * LANES, LANES):
        lanes[place(target) + unsigned(slot)] = lanes[place(source) + unsigned(slot)]


def _drift(length: Real) -> Matrix:
    return (1.0, 0.0, length, 0.0, 0.0), (0.0, 1.0, 0.0, length, 0.0), *identity(5)[2:]


def _read_step(steps: Memory, kind: Index) -> Step:
    return Step(*in_lanes(steps).rows(kind * len(Step._fields), len(Step._fields)))


def _scatter_and_time(
    branches: Branches, step: Step, slopes: Vector, secant: Real, softest: Real, mass: Real
) -> Matrix:
    """The process noise of x, y and the slopes. The time of flight goes to the branches."""
    slowness = sqrt(1 + mass * mass * softest * softest)
    light = (step.lead + step.trail) * (1 / LIGHT_SPEED) * secant
    branches.lead = branches.lead + light * slowness
    doubt = PATH_ERROR**2 + (slowness - 1) * (slowness - 1)
    branches.time_variance = branches.time_variance + light * light * doubt
    angles = unpack(slope_variance(slopes[0], slopes[1], softest, secant, mass))
    moments = step.scatter2, step.scatter1, step.scatter0
    return symmetric(
        5, lambda i, j: angles[i % 2][j % 2] * moments[i // 2 + j // 2] if j < 4 else 0.0
    )


@inline
def go_straight(lanes: Memory, block: Index, steps: Memory, kind: Index, species: Species) -> None:
    """Cross a cell that has no field and takes no energy."""
    branches, step = Branches(lanes, block), _read_step(steps, kind)
    (x, y, tx, ty, qop), covariance = branches.state, unpack(branches.covariance)
    softest = minimum(abs(qop) + sqrt(covariance[4][4]), species.max_qop)
    secant, length = sqrt(1 + tx * tx + ty * ty), dense(step.lead + step.trail, x)
    noise = _scatter_and_time(branches, step, (tx, ty), secant, softest, species.mass)
    branches.state = x + tx * length, y + ty * length
    branches.covariance = pack(propagate(_drift(length), covariance, noise))


@inline
def drift_kick_drift(
    lanes: Memory,
    block: Index,
    steps: Memory,
    kind: Index,
    species: Species,
    medium: tuple[FieldTable, Memory, Real],
    z: Real,
) -> None:
    """Cross a cell from `z`. The medium is the field, the curves of loss and the bend's error."""
    branches, (table, losses, bend_error) = Branches(lanes, block), medium
    (x, y, tx, ty, qop), covariance = branches.state, unpack(branches.covariance)
    given = _read_step(steps, kind)
    step, mass, max_qop = dense(given, x), dense(species.mass, x), dense(species.max_qop, x)
    x, y, secant = x + tx * step.lead, y + ty * step.lead, sqrt(1 + tx * tx + ty * ty)
    field = field_at(table, x, y, z + step.lead, dense(1.0, x)).value

    stopping = Stopping(*curve_row(losses, to_index(given.loss_curve), abs(qop), 2 * 2))
    share = minimum(abs(step.loss_length * qop) * stopping.loss(qop) * secant, 0.5)  # of p
    flight = clip(branches.up_odds / 2, -1.0, 1.0)  # nearly the mean of the sign of pz
    ratio = 1 / (1 - share * where(step.loss_length > 0, flight, -flight))
    new_qop = clip(qop * ratio, -max_qop, max_qop)
    mean_qop, lossless = (qop + new_qop) / 2, Stopping(0.0, 0.0, 0.0, 0.0)

    rates = derivative((x, y, tx, ty, mean_qop), secant, 1.0, field, lossless)
    half_tx, half_ty = add_scaled((tx, ty), step.field_length / 2, rates[2:4])
    middle = x, y, half_tx, half_ty, mean_qop
    secant = sqrt(1 + half_tx * half_tx + half_ty * half_ty)
    rates = derivative(middle, secant, 1.0, field, lossless)
    turn = add_scaled((0.0, 0.0), step.field_length, rates[2:4])
    tx, ty = tx + turn[0], ty + turn[1]

    uniform = LocalField(field, *[(0.0, 0.0, 0.0)] * 3)
    slopes = jacobian(middle, secant, 1.0, uniform, lossless)[2:4]
    kick = [add_scaled(identity(5)[2 + i], step.field_length, slopes[i]) for i in range(2)]
    # d(q/p)/d(q/p) is the ratio squared. While q/p is vague, that would make its sign seem sure.
    variance, weight = covariance[4][4], 1 / covariance[4][4]
    sure = maximum(1 - WILD_SIGMAS**2 * variance / (qop * qop), 0.0)
    growth = ratio * (1 + sure * (ratio - 1))
    growth = minimum(growth, sqrt(maximum(species.qop_variance * weight, 1.0)))
    kicked = *identity(5)[:2], *kick, (0.0, 0.0, 0.0, 0.0, growth)
    transport = product(_drift(step.trail), product(kicked, _drift(step.lead)))

    # The scattering goes with the mean of (q/p)^2.
    softest = minimum(sqrt(mean_qop * mean_qop + variance), max_qop)
    scatter = _scatter_and_time(branches, step, (half_tx, half_ty), secant, softest, mass)
    # A turn by an unknown angle stretches each slope by half its square, which F leaves out.
    coupled = [dot(row, covariance[4]) for row in kick]
    before, after = (
        dot(covariance[4][2:4], covariance[4][2:4]) * weight,
        dot(coupled, coupled) * weight,
    )
    stretch = maximum(after * after - before * before, 0.0) / (
        4 * secant * secant * secant * secant
    )
    misjudged = bend_error * bend_error * (dot(turn, turn) + stretch)
    levers = step.trail * step.trail, step.trail, 1.0
    doubt = MOMENTUM_ERROR + DOUBTFUL_LOSS * (1 - flight * flight)
    straggling = share * (HARD_LOSS + doubt * doubt * share)
    straggling = straggling + species.radiation * step.scatter0 * secant

    def noise(i: int, j: int) -> Real:
        if j == 4 or i % 2 != j % 2:
            return new_qop * new_qop * straggling if i == 4 else scatter[i][j]
        slope = (tx, ty)[i % 2]
        return scatter[i][j] + (misjudged + stretch * slope * slope) * levers[i // 2 + j // 2]

    branches.state = x + tx * step.trail, y + ty * step.trail, tx, ty, new_qop
    branches.covariance = pack(propagate(transport, covariance, symmetric(5, noise)))


@inline
def project(lanes: Memory, block: Index, u: Axis, v: Axis) -> None:
    """Fill the gate for a layer that measures along these axes."""
    branches = Branches(lanes, block)
    state, covariance = branches.state, unpack(branches.covariance)
    u, v = dense(u, state[0]), dense(v, state[0])
    along_u, along_v = ((*axis, 0.0, 0.0, 0.0) for axis in (u, v))
    slope_u, slope_v = ((0.0, 0.0, *axis, 0.0) for axis in (u, v))
    pairs: list[tuple[Vector, Vector]]
    pairs = [(along_u, along_u), (along_v, along_v), (along_u, along_v), (slope_u, slope_u)]
    pairs += [(slope_v, slope_v), (along_u, slope_u), (along_v, slope_v)]
    branches.gate = [dot(each, state) for each in (along_u, along_v, slope_u, slope_v)] + [
        dot(left, apply(covariance, right)) for left, right in pairs
    ]


@inline
def update(lanes: Memory, block: Index, axis: Axis, coordinate: Index, bend_error: Real) -> None:
    """The gain-matrix update by coordinate 0 or 1 of the hits that the branches have taken."""
    branches = Branches(lanes, block)
    (u, v, precision_u, precision_v, dz, _), state = branches.taken, branches.state
    value, precision = where(coordinate == 0, (u, precision_u), (v, precision_v))
    covariance, (cos, sin) = unpack(branches.covariance), dense(axis, dz)
    projection = cos, sin, cos * dz, sin * dz, 0.0
    shared = apply(covariance, projection)
    gain = add_scaled((0.0,) * 5, precision / (1 + precision * dot(projection, shared)), shared)
    residual = value - dot(projection, state)
    branches.state = updated = add_scaled(state, residual, gain)
    # What the hit shows of q/p was not known on the way here, so the turn is only linear in it.
    jump, coupled = residual * gain[4] / covariance[4][4], covariance[4][2:4]
    turn = jump * jump * dot(coupled, coupled)
    slope2 = dot(updated[2:4], updated[2:4])
    missed = turn * (turn * slope2 / ((1 + slope2) * (1 + slope2)) + bend_error * bend_error) / 10
    branches.covariance = pack(
        symmetric(
            5,
            lambda i, j: (
                covariance[i][j] - gain[i] * shared[j] + (missed if i == j in (2, 3) else 0.0)
            ),
        )
    )


@inline
def learn_scattering(lanes: Memory, block: Index, species: Species) -> None:
    """Without a field, var(q/p) sets the scattering alone. It moves to where the chi2 is near 1."""
    branches = Branches(lanes, block)
    *others, variance = branches.covariance
    chi2: Lanes = branches.taken[-1]  # for each coordinate, or negative if it says nothing
    variance = variance * where(chi2 < 0, 1.0, minimum(MOMENTUM_ERROR + chi2, 4.0))
    least, most = STIFFEST * species.qop_variance, SOFTEST * species.qop_variance
    branches.covariance = *others, clip(variance, dense(least, chi2), dense(most, chi2))
