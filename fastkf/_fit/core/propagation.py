"""Each leg's F and Q, about the last pass's smoothed position and slope.

The reference's q/p is that of the mean energy loss, from its value at the last hit.
"""

from collections.abc import Callable
from typing import NamedTuple

from fastkf._fit.core.block import STRAIGHT, Block, Node, Track, is_live, kind_at
from fastkf._fit.core.node_update import between_hits, is_level
from fastkf._lanes import Index, Lanes, Mask, any_lane, dense, inline, inline_kernel, stage, where
from fastkf._maths.matrix import Vector, add_scaled, identity
from fastkf._propagation.cell_crossing import Crossing, Leg, Propagator, cross_cell
from fastkf._propagation.step_noise import EigenWork
from fastkf._propagation.step_size import Heading
from fastkf._propagation.tables import (
    Cell,
    HighlandTerms,
    Medium,
    highland_terms,
    load_cell,
    with_scattering_energy,
)


class ReferencePoint(NamedTuple):
    state: Vector
    z: Lanes  # in the field map's frame
    mip_loss: Lanes  # crossed since node 0


@inline
def _start(block: Block, medium: Medium) -> tuple[ReferencePoint, Heading, Mask, HighlandTerms]:
    track, node = Track(block), Node(block, 0)
    point = ReferencePoint(
        (*node.reference, track.qop), track.origin[2] + node.rise, dense(0.0, track.qop)
    )
    term = highland_terms(
        track.first_qop, track.chord_secant, track.finest_variance, track.gaps, medium.mass
    )
    return point, Heading(track.flight, -track.flight), track.mode < STRAIGHT, term


@inline
def _origin(block: Block) -> Vector:
    return Track(block).origin


@inline
def _stretched(block: Block, k: Index, cell: Cell, heading: Heading) -> tuple[Cell, Heading]:
    """The cell from hit to hit. One whose core is negative is crossed the other way."""
    cell = between_hits(cell, block, k, heading.sense)
    way = where(cell.core < 0, dense(-1.0, cell.core), 1.0)
    cell = cell._replace(lead=way * cell.lead, core=way * cell.core, trail=way * cell.trail)
    return cell, heading._replace(sense=way * heading.sense)


@inline
def _depart(point: ReferencePoint, origin: Vector) -> tuple[Vector, Vector]:
    """Positions count from the leg's start, where float32 has the most digits for them."""
    x, y, tx, ty, qop = point.state
    zero = dense(0.0, point.z)
    return (zero, zero, tx, ty, qop), (origin[0] + x, origin[1] + y, point.z)


@inline
def _arrive(
    block: Block,
    propagator: Propagator,
    k: Index,
    before: ReferencePoint,
    cell: Cell,
    heading: Heading,
    crossing: Crossing,
) -> ReferencePoint:
    dx, dy, tx, ty, qop = crossing.state
    reference = where(is_live(block, k), Node(block, k).reference, before.state[:4])
    back_x, back_y = add_scaled(before.state[:2], -1.0, reference[:2])
    leg = Leg(propagator.legs, k)
    leg.miss, leg.qop = (back_x + dx, back_y + dy, tx - reference[2], ty - reference[3]), qop
    z = before.z + heading.sense * (cell.lead + cell.core + cell.trail)
    return ReferencePoint((*reference, qop), z, before.mip_loss + cell.mip_loss * crossing.path)


@inline
def _finish(block: Block, propagator: Propagator, point: ReferencePoint) -> None:
    track, leg = Track(block), Leg(propagator.legs, 0)
    track.first_reference, track.mip_loss = point.state, point.mip_loss
    leg.keep_transport(identity(5))
    leg.qop = track.qop


@inline_kernel
def propagate_legs(
    block: Block,
    propagator: Propagator,
    nodes: int,
    medium: Medium,
    noise: int,
    eigen: EigenWork | None,
    after_leg: Callable[..., Crossing] | None,
) -> None:
    """Fill the legs. Leg 0 leads nowhere, so its F is the identity.

    `after_leg` is an inline function that may add an effect of its own at the end of each.
    """
    point, usual, with_field, term = _start(block, medium)
    k, level, origin = 1, is_level(block, nodes), _origin(block)
    while k < nodes:
        # Most stacks repeat one cell, so its numbers are loaded once for a run of nodes.
        kind = kind_at(block, k)
        nominal = with_scattering_energy(load_cell(medium, kind, with_field), term)
        while k < nodes and not any_lane(kind_at(block, k) != kind):
            cell, heading = _stretched(block, k, nominal, usual)
            stop = nodes if level else k + 1
            while k < stop and not any_lane(kind_at(block, k) != kind):
                state, here = _depart(point, origin)
                crossing = cross_cell(
                    state, here, cell, heading, medium, noise, eigen, propagator, k
                )
                if after_leg is not None:
                    crossing = after_leg(block, propagator.legs, k, medium, crossing)
                point = _arrive(block, propagator, k, point, cell, heading, crossing)
                k += 1
    _finish(block, propagator, point)


@stage
def propagate_reference(
    block: Block,
    propagator: Propagator,
    nodes: int,
    medium: Medium,
    noise: int,
    eigen: EigenWork | None,
) -> None:
    propagate_legs(block, propagator, nodes, medium, noise, eigen, None)
