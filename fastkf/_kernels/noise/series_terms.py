"""The power series of Q, term by term.

With G = s l F', Q is the sum of T(1) = l dq and T(k+1) = (G T(k) + T(k) G^T) / (k + 1).
This is the paper's expansion of Eq. 15d in powers of l, with no eigenvalue in it.
"""

from fastkf._kernels.matrix import Matrix, dot, symmetric
from fastkf._lanes import Real


def lyapunov(generator: Matrix, term: Matrix) -> Matrix:
    """G T + T G^T for a symmetric T: what the paper's matrix A does to a packed T."""

    def element(i: int, j: int) -> Real:
        half = dot(generator[i], term[j])
        return half + half if i == j else dot(generator[j], term[i], half)

    return symmetric(len(term), element)
