"""The smoother, in the form of Bryson and Frazier, which inverts nothing.

It runs against the filter and carries what the measurements behind it say: a vector for the
state, and for the covariance a matrix too. The names are those of `filter.py`.
"""

from collections.abc import Sequence
from typing import NamedTuple

from fastkf._lanes import Lanes, Real
from fastkf._maths.filter import Innovation, Measurement, with_dqop_variance
from fastkf._maths.matrix import (
    Matrix,
    Vector,
    accumulate,
    add_scaled,
    apply,
    dot,
    pack,
    product,
    propagate,
    symmetric,
    transpose,
    unpack,
)


class Filtered(NamedTuple):
    """What the filter left at one node."""

    offset: Vector  # for dqop = 0
    sensitivity: Vector
    covariance: Matrix
    updates: Sequence[tuple[Measurement, Innovation]]
    transport: Matrix  # of the leg that led here


class Adjoint(NamedTuple):
    """Half the first and second derivatives of the later measurements' chi2 by the state."""

    state: Vector
    sensitivity: Vector
    curvature: Vector  # packed


def _direction(measured: Measurement, size: int) -> Vector:
    return (measured.cos, measured.sin, *[0.0] * (size - 2))


def _vector_back(vector: Vector, node: Filtered, residuals: Sequence[Real]) -> Vector:
    """F^T (vector + H^T excess). The sums are ordered so that they hardly wait for one another."""
    excesses: list[tuple[Measurement, Real]] = []
    for (measured, innovation), residual in zip(node.updates[::-1], residuals[::-1], strict=True):
        excess = dot([-k for k in innovation.gain], vector, residual)
        for later, its_excess in excesses:
            excess = excess - later.of(innovation.gain) * its_excess
        excesses.append((measured, excess))
    for measured, excess in excesses:
        vector = add_scaled(vector, excess, _direction(measured, len(vector)))
    return accumulate((0.0,) * len(vector), vector[::-1], node.transport[::-1])


def _matrix_back(matrix: Matrix, measured: Measurement, innovation: Innovation) -> Matrix:
    """(1 - K h)^T M (1 - K h) + h^T h / R."""
    h, pulled = _direction(measured, len(matrix)), apply(matrix, innovation.gain)
    half = add_scaled([-a for a in pulled], dot(pulled, innovation.gain, innovation.weight) / 2, h)
    return symmetric(len(h), lambda i, j: matrix[i][j] + h[i] * half[j] + half[i] * h[j])


def step_back(later: Adjoint, node: Filtered, dqop: Lanes) -> Adjoint:
    """Carry the adjoint through a node's updates and back along its leg.

    Where `later` has only a state, so has the result.

    `dqop` is in 1/GeV, and the adjoint in the inverse of the state's units.
    """
    innovations = [innovation for _, innovation in node.updates]
    residuals = [each.residual - dqop * each.sensitivity for each in innovations]
    state = _vector_back(later.state, node, residuals)
    if not later.curvature:
        return Adjoint(state, (), ())
    curvature = unpack(later.curvature)
    for update in node.updates[::-1]:
        curvature = _matrix_back(curvature, *update)
    nothing = symmetric(len(state), lambda i, j: 0.0)
    return Adjoint(
        state,
        _vector_back(later.sensitivity, node, [each.sensitivity for each in innovations]),
        pack(propagate(transpose(node.transport), curvature, nothing)),
    )


def smoothed_offset(later: Adjoint, node: Filtered, dqop: Lanes) -> Vector:
    """The smoothed state less the reference, with mm for x and y, and 1/GeV for q/p."""
    filtered = add_scaled(node.offset, dqop, node.sensitivity)
    return tuple(dot(row, later.state, a) for a, row in zip(filtered, node.covariance, strict=True))


def smoothed_covariance(later: Adjoint, node: Filtered, dqop_variance: Lanes) -> Matrix:
    """With mm for x and y, and 1/GeV for q/p, and with `dqop`'s own variance in it."""
    filtered, curvature = node.covariance, unpack(later.curvature)
    known = propagate(filtered, tuple(tuple(-e for e in row) for row in curvature), filtered)
    sensitivity = add_scaled(node.sensitivity, -1.0, apply(filtered, later.sensitivity))
    return with_dqop_variance(known, sensitivity, dqop_variance)


def unbiased_residuals(
    state: Vector, covariance: Matrix, measured: Sequence[Measurement]
) -> tuple[Vector, Vector]:
    """The residuals in mm of a node's two measurements from a fit without them, and that fit's
    packed covariance for the two coordinates, in mm^2.
    """
    residual = [each.value - each.of(state) for each in measured]
    columns = [tuple(each.of(row) for row in covariance[:2]) for each in measured]
    fitted = symmetric(2, lambda i, j: measured[i].of(columns[j]))
    (a, b), (c, d) = (
        [float(i == j) - fitted[i][j] * measured[j].precision for j in range(2)] for i in range(2)
    )
    scale = 1 / (a * d - b * c)
    inverse = ((d * scale, -b * scale), (-c * scale, a * scale))
    return apply(inverse, residual), pack(product(inverse, fitted))
