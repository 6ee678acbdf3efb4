"""Mankel's thick-scatterer noise: the solution for a straight track, F'13 = F'24 = 1."""

from fastkf._lanes import Real
from fastkf._maths.matrix import Matrix, Vector, symmetric


def scattering_from_moments(dq: Matrix, moments: Vector) -> Matrix:
    """The noise of a straight track, from the moments of the material about the step's end.

    Moment k is the integral of (z_end - z)^k over the step. The state is (x, y, tx, ty, ...);
    whatever follows the slopes only adds up its own noise.
    """

    def element(i: int, j: int) -> Real:
        if i < 2 and j >= 4:
            return 0.0
        positions = (i < 2) + (j < 2)
        return dq[i + 2 * (i < 2)][j + 2 * (j < 2)] * moments[positions]

    return symmetric(len(dq), element)


def mankel_noise(dq: Matrix, length: Real, direction: Real) -> Matrix:
    """The paper's Eq. 12 for a state of at least four elements, with Q55 = dq55 l."""
    square = length * length
    return scattering_from_moments(dq, (length, square * direction / 2, square * length / 3))
