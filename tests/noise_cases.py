"""Steps to solve, and independent solutions, for the tests and benchmarks of the process noise."""

import mpmath
import numpy as np

KAPPA = 0.299792458e-3  # GeV / (T mm)


def random_steps(count, size=5, seed=0, sources=None):
    """Gaussian F', a covariance dq that feeds the last `sources` elements, and both directions."""
    rng = np.random.default_rng(seed)
    f_prime, root = rng.normal(size=(2, count, size, size))
    root[:, : size - (sources or size)] = 0
    return f_prime, root @ root.mT, rng.choice([-1.0, 1.0], count)


def physical_steps(count, field=1.5, gradient=1e-3, seed=0, unit=1.0):
    """F', dq and direction of muons in iron. `gradient` is in T/mm, and `unit` in mm."""
    rng = np.random.default_rng(seed)
    tx, ty = rng.normal(0, 0.7, (2, count))
    qop = rng.choice([-1, 1], count) / np.exp(rng.uniform(np.log(0.5), np.log(20), count))
    angle = rng.uniform(0, 2 * np.pi, count)
    slopes = rng.normal(0, gradient, (2, 2, count))

    def derivative(x, y, tx, ty, qop):
        bx = field * np.cos(angle) + slopes[0, 0] * x + slopes[0, 1] * y
        by = field * np.sin(angle) + slopes[1, 0] * x + slopes[1, 1] * y
        path = np.sqrt(1 + tx * tx + ty * ty)
        bend_x, bend_y = tx * ty * bx - (1 + tx * tx) * by, (1 + ty * ty) * bx - tx * ty * by
        strength = KAPPA * qop * path
        return np.array([tx, ty, strength * bend_x, strength * bend_y, 1.3e-3 * qop**2 * path])

    state = np.array([0 * tx, 0 * tx, tx, ty, qop])
    # A complex step differentiates with no rounding error, and keeps zeros exact.
    f_prime = np.array(
        [derivative(*(state + 1e-30j * e[:, None])).imag * 1e30 for e in np.eye(5)]
    ).T
    path = np.sqrt(1 + tx * tx + ty * ty)
    scattering = (0.0136 * qop) ** 2 / 17.6 * path**3
    dq = np.zeros((count, 5, 5))
    dq[:, 2, 2], dq[:, 3, 3] = scattering * (1 + tx * tx), scattering * (1 + ty * ty)
    dq[:, 2, 3] = dq[:, 3, 2] = scattering * tx * ty
    dq[:, 4, 4] = 1e-6 * qop**4 * path
    scale = np.array([1 / unit, 1 / unit, 1, 1, 1])
    f_prime = np.ascontiguousarray(f_prime * scale[:, None] / scale * unit)
    return f_prime, dq * unit, rng.choice([-1.0, 1.0], count)


def exact_noise(f_prime, dq, length, direction):
    """Van Loan's block exponential in 60 digits, for arrays of steps."""

    def one(f_prime, dq, length, direction):
        n = len(dq)
        block = np.block([[-direction * f_prime, dq], [0 * dq, direction * f_prime.T]])
        with mpmath.workdps(60):
            power = mpmath.expm(mpmath.matrix(block.tolist()) * float(length))
            return np.array((power[n:, n:].T * power[:n, n:]).tolist(), float)

    return np.vectorize(one, signature="(n,n),(n,n),(),()->(n,n)")(f_prime, dq, length, direction)


def noise_error(noise, exact):
    """Each step's largest error against sqrt(Qii Qjj). A zero variance allows no error."""
    widths = np.sqrt(abs(exact.diagonal(axis1=-2, axis2=-1)))
    scale = widths[..., None] * widths[..., None, :] + np.finfo(float).tiny
    return (abs(noise - exact) / scale).max((-2, -1))
