"""Carrying states and their covariances to any z, through field and material."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkf._lanes import (
    Index,
    Memory,
    Real,
    Record,
    Slot,
    Slots,
    absolute,
    copysign,
    dense,
    entry_point,
    inline,
    inline_kernel,
    where,
)
from fastkf._maths.matrix import Vector, pack, propagate, unpack
from fastkf._propagation.cell_crossing import Crossing, Leg, Propagator, cross_cell, new_propagator
from fastkf._propagation.cell_variants import CellVariants, crossed_variant
from fastkf._propagation.step_noise import Solver, new_eigen_work
from fastkf._propagation.step_size import Heading, secant_of
from fastkf._propagation.tables import (
    Cell,
    Medium,
    highland_terms,
    load_cell,
    with_scattering_energy,
)

TURNED = 50.0  # a slope beyond which the track is taken to turn back
NO_HITS = 1e30  # mm^2: as a hit's variance, since nothing on the way sees the scattering
MAX_STRIDES = 200_000  # beyond twice the number of layers; it bounds the time for an endless field


class Extrapolated(Record):
    """One block of tracks, before and after. A lane that cannot arrive ends with NaN."""

    state = Slots(5)
    covariance = Slots(15)
    z = Slot()
    target = Slot()
    flight = Slot()
    with_field = Slot()
    # The next stride.
    kind = Slot()
    stride_end = Slot()


SLOT = Extrapolated.offsets()


class Slabs(NamedTuple):
    """Cells of one layer each, which can be entered anywhere."""

    faces: NDArray[np.float64]  # from -inf to +inf
    strides: NDArray[np.float64]  # mm: how far a track goes in each before it looks again
    variants: CellVariants
    medium: Medium
    field_origin: tuple[float, ...]
    layers_in_logarithm: float  # how many like layers count in Highland's logarithm


@inline_kernel
def _plan_strides(slots: NDArray[np.float64], slabs: Slabs) -> bool:
    """Choose each lane's next stride, and say whether any has one."""
    moving = False
    for lane in range(slots.shape[1]):
        z, target = slots[SLOT.z, lane], slots[SLOT.target, lane]
        slots[SLOT.kind, lane], slots[SLOT.stride_end, lane] = 0, z
        if not abs(target - z) > 0 or np.isnan(slots[SLOT.state, lane]):
            continue
        cell, high = 0, len(slabs.faces) - 1
        while high - cell > 1:
            middle = (cell + high) // 2
            if slabs.faces[middle] < z or (slabs.faces[middle] == z and target > z):
                cell = middle
            else:
                high = middle
        end = min(max(target, z - slabs.strides[cell]), z + slabs.strides[cell])
        end = min(max(end, slabs.faces[cell]), slabs.faces[cell + 1])
        x, y, tx, ty = slots[0, lane], slots[1, lane], slots[2, lane], slots[3, lane]
        half = (end - z) / 2
        variant = crossed_variant(slabs.variants, cell, x + tx * half, y + ty * half, 0.0, 0.0)
        slots[SLOT.kind, lane], slots[SLOT.stride_end, lane] = slabs.variants.kinds[variant, 0], end
        moving = True
    return moving


@inline
def _depart(
    blocks: Memory, index: Index, medium: Medium, origin: Vector, layers: Real
) -> tuple[Vector, Vector, Cell, Heading]:
    at = Extrapolated(blocks, index)
    terms = highland_terms(
        at.state[4], secant_of(at.state), NO_HITS, dense(layers, at.z), medium.mass
    )
    cell = with_scattering_energy(load_cell(medium, at.kind, at.with_field > 0), terms)
    cell = cell._replace(core=where(at.kind > 0, abs(at.stride_end - at.z), 0.0))
    heading = Heading(at.flight, copysign(1.0, at.target - at.z))
    return at.state, (-origin[0], -origin[1], at.z - origin[2]), cell, heading


@inline
def _arrive(
    blocks: Memory, index: Index, crossing: Crossing, propagator: Propagator, lowest: Real
) -> None:
    at, leg = Extrapolated(blocks, index), Leg(propagator.legs, 1)
    _, _, tx, ty, qop = crossing.state
    goes_on = (absolute(qop) < 1 / lowest) & (absolute(tx) < TURNED) & (absolute(ty) < TURNED)
    covariance = pack(propagate(leg.transport(), unpack(at.covariance), unpack(leg.noise)))
    after = where(goes_on, crossing.state, (float("nan"),) * 5), covariance, at.stride_end
    at.state, at.covariance, at.z = where(at.kind > 0, after, (at.state, at.covariance, at.z))


@entry_point
def extrapolate_blocks(blocks: Memory, slabs: Slabs, noise: int, solver: Solver) -> None:
    """A lane whose `z` is not its `target` at the end has not arrived."""
    medium, propagator = slabs.medium, new_propagator(2, blocks)
    eigen = new_eigen_work(solver, blocks.shape[2])
    for index in range(len(blocks)):
        for _ in range(MAX_STRIDES + 2 * len(slabs.faces)):
            if not _plan_strides(blocks[index], slabs):
                break
            state, origin, cell, heading = _depart(
                blocks, index, medium, slabs.field_origin, slabs.layers_in_logarithm
            )
            crossing = cross_cell(state, origin, cell, heading, medium, noise, eigen, propagator, 1)
            _arrive(blocks, index, crossing, propagator, medium.ranges.lowest_momentum)
