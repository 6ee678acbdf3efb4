"""Particles stepped along their paths, one to a lane. A lane that finishes takes the next."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._constants import LIGHT_SPEED
from fastkf._detector.field.lookup import FieldTable, field_at
from fastkf._lanes import (
    Floats,
    Lanes,
    Memory,
    Real,
    Truth,
    absolute,
    any_lane,
    clip,
    copysign,
    dense,
    entry_point,
    floor,
    in_lanes,
    inline,
    lane_count,
    log,
    maximum,
    minimum,
    sqrt,
    to_index,
    to_real,
    where,
)
from fastkf._maths.matrix import Vector, add_scaled, dot, scaled
from fastkf._simulate.transport.collisions import (
    bethe_heitler,
    collision_loss,
    motion_of,
    radiative_loss,
    scattering,
)
from fastkf._simulate.transport.draws import Draws
from fastkf._simulate.transport.navigation import look_ahead, note_crossings
from fastkf._simulate.transport.particle_record import (
    CROSSING,
    FLYING,
    GONE,
    SLOTS,
    STOPPED,
    Flight,
)
from fastkf._simulate.transport.volumes import (
    ENERGY_NODES,
    LOWEST_ENERGY,
    NODES_PER_FOLD,
    Modules,
    Volume,
    World,
)

LORENTZ = LIGHT_SPEED * 1e-6  # GeV/c per T and mm
MOST_BEND = 0.01  # rad in one step
MOST_LOSS = 0.1  # of the kinetic energy in one step, on average
SHORTEST_STEP = 1e-6  # mm
STRETCH = 1.2  # a step grows by up to this factor to end on a boundary
STOPPING_ENERGY = (
    2 * LOWEST_ENERGY
)  # kinetic energy over mass; a muon then has 0.03 mm left in iron

# One register of single precision. The state, in double precision, takes two.
PARTICLE_LANES = lane_count(np.float32)

_FATE = SLOTS.fate


class _StepEffects(NamedTuple):
    """What one step does, in single precision: these are small changes, and most are random."""

    length: Lanes  # mm
    loss: Lanes  # GeV
    pace: Lanes  # ns/mm
    bend: Vector  # the field's change to the direction
    kick: Vector  # the scattering's
    inverse_x0: Lanes  # radiation lengths per mm


def _cross(a: Sequence[Real], b: Vector) -> Vector:
    return tuple(a[j] * b[k] - a[k] * b[j] for j, k in ((1, 2), (2, 0), (0, 1)))


def _across(direction: Sequence[Real], first: Lanes, second: Lanes) -> Vector:
    """The vector with these components across `direction`, on axes turned from x and y."""
    x, y, z = direction
    sign = copysign(1.0, z)
    along = x * first + y * second
    tilt = along / (1 + absolute(z))
    return first - x * tilt, second - y * tilt, -sign * along


def _to_face(faces: Vector, z: Real, dz: Real) -> Lanes:
    """The straight path to the layer's face. It is huge, and finite, for a flight along it."""
    return maximum(where(dz > 0, faces[1] - z, z - faces[0]), 0.0) / maximum(absolute(dz), 1e-20)


def _inside(world: World, position: Vector) -> Truth:
    x, y, _ = position
    left, right, front, back = world.bounds
    return (x >= left) & (x <= right) & (y >= front) & (y <= back)


def _leaving(world: World, position: Vector, direction: Vector) -> Truth:
    """Whether the particle is beside the detector, and not heading for it."""
    (x, y, _), (dx, dy, _), (left, right, front, back) = position, direction, world.bounds
    in_x = ((x < left) & (dx <= 0)) | ((x > right) & (dx >= 0))
    return in_x | ((y < front) & (dy <= 0)) | ((y > back) & (dy >= 0))


def _unit(vector: Vector) -> Vector:
    return scaled((vector,), 1 / sqrt(dot(vector, vector)))[0]


def _like(vector: Vector, like: Lanes) -> tuple[Lanes, ...]:
    return tuple(to_real(element, like) for element in vector)


def _step_effects(
    world: World, field: FieldTable, volume: Volume, flight: Flight, ahead: Lanes, draws: Draws
) -> _StepEffects:
    """A step of at most `ahead` in a straight line, with what acts on it taken at its middle."""
    start = flight.position
    kinetic, charge, ahead, *direction = _like(
        (flight.kinetic, flight.charge, ahead, *flight.direction), volume.medium
    )
    present = where(_inside(world, start), dense(1.0, kinetic), 0.0)
    place = log(kinetic * (1 / (LOWEST_ENERGY * world.mass))) * NODES_PER_FOLD
    node = floor(clip(place, 0, ENERGY_NODES - 2))
    row = to_index(volume.medium) * ENERGY_NODES
    below, above = in_lanes(world.collisions).rows(row + to_index(node), 2)
    rate = below + (place - node) * (above - below)

    arc = motion_of(kinetic, world.mass).momentum * (MOST_BEND / (LORENTZ * world.peak_field))
    length = minimum(volume.longest_step, MOST_LOSS * kinetic / rate)
    length = where(volume.magnetised > 0, minimum(length, arc), length)
    length = maximum(where(ahead <= length * world.foresight, ahead, length), SHORTEST_STEP)
    drop = minimum(rate * length, kinetic) * present / 2
    motion = motion_of(kinetic - drop, world.mass)
    rate = rate - (above - below) * NODES_PER_FOLD * drop / kinetic
    inverse_p = present / motion.momentum

    x, y, z = add_scaled(_like(start, length), length / 2, direction)
    turn = field_at(field, x, y, z, LORENTZ * charge * volume.magnetised * inverse_p * length).value
    bend = _cross(add_scaled(direction, 0.5, _cross(direction, turn)), turn)
    first, second = scattering(volume, motion, length, draws)
    kick = _across(direction, first * inverse_p, second * inverse_p)
    loss = collision_loss(world, volume, motion, length, rate * length, draws)
    if world.radiation is not None:
        nearest = row + to_index(clip(place + 0.5, 0, ENERGY_NODES - 1))
        loss = loss + radiative_loss(world.radiation, nearest, motion, length, draws)
    pace = motion.energy / (LIGHT_SPEED * motion.momentum)
    return _StepEffects(length, loss * present, pace, bend, kick, volume.inverse_x0 * present)


@inline
def _step(
    world: World,
    field: FieldTable,
    block: Memory,
    counters: NDArray[np.int64],
    rows: Memory,
    crossings: Memory,
) -> Truth:
    """Move every lane by one step, and say whether any has finished."""
    in_lanes(block).width = in_lanes(counters).width = in_lanes(rows).width = PARTICLE_LANES
    flight = Flight(block)
    position: Vector = flight.position
    direction: Vector = flight.direction
    index = flight.layer
    size = len(Volume._fields)
    volume = Volume(*in_lanes(world.volumes).rows(to_index(flight.volume) * size, size))
    faces = in_lanes(world.edges).rows(to_index(index), 2)
    draws = Draws(in_lanes(counters).load(0), volume.medium)
    ahead = minimum(_to_face(faces, position[2], direction[2]), flight.reach)
    plan = _step_effects(world, field, volume, flight, ahead, draws)
    length, loss, pace, hinge = _like((*plan[:3], draws.uniform()), index)
    bend, kick = _like(plan.bend, index), _like(plan.kick, index)

    # A kick at a random point of the step gives position and angle their true covariance.
    kicked = add_scaled(direction, hinge, kick)
    ahead = _to_face(faces, position[2], _unit(add_scaled(kicked, 0.5, bend))[2])
    longest = minimum(STRETCH * length, maximum(flight.reach, length))
    arrived = ahead <= longest
    # A step that ends on a boundary bends as far as it goes, and not as far as was planned.
    chord = _unit(add_scaled(kicked, where(arrived, ahead, length) / (2 * length), bend))
    rising = chord[2] > 0
    path = where(arrived, minimum(_to_face(faces, position[2], chord[2]), 2 * longest), length)
    x, y, z = add_scaled(position, path, chord)
    position = x, y, where(arrived, where(rising, faces[1], faces[0]), z)
    done = path / length
    direction = _unit(add_scaled(add_scaled(direction, done, bend), 1.0, kick))
    kinetic, time = flight.kinetic - loss * done, flight.time + path * pace
    if world.radiation is None:
        thickness = to_real(path, plan.inverse_x0) * plan.inverse_x0
        kinetic = kinetic * to_real(bethe_heitler(thickness, draws), kinetic)

    # Every step writes the next crossing's row, and only a true crossing moves on from it.
    moving = kinetic > STOPPING_ENERGY * world.mass
    plane = to_real(where(rising, volume.plane_high, volume.plane_low), index)
    momentum = motion_of(kinetic, world.mass).momentum
    start = to_index(in_lanes(rows).load(0) + flight.crossings) * len(CROSSING)
    in_lanes(crossings).put_rows(start, (x, y, *direction, momentum, time, plane))
    crossed = arrived & moving & (plane >= 0) & _inside(world, position)
    count = where(crossed, flight.crossings + 1, flight.crossings)

    index = where(arrived, where(rising, index + 1, index - 1), index)
    gone = (index < 0) | (index + 1 >= to_real(world.edges.shape[0], index))
    gone |= _leaving(world, position, direction)
    gone |= (flight.steps >= world.most_steps) | (count >= to_real(crossings.shape[1], count))
    flight.position, flight.direction, flight.kinetic = position, direction, kinetic
    flight.layer, flight.time, flight.crossings = index, time, count
    flight.volume, flight.steps = index, flight.steps + 1
    flight.fate = where(moving, where(gone, GONE, dense(FLYING, index)), STOPPED)
    in_lanes(counters).store(0, draws.counter)
    return any_lane(gone | ~moving)


@entry_point
def fly(
    world: World,
    modules: Modules,
    field: FieldTable,
    flights: Floats,
    keys: NDArray[np.int64],
    crossings: Floats,
    block: Floats,
) -> None:
    """Follow each row of `flights` to its end, and note its state on every plane that it crosses.

    `crossings` is (tracks + 1, most crossings, CROSSING): lanes with no track left repeat the
    first one into the spare. `block` is room for one Flight record, (Flight.SIZE, WIDTH).
    """
    size, width = block.shape
    total = len(flights)
    tracks = np.empty(width, np.int64)
    counters, rows = np.empty(width, np.int64), np.empty(width)
    spare, before = flights[0].copy(), np.empty((size, width))
    navigated = width if len(modules.surfaces) else 0
    for lane in range(width):
        tracks[lane], block[_FATE, lane] = total, GONE
    started = finished = 0
    while finished < total:
        for lane in range(width):
            if block[_FATE, lane] == FLYING:
                continue
            old, new = tracks[lane], min(started, total)
            finished += old < total
            started += 1
            for slot in range(size):
                if old < total:
                    flights[old, slot] = block[slot, lane]
                block[slot, lane] = flights[new, slot] if new < total else spare[slot]
            tracks[lane], counters[lane] = new, keys[new % total]
            rows[lane] = new * crossings.shape[1]
        ended: Truth = finished == total
        while not ended:
            for lane in range(navigated):
                look_ahead(modules, block, lane)
                for slot in range(size):
                    before[slot, lane] = block[slot, lane]
            ended = _step(world, field, block, counters, rows, crossings)
            for lane in range(navigated):
                note_crossings(modules, world.mass, before, block, lane, crossings[tracks[lane]])
                ended |= block[_FATE, lane] != FLYING
