"""The power series of Q, term by term.

With G = s l F', Q is the sum of T(1) = l dq and T(k+1) = (G T(k) + T(k) G^T) / (k + 1).
This is the paper's expansion of Eq. 15d in powers of l, with no eigenvalue in it.
"""

from fastkf._kernels.matrix import Matrix, dot, symmetric
from fastkf._lanes import Real


def lyapunov(generator: Matrix, term: Matrix, source: Matrix | None = None) -> Matrix:
    """source + G T + T G^T for a symmetric T. The last two are the paper's A times a packed T."""

    def element(i: int, j: int) -> Real:
        start = 0.0 if source is None else source[i][j]
        if i == j:
            return start + 2 * dot(generator[i], term[i])
        return dot(generator[j], term[i], dot(generator[i], term[j], start))

    return symmetric(len(term), element)
