"""A detector turned into the Monte Carlo's layers, volumes and modules."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fastkf._detector.detector import Detector
from fastkf._detector.field.magnet import FieldMap
from fastkf._detector.layers import Inset, Layer, material_layers
from fastkf._detector.material.interactions import ELECTRON_MASS
from fastkf._detector.material.material import Material
from fastkf._detector.particle import Particle
from fastkf._detector.placement import outline
from fastkf._detector.surface_tables import surface_tables
from fastkf._detector.surfaces import AREA
from fastkf._lanes import Floats, Memory
from fastkf._simulate.transport.collision_rates import constants, electron_ionisation, loss_tables
from fastkf._simulate.transport.stepping import STRETCH
from fastkf._simulate.transport.volumes import Modules, World

THIN = 2.0  # mm; neighbouring slabs thinner than this are crossed as one mixture
STEP_IN_RADIATION_LENGTHS = 0.9  # 16 mm in iron
ELECTRON_STEP = 0.05  # radiation lengths
STEP_IN_FIELD_CELLS = 0.25
LONGEST_STEP = 1000.0  # mm
MOST_STEPS = 200_000  # and a few more for each layer

Box = tuple[tuple[float, float], ...]  # from low to high in x, y and z


def outlines(detector: Detector) -> NDArray[np.void]:
    """Each plane's `AREA` with its dead bands."""
    return np.array([tuple(outline(plane, aligned=True)) for plane in detector.planes], AREA)


def plane_depths(detector: Detector, widest: float = math.inf) -> Floats:
    """How far each plane reaches in z from its centre, if cut to a half size of `widest`."""
    surfaces, areas = surface_tables(detector).surfaces, outlines(detector)
    dz_dx, dz_dy = surfaces["true_dz_dx"], surfaces["true_dz_dy"]
    along = dz_dx * areas["cos"] + dz_dy * areas["sin"]
    across = dz_dy * areas["cos"] - dz_dx * areas["sin"]
    slopes, halves = np.abs([along, across]), np.array([areas["half_width"], areas["half_height"]])
    halves = np.where(np.isinf(halves), widest, halves)
    return np.asarray((slopes * np.where(slopes > 0, halves, 0)).sum(axis=0))


def _faces(detector: Detector, vertices: Box) -> tuple[Floats, NDArray[np.bool_]]:
    """The z at which steps end, and which of the layers between them lie within the stack."""
    solid = detector._placement.high > detector._placement.low
    edges, z = material_layers(detector).edges[1:-1], detector._true_z
    # A tilted plane without edges ends where a track at 45 degrees could meet it.
    z_range = vertices[2]
    widest = np.abs(vertices[:2]).max() + np.ptp([*z, *z_range])
    depths = plane_depths(detector, widest)
    faces = np.concatenate([edges, z])
    everything = np.concatenate([faces, z - depths, z + depths, z_range])
    low, high = everything.min() - 1, everything.max() + 1
    field = detector.field
    if detector.field_range and isinstance(field, FieldMap) and len(field.origin) == 3:
        ends = field.origin[2] + field.spacing[2] * np.array([0, field.values.shape[2] - 1])
        faces = np.append(faces, np.clip(ends, low, high))
    faces = np.unique(np.append(faces, [low, high]))
    first = detector._placement.low[solid].min(initial=math.inf)
    last = detector._placement.high[solid].max(initial=-math.inf)
    return faces, (faces[:-1] >= first) & (faces[1:] <= last)


def _modules(
    detector: Detector,
    edges: Floats,
    insets: Sequence[Sequence[Inset]],
    rows: dict[tuple[Material, bool], int],
    navigated: bool,
) -> Modules:
    listed = [inset for layer in insets for inset in layer]
    z, depths = detector._true_z, plane_depths(detector)
    first = np.maximum(np.searchsorted(edges, z - depths) - 1, 0)
    last = np.minimum(np.searchsorted(edges, z + depths, "right"), len(insets))
    layer = np.concatenate(list(map(np.arange, first, last)))
    order = np.argsort(layer, kind="stable")
    count = len(z) if navigated else 0
    return Modules(
        np.cumsum([0, *map(len, insets)]),
        np.array([inset.area for inset in listed], AREA),
        np.array([rows[inset.material, inset.magnetised] for inset in listed], np.int64),
        np.searchsorted(layer[order], np.arange(len(edges))),
        np.repeat(np.arange(len(z)), last - first)[order],
        surface_tables(detector).surfaces[:count],
        outlines(detector)[:count],
    )


def _single(values: Floats) -> Memory:
    return values.astype(np.float32)


def _filled(
    detector: Detector,
    particle: Particle,
    materials: Sequence[Material],
    shares: Floats,
    magnetised: NDArray[np.bool_],
) -> tuple[list[np.ndarray], Memory, Memory | None]:
    """For these shares of the materials: `Volume` from `magnetised` on, and the loss tables."""
    media, medium = np.unique(shares.round(6), axis=0, return_inverse=True)
    mixed = shares @ [constants(material, particle.charge) for material in materials]
    inverse_x0, electrons, coulomb, *sizes = mixed.T
    most = ELECTRON_STEP if particle._radiates else STEP_IN_RADIATION_LENGTHS
    step = np.minimum(most / inverse_x0, LONGEST_STEP)
    if isinstance(detector.field, FieldMap):
        cell = STEP_IN_FIELD_CELLS * min(detector.field.spacing)
        step = np.where(magnetised, np.minimum(step, cell), step)
    columns = [magnetised, step, medium.ravel(), inverse_x0, electrons, coulomb]
    columns += list(np.exp(np.array(sizes) / coulomb))
    if particle._radiates:
        return columns, _single(media @ list(map(electron_ionisation, materials))), None
    tables = zip(*(loss_tables(material, particle.mass) for material in materials), strict=True)
    collisions, radiation = (particle.charge**2 * np.tensordot(media, each, 1) for each in tables)
    return columns, _single(collisions), _single(radiation)


def build_world(detector: Detector, particle: Particle, vertices: Box) -> tuple[World, Modules]:
    """The detector, with its surroundings out to beyond the `vertices`."""
    edges, in_stack = _faces(detector, vertices)
    cut = material_layers(detector)
    layers: list[Layer] = [cut.layers[k] for k in np.searchsorted(cut.edges, edges[1:]) - 1]
    kinds = list(dict.fromkeys(inset[:2] for layer in cut.layers for inset in layer.insets))
    used = [*(layer.material for layer in cut.layers), *(material for material, _ in kinds)]
    numbers = {material: i for i, material in enumerate(dict.fromkeys(used))}
    magnetised = np.array([layer.magnetised for layer in layers])
    plane = np.full(len(edges), -1)
    plane[np.searchsorted(edges, detector._true_z)] = np.arange(len(detector.planes))

    thickness = np.diff(edges)
    thin = (thickness < THIN) & in_stack & np.array([not layer.insets for layer in layers])
    joined = thin[1:] & thin[:-1] & (magnetised[1:] == magnetised[:-1]) & (plane[1:-1] < 0)
    kept = np.concatenate([[True], ~joined, [True]])
    count = int(kept.sum()) - 1
    shares = np.zeros((count + len(kinds), len(numbers)))
    filling = [numbers[layer.material] for layer in layers]
    np.add.at(shares, (np.cumsum(kept[:-1]) - 1, filling), thickness)
    rows = {kind: count + i for i, kind in enumerate(kinds)}
    for (material, _), row in rows.items():
        shares[row, numbers[material]] = 1
    shares /= shares.sum(axis=1, keepdims=True)
    magnetised = np.append(magnetised[kept[:-1]], np.array([has for _, has in kinds], bool))
    columns, collisions, radiation = _filled(detector, particle, list(numbers), shares, magnetised)

    shared = np.count_nonzero(plane >= 0) < len(detector.planes)
    navigated = bool(kinds or shared or plane_depths(detector).any())
    on_faces = np.full((2, len(shares)), -1)
    if not navigated:
        on_faces[:] = plane[kept][:-1], plane[kept][1:]
    strengths = np.linalg.norm(np.asarray(detector.field._table.values), axis=-1)
    unbounded = -math.inf, math.inf
    world = World(
        edges[kept],
        _single(np.stack([*on_faces, *columns], axis=1)),
        collisions,
        radiation,
        (*(detector.x_range or unbounded), *(detector.y_range or unbounded)),
        particle.charge * float(strengths.max()),
        particle.mass,
        ELECTRON_MASS,
        float(MOST_STEPS + 4 * count),
        STRETCH if navigated or detector.field_range else 1.0,  # a plain stack keeps its samples
    )
    insets = [layers[k].insets for k in np.flatnonzero(kept[:-1])]
    return world, _modules(detector, edges[kept], insets, rows, navigated)
