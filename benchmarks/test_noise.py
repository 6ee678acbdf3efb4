"""Each noise method on one thread, against NumPy and SciPy in the same run."""

import timeit

import numpy as np
import pytest
import scipy.linalg
from noise_cases import physical_steps, random_steps

from fastkf._api.noise import noise_ode_matrix, process_noise

STEPS = 20_000
REFERENCE_STEPS = 100  # a few milliseconds, as our own call takes
CASES = {
    "iron plate": (*physical_steps(STEPS, unit=1000), 0.056),
    "dense, short": (*random_steps(STEPS), 0.056),
    "dense, long": (*random_steps(STEPS), 1.0),
}


def numpy_eig_and_solve(f_prime, dq, direction, length):
    """Only the two library calls of the paper's recipe: A is assembled beforehand."""
    a, packed = noise_ode_matrix(f_prime), dq[:, *np.triu_indices(5), None]
    return lambda: np.linalg.solve(np.linalg.eig(a).eigenvectors, packed)


def scipy_block_exponential(f_prime, dq, direction, length):
    """Only the exponential of Van Loan's method."""
    generator = f_prime * direction[:, None, None]
    blocks = np.block([[-generator, dq], [0 * dq, generator.mT]]) * length
    return lambda: scipy.linalg.expm(blocks)


@pytest.mark.parametrize("method", ["series", "eig", "paper", "mankel"])
@pytest.mark.parametrize("case", CASES)
def test_process_noise(benchmark, capsys, case, method):
    f_prime, dq, direction, length = CASES[case]
    benchmark.group = f"process noise of {STEPS} steps: {case}"
    noise, fell_back = benchmark.pedantic(
        process_noise,
        (f_prime, dq, length, direction, method),
        {"threads": 1, "return_fallback": True},
        rounds=3 if method == "paper" else 30,
        warmup_rounds=1,
    )
    assert np.isfinite(noise).all()
    if benchmark.disabled:
        return
    seconds = benchmark.stats["min"] / STEPS
    figures = {"ns a step": round(seconds * 1e9), "fallback %": round(100 * fell_back.mean(), 2)}
    some = f_prime[:REFERENCE_STEPS], dq[:REFERENCE_STEPS], direction[:REFERENCE_STEPS], length
    for reference in numpy_eig_and_solve, scipy_block_exponential:
        theirs = min(timeit.repeat(reference(*some), number=1, repeat=30)) / REFERENCE_STEPS
        figures[f"times {reference.__name__}"] = round(theirs / seconds, 1)
    benchmark.extra_info.update(figures)
    with capsys.disabled():
        print(f"\n{case}, {method}:", ", ".join(f"{v} {name}" for name, v in figures.items()))
