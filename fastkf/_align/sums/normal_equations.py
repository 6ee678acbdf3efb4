"""Adding tracks to the normal equations, J^T W J a = -J^T W r, of the planes' parameters a.

The sum over pairs of hits runs with the filter. Column b of `responses` is the derivative of the
filter's state by parameter b, so a hit's elements of the matrix are g^T times those columns. Here
the lanes are columns, not tracks.
"""

from typing import NamedTuple

import numpy as np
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
from fastkf._fit.columns import ROW, Results
from fastkf._fit.output.linear_model import (
    HIT_WEIGHT,
    PLANE,
    PRECISION,
    QOP,
    RESIDUAL,
    STATE,
    VIEW_SIZE,
    VIEWS,
)
from fastkf._lanes import (
    Floats,
    Index,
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


class Sums(NamedTuple):
    """What tracks add to. A plane has 3 or 6 parameters, and a row is padded to whole vectors."""

    half: Floats  # J^T W J is this plus its transpose
    gradient: Floats  # (planes, parameters): J^T W r
    own: Floats  # (planes, parameters, parameters): J^T J times the hits' precision
    views: Structs  # VIEW_SUMS (planes, 2)


class TrackWorkspace(NamedTuple):
    responses: Floats  # (5, columns)
    terms: Floats  # (nodes, TERMS_SIZE)
    derivatives: Floats  # (2, 6): of the node's two residuals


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
def _add_own_terms(
    sums: Sums, work: TrackWorkspace, plane: int, node: NodeTerms, row: Floats
) -> None:
    """Pairs within the node, and the node's part of the responses."""
    size, (first, second) = sums.gradient.shape[1], node.views
    precisions = (
        row[VIEWS + PRECISION] * row[VIEWS + HIT_WEIGHT],
        row[VIEWS + VIEW_SIZE + PRECISION] * row[VIEWS + VIEW_SIZE + HIT_WEIGHT],
    )
    for a in range(size):
        at, u, v = np.uintp(plane * size + a), work.derivatives[0, a], work.derivatives[1, a]
        sums.gradient[plane, a] += u * first.residual + v * second.residual
        by_u, by_v = u * first.weight / 2 + v * node.cross_weight, v * second.weight / 2
        for b in range(size):
            other_u, other_v = work.derivatives[0, b], work.derivatives[1, b]
            sums.half[at, np.uintp(plane * size + b)] += by_u * other_u + by_v * other_v
            sums.own[plane, a, b] += precisions[0] * u * other_u + precisions[1] * v * other_v
        for i in range(5):
            work.responses[i, at] += u * node.gains[0][i] + v * node.gains[1][i]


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
    sums: Sums,
) -> None:
    """Add each fitted track, whose rows of `model` start at its offset."""
    size, columns = sums.gradient.shape[1], sums.half.shape[1]
    longest = 0
    for track in range(len(offsets) - 1):
        longest = max(longest, offsets[track + 1] - offsets[track])
    responses = aligned_zeros(5 * columns, np.float64).reshape(5, columns)
    work = TrackWorkspace(responses, np.empty((longest, TERMS_SIZE)), np.empty((2, 6)))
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

        low, high = columns, 0  # the columns that are not zero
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
            step = _filter_step(model, row)
            for column in range(low, high, LANES):
                seen = _carry(responses, column, step, node)
                for a in range(size):
                    at = (plane * size + a) * columns + column
                    _subtract(sums.half, at, seen, work.derivatives[0, a], work.derivatives[1, a])
            _add_own_terms(sums, work, plane, node, model[row])
            _add_residuals(sums.views[plane], node, model[row], surface, windows[plane])
            low, high = min(low, plane * size // LANES * LANES), max(high, (plane + 1) * size)
        responses[:, low:high] = 0.0
