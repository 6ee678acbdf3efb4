"""The power series of Q, term by term.

With G = s l F', Q is the sum of T(1) = l dq and T(k+1) = (G T(k) + T(k) G^T) / (k + 1).
This is the paper's expansion of Eq. 15d in powers of l, with no eigenvalue in it.
"""

from fastkf._lanes import Real
from fastkf._maths.matrix import Matrix, accumulate


def lyapunov(generator: Matrix, term: Matrix, source: Matrix | None = None) -> Matrix:
    """source + G T + T G^T for a symmetric T. The last two are the paper's A times a packed T."""
    size = len(term)
    total: list[list[Real]] = (
        [[0.0] * size for _ in term] if source is None else [list(row) for row in source]
    )
    for i, row in enumerate(generator):
        total[i][i] = total[i][i] * 0.5  # row i adds half of it
        for j, element in enumerate(accumulate(total[i], row, term)):
            total[i][j] = total[j][i] = element
        total[i][i] = 2 * total[i][i]
    return tuple(map(tuple, total))
