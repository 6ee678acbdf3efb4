"""A detector and a particle as the finder's tables."""

import collections
import functools
import math

import numpy as np
from numpy.typing import NDArray

from fastkf._constants import KAPPA, ROSSI_ENERGY
from fastkf._detector.detector import Detector
from fastkf._detector.field.lookup import FieldTable
from fastkf._detector.layers import MaterialLayers, material_layers
from fastkf._detector.material.interactions import ionisation, scattering_energy
from fastkf._detector.material.material import Material
from fastkf._detector.particle import Particle
from fastkf._detector.surface_tables import SurfaceTables, surface_tables
from fastkf._find.space_points import SAME_VIEW_SINE
from fastkf._find.workspace import CELL, CONTENT, PLANE, FinderGeometry, Records
from fastkf._lanes import Floats
from fastkf._propagation.medium import MINIMUM_IONISING

PRIOR_SIGMAS = 2.0  # the lowest momentum lies this far out in the prior of q/p
SLOWEST = 0.1  # GeV/c: a track is followed as if no slower, unless the user asks for slower ones
LOSS_NODES = 129
BETHE_HEITLER = 1 / math.log(2)  # an electron's var(log p) in a radiation length
# A cell is no longer than any of these allows.
CELL_TURN = 0.1  # rad, at one sigma of the prior
CELL_LOSS = 0.15  # GeV
CELL_FIELD_LENGTH = 150.0  # mm, if it has field
MAX_CELLS_IN_GAP = 200
PAIRING_LEVELS = 3  # how far ahead a lone view looks for one that crosses it
PAIRING_RATIO = 1.5  # it pairs with none that is so much further than the one behind

Footprint = tuple[float, ...] | None


@functools.lru_cache(maxsize=256)
def _least_loss(material: Material, mass: float) -> float:
    """GeV/mm."""
    return float(ionisation(material, mass, np.array(MINIMUM_IONISING * mass)).mean)


def _integrals(material: Material, field: bool, low: float, high: float, mass: float) -> Floats:
    """The numbers of `CONTENT` for heights from `low` to `high`, with a scattering energy of 1."""
    moments = [(high**power - low**power) / power for power in (1, 2, 3)]
    scatter = [moment / material.radiation_length for moment in moments]
    loss = moments[0] * _least_loss(material, mass)
    return np.array([moments[0] * field, moments[1] * field, *scatter, loss])


def _contents(
    stack: MaterialLayers, low: float, high: float, mass: float
) -> dict[Footprint, Floats]:
    """What lies everywhere between two z, and what each finite piece adds to that."""
    parts: dict[Footprint, Floats] = collections.defaultdict(
        lambda: np.zeros(6), {None: np.zeros(6)}
    )
    edges = stack.edges
    for k in range(np.searchsorted(edges, low, "right") - 1, np.searchsorted(edges, high)):
        layer, span = stack.layers[k], (max(edges[k], low) - low, min(edges[k + 1], high) - low)
        around = _integrals(layer.material, layer.magnetised, *span, mass)
        parts[None] += around
        for inset in layer.insets:
            parts[inset.area] += _integrals(inset.material, inset.magnetised, *span, mass) - around
    return parts


def _thickest(parts: dict[Footprint, Floats]) -> Floats:
    return parts[None] + np.max([np.zeros(6), *(v for k, v in parts.items() if k)], axis=0)


def _cells(
    detector: Detector, planes: Records, z: Floats, mass: float, turn: float
) -> tuple[Records, Records]:
    """The cells and their contents. `turn` is in rad per mm of field; `planes` gets its sums."""
    stack, cells = material_layers(detector), []
    contents: list[tuple[object, ...]] = []
    totals = np.zeros((len(z), 6))
    for k in range(len(z) - 1):
        low, high = z[k], max(z[k], z[k + 1])
        whole = _contents(stack, low, high, mass)
        totals[k + 1] = field, *_, loss = _thickest(whole)
        count = max(loss / CELL_LOSS, field * turn / CELL_TURN, 1)
        if field * turn:
            count = max(count, (high - low) / CELL_FIELD_LENGTH)
        count = min(math.ceil(count), MAX_CELLS_IN_GAP) if high > low else 0
        length = (high - low) / max(count, 1)
        for start in low + length * np.arange(count):
            cells.append((len(contents), start, length))
            parts = whole if count == 1 else _contents(stack, start, start + length, mass)
            contents += [(bool(area), *sums, area or (0.0,) * 10) for area, sums in parts.items()]
        planes["cell"][k + 1] = len(cells)
    table = np.array(contents, CONTENT)
    # Hits in the tails must be found too, so Highland's core is a lower bound.
    energy = (scattering_energy(totals[:, 2].sum()) + ROSSI_ENERGY) / 2
    for name in "scatter0", "scatter1", "scatter2":
        table[name] *= energy**2
    planes["scattering"] = energy**2 * np.cumsum(totals[:, 2])
    planes["field_length"], planes["loss"] = np.cumsum(totals[:, [0, 5]], axis=0).T
    return np.array([*cells, (len(contents), z[-1], 0.0)], CELL), table


def _peaks(field: FieldTable, z: Floats) -> Floats:
    """The strongest field between each z and the next, in T."""
    values = np.asarray(field.values)
    size = np.sqrt(np.einsum("...i,...i", values, values).max(axis=(0, 1)), dtype=float)
    if not field.inverse_spacing[2]:
        return np.full(len(z) - 1, size.max())
    nodes = (z - field.origin[2]) * field.inverse_spacing[2]
    low, high = np.floor(nodes[:-1]).clip(0).astype(int), np.ceil(nodes[1:]).clip(-1).astype(int)
    return np.array([size[a : b + 1].max(initial=0) for a, b in zip(low, high, strict=True)])


def _neighbours(planes: Records, tables: SurfaceTables) -> None:
    """Fill in which views are parallel to each, and which planes a lone view pairs with."""
    z, counts, level = tables.surfaces["z"], tables.surfaces["views"], planes["level"]
    cos, sin = tables.views["cos"], tables.views["sin"]
    present = np.arange(2) < counts[:, None]
    planes["parallel"], planes["pair_stop"] = -1, np.arange(1, len(z) + 1)
    for k, view in np.argwhere(present):
        low, high = np.searchsorted(level, level[k] + np.array([-1, 1]) * PAIRING_LEVELS + [0, 1])
        near = slice(low, high)
        crosses = np.abs(cos[near] * sin[k, view] - sin[near] * cos[k, view]) > SAME_VIEW_SINE
        slots = 2 * low + np.flatnonzero(present[near] & ~crosses)
        below, above = slots[level[slots // 2] < level[k]], slots[level[slots // 2] > level[k]]
        planes["parallel"][k, view] = [*below[-1:], -1][0], [*above[:1], -1][0]
        others = low + np.flatnonzero(crosses[:, 0] & (counts[near] == 1))
        behind, ahead = others[others < k], others[others > k]
        if counts[k] == 1 and len(ahead):
            back = z[k] - z[behind[-1]] if len(behind) else math.inf
            if z[ahead[0]] - z[k] <= PAIRING_RATIO * back:
                planes["pair_stop"][k] = np.searchsorted(level, level[ahead[0]], "right")


def _reach(tables: SurfaceTables, spacing: float) -> float:
    """How far in z a tilted surface extends; an unbounded one, to the next few planes."""
    tilt = np.hypot(tables.surfaces["dz_dx"], tables.surfaces["dz_dy"])
    size = np.hypot(tables.areas["half_width"], tables.areas["half_height"])[tilt > 0]
    return float(np.where(np.isfinite(size), size * tilt[tilt > 0], 2 * spacing).max(initial=0))


def _loss_factors(detector: Detector, mass: float, max_qop: float) -> NDArray[np.float64]:
    """dp/ds over the least dE/ds, for the material that takes the most energy."""
    stack, losses = material_layers(detector), collections.defaultdict[Material, float](float)
    for layer, thickness in zip(stack.layers, np.diff(stack.edges), strict=True):
        for material in {layer.material, *(inset.material for inset in layer.insets)}:
            losses[material] += _least_loss(material, mass) * np.nan_to_num(thickness, posinf=0)
    material = max(losses, key=lambda each: (losses[each], each.name))
    momentum = (LOSS_NODES - 1) / (max_qop * np.maximum(np.arange(LOSS_NODES), 0.5))
    loss = ionisation(material, mass, momentum).mean * np.hypot(1, mass / momentum)
    return loss / _least_loss(material, mass)


@functools.lru_cache(maxsize=8)
def find_geometry(
    detector: Detector, particle: Particle, min_momentum: float, min_planes: int, flight: int
) -> FinderGeometry:
    tables, field = surface_tables(detector), detector.field._table
    z, mass = tables.surfaces["z"], particle.mass / particle.charge
    planes = np.zeros(len(z), PLANE)
    planes["level"][1:] = np.cumsum(np.diff(z) > 0)
    spacing = float(np.ptp(z)) / max(int(planes["level"][-1]), 1)
    peaks = _peaks(field, z)
    peak = float(peaks.max())
    qop_sigma = particle.charge / (PRIOR_SIGMAS * min_momentum)
    max_qop = particle.charge / min(SLOWEST, min_momentum)
    cells, contents = _cells(
        detector, planes, tables.surfaces["true_z"], mass, KAPPA * peak * qop_sigma
    )
    planes["bending"][1:] = np.cumsum(np.diff(planes["field_length"]) * peaks)
    contents["loss"] *= particle.charge  # of p/q
    planes["loss"] *= particle.charge
    _neighbours(planes, tables)
    planes["reach"] = _reach(tables, spacing)
    unbounded = (-math.inf, math.inf)
    x_low, x_high, y_low, y_high = (
        *(detector.x_range or unbounded),
        *(detector.y_range or unbounded),
    )
    return FinderGeometry(
        *tables,
        planes=planes,
        cells=cells,
        contents=contents,
        loss_factors=_loss_factors(detector, mass, max_qop),
        field=field,
        peak_field=peak if planes["bending"][-1] > 0 else 0.0,
        bounds=(x_low, x_high, y_low, y_high),
        spacing=spacing,
        z_tolerance=detector.z_tolerance,
        time_variance=detector.time_resolution**2,
        efficiency=detector.efficiency,
        mass=mass,
        radiation=BETHE_HEITLER / ROSSI_ENERGY**2 * particle._radiates,
        qop_variance=qop_sigma**2,
        max_qop=max_qop,
        flight=flight,
        min_planes=min_planes,
    )
