"""The `series` method: the power series of Q, on a step halved until that converges well.

Every decision compares a state element with its own size, so none depends on the units.
"""

import math
from functools import reduce
from operator import add, and_, or_

import numpy as np

from fastkf._lanes import (
    Lanes,
    Mask,
    Memory,
    Real,
    absolute,
    any_lane,
    dense,
    inline,
    is_finite,
    kernel,
    maximum,
    power_of_two,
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
    product,
    propagate,
    symmetric,
    transpose,
    unpack,
)
from fastkf._noise.lyapunov import lyapunov
from fastkf._noise.step_slots import StateSize, StepSlots, amplitudes

# The largest norm of G that is summed in one piece. Its terms cancel by at most exp(2 * 3.5).
MAX_NORM = 3.5
# The sum ends with a term this small against sqrt(Qii Qjj). Doubling can amplify what is left out.
TOLERANCE, TOLERANCE_OF_A_PIECE = 1e-12, 1e-14
FIRST_TEST = 7  # even 0.1 mm of magnetised iron takes about this many terms
MAX_SERIES_TERMS = 48  # 7^48 / 48! = 3e-21
MAX_HALVINGS = 1000  # 2^-1000 is still a normal number
# A step that must be cut is cut eight times finer, to a norm of 0.44: 0.44^15 / 15! = 3e-18.
EXTRA_CUT = 0.125
TRANSPORT_TERMS = 14

_INVERSE_FACTORIALS = np.array([1 / math.factorial(k) for k in range(MAX_SERIES_TERMS + 2)])


@kernel
def sum_series(part: Memory, size: StateSize) -> Matrix:
    """Q = l sum of A^k dq (s l)^k / (k + 1)! for the steps in `part`; `lyapunov` applies s l A."""
    generator, dq, length, sources = _start(part, size)
    whole = dense(1.0, length)
    share = whole
    for _ in range(MAX_HALVINGS):
        too_long, reach = _measure(generator, sources, share)
        if not any_lane(too_long):
            break
        share = where(too_long, share * 0.5, share)
    is_cut = any_lane(share < 1)
    if is_cut:
        generator, share = _cut(generator, reach, share)

    term, unit = _normalised(dq, sources)
    total, active = term, dense(True, length)
    tolerance = where(share < 1, whole * TOLERANCE_OF_A_PIECE, TOLERANCE)
    is_track = _is_track(generator)
    for order in range(2, MAX_SERIES_TERMS):
        weight = _INVERSE_FACTORIALS[order]
        if is_track:
            term, total = _add_term(_track_part(generator), term, total, weight, active)
        else:
            term, total = _add_term(generator, term, total, weight, active)
        if order % 2 and order >= FIRST_TEST:
            active &= _matters(term, total, tolerance * (1 / weight))
            if not any_lane(active):
                break

    if is_cut:
        square, change = _last_terms(generator)
        for order in range(TRANSPORT_TERMS - 3, 0, -2):
            weights = _INVERSE_FACTORIALS[order], _INVERSE_FACTORIALS[order + 1]
            change = _horner_step(generator, square, weights, change)
        while any_lane(share < 1):
            total, change, share = _double(total, change, share)
    return _times(total, unit * length)


@inline
def _start(part: Memory, size: StateSize) -> tuple[Matrix, Matrix, Real, Vector]:
    step = StepSlots(part, size)
    dq = step.dq()
    return step.generator(), dq, step.length(), amplitudes(dq)


@inline
def _measure(generator: Matrix, sources: Vector, share: Lanes) -> tuple[Mask, Vector]:
    """Whether a share of the step is too long, and how far the noise reaches into each element.

    The reach is (1 + |G| + ... + |G|^(n-1)) sqrt(dq), and G's norm is taken in units of it.
    """
    sizes = tuple(tuple(absolute(element) * share for element in row) for row in generator)
    reach = sources
    for _ in sizes[1:]:
        reach = tuple(dot(row, reach, own) for row, own in zip(sizes, sources, strict=True))
    gains = [dot(row, reach) for row in sizes]
    is_short = reduce(and_, (a <= MAX_NORM * b for a, b in zip(gains, reach, strict=True)))
    is_number = is_finite(reduce(add, (reduce(add, row) for row in (*sizes, sources))))
    return is_number & ~(is_short & is_finite(reduce(add, gains))), reach


@inline
def _cut(generator: Matrix, reach: Vector, share: Lanes) -> tuple[Matrix, Lanes]:
    """G of one piece. Elements that no noise reaches are left out: they might overflow."""
    is_cut = share < 1
    share = where(is_cut, share * EXTRA_CUT, share)
    factors = [where(is_cut & (size == 0), 0.0, share) for size in reach]
    return tuple(
        tuple(a * b for a, b in zip(row, factors, strict=True)) for row in generator
    ), share


@inline
def _normalised(dq: Matrix, sources: Vector) -> tuple[Matrix, Lanes]:
    """dq over a power of two that brings it near 1, so that it can be squared; and that power."""
    largest = reduce(maximum, sources)
    unit = power_of_two(maximum(largest * largest, 1e-300))
    return _times(dq, 1 / unit), unit


@inline
def _times(matrix: Matrix, factor: Real) -> Matrix:
    return symmetric(len(matrix), lambda i, j: matrix[i][j] * factor)


@inline
def _track_part(generator: Matrix) -> Matrix:
    """G with the zeros of a track's state (x, y, tx, ty, ...) as known zeros, which cost nothing.

    Only its slope changes a position, and only the slopes depend on the position.
    """

    def is_zero(i: int, j: int) -> bool:
        return j != i + 2 if i < 2 else i >= 4 and j < 2

    return tuple(
        tuple(0.0 if is_zero(i, j) else element for j, element in enumerate(row))
        for i, row in enumerate(generator)
    )


@inline
def _is_track(generator: Matrix) -> Mask:
    """Whether all lanes have those zeros. Leaving them out changes no result."""
    rows = zip(generator, _track_part(generator), strict=True)
    rest = (a != 0 for row in rows for a, b in zip(*row, strict=True) if a is not b)
    return ~any_lane(reduce(or_, rest))


@inline
def _add_term(
    generator: Matrix, term: Matrix, total: Matrix, weight: Lanes, active: Mask
) -> tuple[Matrix, Matrix]:
    term = dense(lyapunov(generator, term), total[0][0])
    return term, unpack(where(active, add_scaled(pack(total), weight, pack(term)), pack(total)))


@inline
def _matters(term: Matrix, total: Matrix, tolerance: Lanes) -> Mask:
    limits = [absolute(row[i]) * tolerance for i, row in enumerate(total)]
    upper = [(i, j) for i in range(len(term)) for j in range(i, len(term))]
    return reduce(or_, [term[i][j] * term[i][j] > limits[i] * limits[j] for i, j in upper])


def _plus_product(start: Matrix, left: Matrix, right: Matrix) -> Matrix:
    columns = transpose(right)
    return tuple(
        tuple(dot(row, column, first) for column, first in zip(columns, firsts, strict=True))
        for row, firsts in zip(left, start, strict=True)
    )


def _two_terms(generator: Matrix, square: Matrix, weights: Vector) -> Matrix:
    return tuple(apply(transpose(rows), weights) for rows in zip(generator, square, strict=True))


@inline
def _last_terms(generator: Matrix) -> tuple[Matrix, Matrix]:
    """G^2, and the innermost bracket of `_horner_step`."""
    square = product(generator, generator)
    weights = tuple(1 / math.factorial(TRANSPORT_TERMS - k) for k in (1, 0))
    return square, _two_terms(generator, square, weights)


@inline
def _horner_step(generator: Matrix, square: Matrix, weights: Vector, inner: Matrix) -> Matrix:
    """One bracket of exp(G) - 1 = G + G^2 / 2! + G^2 (G / 3! + G^2 / 4! + G^2 (...))."""
    return _plus_product(_two_terms(generator, square, weights), square, inner)


@inline
def _double(mean: Matrix, change: Matrix, share: Lanes) -> tuple[Matrix, Matrix, Lanes]:
    """Join two equal pieces by the paper's Eq. 3. `mean` is Q per unit length.

    The transport F is held as `change` = F - 1, which keeps a slow mode beside a fast one.
    """
    ones = identity(len(mean))
    transport = tuple(add_scaled(a, 1.0, b) for a, b in zip(change, ones, strict=True))
    joined = _times(propagate(transport, mean, mean), 0.5)
    squared = _plus_product(change, change, transport)
    return (
        unpack(where(share < 1, pack(joined), pack(mean))),
        squared,
        where(share < 1, share * 2, share),
    )
