"""The momentum that the size of the scattering shows.

Least squares drops ln R from -2 ln L = sum(r^2 / R + ln R), and takes Q as given. But Q goes as
(q/p)^2. So a second sweep carries the filter's derivative by q/p at the last hit, through Q alone,
and sums the likelihood's slope and Fisher information. These join the bending's as one more term.
"""

import math
import operator
from typing import NamedTuple

from fastkf._fit import thresholds as limits
from fastkf._fit.core.block import (
    FREE,
    STRAIGHT,
    UNBENT,
    Block,
    FilterMemory,
    History,
    Track,
    recall,
)
from fastkf._lanes import (
    Index,
    Lanes,
    Memory,
    Real,
    clip,
    dense,
    exp,
    inline,
    log,
    maximum,
    minimum,
    rare_stage,
    sqrt,
    where,
)
from fastkf._maths.filter import Chi2Terms, Innovation, Measurement
from fastkf._maths.matrix import (
    Matrix,
    Vector,
    add_scaled,
    apply,
    identity,
    pack,
    propagate,
    symmetric,
    unpack,
)
from fastkf._propagation.cell_crossing import Leg

# The mean of ln(chi2 / n) and its spread, for n = 1 and 2 degrees of freedom.
LOG_CHI2_MEAN, LOG_CHI2_SPREAD = (-1.270, -0.577), (2.221, 1.283)


class Tangent(NamedTuple):
    """Derivatives by q/p at the last hit: of the filter's x, y, tx, ty, and their covariance."""

    state: Vector
    covariance: Vector  # packed
    qop: Lanes  # of the reference's q/p
    log_noise: Lanes  # of ln Q


class TypicalChi2(NamedTuple):
    """Sums over the nodes that have a measurement, for their geometric mean of chi2 / n."""

    logarithm: Lanes
    variance: Lanes
    nodes: Lanes


def _log_noise_slope(qop: Lanes, qop_slope: Real, mass: Real) -> Lanes:
    """Q goes as 1 / (beta p)^2."""
    slowness = (mass * qop) * (mass * qop)
    return (2 + 4 * slowness) * qop_slope / (qop * (1 + slowness))


@inline
def _start(block: Block, mass: Real) -> tuple[Tangent, TypicalChi2]:
    qop = Track(block).qop
    tangent = Tangent((0.0,) * 4, (0.0,) * 10, dense(1.0, qop), _log_noise_slope(qop, 1.0, mass))
    return dense(tangent, qop), TypicalChi2(*dense((0.0,) * 3, qop))


def _update(
    state: Vector, covariance: Matrix, measured: Measurement, innovation: Innovation
) -> tuple[Vector, Matrix, Vector]:
    """The tangent after one update, and that update's chi2, pull and information."""
    gain, weight = dense(innovation.gain[:4], innovation.weight), innovation.weight
    chi2 = where(weight > 0, innovation.residual * innovation.residual / weight, 0.0)
    column = tuple(measured.of(row) for row in covariance)
    d_variance, d_residual = measured.of(column), -measured.of(state)
    share = d_variance * weight
    pull = share * (chi2 - 1) / 2 - innovation.residual * d_residual
    information = share * share / 2 + d_residual * d_residual * weight

    # A hard scatter is left out below, and must not show in the later terms either.
    bounded = innovation.residual * sqrt(limits.HARD_SCATTER / maximum(chi2, limits.HARD_SCATTER))
    state = add_scaled(add_scaled(state, bounded, column), d_residual - bounded * d_variance, gain)
    half = add_scaled(column, -d_variance / 2, gain)
    covariance = symmetric(4, lambda i, j: covariance[i][j] - gain[i] * half[j] - half[i] * gain[j])
    return state, covariance, (chi2, pull, information)


@inline
def _advance(
    block: Block,
    legs: Memory,
    memory: FilterMemory,
    k: Index,
    before: Tangent,
    typical: TypicalChi2,
    mass: Real,
) -> tuple[Tangent, TypicalChi2]:
    leg, history = Leg(legs, k, block.window), History(memory.history, k)
    qop_slope = before.qop * leg.transport()[4][4]
    log_noise = _log_noise_slope(leg.qop, qop_slope, mass)
    transport = dense(tuple(row[:4] for row in leg.transport()[:4]), qop_slope)
    source, noise = (before.log_noise + log_noise) / 2, unpack(leg.noise)
    covariance = propagate(
        transport, unpack(before.covariance), symmetric(4, lambda i, j: source * noise[i][j])
    )

    state = apply(transport, before.state)
    terms: Vector = (0.0,) * 3
    for update in recall(block, history, k, identity(5)).updates:
        state, covariance, own = _update(state, covariance, *update)
        terms = add_scaled(terms, 1.0, own)
    history.scattering_terms = terms

    any_view, both = (
        combine(*(weight > 0 for weight in history.weights))
        for combine in (operator.or_, operator.and_)
    )
    mean, spread = (
        where(both, dense(each[1], qop_slope), each[0]) for each in (LOG_CHI2_MEAN, LOG_CHI2_SPREAD)
    )
    logarithm = log(maximum(where(both, terms[0] / 2, terms[0]), limits.LEAST_CHI2)) - mean
    # The first hits fix the track's parameters, and have no chi2 to show.
    counts = any_view & (terms[2] * Track(block).qop * Track(block).qop > limits.LEAST_CHI2**2)
    more = TypicalChi2(
        typical.logarithm + logarithm, typical.variance + spread * spread, typical.nodes + 1
    )
    return Tangent(state, pack(covariance), qop_slope, log_noise), where(counts, more, typical)


@inline
def _hard_scatter_cut(typical: TypicalChi2) -> tuple[Lanes, Vector]:
    """The chi2 from which a node stands out. It scales with the track's, if that is not 1."""
    margin = 2 * sqrt(typical.variance)
    scale = clip(dense(0.0, margin), typical.logarithm - margin, typical.logarithm + margin)
    cut = limits.HARD_SCATTER * exp(scale / maximum(typical.nodes, 1.0))
    return where(typical.nodes < limits.SCATTER_NODES, math.inf, cut), dense((0.0, 0.0), margin)


@inline
def _add_node(memory: FilterMemory, k: Index, cut: Lanes, sums: Vector) -> Vector:
    chi2, *terms = History(memory.history, k).scattering_terms
    ratio = minimum(chi2 / cut, 10.0)
    ratio4 = (ratio * ratio) * (ratio * ratio)
    return add_scaled(sums, 1 / (1 + ratio4 * ratio4), terms)


@inline
def _conclude(block: Block, tangent: Tangent, sums: Vector) -> None:
    track, (pull, information) = Track(block), sums
    # The relative change of the track's mean q/p, for each unit of q/p at the last hit.
    relative = (1 / track.qop + tangent.qop / track.first_reference[4]) / 2
    bending = Chi2Terms(*track.terms)
    # The same at the track's middle, which is what its bending measures.
    first = track.first_reference[4]
    middle = 2 * tangent.qop / (first * (1 + first / track.qop))
    factor = 1 + middle * bending.pull / bending.information  # on the reference, by bending alone
    odds = 2 * factor * bending.information / (middle * middle)
    track.charge_odds = where(track.mode == FREE, odds, track.charge_odds)
    # The scattering is the same for both charges, so only the bending can change the sign.
    flips = (track.mode == FREE) & (factor < 0) & (track.passes < limits.UNDAMPED_PASSES)

    shows = (information > relative * relative) | (
        pull * track.qop > limits.CLEAR_BENDING * abs(track.qop) * sqrt(information)
    )
    track.mode = where((track.mode == STRAIGHT) & shows, UNBENT, track.mode)
    unbent = track.mode == UNBENT
    # The likeliest width of a Gaussian lies below the true one more often than not.
    share = where(information > 0, information / (information + bending.information), 0.0)
    prior = 2 / 3 * relative * share
    pull, information = pull + prior, information + prior * relative
    # With no bending, the step can be the exact one for a scale on Q.
    scale = 1 + 2 * relative * pull / information
    scale = clip(scale, limits.SCATTERING_STEP**-2, limits.SCATTERING_STEP**2)
    pull = where(unbent, (sqrt(scale) - 1) * information / relative, pull)

    pull = where(flips, -pull - 2 * information / relative, pull)
    track.scattering = where(track.mode == STRAIGHT, (0.0, 0.0), (pull, information))
    track.ask_for_pass(flips)


@rare_stage
def weigh_scattering(
    block: Block, legs: Memory, memory: FilterMemory, nodes: int, mass: float
) -> None:
    """Set `Track.scattering`, in GeV and GeV^2 as the bending's pull and information are."""
    tangent, typical = _start(block, mass)
    for k in range(1, nodes):
        tangent, typical = _advance(block, legs, memory, k, tangent, typical, mass)
    cut, sums = _hard_scatter_cut(typical)
    for k in range(1, nodes):
        sums = _add_node(memory, k, cut, sums)
    _conclude(block, tangent, sums)
