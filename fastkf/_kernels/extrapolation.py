"""Carrying states and their covariances to any z, through field and material."""

from typing import Any, NamedTuple

from fastkf._kernels.matrix import Vector, pack, propagate, unpack
from fastkf._kernels.step import Heading
from fastkf._kernels.step_noise import new_eigen_work
from fastkf._kernels.tables import Cell, Medium, load_cell
from fastkf._kernels.transport import Leg, Way, cross_cell, new_way, noise_of, transport_of
from fastkf._lanes import (
    Array,
    Lanes,
    Record,
    Slot,
    Slots,
    any_lane,
    clip,
    copysign,
    entry_point,
    inline,
    to_index,
    where,
)

AT_REST = 0.02  # GeV; a particle this slow has under a millimetre of iron left
TURNED = 50.0  # a slope beyond which the track is taken to turn back


class Traveller(Record):
    """One block of tracks, before and after. A lane that cannot arrive ends with NaN."""

    state = Slots(5)
    covariance = Slots(15)
    z = Slot()
    target = Slot()
    flight = Slot()
    with_field = Slot()
    cell = Slot()  # the one that the lane crosses next


class Journey(NamedTuple):
    state: Vector
    covariance: Vector
    z: Any
    cell: Any
    moving: Any


@inline
def _depart(blocks: Array, index: Lanes) -> tuple[Journey, Heading]:
    at = Traveller(blocks, index)
    journey = Journey(at.state, at.covariance, at.z, at.cell, abs(at.target - at.z) > 0)
    return journey, Heading(at.flight, copysign(1.0, at.target - at.z))


@inline
def _next_cell(
    blocks: Array, index: Lanes, now: Journey, faces: Array, kinds: Array, medium: Medium
) -> tuple[Cell, Lanes]:
    """The part of its cell that each lane has to cross, and the z where that ends."""
    at = Traveller(blocks, index)
    number = to_index(clip(now.cell, 0, kinds.shape[0] - 1))
    stop = clip(at.target, *faces.rows(number, 2))
    cell = load_cell(medium, kinds[number], at.with_field > 0)
    return cell._replace(core=where(now.moving, abs(stop - now.z), 0.0)), stop


@inline
def _cross(
    blocks: Array, index: Lanes, now: Journey, stop: Lanes, leg: Leg, way: Way, heading: Heading
) -> Journey:
    _, _, tx, ty, qop = leg.state
    goes_on = (abs(qop) < 1 / AT_REST) & (abs(tx) < TURNED) & (abs(ty) < TURNED)
    covariance = pack(propagate(transport_of(way, 1), unpack(now.covariance), noise_of(way)))
    after = (
        where(goes_on, leg.state, (float("nan"),) * 5),
        covariance,
        stop,
        now.cell + heading.sense,
    )
    moving = now.moving & goes_on & (stop != Traveller(blocks, index).target)
    return Journey._make((*where(now.moving, after, now[:4]), moving))


@inline
def _arrive(blocks: Array, index: Lanes, end: Journey) -> None:
    at = Traveller(blocks, index)
    at.state, at.covariance = end.state, end.covariance


@entry_point
def extrapolate_blocks(
    blocks: Any, faces: Any, kinds: Any, medium: Medium, noise: int, solver: Any
) -> None:
    way = new_way(2, blocks)
    eigen = new_eigen_work(solver, blocks.shape[2])
    for index in range(len(blocks)):
        now, heading = _depart(blocks, index)
        while any_lane(now.moving):
            cell, stop = _next_cell(blocks, index, now, faces, kinds, medium)
            leg = cross_cell(now.state, now.z, cell, heading, medium, noise, eigen, way, 1)
            now = _cross(blocks, index, now, stop, leg, way, heading)
        _arrive(blocks, index, now)
