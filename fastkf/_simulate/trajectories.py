"""Particles flown from their source through a detector, and where they cross its planes."""

from typing import NamedTuple

import numpy as np

from fastkf._detector.detector import Detector
from fastkf._detector.particle import Particle
from fastkf._detector.surface_tables import surface_tables
from fastkf._lanes import aligned_zeros
from fastkf._simulate.particle_gun import ParticleGun
from fastkf._simulate.random_arrays import Streams, ranks
from fastkf._simulate.transport.navigation import on_areas
from fastkf._simulate.transport.particle_record import CROSSING, SLOTS, STOPPED, Flight
from fastkf._simulate.transport.stepping import PARTICLE_LANES, fly
from fastkf._simulate.transport.world import build_world, outlines

SPARE_CROSSINGS = 64  # beyond twice through every plane; a track that has more ends there

Columns = dict[str, np.ndarray]


class Trajectories(NamedTuple):
    """`crossings` has CROSSING's columns, the `track`, and the `place` in its order of flight."""

    vertices: Columns  # the truth of each track at its start, by its name in a sample
    stopped: np.ndarray
    crossings: Columns


class ParticleTransport:
    def __init__(self, detector: Detector, particle: Particle, source: ParticleGun) -> None:
        self._particle, self._field = particle, detector.field._table
        self._world, self._modules = build_world(
            detector, particle, (source.x, source.y, source.z_range)
        )
        self._surfaces = surface_tables(detector).surfaces
        self._outlines = outlines(detector) if any(p.size for p in detector.planes) else None
        self.most_crossings = 2 * len(detector.planes) + SPARE_CROSSINGS

    def fly(self, start: tuple[np.ndarray, ...], streams: Streams) -> Trajectories:
        """Follow the particles that `Source.draw` gave. Dead bands count as crossed."""
        position, direction, p, sign = start
        mass, charge = self._particle.mass, self._particle.charge * sign
        kinetic = p**2 / (np.hypot(p, mass) + mass)
        flights = np.zeros((len(p), Flight.SIZE))
        flights[:, : SLOTS.layer] = np.array([*position, *direction, kinetic, charge]).T
        # A particle that starts on a boundary is in the layer that it is heading into.
        z, rising, lows = position[2], direction[2] > 0, np.asarray(self._world.edges)[:-1]
        above = np.where(rising, np.searchsorted(lows, z, "right"), np.searchsorted(lows, z))
        flights[:, SLOTS.layer] = flights[:, SLOTS.volume] = above - 1
        flights[:, SLOTS.reach] = np.inf
        room = np.empty((len(flights) + 1, self.most_crossings, len(CROSSING)))
        if len(flights):
            block = aligned_zeros(Flight.SIZE * PARTICLE_LANES, float).reshape(Flight.SIZE, -1)
            fly(self._world, self._modules, self._field, flights, streams.keys, room, block)
        track, place = ranks(flights[:, SLOTS.crossings].astype(np.int64))
        rows = room.reshape(-1, len(CROSSING)).take(track * self.most_crossings + place, axis=0)
        vertices = {
            prefix + axis: row
            for prefix, vector in (("true_v", position), ("true_p", p * direction))
            for axis, row in zip("xyz", vector, strict=True)
        }
        vertices["true_charge"] = charge.astype(np.int32)
        return Trajectories(
            vertices, flights[:, SLOTS.fate] == STOPPED, self._tidy(rows, track, place)
        )

    def _tidy(self, rows: np.ndarray, track: np.ndarray, place: np.ndarray) -> Columns:
        """The crossings that lie on their planes, in the order of flight."""
        navigated = len(self._modules.surfaces) > 0
        if navigated:  # one step may cross several planes
            rows = rows[np.lexsort((rows[:, CROSSING.index("t")], track))]
        found = dict(zip(CROSSING, rows.T, strict=True), track=track, place=place)
        found["plane"] = found["plane"].astype(np.int64)
        if navigated:
            left, right, front, back = self._world.bounds
            x, y = found["x"], found["y"]
            kept = (x >= left) & (x <= right) & (y >= front) & (y <= back)
        elif self._outlines is not None:
            kept = on_planes(self._outlines, found["plane"], found["x"], found["y"])
        else:
            return found
        return {name: values[kept] for name, values in found.items()}

    def states(self, flown: Trajectories, chosen: np.ndarray | slice) -> Columns:
        """The true state at these crossings."""
        names = *CROSSING[:6], "plane", "track"
        x, y, dx, dy, dz, p, plane, track = (flown.crossings[name][chosen] for name in names)
        z0, x0, y0, dz_dx, dz_dy = (
            self._surfaces[f"true_{name}"][plane] for name in ("z", "x", "y", "dz_dx", "dz_dy")
        )
        z, qop = z0 + dz_dx * (x - x0) + dz_dy * (y - y0), flown.vertices["true_charge"][track] / p
        return {"x": x, "y": y, "z": z, "tx": dx / dz, "ty": dy / dz, "qop": qop}


def on_planes(areas: np.ndarray, plane: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.asarray(on_areas(areas, *map(np.ascontiguousarray, (plane, x, y))))
