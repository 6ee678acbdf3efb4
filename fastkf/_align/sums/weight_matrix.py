"""The weight matrix W of a track's measurements, once its own parameters are fitted away.

A track's least chi2 is r^T W r. With innovations L r of variance R, W is L^T R^-1 L less a term of
rank five that frees the starting state from its prior. No element needs a large matrix inverted:

    W_jj = 1 / R_j + K_j^T N_j K_j - b_j^T b_j
    W_ij = -g_j^T Phi(j, i) e_i    for i before j

K is the gain, N the curvature of the later measurements' chi2 (the smoother's adjoint matrix), and
Phi the product of F and 1 - K h from i to j. With D_j the derivative of the prediction at j by the
starting state, in units of that state's errors, g = (1 / R + K^T N K) h - N K, b = D^T g, and
e = K + (1 - K h) D b is the gain without a prior.

The functions here take scalars, one track at a time.
"""

from typing import NamedTuple

from fastkf._align.sums.rounding import LEAST_PIVOT
from fastkf._fit.output.linear_model import (
    COS,
    GAIN,
    INNOVATION,
    MODEL_SIZE,
    SIN,
    TRANSPORT,
    VIEW_SIZE,
    VIEWS,
    WEIGHT,
)
from fastkf._lanes import (
    Index,
    Lanes,
    Mask,
    Memory,
    Real,
    absolute,
    dense,
    in_lanes,
    inline,
    sqrt,
    where,
)
from fastkf._maths.matrix import (
    Matrix,
    Vector,
    add_scaled,
    apply,
    dot,
    identity,
    product,
    propagate,
    symmetric,
    transpose,
)


class Update(NamedTuple):
    direction: Vector  # h
    gain: Vector
    weight: Lanes
    innovation: Lanes  # over R


class DenseAdjoint(NamedTuple):
    state: Vector
    curvature: Matrix


class ViewTerms(NamedTuple):
    """Of one measurement j. The prior is still in them until `free_of_prior`."""

    response: Vector  # g
    weight: Real  # W_jj
    residual: Real  # (W r)_j


class Start(NamedTuple):
    """The starting state, in units in which its covariance is the identity."""

    derivative: Matrix  # D, of the filter's state so far
    fitted: Vector


class NodeTerms(NamedTuple):
    views: tuple[ViewTerms, ViewTerms]
    cross_weight: Real  # W between the node's two views
    gains: Matrix  # each view's e, after both updates


VIEW_TERMS_SIZE = 7
TERMS_SIZE = 2 * VIEW_TERMS_SIZE


def _numbers(array: Memory, start: Index, count: int) -> Vector:
    return tuple(in_lanes(array)[start + i] for i in range(count))


def transport_of(model: Memory, row: Index) -> Matrix:
    return tuple(_numbers(model, row * MODEL_SIZE + TRANSPORT + 5 * i, 5) for i in range(5))


def update_of(model: Memory, row: Index, view: Index) -> Update:
    array, at = in_lanes(model), row * MODEL_SIZE + VIEWS + view * VIEW_SIZE
    direction = array[at + COS], array[at + SIN], 0.0, 0.0, 0.0
    return Update(
        direction, _numbers(model, at + GAIN, 5), array[at + WEIGHT], array[at + INNOVATION]
    )


def updated(vector: Vector, update: Update) -> Vector:
    """(1 - K h) vector."""
    return add_scaled(vector, -dot(update.direction, vector), update.gain)


@inline
def zero_dense_adjoint(model: Memory) -> DenseAdjoint:
    return dense(DenseAdjoint((0.0,) * 5, ((0.0,) * 5,) * 5), model[0])


def _update_back(later: DenseAdjoint, update: Update) -> tuple[DenseAdjoint, ViewTerms]:
    h, pulled = update.direction, apply(later.curvature, update.gain)
    weight = dot(pulled, update.gain, update.weight)
    residual = update.innovation - dot(update.gain, later.state)
    against = [-element for element in pulled]
    half = add_scaled(against, weight / 2, h)
    curvature = symmetric(5, lambda i, j: later.curvature[i][j] + h[i] * half[j] + half[i] * h[j])
    terms = ViewTerms(add_scaled(against, weight, h), weight, residual)
    return DenseAdjoint(add_scaled(later.state, residual, h), curvature), terms


@inline
def carry_adjoint(
    later: DenseAdjoint, model: Memory, row: Index, terms: Memory, k: Lanes
) -> DenseAdjoint:
    """Keep the `ViewTerms` of a row as terms[k], and carry the adjoint to the row before."""
    for view in 1, 0:
        later, own = _update_back(later, update_of(model, row, view))
        for i, value in enumerate((*own.response, own.weight, own.residual)):
            in_lanes(terms)[k * TERMS_SIZE + view * VIEW_TERMS_SIZE + i] = value
    back, nothing = transpose(transport_of(model, row)), symmetric(5, lambda i, j: 0.0)
    earlier = DenseAdjoint(apply(back, later.state), propagate(back, later.curvature, nothing))
    return dense(earlier, earlier.state[0])


@inline
def solve_start(whole: DenseAdjoint, straight: Mask, information: Real, pull: Real) -> Start:
    """From the adjoint of all measurements. `information` and `pull` are a range's, on q/p.

    Gram-Schmidt in the metric N gives D with D^T N D = 1. What is not measured stays fixed.
    """
    curvature = symmetric(5, lambda i, j: whole.curvature[i][j] + float(i == 4) * information)
    columns: list[Vector] = []
    for i, column in enumerate(identity(5)):
        for earlier in columns:
            column = add_scaled(column, -dot(earlier, curvature[i]), earlier)
        pivot = dot(column, curvature[i])
        measured = (pivot > LEAST_PIVOT * absolute(curvature[i][i])) & (~straight | (i < 4))
        scale = where(measured, 1 / sqrt(pivot), 0.0)
        columns.append(tuple(element * scale for element in column))
    fitted = apply(tuple(columns), (*whole.state[:4], whole.state[4] + pull))
    return dense(Start(transpose(tuple(columns)), fitted), pull)


@inline
def free_of_prior(
    start: Start, model: Memory, row: Index, terms: Memory, k: Lanes
) -> tuple[Start, NodeTerms]:
    """Carry D through a row, and finish the terms that `carry_adjoint` kept."""
    columns = transpose(product(transport_of(model, row), start.derivative))
    views, gains = [], []
    for view in 0, 1:
        update = update_of(model, row, view)
        *response, weight, residual = _numbers(
            terms, k * TERMS_SIZE + view * VIEW_TERMS_SIZE, VIEW_TERMS_SIZE
        )
        b = apply(columns, response)
        columns = tuple(updated(column, update) for column in columns)
        gains.append(add_scaled(update.gain, 1.0, apply(transpose(columns), b)))
        views.append(
            ViewTerms(tuple(response), weight - dot(b, b), residual - dot(b, start.fitted))
        )
    cross = -dot(views[1].response, gains[0])
    node = NodeTerms((views[0], views[1]), cross, (updated(gains[0], update), gains[1]))
    return dense((Start(transpose(columns), start.fitted), node), cross)
