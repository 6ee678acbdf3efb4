"""The Kalman filter along the legs, from the last hit to the first."""

import math
from typing import NamedTuple

from fastkf._fit.core.block import Block, FilterMemory, Node, Track, is_live, measurements
from fastkf._fit.core.node_update import Prediction, filter_node
from fastkf._fit.core.prior import choose_prior, pivots
from fastkf._fit.inputs import Options
from fastkf._lanes import (
    Index,
    Lanes,
    Memory,
    Real,
    dense,
    in_lanes,
    inline,
    log,
    maximum,
    minimum,
    split_exponent,
    stage,
    to_index,
    to_real,
    where,
)
from fastkf._maths.filter import Chi2Terms
from fastkf._maths.matrix import identity, symmetric, unpack
from fastkf._propagation.cell_crossing import Leg
from fastkf._status import Status


class FilterSums(NamedTuple):
    terms: Chi2Terms
    # The determinant of the residuals' covariance, but for a constant, is size * 2^exponent.
    size: Lanes
    exponent: Lanes  # integers
    worst_inflation: Real


@inline
def _start(block: Block, legs: Memory, memory: FilterMemory, options: Options) -> FilterSums:
    track, end = Track(block), Node(block, 0).reference
    prior = choose_prior(
        track, end, measurements(block, 0)[0], unpack(Leg(legs, 1, block.window).noise), options
    )
    covariance = symmetric(5, lambda i, j: prior[i][j] if j < 4 else 0.0)
    start = Prediction((), covariance, (0.0,) * 5, identity(5)[4])
    terms = Chi2Terms(*dense((0.0,) * 3, track.qop))
    terms, inflation = filter_node(block, memory, 0, end, start, terms)
    Leg(memory.legs, 0).keep_transport(identity(5))
    size, exponent = split_exponent(inflation / math.prod(pivots(prior)))
    return FilterSums(terms, size, exponent, inflation)


@inline
def _advance(
    block: Block, legs: Memory, memory: FilterMemory, k: Index, before: FilterSums
) -> FilterSums:
    leg = Leg(legs, k, block.window)
    copy = None
    if block.window.width < block.window.stride:  # each element is used often, so convert it once
        copy = Leg(memory.legs, minimum(k, in_lanes(memory.legs).shape[0] - 1))
    reference = where(is_live(block, k), Node(block, k).reference[:2], (0.0, 0.0))
    prediction = Prediction(leg.transport(), unpack(leg.noise), (*leg.miss, 0.0), (0.0,) * 5)
    terms, inflation = filter_node(block, memory, k, reference, prediction, before.terms, copy)
    size, exponent = split_exponent(before.size * inflation)
    single = block.nodes.dtype.itemsize == 4
    worst = maximum(inflation, before.worst_inflation) if single else before.worst_inflation
    return FilterSums(terms, size, before.exponent + exponent, worst)


@inline
def _finish(block: Block, sums: FilterSums) -> None:
    track, doublings = Track(block), to_real(to_index(sums.exponent), sums.size)
    track.terms, track.worst_inflation = sums.terms, sums.worst_inflation
    track.log_determinant = log(sums.size) + doublings * math.log(2)
    track.freedoms, track.scattering = track.coordinates - 4, (0.0, 0.0)
    track.worst_chi2 = 0.0
    track.unsettled, track.status, track.flags = 0.0, Status.OK.value, 0.0


@stage
def run_filter(
    block: Block, legs: Memory, memory: FilterMemory, nodes: int, options: Options
) -> None:
    """Fill each node's `History`, and sum the chi2 as a function of q/p at the last hit."""
    sums = _start(block, legs, memory, options)
    for k in range(1, nodes):
        sums = _advance(block, legs, memory, k, sums)
    _finish(block, sums)
