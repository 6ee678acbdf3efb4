"""An electron's bremsstrahlung. The material around each node takes u = ln(p before / p after).

By Bethe and Heitler, u follows a gamma distribution of shape c = (x / X0) / ln 2, which for thin
material is c exp(-u) / u. Photons too soft to put the track in the tail add up to a Gaussian. A
harder one is a hypothesis: where the hits favour it, u becomes a free parameter.
"""

import math
from typing import NamedTuple

from fastkf._fit import thresholds as limits
from fastkf._fit.block import STRAIGHT, Block, FilterMemory, History, Node, Smoothed, Track, is_live
from fastkf._lanes import (
    Index,
    Lanes,
    Mask,
    Memory,
    Truth,
    clip,
    dense,
    exp,
    inline,
    kernel,
    log,
    maximum,
    minimum,
    sqrt,
    where,
)
from fastkf._maths.matrix import Vector, add_scaled, pack, symmetric, unpack
from fastkf._maths.smoother import Adjoint
from fastkf._propagation.cell_crossing import Crossing, Leg
from fastkf._propagation.tables import Cell

FREE_VARIANCE = 1.0  # of a hard photon's u, about its estimate: as good as no constraint


class PhotonSums(NamedTuple):
    hard: Lanes  # how many hard photons there were in the pass just made
    unsettled: Mask
    too_thick: Truth


class Candidate(NamedTuple):
    odds: Lanes  # summed over the nodes
    best: Lanes  # the largest of them
    node: Lanes


@inline
def no_photons(block: Block) -> PhotonSums:
    like = Track(block).nodes
    return PhotonSums(dense(0.0, like), dense(False, like), dense(False, like))


@inline
def clear_photon(block: Block, k: Index) -> None:
    Node(block, k).photon = 0.0, 0.0


@inline
def radiate(block: Block, legs: Memory, k: Index, cell: Cell, crossing: Crossing) -> Crossing:
    """Give node k's loss back at the end of its leg. `cell` is in radiation lengths."""
    node, before, leg = Node(block, k), Node(block, k - 1), Leg(legs, k)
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


@inline
def keep_photon_terms(
    block: Block,
    legs: Memory,
    memory: FilterMemory,
    k: Index,
    later: Adjoint,
    offset: Vector,
    dqop_variance: Lanes,
) -> None:
    """Half the slope and curvature of the chi2 in node k's u, and its q/p over the reference's."""
    qop, coupling = Leg(legs, k, block.window).qop, later.sensitivity[4]
    information = qop * qop * (later.curvature[-1] - coupling * coupling * dqop_variance)
    Smoothed(memory.smoothed, k).photon_terms = (
        -qop * later.state[4],
        information,
        1 + offset[4] / qop,
    )


@inline
def _add_node(block: Block, memory: FilterMemory, k: Index, so_far: Vector) -> Vector:
    """The track's radiation lengths, and the most that the hits say of any one node's loss."""
    information = Smoothed(memory.smoothed, k).photon_terms[1]
    more = so_far[0] + Node(block, k).radiator, maximum(information, so_far[1])
    return where(is_live(block, k), more, so_far)


@inline
def _begin(
    block: Block, memory: FilterMemory, nodes: Index, dqop_variance: Lanes, totals: Vector
) -> tuple[PhotonSums, Candidate]:
    """The first pass, which has no loss yet, sets the largest u that counts as soft.

    That is the least that the hits could show as a photon, so that every loss is one or the other.
    """
    thickness, information = totals
    track, first = Track(block), History(memory.history, nodes - 1)
    variance = first.covariance[-1] + first.sensitivity[4] * first.sensitivity[4] * dqop_variance
    # On average half the material lies before the curvature; this is that loss's core width.
    core = exp(2 * math.log(0.84) * math.log(2) / maximum(thickness, 1e-6)) / 2
    width = sqrt(variance / (track.first_reference[4] * track.first_reference[4]) + core * core)
    fresh = track.passes == 0
    visible = limits.VISIBLE_PHOTON / sqrt(maximum(information, 1e-6))
    limit = clip(visible, limits.SOFT_PHOTON[0] * width, limits.SOFT_PHOTON[1] * width)
    track.soft_limit = where(fresh, minimum(limit, 2.0), track.soft_limit)
    zero = dense(0.0, thickness)
    return PhotonSums(zero, fresh, thickness > limits.SHOWER_LENGTHS), Candidate(zero, zero, zero)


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
        hard=sums.hard + where(is_free, dense(1.0, loss), 0.0),
        unsettled=sums.unsettled | unsettled,
    )

    eligible = live & ~is_free & may_change & (track.mode != STRAIGHT)
    odds = where(eligible, exp(minimum(log_odds, 0.0)) + maximum(log_odds, 0.0), 0.0)
    better = odds > candidate.best
    best, place = where(better, (odds, dense(k, odds)), candidate[1:])
    return sums, Candidate(candidate.odds + odds, best, place)


@inline
def _adopted(block: Block, sums: PhotonSums, candidate: Candidate) -> tuple[PhotonSums, Mask]:
    """One photon a pass, and only once those before it have settled and a freedom is left."""
    track = Track(block)
    ready = ((track.passes == 0) | ~sums.unsettled) & (track.coordinates - sums.hard > 6)
    adopts = ready & (candidate.odds > 1)
    return sums._replace(unsettled=sums.unsettled | adopts), adopts


@inline
def _free(block: Block, k: Index, candidate: Candidate, adopts: Mask) -> None:
    node = Node(block, k)
    loss, variance = node.photon
    node.photon = loss, where(adopts & (candidate.node == k), FREE_VARIANCE, variance)


@kernel
def weigh_photons(
    block: Block, memory: FilterMemory, nodes: int, dqop_variance: Lanes
) -> PhotonSums:
    """Set each node's loss u, a pure number, for the next pass. `dqop_variance` is in 1/GeV^2."""
    zero = no_photons(block).hard
    totals: Vector = zero, zero
    for k in range(1, nodes):
        totals = _add_node(block, memory, k, totals)
    sums, candidate = _begin(block, memory, nodes, dqop_variance, totals)
    for k in range(1, nodes):
        sums, candidate = _weigh(block, memory, k, sums, candidate)
    sums, adopts = _adopted(block, sums, candidate)
    for k in range(1, nodes):
        _free(block, k, candidate, adopts)
    return sums
