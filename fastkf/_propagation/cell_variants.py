"""Finite slabs: a cell has one variant for each choice of those that a track can cross in it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._detector.surfaces import distance_to_edge
from fastkf._lanes import inline_kernel

CELL_SITE = np.dtype(
    [
        ("length", "f8"),  # mm
        ("first_variant", "i4"),  # the one in which the track misses every finite slab
        ("first_layer", "i4"),
        ("stop_layer", "i4"),
    ],
    align=True,
)
INSET_LAYER = np.dtype(
    [
        ("height", "f8"),  # of its middle above the cell's lower face, in mm
        ("first_inset", "i4"),
        ("stop_inset", "i4"),
    ]
)


class CellVariants(NamedTuple):
    sites: NDArray[np.void]  # CELL_SITE (cells,), in the order of rising z
    layers: NDArray[np.void]  # INSET_LAYER
    areas: NDArray[np.void]  # AREA (insets,)
    increments: NDArray[np.int32]  # (insets,): what crossing one adds to the variant's number
    kinds: NDArray[np.int32]  # (variants, 2): the row of `Medium.cells`, going down and up


@inline_kernel
def crossed_variant(
    variants: CellVariants, cell: int, x: float, y: float, tx: float, ty: float
) -> int:
    """For the straight line that meets the cell's lower face at (x, y)."""
    site = variants.sites[cell]
    variant = np.intp(site["first_variant"])
    for i in range(site["first_layer"], site["stop_layer"]):
        layer = variants.layers[i]
        height = layer["height"]
        for inset in range(layer["first_inset"], layer["stop_inset"]):
            if distance_to_edge(variants.areas[inset], x + tx * height, y + ty * height) >= 0:
                variant += variants.increments[inset]
                break
    return int(variant)
