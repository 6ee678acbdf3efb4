"""An electron's bremsstrahlung. The material around each node takes u = ln(p before / p after).

By Bethe and Heitler, u follows a gamma distribution of shape c = (x / X0) / ln 2, which for thin
material is c exp(-u) / u. Photons too soft to put the track in the tail add up to a Gaussian. A
harder one is a hypothesis: where the hits favour it, u becomes a free parameter.
"""

import math
from typing import NamedTuple

from fastkf._fit import thresholds as limits
from fastkf._fit.core.block import (
    STRAIGHT,
    Block,
    FilterMemory,
    History,
    Node,
    QopEstimate,
    Smoothed,
    Track,
    is_live,
    kind_at,
)
from fastkf._fit.core.propagation import propagate_legs
from fastkf._fit.core.smoothing import SmoothedNode
from fastkf._lanes import (
    Index,
    Lanes,
    Mask,
    Memory,
    clip,
    dense,
    exp,
    inline,
    log,
    maximum,
    minimum,
    optional_stage,
    sqrt,
    where,
)
from fastkf._maths.matrix import Vector, add_scaled, pack, symmetric, unpack
from fastkf._propagation.cell_crossing import Crossing, Leg, Propagator
from fastkf._propagation.step_noise import EigenWork
from fastkf._propagation.tables import Medium, load_cell
from fastkf._status import Flag, Status

FREE_VARIANCE = 1.0  # of a hard photon's u, about its estimate: as good as no constraint


class PhotonSums(NamedTuple):
    hard: Lanes  # how many hard photons there were in the pass just made
    unsettled: Mask


class Candidate(NamedTuple):
    odds: Lanes  # summed over the nodes
    best: Lanes  # the largest of them
    node: Lanes


@inline
def _radiate(block: Block, legs: Memory, k: Index, medium: Medium, crossing: Crossing) -> Crossing:
    """Give node k's loss back at the end of its leg."""
    node, before, leg = Node(block, k), Node(block, k - 1), Leg(legs, k)
    cell = load_cell(medium, kind_at(block, k), is_live(block, k))  # in radiation lengths
    secant = crossing.path / maximum(cell.core, 1e-9)
    early = cell.thin1 / maximum(cell.lead + cell.core + cell.trail, 1e-9)
    half = cell.scattering * cell.core / 2
    node.radiator = secant * (cell.exit_scattering + half + cell.thin0 - early)
    before.radiator = before.radiator + secant * (cell.entry_scattering + half + early)

    loss, variance = where(is_live(block, k), node.photon, (0.0, 0.0))
    factors = (1.0, 1.0, 1.0, 1.0, exp(-loss))
    qop, noise, rows = crossing.state[4] * factors[4], unpack(leg.noise), leg.transport()
    scaled = pack(symmetric(5, lambda i, j: noise[i][j] * factors[i] * factors[j]))
    leg.noise = dense((*scaled[:-1], scaled[-1] + qop * qop * variance), qop)
    leg.keep_transport((*rows[:4], add_scaled((0.0,) * 5, factors[4], rows[4])))
    return crossing._replace(state=(*crossing.state[:4], qop))


@optional_stage
def propagate_radiating(
    block: Block,
    propagator: Propagator,
    nodes: int,
    medium: Medium,
    noise: int,
    eigen: EigenWork | None,
) -> None:
    propagate_legs(block, propagator, nodes, medium, noise, eigen, _radiate)


@inline
def keep_photon_terms(
    block: Block, legs: Memory, memory: FilterMemory, k: Index, node: SmoothedNode
) -> None:
    """Half the slope and curvature of the chi2 in node k's u, and its q/p over the reference's."""
    qop, later, dqop = Leg(legs, k, block.window).qop, node.later, QopEstimate(*Track(block).dqop)
    coupling = later.sensitivity[4]
    information = qop * qop * (later.curvature[-1] - coupling * coupling * dqop.variance)
    Smoothed(memory.smoothed, k).photon_terms = (
        -qop * later.state[4],
        information,
        node.state[4] / qop,
    )


@inline
def _nothing(block: Block) -> Vector:
    return dense((0.0, 0.0), Track(block).nodes)


@inline
def _add_node(block: Block, memory: FilterMemory, k: Index, so_far: Vector) -> Vector:
    """The track's radiation lengths, and the most that the hits say of any one node's loss."""
    information = Smoothed(memory.smoothed, k).photon_terms[1]
    more = so_far[0] + Node(block, k).radiator, maximum(information, so_far[1])
    return where(is_live(block, k), more, so_far)


@inline
def _begin(
    block: Block, memory: FilterMemory, nodes: Index, totals: Vector
) -> tuple[PhotonSums, Candidate]:
    """The first pass, which has no loss yet, sets the largest u that counts as soft.

    That is the least that the hits could show as a photon, so that every loss is one or the other.
    """
    thickness, information = totals
    track, first = Track(block), History(memory.history, nodes - 1)
    variance = first.covariance[-1] + first.sensitivity[4] * first.sensitivity[4] * track.dqop[1]
    # On average half the material lies before the curvature; this is that loss's core width.
    core = exp(2 * math.log(0.84) * math.log(2) / maximum(thickness, 1e-6)) / 2
    width = sqrt(variance / (track.first_reference[4] * track.first_reference[4]) + core * core)
    fresh = track.passes == 0
    visible = limits.VISIBLE_PHOTON / sqrt(maximum(information, 1e-6))
    limit = clip(visible, limits.SOFT_PHOTON[0] * width, limits.SOFT_PHOTON[1] * width)
    track.soft_limit = where(fresh, minimum(limit, 2.0), track.soft_limit)
    zero = dense(0.0, thickness)
    track.status = where(thickness > limits.SHOWER_LENGTHS, Status.SHOWERED.value, track.status)
    return PhotonSums(zero, fresh), Candidate(zero, zero, zero)


@inline
def _weigh(
    block: Block, memory: FilterMemory, k: Index, sums: PhotonSums, candidate: Candidate
) -> tuple[PhotonSums, Candidate]:
    track, node, live = Track(block), Node(block, k), is_live(block, k)
    (loss, variance), limit = node.photon, track.soft_limit
    slope, information, ratio = Smoothed(memory.smoothed, k).photon_terms
    shape, tail = node.radiator / math.log(2), exp(-limit)
    soft = shape * (1 - tail), shape * (1 - tail * (1 + limit))

    # What the hits alone say of u, and the odds on a hard photon by Laplace's approximation.
    information = maximum(information, 1e-6)
    seen, error2 = loss + slope / information, maximum(1 / information - variance, 1e-12)
    hard = clip(seen, limit, 3.0)
    gain = (seen - soft[0]) * (seen - soft[0]) / (error2 + soft[1]) - (seen - hard) * (
        seen - hard
    ) / error2
    spread = minimum(sqrt(2 * math.pi * error2) / hard, 1.0)
    log_odds = log(maximum(shape * spread, 1e-30)) - hard + gain / 2

    is_free = live & (variance == FREE_VARIANCE)
    may_change = track.passes < limits.PHOTON_PASSES
    stays = is_free & ((log_odds > -limits.PHOTON_HYSTERESIS) | ~may_change)
    moved = log(clip((ratio + variance * slope) / maximum(ratio, 0.1), 0.2, 5.0))
    node.photon = where(stays, (loss + moved, variance), soft)
    unsettled = is_free & (~stays | (abs(moved) > limits.PHOTON_CHANGE))
    sums = sums._replace(
        hard=sums.hard + where(is_free, dense(1.0, loss), 0.0), unsettled=sums.unsettled | unsettled
    )

    eligible = live & ~is_free & may_change & (track.mode < STRAIGHT)
    odds = where(eligible, exp(minimum(log_odds, 0.0)) + maximum(log_odds, 0.0), 0.0)
    better = odds > candidate.best
    best, place = where(better, (odds, dense(k, odds)), candidate[1:])
    return sums, Candidate(candidate.odds + odds, best, place)


@inline
def _adopt(block: Block, sums: PhotonSums, candidate: Candidate) -> Mask:
    """One photon a pass, and only once those before it have settled and a freedom is left."""
    track = Track(block)
    ready = ((track.passes == 0) | ~sums.unsettled) & (track.coordinates - sums.hard > 6)
    adopts = ready & (candidate.odds > 1)
    track.ask_for_pass(sums.unsettled | adopts)
    track.raise_flag(Flag.RADIATED, sums.hard > 0)
    track.freedoms = track.freedoms - sums.hard
    return adopts


@inline
def _free(block: Block, k: Index, candidate: Candidate, adopts: Mask) -> None:
    node = Node(block, k)
    loss, variance = node.photon
    node.photon = loss, where(adopts & (candidate.node == k), FREE_VARIANCE, variance)


@optional_stage
def weigh_photons(block: Block, memory: FilterMemory, nodes: int) -> None:
    """Set each node's loss u, a pure number, for the next pass."""
    totals = _nothing(block)
    for k in range(1, nodes):
        totals = _add_node(block, memory, k, totals)
    sums, candidate = _begin(block, memory, nodes, totals)
    for k in range(1, nodes):
        sums, candidate = _weigh(block, memory, k, sums, candidate)
    adopts = _adopt(block, sums, candidate)
    for k in range(1, nodes):
        _free(block, k, candidate, adopts)
