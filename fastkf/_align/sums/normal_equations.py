"""Adding tracks to the normal equations, J^T W J a = -J^T W r, of the planes' parameters a.

The sum over pairs of hits runs with the filter. Column b of `responses` is the derivative of the
filter's state by parameter b, so a hit's elements of the matrix are g^T times those columns. Here
the lanes are columns, not tracks.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from fastkf._align.sums.derivatives import residual_derivatives, unscattered_slopes
from fastkf._align.sums.residual_sums import add_residual
from fastkf._align.sums.rounding import LEAST_WEIGHT
from fastkf._align.sums.weight_matrix import (
    TERMS_SIZE,
    DenseAdjoint,
    NodeTerms,
    Start,
    Update,
    carry_adjoint,
    free_of_prior,
    solve_start,
    transport_of,
    update_of,
    updated,
    zero_dense_adjoint,
)
from fastkf._detector.surfaces import ROUND_TUBES
from fastkf._fit.columns import ROW, Results
from fastkf._fit.output.linear_model import (
    COS,
    DRIFT,
    HIT_WEIGHT,
    PLANE,
    PRECISION,
    QOP,
    RESIDUAL,
    SIDE,
    SIN,
    STATE,
    VIEW_SIZE,
    VIEWS,
)
from fastkf._lanes import (
    Floats,
    Index,
    Indices,
    Lanes,
    Memory,
    Structs,
    aligned_zeros,
    entry_point,
    in_lanes,
    inline,
    inline_kernel,
    lane_count,
    scalar,
)
from fastkf._maths.matrix import Matrix, Vector, apply, dot
from fastkf._status import Flag, Status

LANES = lane_count(float)


@register_jitable
def whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES


class Sums(NamedTuple):
    """What tracks add to. A plane has 3 or 6 parameters, and any knots of drift curves follow.

    Both parts are padded to whole vectors.
    """

    half: Floats  # J^T W J is this plus its transpose
    gradient: Floats  # J^T W r
    own: Floats  # (planes, parameters, parameters): J^T J times the hits' precision
    views: Structs  # VIEW_SUMS (planes, 2)


class Knots(NamedTuple):
    """Of all the drift curves that are free."""

    spans: Indices  # (planes, 2): the first of each plane's, and the one after its last
    distances: Floats


class TrackWorkspace(NamedTuple):
    responses: Floats  # (5, columns)
    terms: Floats  # (nodes, TERMS_SIZE)
    derivatives: Floats  # (2, 8): of the node's two residuals, by its plane's and two knots
    places: Indices  # (8,): of those parameters among all
    shares: Floats  # (2,): of the two knots in a drift distance


@inline
def _filter_step(model: Memory, row: Index) -> tuple[Matrix, Update, Update]:
    return transport_of(model, row), update_of(model, row, 0), update_of(model, row, 1)


@inline
def _carry(
    responses: Memory, column: Index, step: tuple[Matrix, Update, Update], node: NodeTerms
) -> Vector:
    """Move some columns through a node. Returns minus W J, of its two views, for those columns."""
    starts = [responses.shape[1] * i + column for i in range(5)]
    vector, seen = apply(step[0], [in_lanes(responses).load(start) for start in starts]), []
    for update, view in zip(step[1:], node.views, strict=True):
        seen.append(dot(view.response, vector))
        vector = updated(vector, update)
    for start, element in zip(starts, vector, strict=True):
        in_lanes(responses).store(start, element)
    return tuple(seen)


@inline
def _subtract(half: Memory, start: Lanes, seen: Vector, first: Lanes, second: Lanes) -> None:
    in_lanes(half).store(start, dot(seen, (-first, -second), in_lanes(half).load(start)))


@inline_kernel
def _list_parameters(work: TrackWorkspace, row: Floats, size: int, knots: Knots, first: int) -> int:
    """Those that the node depends on, and the knots' derivatives. Returns how many they are."""
    plane = int(row[PLANE])
    for a in range(size):
        work.places[a] = plane * size + a
    knot, stop = knots.spans[plane]
    if knot == stop:
        return size
    while knot + 2 < stop and knots.distances[knot + 1] <= row[DRIFT]:
        knot += 1
    low, high = knots.distances[knot], knots.distances[knot + 1]
    share = (row[DRIFT] - low) / (high - low)
    for a, weight in enumerate((1 - share, share)):
        work.places[size + a], work.shares[a] = first + knot + a, weight
        work.derivatives[0, size + a], work.derivatives[1, size + a] = row[SIDE] * weight, 0.0
    return size + 2


@inline_kernel
def _add_own_terms(
    sums: Sums, work: TrackWorkspace, count: int, node: NodeTerms, row: Floats
) -> None:
    """Pairs within the node, and the node's part of the responses."""
    plane, size, (first, second) = int(row[PLANE]), sums.own.shape[1], node.views
    precisions = (
        row[VIEWS + PRECISION] * row[VIEWS + HIT_WEIGHT],
        row[VIEWS + VIEW_SIZE + PRECISION] * row[VIEWS + VIEW_SIZE + HIT_WEIGHT],
    )
    for a in range(count):
        at, u, v = np.uintp(work.places[a]), work.derivatives[0, a], work.derivatives[1, a]
        sums.gradient[at] += u * first.residual + v * second.residual
        by_u, by_v = u * first.weight / 2 + v * node.cross_weight, v * second.weight / 2
        for b in range(count):
            other_u, other_v = work.derivatives[0, b], work.derivatives[1, b]
            sums.half[at, np.uintp(work.places[b])] += by_u * other_u + by_v * other_v
            if max(a, b) < size:
                sums.own[plane, a, b] += precisions[0] * u * other_u + precisions[1] * v * other_v
        for i in range(5):
            work.responses[i, at] += u * node.gains[0][i] + v * node.gains[1][i]


@inline_kernel
def _add_doubt_of_side(
    sums: Sums, work: TrackWorkspace, node: NodeTerms, row: Floats, surface: np.void
) -> None:
    """The fit took the mean over both sides, but the gradient is the mean of their gradients.

    Without the difference, a curve would stay about one error too high at the wire.
    """
    slope = row[VIEWS + COS] * row[STATE + 2] + row[VIEWS + SIN] * row[STATE + 3]
    doubt = 1 + (surface["drift"] == ROUND_TUBES) * slope * slope - row[SIDE] ** 2
    for a in range(2):
        at = work.places[sums.own.shape[1] + a]
        sums.gradient[at] += work.shares[a] * row[DRIFT] * doubt * scalar(node.views[0].weight)


@inline_kernel
def _add_residuals(
    views: Structs, node: NodeTerms, row: Floats, surface: np.void, window: Floats
) -> None:
    x, y = row[STATE] - surface["true_x"], row[STATE + 1] - surface["true_y"]
    for view, terms in enumerate(node.views):
        at = VIEWS + view * VIEW_SIZE
        precision, share = row[at + PRECISION], row[at + HIT_WEIGHT]
        if precision > 0:
            # Where the track has hardly felt a hit, or only this one, the plain residual serves.
            felt = terms.weight > LEAST_WEIGHT * precision
            residual = terms.residual / terms.weight if felt else row[at + RESIDUAL]
            add_residual(
                views[view], scalar(residual), scalar(terms.weight), precision, share, x, y, window
            )


@inline_kernel
def _start(whole: DenseAdjoint, results: Results, track: int, reference_qop: float) -> Start:
    """A range counts for whatever the fit knew of q/p beyond what the hits say."""
    flags, information, pull = results.integers[ROW.flags, track], 0.0, 0.0
    if flags & Flag.RANGE_USED.value:
        total = 1 / results.covariances[1, track, 14]
        information = total - whole.curvature[4][4]
        pull = (results.reals[ROW.last_qop, track] - reference_qop) * total - whole.state[4]
    return solve_start(whole, flags & Flag.STRAIGHT.value != 0, information, pull)


@entry_point
def add_tracks(
    model: Floats,
    offsets: NDArray[np.int64],
    results: Results,
    surfaces: Structs,
    windows: Floats,
    knots: Knots,
    sums: Sums,
) -> None:
    """Add each fitted track, whose rows of `model` start at its offset."""
    size, columns = sums.own.shape[1], len(sums.gradient)
    longest, first_knot = 0, whole_vectors(len(surfaces) * size)
    for track in range(len(offsets) - 1):
        longest = max(longest, offsets[track + 1] - offsets[track])
    responses = aligned_zeros(5 * columns, np.float64).reshape(5, columns)
    terms, places = np.empty((longest, TERMS_SIZE)), np.empty(8, np.int64)
    work = TrackWorkspace(responses, terms, np.empty((2, 8)), places, np.empty(2))
    slopes = np.empty((longest, 2))
    for track in range(len(offsets) - 1):
        if results.integers[ROW.status, track] != Status.OK.value:
            continue
        first = stop = offsets[track]
        while stop < offsets[track + 1] and model[stop, PLANE] >= 0:
            stop += 1
        adjoint = zero_dense_adjoint(model)
        for row in range(stop - 1, first - 1, -1):
            adjoint = carry_adjoint(adjoint, model, row, work.terms, row - first)
        start = _start(adjoint, results, track, model[first, QOP])
        unscattered_slopes(model[first:stop], slopes)

        low, high = first_knot, 0  # the planes' columns that are not zero
        for row in range(first, stop):
            start, node = free_of_prior(start, model, row, work.terms, row - first)
            plane = int(model[row, PLANE])
            surface = surfaces[plane]
            pose = (
                surface["true_x"],
                surface["true_y"],
                surface["true_dz_dx"],
                surface["true_dz_dy"],
            )
            slope = slopes[row - first, 0], slopes[row - first, 1]
            for view in range(2):
                for a, value in enumerate(residual_derivatives(model, row, view, slope, pose)):
                    work.derivatives[view, a] = scalar(value)
            count = _list_parameters(work, model[row], size, knots, first_knot)
            step, column = _filter_step(model, row), low
            while column < columns:
                seen = _carry(responses, column, step, node)
                for a in range(count):
                    at = work.places[a] * columns + column
                    _subtract(sums.half, at, seen, work.derivatives[0, a], work.derivatives[1, a])
                column = first_knot if high <= column + LANES < first_knot else column + LANES
            _add_own_terms(sums, work, count, node, model[row])
            if count > size:
                _add_doubt_of_side(sums, work, node, model[row], surface)
            _add_residuals(sums.views[plane], node, model[row], surface, windows[plane])
            low, high = min(low, plane * size // LANES * LANES), max(high, (plane + 1) * size)
        responses[:, low:high] = responses[:, first_knot:] = 0.0
