"""The real Schur form H = Z T Z^T of a 5 x 5 matrix, with diagonal blocks of sizes 2, 2 and 1.

These are Francis's implicit QR steps, but their shifts come from the characteristic polynomial. So
every lane splits in the same place, and after a step or two: first at a real root, which a quintic
always has, and then at a quadratic factor of the rest.
"""

from collections.abc import Iterable
from typing import NamedTuple

from fastkf._lanes import (
    Lanes,
    Mask,
    Real,
    Truth,
    absolute,
    any_lane,
    dense,
    inline,
    inline_kernel,
    sqrt,
    where,
)
from fastkf._maths.matrix import Matrix, Vector, add_scaled, apply, identity
from fastkf._noise.eigen.complex_schur import EPSILON, SMALLEST
from fastkf._noise.eigen.real_roots import (
    bracket_largest,
    characteristic_polynomial,
    quadratic_factor,
    real_root,
)

DIMENSION = 5
BLOCKS = (0, 1), (2, 3), (4,)
MAX_QR_STEPS = 6
# Against the diagonal beside it. One step with exact shifts leaves a few rounding errors.
DEFLATION_TOLERANCE = 16 * EPSILON
# A QR step would stop at a zero under the diagonal, so this stands in. H's norm is at most 1.
LEAST_COUPLING = 1e-24


class SchurForm(NamedTuple):
    """T, which is upper Hessenberg until it has converged, and the orthogonal Z."""

    t: Matrix
    z: Matrix


class _Similarity:
    """T -> R T R^T and Z -> Z R^T by Givens rotations R, which skip known zeros."""

    def __init__(self, form: SchurForm) -> None:
        self.t, self.z = ([list(row) for row in matrix] for matrix in form)

    def rotate(self, i: int, upper: Real, lower: Real) -> Lanes:
        """Rotate rows i and i + 1 so that (upper, lower) becomes (r, 0). Returns r."""
        square = lower * lower + upper * upper
        length, turns = sqrt(square), square > SMALLEST**2
        scale = length * (1 / square)  # the root and the quotient are worked out side by side
        c, s = where(turns, (upper * scale, lower * scale), (1.0, 0.0))

        def turned(a: Real, b: Real) -> tuple[Real, Real]:
            return c * a + s * b, c * b - s * a

        for j in range(DIMENSION):
            self.t[i][j], self.t[i + 1][j] = turned(self.t[i][j], self.t[i + 1][j])
        for row in *self.t, *self.z:
            row[i], row[i + 1] = turned(row[i], row[i + 1])
        return where(turns, length, upper)

    def to_hessenberg(self) -> SchurForm:
        for j in range(DIMENSION - 2):
            for i in range(DIMENSION - 2, j, -1):
                if isinstance(lower := self.t[i + 1][j], Lanes):
                    self.t[i][j], self.t[i + 1][j] = self.rotate(i, self.t[i][j], lower), 0.0
        return SchurForm(tuple(map(tuple, self.t)), tuple(map(tuple, self.z)))


@inline
def _hessenberg(matrix: Matrix) -> SchurForm:
    t, z = _Similarity(SchurForm(matrix, identity(DIMENSION))).to_hessenberg()
    return SchurForm(t, dense(z, t[0][0]))


def _replaced(matrix: Matrix, under_diagonal: Iterable[tuple[int, Real]]) -> Matrix:
    rows = [list(row) for row in matrix]
    for i, element in under_diagonal:
        rows[i][i - 1] = element
    return tuple(map(tuple, rows))


@inline
def _qr_step(form: SchurForm, shifts: Vector, active: Truth) -> SchurForm:
    """One QR step for each root of the polynomial `shifts`, all at once, in the active lanes."""
    coupled = [(i, row[i - 1]) for i, row in enumerate(form.t) if i]
    t = _replaced(
        form.t,
        (
            (i, where(abs(element) > LEAST_COUPLING, element, LEAST_COUPLING))
            for i, element in coupled
            if isinstance(element, Lanes)
        ),
    )
    column = first = identity(DIMENSION)[0]
    for coefficient in shifts[-2::-1]:
        column = add_scaled(apply(t, column), coefficient, first)
    similarity, lower = _Similarity(SchurForm(t, form.z)), column[len(shifts) - 1]
    for i in range(len(shifts) - 2, -1, -1):
        lower = similarity.rotate(i, column[i], lower)
    return where(active, similarity.to_hessenberg(), form)


def _is_coupled(t: Matrix, row: int) -> Truth:
    """Whether the element left of the diagonal still counts. NaN does not."""
    beside = absolute(t[row - 1][row - 1]) + absolute(t[row][row])
    return absolute(t[row][row - 1]) > DEFLATION_TOLERANCE * beside + 1e3 * LEAST_COUPLING


@inline
def _last_is_coupled(form: SchurForm) -> Truth:
    return _is_coupled(form.t, 4)


@inline
def _pairs_are_coupled(form: SchurForm) -> Truth:
    return _is_coupled(form.t, 2)


@inline
def _linear_factor(root: Real) -> Vector:
    return -root, 1.0


@inline
def _without_last(form: SchurForm) -> SchurForm:
    return form._replace(t=_replaced(form.t, [(4, 0.0)]))


@inline
def _quartic(form: SchurForm) -> Vector:
    return characteristic_polynomial(form.t[:4])


@inline_kernel
def real_schur(matrix: Matrix) -> tuple[SchurForm, Mask]:
    """The form of a matrix whose norm is at most 1, and the lanes in which it was not reached.

    T is void under its diagonal blocks.
    """
    whole = _hessenberg(matrix)
    stuck = _last_is_coupled(whole)
    quintic = characteristic_polynomial(whole.t)
    root = real_root(quintic, bracket_largest(quintic), stuck)
    for _ in range(MAX_QR_STEPS):
        whole = _qr_step(whole, _linear_factor(root), stuck)
        stuck = _last_is_coupled(whole)
        if not any_lane(stuck):
            break

    form = _without_last(whole)
    coupled = _pairs_are_coupled(form)
    if any_lane(coupled):
        factor = quadratic_factor(_quartic(form), coupled)
        for _ in range(MAX_QR_STEPS):
            form = _qr_step(form, factor, coupled)
            coupled = _pairs_are_coupled(form)
            if not any_lane(coupled):
                break
    return form, stuck | coupled
