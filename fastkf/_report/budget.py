"""What a straight line along z meets in a detector: its material and its field."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from fastkf._detector.detector import Detector
from fastkf._detector.field.magnet import FieldMap
from fastkf._detector.layers import material_layers
from fastkf._detector.material.material import Material
from fastkf._detector.surfaces import AREA
from fastkf._simulate.particle_gun import boxes
from fastkf._simulate.trajectories import on_planes
from fastkf._simulate.transport.world import plane_depths

UNBOUNDED_VIEW = 100.0  # mm from the axis, if nothing gives the detector a width
FIELD_SAMPLES = 2000  # along z, besides one in each layer
LINES = 12  # along x and along y, among which the strongest is sought


class BudgetLine(NamedTuple):
    """A line at (x, y) from end to end, in pieces between `edges`."""

    x: float
    y: float
    edges: np.ndarray
    materials: list[Material]
    acts: np.ndarray  # whether the field does
    field: np.ndarray  # (pieces, 3) in T, whether it acts or not

    @property
    def radiation_lengths(self) -> np.ndarray:
        return np.diff(self.edges) / [material.radiation_length for material in self.materials]

    @property
    def bending(self) -> float:
        """The integral of the size of the field across the line, in T m."""
        across = np.hypot(self.field[:, 0], self.field[:, 1])
        return float(1e-3 * np.diff(self.edges) @ (across * self.acts))

    @property
    def thicknesses(self) -> dict[Material, float]:
        totals: dict[Material, float] = Counter()  # type: ignore[assignment]
        for material, thickness in zip(self.materials, np.diff(self.edges).tolist(), strict=True):
            totals[material] += thickness
        return totals


def extent(detector: Detector) -> np.ndarray:
    """(x, y and z, low and high) around all that has edges."""
    faces, depths = detector._placement, plane_depths(detector, 0.0)
    z = [faces.low, faces.high, detector._true_z - depths, detector._true_z + depths]
    everything, field, around = np.concatenate(z), detector.field, boxes(detector)
    sides = []
    for axis in 0, 1:
        found = list(around[:, axis].ravel())
        for slab in detector.slabs:
            if slab.size:
                found += [slab.centre[axis] + sign * slab.size[axis] / 2 for sign in (-1, 1)]
        found = [side for side in found if np.isfinite(side)]
        if not found and isinstance(field, FieldMap):
            width = field.spacing[axis] * (field.values.shape[axis] - 1)
            found = [field.origin[axis], field.origin[axis] + width]
        found = found or [-UNBOUNDED_VIEW, UNBOUNDED_VIEW]
        sides.append((min(found), max(found)))
    low, high = everything.min(), everything.max()
    return np.array([*sides, (low, high) if low < high else (low - 1, high + 1)])


class BudgetLines:
    """Lines through one detector."""

    def __init__(self, detector: Detector) -> None:
        self._field, self.extent = detector.field, extent(detector)
        faces, layers = material_layers(detector)
        low, high = self.extent[2]
        inner = faces[(faces > low) & (faces < high)]
        self._edges = np.union1d(inner, np.linspace(low, high, FIELD_SAMPLES))
        self._layer = np.searchsorted(faces, self._edges[1:]) - 1
        self._layers = layers
        self._insets = [(k, inset) for k, layer in enumerate(layers) for inset in layer.insets]
        self._areas = np.array([inset.area for _, inset in self._insets], AREA)

    def at(self, x: float, y: float) -> BudgetLine:
        filling = [(layer.material, layer.magnetised) for layer in self._layers]
        if count := len(self._insets):
            met = on_planes(self._areas, np.arange(count), np.full(count, x), np.full(count, y))
            for k, inset in (self._insets[i] for i in np.flatnonzero(met)[::-1]):
                filling[k] = inset.material, inset.magnetised
        materials, acts = zip(*(filling[k] for k in self._layer.tolist()), strict=True)
        field = self._field.at(x, y, (self._edges[1:] + self._edges[:-1]) / 2)[0]
        return BudgetLine(x, y, self._edges, list(materials), np.array(acts), field)

    def typical(self) -> BudgetLine:
        """The z axis, unless it has under half the material or the bending of another line."""
        axis = self.at(0.0, 0.0)
        if not self._insets and not isinstance(self._field, FieldMap):
            return axis
        xs, ys = (np.linspace(a, b, 2 * LINES + 1)[1::2].tolist() for a, b in self.extent[:2])
        digits = 2 - int(np.log10(np.diff(self.extent[:2]).min() + 1e-6))
        places = [(0.0, 0.0), *((round(x, digits), round(y, digits)) for x in xs for y in ys)]
        lines = (self.at(*place) for place in places)
        sizes = np.array([(line.radiation_lengths.sum(), line.bending) for line in lines])
        most = sizes.max(axis=0)
        scores = np.divide(sizes, most, out=np.ones_like(sizes), where=most > 0).min(axis=1)
        enough = np.flatnonzero(scores >= min(0.5, scores.max()))
        return self.at(*min((places[i] for i in enough), key=lambda place: np.hypot(*place)))
