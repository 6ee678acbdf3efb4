"""The errors and the fallback shares that docs/process-noise.md quotes."""

import numpy as np
import pytest
from noise_cases import exact_noise, noise_error, physical_steps, random_steps

from fastkf import process_noise

STEPS, EXACT_STEPS = 20_000, 100
CASES = {
    "Gaussian": random_steps(STEPS),
    "1 T/m": physical_steps(STEPS, gradient=1e-3, unit=1000),
    "0.01 T/m": physical_steps(STEPS, gradient=1e-5, unit=1000),
    "uniform field": physical_steps(STEPS, gradient=0, unit=1000),
    "no field": physical_steps(STEPS, field=0, gradient=0, unit=1000),
}


@pytest.mark.parametrize("case", CASES)
def test_errors_and_fallback_shares(capsys, case):
    f_prime, dq, direction = CASES[case]
    lengths = np.geomspace(1e-4, 1, EXACT_STEPS)
    some = f_prime[:EXACT_STEPS], dq[:EXACT_STEPS], lengths, direction[:EXACT_STEPS]
    exact = exact_noise(*some)
    series, eig = (noise_error(process_noise(*some, m), exact).max() for m in ("series", "eig"))

    def share(method, length):
        steps = f_prime, dq, length, direction
        return f"{process_noise(*steps, method, return_fallback=True)[1].mean():.2%}"

    with capsys.disabled():
        print(f"\n{case}: error of series {series:.0e}, of eig {eig:.0e}; fallback of eig", end=" ")
        print(*(share("eig", length) for length in (1e-4, 0.056, 1)), "of paper", share("paper", 1))
    assert series < 1e-11
    assert eig < 1e-8
