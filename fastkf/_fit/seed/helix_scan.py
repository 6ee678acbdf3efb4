"""A second seed for a field along z, where a track may turn by any angle between two planes.

At a given turn w per mm, x + iy = c + t (exp(iwz) - 1) / (iw) is linear in c and t. So w is
scanned outwards from zero, and each minimum of the chi2 is refined.
"""

import numpy as np

from fastkf._constants import KAPPA
from fastkf._detector.field.lookup import FieldTable, field_at
from fastkf._fit.core.block import FREE, NODE, TRACK, Block
from fastkf._fit.thresholds import (
    HIGHEST_MOMENTUM,
    MAX_SCAN_STEPS,
    SCAN_GAIN,
    SCAN_STEP,
    SCAN_TURNS,
)
from fastkf._lanes import Floats, Real, dense, inline, inline_kernel, kernel, rare_stage, scalar
from fastkf._maths.matrix import Vector
from fastkf._propagation.tables import Cell, Medium

LEAD, CORE, TRAIL, MAGNETISED = map(Cell._fields.index, ("lead", "core", "trail", "magnetised"))
SUMS = 25  # the normal equations with their right side, after the nodes' z in the work space
SCAN_WORK = SUMS + 4  # and the solution
REFINEMENTS = 4


@inline
def _field(table: FieldTable, x: Real, y: Real, z: Real) -> Vector:
    return dense(field_at(table, x, y, z, dense(1.0, x)).value, x)


@inline_kernel
def _arc(rate: float, z: float) -> tuple[float, float]:
    """(exp(i rate z) - 1) / (i rate)."""
    half = rate * z / 2
    chord = z * np.sin(half) / half if half else z
    return chord * np.cos(half), chord * np.sin(half)


@kernel
def _fit_helix(block: Block, lane: int, nodes: int, rate: float, work: Floats) -> float:
    """The chi2 at this turn. The work space then ends with x, y, tx and ty at node 0."""
    z, sums = work[:nodes], work[nodes:]
    for i in range(SUMS):
        sums[i] = 0.0
    for k in range(nodes):
        along, across = _arc(rate, z[k])
        for view in range(2):
            weight = np.float64(block.nodes[k, NODE.precision + view, lane])
            if weight == 0:
                continue
            cos, sin = 1.0 - view, np.float64(view)
            if block.stereo is not None:
                cos, sin = (
                    block.nodes[k, NODE.cos + view, lane],
                    block.nodes[k, NODE.sin + view, lane],
                )
            value = np.float64(block.nodes[k, NODE.value + view, lane])
            row = cos, sin, cos * along + sin * across, sin * along - cos * across, value
            for i in range(5):
                for j in range(5):
                    sums[5 * i + j] += weight * row[i] * row[j]
    for pivot in range(4):  # Gauss and Jordan's elimination leaves the chi2 in the corner
        for i in range(5):
            factor = sums[5 * i + pivot] / sums[6 * pivot] if i != pivot else 0.0
            for j in range(5):
                sums[5 * i + j] -= factor * sums[5 * pivot + j]
    for i in range(4):
        sums[SUMS + i] = sums[5 * i + 4] / sums[6 * i]
    return float(sums[SUMS - 1])


@kernel
def _best_rate(block: Block, lane: int, nodes: int, work: Floats) -> float:
    step = SCAN_STEP / abs(work[nodes - 1])
    turns = SCAN_TURNS * (block.tracks[0, TRACK.coordinates, lane] / 2 - 1)
    best, least = 0.0, np.inf
    # The chi2 at the two outermost turns tried on each side, the outer one last.
    straight = _fit_helix(block, lane, nodes, 0.0, work)
    rightwards = straight, _fit_helix(block, lane, nodes, step, work)
    leftwards = rightwards[1], straight
    for count in range(2 * min(int(2 * np.pi * turns / SCAN_STEP), MAX_SCAN_STEPS) + 1):
        rate, width = (count + 1) // 2 * step * (1 if count % 2 else -1), step
        if count % 2:
            (low, chi2), high = rightwards, _fit_helix(block, lane, nodes, rate + step, work)
            rightwards = chi2, high
        else:
            (high, chi2), low = leftwards, _fit_helix(block, lane, nodes, rate - step, work)
            leftwards = chi2, low
        if not chi2 <= min(low, high):
            continue
        for refinement in range(REFINEMENTS):
            if refinement:
                low = _fit_helix(block, lane, nodes, rate - width, work)
                chi2 = _fit_helix(block, lane, nodes, rate, work)
                high = _fit_helix(block, lane, nodes, rate + width, work)
            if low + high > 2 * chi2:
                rate += width * (low - high) / (2 * (low + high - 2 * chi2))
            width /= 4
        if chi2 < min(least - SCAN_GAIN, least / 2):
            best, least = rate, chi2
    return best


@kernel
def _seed_helix(block: Block, lane: int, medium: Medium, work: Floats) -> None:
    """Replace the lane's reference. `work` has room for its nodes and `SCAN_WORK` numbers more.

    The turn is in rad per mm of z, positions are in mm, and q/p is in 1/GeV.
    """
    slots, kept = block.tracks[0], block.nodes
    nodes, flight = int(slots[TRACK.nodes, lane]), slots[TRACK.flight, lane]
    x, y, z = (
        np.float64(slots[TRACK.origin, lane]),
        np.float64(slots[TRACK.origin + 1, lane]),
        np.float64(slots[TRACK.origin + 2, lane]),
    )
    work[0], integral, across_z = 0.0, 0.0, 0.0
    for k in range(1, nodes):
        cell = medium.cells[int(kept[k, NODE.kind, lane])]
        dz = -flight * (cell[LEAD] + cell[CORE] + cell[TRAIL])
        work[k] = work[k - 1] + dz + kept[k, NODE.rise, lane] - kept[k - 1, NODE.rise, lane]
        bx, by, bz = _field(medium.field, x, y, np.float64(z + work[k] - dz / 2))
        integral += bz * cell[MAGNETISED] * cell[CORE]
        across_z += np.sqrt(scalar(bx * bx + by * by)) * cell[MAGNETISED] * cell[CORE]
    if not abs(integral) > across_z:  # it runs in no solenoid, so its first fit stands
        slots[TRACK.nodes, lane] = 0
        return
    rate = _best_rate(block, lane, nodes, work)
    _fit_helix(block, lane, nodes, rate, work)
    solution = work[nodes + SUMS :]
    tx, ty = solution[2], solution[3]
    qop = (
        -rate * abs(work[nodes - 1]) / (KAPPA * integral * flight * np.sqrt(1 + tx * tx + ty * ty))
    )
    if not 1 / HIGHEST_MOMENTUM < abs(qop) < 1 / medium.ranges.lowest_momentum:
        return
    for k in range(nodes):
        (along, across), angle = _arc(rate, work[k]), rate * work[k]
        x, y = solution[0] + tx * along - ty * across, solution[1] + tx * across + ty * along
        cos, sin = np.cos(angle), np.sin(angle)
        for i, value in enumerate((x, y, tx * cos - ty * sin, tx * sin + ty * cos)):
            kept[k, NODE.reference + i, lane] = np.float32(value)
    slots[TRACK.mode, lane], slots[TRACK.qop, lane], slots[TRACK.first_qop, lane] = FREE, qop, qop


@rare_stage
def seed_helices(block: Block, medium: Medium, work: Floats) -> None:
    for lane in range(block.tracks.shape[2]):
        if block.tracks[0, TRACK.nodes, lane]:
            _seed_helix(block, lane, medium, work)
