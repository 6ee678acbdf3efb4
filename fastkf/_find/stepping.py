"""Kernels that start a set of branches, carry it to a plane and update it, a register at a time."""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._find import branches as lanes
from fastkf._find.branches import ESTIMATE_SLOTS, LANES, Axis, Step, place
from fastkf._find.geometry import FinderGeometry
from fastkf._find.thresholds import SLOPE_SIGMA
from fastkf._find.workspace import NONE, Tree, Workspace
from fastkf._lanes import inline_kernel, kernel, unsigned
from fastkf._propagation.cell_variants import crossed_variant

CERTAIN = 1e6  # a score that no times overturn
WIDEST_PRIOR = 1e6  # errors of a hit; a wider prior of the position would round that hit away
_FIELD, _LOSS = map(Step._fields.index, ("field_length", "loss_length"))


@kernel
def start_branch(tree: Tree, work: Workspace, row: int, node: np.void, flight: int) -> None:
    """A branch with no hits, and a wide prior about a node's state. `flight` is 0 if unknown."""
    for slot in range(ESTIMATE_SLOTS):
        tree.lanes[place(row) + unsigned(slot * LANES)] = 0.0
    branch, hit = tree.branches[place(row)], work.hits[node["hit"]]
    branch.x, branch.y, branch.tx, branch.ty = node["x"], node["y"], node["tx"], node["ty"]
    branch.qop, branch.var_qop = node["qop"], node["var_qop"]
    branch.var_x = branch.var_y = min(work.event[0].extent ** 2, WIDEST_PRIOR**2 * hit.var_u)
    branch.var_tx = branch.var_ty = SLOPE_SIGMA**2
    branch.last, branch.time, branch.up_odds = NONE, np.nan, CERTAIN * flight
    branch.recent = branch.placed = branch.views = branch.lost = 0
    branch.score = branch.peak = branch.banked = branch.holes = branch.shunned = branch.p_active = (
        0.0
    )
    branch.lead = branch.time_variance = 0.0
    branch.isolation, branch.plausible = 1.0, True


@inline_kernel
def predict(tree: Tree, geometry: FinderGeometry, count: int, plane: int, step: int) -> None:
    """Carry the first `count` branches to `plane` from the one before it."""
    before, steps, up = geometry.planes[unsigned(plane - step)], geometry.steps, int(step > 0)
    z, medium = before.z, (geometry.field, geometry.losses, geometry.bend_error)
    for cell in range(before.cell + up - 1, geometry.planes[unsigned(plane)].cell + up - 1, step):
        site = geometry.variants.sites[unsigned(cell)]
        for block in range((count + LANES - 1) // LANES):
            branch, back = tree.branches[place(block * LANES)], (1 - up) * site.length
            x, y = branch.x - back * branch.tx, branch.y - back * branch.ty
            variant = crossed_variant(geometry.variants, cell, x, y, branch.tx, branch.ty)
            kind = unsigned(geometry.variants.kinds[unsigned(variant), up])
            row = 2 * int(np.intp(kind)) + up
            if steps[kind, up, _FIELD] == 0 and steps[kind, up, _LOSS] == 0:
                lanes.go_straight(tree.lanes, block, steps, row, geometry.species)
            else:
                lanes.drift_kick_drift(tree.lanes, block, steps, row, geometry.species, medium, z)
        z += step * site.length


@inline_kernel
def _axis(geometry: FinderGeometry, plane: int, view: int) -> Axis:
    axis = geometry.views[unsigned(plane), unsigned(view)]
    return Axis(axis.true_cos, axis.true_sin)


@inline_kernel
def open_gates(tree: Tree, geometry: FinderGeometry, count: int, layer: int) -> None:
    u, v = _axis(geometry, layer >> 1, layer & 1), _axis(geometry, layer >> 1, 1)
    for block in range((count + LANES - 1) // LANES):
        lanes.project(tree.lanes, block, u, v)


@inline_kernel
def update(tree: Tree, geometry: FinderGeometry, count: int, layer: int, points: bool) -> None:
    """Update the first `count` branches by the hits that they have taken in a layer."""
    for block in range((count + LANES - 1) // LANES):
        for coordinate in range(1 + points):
            axis = _axis(geometry, layer >> 1, (layer & 1) + coordinate)
            lanes.update(tree.lanes, block, axis, coordinate, geometry.bend_error)
        if not geometry.bends:
            lanes.learn_scattering(tree.lanes, block, geometry.species)


@inline_kernel
def take_hit(branch: np.void, hit: np.void, u: float, variance: float, chi2: float) -> None:
    is_point = hit["views"] == BOTH_VIEWS
    branch["hit_u"], branch["hit_v"], branch["hit_dz"] = u, hit["v"], branch["dz"] + hit["dz"]
    branch["precision_u"] = 1 / variance
    branch["precision_v"] = 1 / hit["var_v"] if is_point else 0.0
    branch["chi2"], branch["views"] = chi2 / (1 + is_point), branch["views"] | hit["views"]
