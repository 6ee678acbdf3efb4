"""The finder's Kalman filter: one cheap step a cell, along the flight or against it.

An estimate is a row of 20 numbers: the state (x, y, tx, ty, q/p) and its packed covariance. Here
q/p is multiplied by the sign of pz, so that a track bends alike whichever way it flew.
"""

from typing import NamedTuple

import numpy as np

from fastkf._constants import LIGHT_SPEED
from fastkf._detector.field.lookup import FieldTable, LocalField, field_at
from fastkf._detector.surfaces import distance_to_edge
from fastkf._find.cuts import (
    BEND_ERROR,
    DOUBTFUL_LOSS,
    HARD_LOSS,
    LOSS_ERROR,
    NONLINEARITY,
    PATH_ERROR,
    SURE_QOP,
)
from fastkf._find.workspace import FinderGeometry
from fastkf._lanes import (
    Floats,
    Index,
    Lanes,
    Memory,
    Real,
    absolute,
    clip,
    dense,
    in_lanes,
    inline,
    inline_kernel,
    maximum,
    minimum,
    sqrt,
)
from fastkf._maths.matrix import (
    Matrix,
    Vector,
    add_scaled,
    apply,
    dot,
    identity,
    pack,
    product,
    propagate,
    symmetric,
    unpack,
)
from fastkf._propagation.motion import Stopping, derivative, jacobian, slope_variance

ESTIMATE_SIZE = 20
X, Y, TX, TY, QOP = range(5)
VAR_X, VAR_Y, VAR_TX, VAR_TY, VAR_QOP = 5, 10, 14, 17, 19


class TraversedCell(NamedTuple):
    """A cell as a step meets it. Lengths have the sign of the step."""

    lead: Real  # mm to the centre of the field
    trail: Real  # mm from there on
    field_length: Real  # mm
    field_z: Real  # mm
    scatter0: Real  # moments of (scattering energy)^2 / X0 about the step's end, in GeV^2 mm^n
    scatter1: Real
    scatter2: Real
    loss: Real  # GeV/c at normal incidence, whatever the step's sign
    sense: Real  # 1 along the flight and -1 against it; between them if that is in doubt


class Direction(NamedTuple):
    """What a measurement sees: x cos + y sin, at `dz` mm from the estimate."""

    cos: Real
    sin: Real
    dz: Real


def _load(estimates: Memory, row: Index) -> tuple[Vector, Matrix]:
    numbers = in_lanes(estimates).rows(row * ESTIMATE_SIZE, ESTIMATE_SIZE)
    return numbers[:5], unpack(numbers[5:])


def _store(estimates: Memory, row: Index, state: Vector, covariance: Matrix) -> None:
    for i, number in enumerate((*state, *pack(covariance))):
        in_lanes(estimates)[row * ESTIMATE_SIZE + i] = number


def _projection(direction: Direction) -> Vector:
    cos, sin, dz = direction
    return cos, sin, cos * dz, sin * dz, 0.0


def _drift(length: Real) -> Matrix:
    return (1.0, 0.0, length, 0.0, 0.0), (0.0, 1.0, 0.0, length, 0.0), *identity(5)[2:]


def _turn_variance(covariance: Matrix) -> Real:
    """The part of the slopes' variance that the error of q/p explains."""
    return dot(covariance[4][2:4], covariance[4][2:4]) / covariance[4][4]


@inline
def _step(
    estimates: Memory,
    row: Index,
    cell: TraversedCell,
    table: FieldTable,
    particle: tuple[Real, Real],
    limits: tuple[Real, Real],
) -> tuple[Lanes, Lanes]:
    """Drift, kick and drift. Returns the secant and 1/beta."""
    (x, y, tx, ty, qop), covariance = _load(estimates, row)
    (mass, radiation), (max_qop, prior_variance) = particle, limits
    x, y, secant = x + tx * cell.lead, y + ty * cell.lead, sqrt(1 + tx * tx + ty * ty)
    field = field_at(table, x, y, cell.field_z, dense(1.0, x)).value
    share = minimum(cell.loss * secant * absolute(qop), 0.5)  # of the momentum
    lost, doubt = share * cell.sense, LOSS_ERROR + DOUBTFUL_LOSS * (1 - cell.sense * cell.sense)
    new_qop = clip(qop / (1 - lost), -max_qop, max_qop)
    mean_qop, lossless = (qop + new_qop) / 2, Stopping(0.0, 0.0, 0.0, 0.0)

    rates = derivative((x, y, tx, ty, mean_qop), secant, 1.0, field, lossless)
    half_tx, half_ty = add_scaled((tx, ty), cell.field_length / 2, rates[2:4])
    middle = x, y, half_tx, half_ty, mean_qop
    secant = sqrt(1 + half_tx * half_tx + half_ty * half_ty)
    rates = derivative(middle, secant, 1.0, field, lossless)
    turn = add_scaled((0.0, 0.0), cell.field_length, rates[2:4])
    tx, ty = tx + turn[0], ty + turn[1]

    uniform = LocalField(field, *[(0.0, 0.0, 0.0)] * 3)
    slopes = jacobian(middle, secant, 1.0, uniform, lossless)[2:4]
    kick = [add_scaled(identity(5)[2 + i], cell.field_length, slopes[i]) for i in range(2)]
    # d(q/p)/d(q/p) is the ratio squared. While q/p is vague, that would make its sign seem sure.
    ratio, sure = 1 / (1 - lost), maximum(1 - SURE_QOP**2 * covariance[4][4] / (qop * qop), 0.0)
    growth = ratio * (1 + sure * (ratio - 1))
    growth = minimum(growth, sqrt(maximum(prior_variance / covariance[4][4], 1.0)))
    kicked = *identity(5)[:2], *kick, (0.0, 0.0, 0.0, 0.0, growth)
    transport = product(_drift(cell.trail), product(kicked, _drift(cell.lead)))

    # Too little scattering loses hits, and too much only some contrast.
    soft = minimum(absolute(mean_qop) + sqrt(covariance[4][4]), max_qop)
    angles = unpack(slope_variance(half_tx, half_ty, soft, secant, mass))
    before = _turn_variance(covariance)
    after = sum(dot(kick[i], covariance[4]) * dot(kick[i], covariance[4]) for i in range(2))
    after = after / covariance[4][4]
    unmodelled = NONLINEARITY**2 * maximum(after * after - before * before, 0.0)
    unmodelled = unmodelled + BEND_ERROR**2 * dot(turn, turn)
    moments = cell.scatter2, cell.scatter1, cell.scatter0
    levers = cell.trail * cell.trail, cell.trail, 1.0

    def noise(i: int, j: int) -> Real:
        if j == 4:
            straggling = share * (HARD_LOSS + doubt * doubt * share)
            straggling = straggling + radiation * cell.scatter0 * secant
            return new_qop * new_qop * straggling if i == 4 else 0.0
        order = i // 2 + j // 2
        own = unmodelled * levers[order] if i % 2 == j % 2 else 0.0
        return angles[i % 2][j % 2] * moments[order] + own

    state = x + tx * cell.trail, y + ty * cell.trail, tx, ty, new_qop
    _store(estimates, row, state, propagate(transport, covariance, symmetric(5, noise)))
    return secant, sqrt(1 + mass * mass * soft * soft)


@inline_kernel
def _crossing(
    geometry: FinderGeometry, index: int, step: int, flight: float, estimate: Floats
) -> TraversedCell:
    cell = geometry.cells[index]
    length = cell.length
    field0 = field1 = scatter0 = scatter1 = scatter2 = loss = 0.0
    x = estimate[X] + estimate[TX] * step * length / 2
    y = estimate[Y] + estimate[TY] * step * length / 2
    for i in range(cell.first, geometry.cells[index + 1].first):
        part = geometry.contents[i]
        if not part.bounded or distance_to_edge(part.area, x, y) > 0:
            field0, field1, loss = field0 + part.field0, field1 + part.field1, loss + part.loss
            scatter0, scatter1 = scatter0 + part.scatter0, scatter1 + part.scatter1
            scatter2 += part.scatter2
    centre = min(max(field1 / field0, 0.0), length) if field0 > 0 else length / 2
    lead = centre if step > 0 else length - centre
    if step > 0:
        scatter2 += length * (length * scatter0 - 2 * scatter1)
        scatter1 -= length * scatter0
    factors = geometry.loss_factors
    node = min(abs(estimate[QOP]) / geometry.max_qop, 1.0) * (len(factors) - 1)
    loss *= factors[int(node + 0.5) if node > 0 else 0]
    trail = step * (length - lead)
    return TraversedCell(
        step * lead,
        trail,
        step * field0,
        cell.z + centre,
        scatter0,
        -scatter1,
        scatter2,
        loss,
        step * flight,
    )


@inline_kernel
def predict(
    estimates: Floats, row: int, branch: np.void, geometry: FinderGeometry, plane: int, step: int
) -> None:
    """Carry an estimate and its branch's time to `plane` from the one before it, by `step`."""
    low = geometry.planes[min(plane, plane - step)].cell
    high = geometry.planes[max(plane, plane - step)].cell
    particle, limits = (
        (geometry.mass, geometry.radiation),
        (geometry.max_qop, geometry.qop_variance),
    )
    flight = min(max(branch["up_odds"] / 2, -1.0), 1.0)  # nearly the mean of the sign of pz
    for i in range(high - low):
        index = low + i if step > 0 else high - 1 - i
        cell = _crossing(geometry, index, step, flight, estimates[row])
        secant, slowness = _step(estimates, row, cell, geometry.field, particle, limits)
        light = step * geometry.cells[index].length * secant / LIGHT_SPEED
        branch["lead"] += light * slowness
        branch["time_variance"] += light * light * (PATH_ERROR**2 + (slowness - 1) * (slowness - 1))


@inline
def projected(estimates: Memory, row: Index, direction: Direction) -> Real:
    """H x, in mm."""
    return dot(_projection(direction), _load(estimates, row)[0])


@inline
def projected_covariance(estimates: Memory, row: Index, a: Direction, b: Direction) -> Real:
    """H_a C H_b^T, in mm^2."""
    return dot(_projection(a), apply(_load(estimates, row)[1], _projection(b)))


@inline
def update(
    estimates: Memory,
    source: Index,
    row: Index,
    direction: Direction,
    value: Lanes,
    variance: Lanes,
) -> None:
    """The gain-matrix update of row `source` by one coordinate, in mm and mm^2, into `row`."""
    (state, covariance), projection = _load(estimates, source), _projection(direction)
    shared = apply(covariance, projection)
    gain = add_scaled((0.0,) * 5, 1 / dot(projection, shared, variance), shared)
    state = add_scaled(state, value - dot(projection, state), gain)
    _store(estimates, row, state, symmetric(5, lambda i, j: covariance[i][j] - gain[i] * shared[j]))


@inline
def copy_estimate(estimates: Memory, source: Index, row: Index) -> None:
    _store(estimates, row, *_load(estimates, source))
