"""A detector's material and field, cut along z into layers within which nothing changes."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._detector.detector import Detector
from fastkf._detector.material.material import Material, as_material
from fastkf._detector.placement import DIGITS, outline, thickness_in_z
from fastkf._detector.stack import Plane
from fastkf._errors import InputError

MAX_INSETS = 1_000_000  # summed over the layers


class Inset(NamedTuple):
    """A finite slab or sensor within a layer."""

    material: Material
    magnetised: bool
    area: tuple[float, ...]  # the fields of `AREA`; never tiled


class Layer(NamedTuple):
    """What fills a layer outside its insets. Of two that alignment overlaps, the first counts."""

    material: Material
    magnetised: bool
    insets: tuple[Inset, ...] = ()

    @property
    def materials(self) -> tuple[Material, ...]:
        return self.material, *(inset.material for inset in self.insets)


class MaterialLayers(NamedTuple):
    edges: NDArray[np.float64]  # from -inf to +inf
    layers: tuple[Layer, ...]


class _Solid(NamedTuple):
    low: float
    high: float
    material: Material
    magnetised: bool | None  # a sensor has the field of what it lies in
    area: tuple[float, ...] | None


def _solids(detector: Detector) -> list[_Solid]:
    """The slabs and then the sensors, where they truly are."""
    slabs, sensors = [], []
    faces = (column.tolist() for column in detector._placement)
    for item, low, middle, high in zip(detector.stack, *faces, strict=True):
        area = tuple(outline(item, aligned=True)) if item.size else None
        if not isinstance(item, Plane):
            slabs.append(_Solid(low, high, item.material, item.magnetised, area))
        elif item.material:
            if item.offset[2] or any(item.offset_angles):
                z, half = middle + item.offset[2], thickness_in_z(item, aligned=True) / 2
                low, high = np.round([z - half, z + half], DIGITS).tolist()
            sensors.append(_Solid(low, high, item.material, None, area))
    return slabs + sensors


@functools.lru_cache(maxsize=8)
def material_layers(detector: Detector) -> MaterialLayers:
    """Like neighbours are not joined, and `magnetised` does not ask whether there is a field."""
    solids = _solids(detector)
    faces = np.reshape([solid[:2] for solid in solids], (-1, 2))
    field_range = np.round(detector.field_range or (math.inf, math.inf), DIGITS)
    edges = np.unique(np.concatenate([faces.ravel(), field_range, [-math.inf, math.inf]]))
    spans = np.searchsorted(edges, faces).tolist()
    finite = (
        last - first for solid, (first, last) in zip(solids, spans, strict=True) if solid.area
    )
    if sum(finite) > MAX_INSETS:
        raise InputError(f"the finite slabs and sensors cut into over {MAX_INSETS:,} pieces")

    in_range = ((edges[:-1] >= field_range[0]) & (edges[1:] <= field_range[1])).tolist()
    materials, magnetised = [as_material(detector.surrounding)] * len(in_range), list(in_range)
    insets: list[list[Inset]] = [[] for _ in in_range]
    for solid, span in zip(solids, spans, strict=True):
        for k in range(*span):
            has_field = in_range[k] or solid.magnetised
            if solid.magnetised is None:
                has_field = magnetised[k]
            if solid.area:
                insets[k].append(Inset(solid.material, bool(has_field), solid.area))
            else:
                materials[k], magnetised[k] = solid.material, bool(has_field)
    return MaterialLayers(edges, tuple(map(Layer, materials, magnetised, map(tuple, insets))))
