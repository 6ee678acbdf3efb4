"""What is summed of each plane's hits and unbiased residuals, beside the normal equations."""

import numpy as np

from fastkf._lanes import Floats, inline_kernel

POSITION_BINS = 10
PULL_BINS, PULL_REACH = 60, 6.0  # the histogram runs this far either way
# One for each view of each plane. All but `hits` count a hit by its robust weight. A residual
# counts by its own weight too: where the other hits hardly fix the track, it can be metres.
VIEW_SUMS = np.dtype(
    [
        ("hits", "f8"),
        ("kept", "f8"),
        ("precision", "f8"),  # 1/mm^2, of the hits
        ("weight", "f8"),  # 1/mm^2, of their unbiased residuals
        ("residual", "f8", 2),  # mm, and its square
        ("position", "f8", 5),  # x, y, xx, xy and yy, in mm from the plane's centre
        ("profile", "f8", (2, POSITION_BINS, 3)),  # against x and y: hits, weights, residuals
        ("pulls", "f8", PULL_BINS),
    ]
)


@inline_kernel
def add_residual(
    sums: np.void,
    residual: float,
    weight: float,
    precision: float,
    share: float,
    x: float,
    y: float,
    window: Floats,
) -> None:
    """`share` is the hit's robust weight, and `window` the range of x and y that is binned."""
    sums["hits"] += 1
    sums["kept"] += share
    sums["precision"] += share * precision
    sums["weight"] += weight
    sums["residual"][0] += weight * residual
    sums["residual"][1] += weight * residual * residual
    for i, moment in enumerate((x, y, x * x, x * y, y * y)):
        sums["position"][i] += share * moment
    for axis, position in enumerate((x, y)):
        place = (position - window[axis, 0]) * POSITION_BINS / (window[axis, 1] - window[axis, 0])
        if 0 <= place < POSITION_BINS:
            sums["profile"][axis, int(place), 0] += share
            sums["profile"][axis, int(place), 1] += weight
            sums["profile"][axis, int(place), 2] += weight * residual
    place = (residual * np.sqrt(weight) + PULL_REACH) * (PULL_BINS / (2 * PULL_REACH))
    if 0 <= place < PULL_BINS:
        sums["pulls"][int(place)] += share
