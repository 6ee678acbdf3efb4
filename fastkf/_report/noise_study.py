"""The paper's process noise step by step: its determinant test, and Appendix B."""

from collections.abc import Iterator, Mapping
from typing import Any

import awkward as ak
import numpy as np

from fastkf._api.noise_inputs import noise_inputs
from fastkf._api.plan import MM_PER_METRE
from fastkf._api.process_noise import noise_coefficients, noise_ode_matrix, process_noise
from fastkf._detector.detector import Detector
from fastkf._detector.stack import Slab
from fastkf._errors import InputError
from fastkf._report.page import PagePart, Picture, Table, Title
from fastkf._report.plots import draw_histogram, panels
from fastkf._report.scores import STATE, finite, median, share

MOST_STEPS = 50_000
_IN_METRES = np.array([1 / MM_PER_METRE] * 2 + [1.0] * 3)  # each element of the state

# Appendix B follows a muon of 2 GeV/c at cos(theta) = 0.75, and gives no position or azimuth.
EXAMPLE_P, EXAMPLE_COS_THETA, EXAMPLE_PHI = 2.0, 0.75, np.pi / 6
ELEMENTS = [(i, j) for i in range(4) for j in range(i, 4)]
# The table's last three columns, in the order of ELEMENTS; its entries near 1e-17 are 0 here.
PRINTED = np.array(
    [
        [0, 0, 0.037129],
        [0, 0, 0.001478],
        [0, 0.055689, 0.010299],
        [0, 0.002228, -0.020923],
        [0, 0, 0.021935],
        [0, 0.002228, -0.020915],
        [0, 0.032905, -0.002956],
        [0.111369, 0.020610, -0.034827],
        [0.004477, -0.041840, 0.007156],
        [0.065812, -0.005924, 0.014649],
    ]
)
# The paper gives no F'. These seven entries were fitted to the table, and dq is its first column.
PRINTED_F_PRIME = np.array(
    [
        [0, 0, 1, 0],
        [0, 0, 0, 1],
        [-1.546637, 1.048496, 0.211158, -0.649740],
        [0, 0.181498, -0.373301, -0.064583],
    ]
)


def main_plate(detector: Detector) -> Slab:
    """The slab with the most radiation lengths: of the magnetised ones, if there are any."""
    if not detector.slabs:
        raise InputError(f"the study is of thick scatterers, and {detector.name!r} has no slab")
    return max(
        detector.slabs, key=lambda s: (s.magnetised, s.thickness / s.material.radiation_length)
    )


def _inputs_in_metres(
    detector: Detector, states: np.ndarray, z: Any, direction: Any
) -> tuple[np.ndarray, np.ndarray]:
    value, gradient = detector.field.at(states[..., 0], states[..., 1], z)
    material = main_plate(detector).material
    f_prime, dq = noise_inputs(states, material, value, gradient=gradient, direction=direction)
    return (
        MM_PER_METRE * f_prime * np.outer(_IN_METRES, 1 / _IN_METRES),
        MM_PER_METRE * dq * np.outer(_IN_METRES, _IN_METRES),
    )


def fitted_steps(fits: Mapping[str, Any], hit_z: ak.Array) -> np.ndarray:
    """Rows of smoothed state, z and direction, for the plates that follow a sample of the hits."""
    columns = [*(fits[f"smooth_{name}"] for name in STATE), hit_z, np.sign(fits["cos_theta"])]
    rows = np.stack([ak.to_numpy(ak.flatten(item)) for item in ak.broadcast_arrays(*columns)], 1)
    rows = rows[np.isfinite(rows).all(axis=1)]
    return rows[:: len(rows) // MOST_STEPS + 1]


def determinant_blocks(
    detector: Detector, steps: np.ndarray, figures: dict[str, Any], threads: int | None
) -> Iterator[PagePart]:
    plate, direction = main_plate(detector), steps[:, 6]
    f_prime, dq = _inputs_in_metres(detector, steps[:, :5], steps[:, 5], direction)
    exact, mankel = (
        process_noise(f_prime, dq, plate.thickness / MM_PER_METRE, direction, method, threads)
        for method in ("series", "mankel")
    )
    with np.errstate(all="ignore"):  # a muon that is about to stop gives no finite Q over a plate
        determinant = abs(np.linalg.det(noise_ode_matrix(f_prime, threads)))
        sigma = np.sqrt(np.einsum("nii->ni", exact))
        gap = finite((abs(mankel - exact) / (sigma[:, :, None] * sigma[:, None])).max(axis=(1, 2)))
    passed = share(determinant > 1)
    figures["determinant_test"] = {"steps": len(steps), "passed": passed}
    figures["mankel_q_error"] = {"median": median(gap), "percentile_90": np.quantile(gap, 0.9)}

    figure, (left, right) = panels(1, 2, widen=1.5)
    lowest = -25.0
    exponent = np.log10(np.maximum(determinant, 10 ** (lowest + 0.5)))
    draw_histogram(
        left, exponent, lowest, -lowest, r"$\log_{10}|\det A|$ in metres (0 is in the first bin)"
    )
    left.axvline(0, color="C3")
    draw_histogram(right, 100 * gap, 0, max(1e-9, 500 * median(gap)), "Mankel's largest error (%)")
    for axes in left, right:
        axes.set_ylabel("steps")
    yield Title("The determinant test")
    yield (
        "The paper diagonalises A where |det A| > 1 with lengths in metres, and takes Mankel's "
        f"matrix elsewhere. Of {len(steps):,} steps in {plate.material.name}, at the smoothed "
        f"states of hits, {int((determinant > 1).sum()):,} pass ({passed:.2%}). The series "
        f"solution needs no such test. Over one plate of {plate.thickness:g} mm, the worst element "
        f"of Mankel's matrix is off by a median of {median(gap):.1%} of sqrt(Qii Qjj)."
    )
    yield Picture("determinant", figure)


def _comparison(f_prime: np.ndarray, dq: np.ndarray) -> dict[str, np.ndarray]:
    """The coefficients of l, l^2 and l^3 for each of ELEMENTS."""
    straight = np.zeros_like(f_prime)
    straight[0, 2] = straight[1, 3] = 1.0
    rows, columns = np.transpose(ELEMENTS)
    return {
        name: noise_coefficients(matrix, dq)[:, rows, columns].T
        for name, matrix in (("Mankel", straight), ("exact", f_prime))
    }


def _coefficient_table(parts: Mapping[str, np.ndarray], style: str) -> Table:
    header = [f"{name}: {power}" for name in parts for power in ("l", "l²", "l³")]
    rows = [
        [f"Q{i + 1}{j + 1}", *(format(value, style) if value else "0" for value in values)]
        for (i, j), values in zip(ELEMENTS, np.hstack(list(parts.values())), strict=True)
    ]
    return Table(["", *header], rows)


def appendix_blocks(
    detector: Detector, at: np.ndarray, figures: dict[str, Any]
) -> Iterator[PagePart]:
    """`at` is a row of `fitted_steps`, which gives the example its position."""
    slope = np.sqrt(1 / EXAMPLE_COS_THETA**2 - 1)
    tx, ty = slope * np.cos(EXAMPLE_PHI), slope * np.sin(EXAMPLE_PHI)
    state = np.array([*at[:2], tx, ty, -1 / EXAMPLE_P])
    ours = _comparison(*_inputs_in_metres(detector, state, at[5], 1))
    dq = np.zeros((4, 4))
    dq[2:, 2:] = PRINTED[[[7, 8], [8, 9]], 0]
    theirs = _comparison(PRINTED_F_PRIME, dq) | {"printed": PRINTED}
    gap = float(abs(theirs["exact"] - PRINTED).max())
    figures["appendix_b"] = {name.lower(): values.tolist() for name, values in ours.items()}
    figures["appendix_b"]["largest_difference_from_printed"] = gap
    yield Title("Appendix B: the coefficients of l, l² and l³")
    yield (
        f"A muon of {EXAMPLE_P:g} GeV/c at cos θ = {EXAMPLE_COS_THETA:g}, in a plate at "
        f"x = {at[0]:.0f} mm, y = {at[1]:.0f} mm, with l in metres. The leading terms are "
        "Mankel's, and the field adds the higher powers."
    )
    yield _coefficient_table(ours, ".3e")
    yield (
        "The paper does not give the F' behind its own table. With seven entries of F' fitted to "
        f"that table, the exact solution returns its 30 coefficients within {gap:.1e}. That shows "
        "consistency, and is no independent check."
    )
    yield _coefficient_table(theirs, ".6f")
