"""What tracks are taken to be like: how common and steep they are, and how their holes run.

A detector file may not say where its modules end. Most holes are then no sign of anything, and the
tracks of a crowded event show how far apart hits really lie.
"""

import numpy as np

from fastkf._detector.surfaces import distance_to_edge
from fastkf._find.cuts import (
    BIRTH_ODDS,
    CROWDED,
    GAP_MEMORY,
    LEARNT_GAPS,
    MAX_EFFICIENCY,
    SLOPE_SCALE,
    VAGUE_CHANCE,
    VAGUE_WEIGHT,
)
from fastkf._find.prediction import TX, TY, X, Y
from fastkf._find.workspace import GAPS, EventWorkspace, FinderGeometry
from fastkf._lanes import kernel

LEAST_SLOPE = 1e-3  # keeps a logarithm finite


@kernel
def assume_prior(prior: np.void, geometry: FinderGeometry) -> None:
    efficiency = min(geometry.efficiency, MAX_EFFICIENCY)
    prior["slope_scale"], prior["birth"] = SLOPE_SCALE, np.log(BIRTH_ODDS)
    for holes in range(GAPS):
        prior["hit_chance"][holes] = efficiency * GAP_MEMORY / (GAP_MEMORY + holes)


@kernel
def _count_gaps(work: EventWorkspace, geometry: FinderGeometry, holes: int) -> tuple[int, int]:
    """The steps from plane to plane, within tracks, with just so many holes, and with no fewer."""
    exactly = at_least = 0
    for track in work.tracks[: work.counts[0].tracks]:
        for i in range(track.start + 1, track.stop):
            below, above = work.pool[i - 1], work.pool[i]
            low, high = (
                work.measurements[below.measurement].plane,
                work.measurements[above.measurement].plane,
            )
            missed = 0
            for plane in range(low + 1, min(high, low + GAPS)):
                dz = geometry.surfaces[plane].true_z - geometry.surfaces[low].true_z
                x, y = below.state[X] + below.state[TX] * dz, below.state[Y] + below.state[TY] * dz
                missed += distance_to_edge(geometry.areas[plane], x, y) > 0
            exactly += low < high and missed == holes
            at_least += low < high and missed >= holes
    return exactly, at_least


@kernel
def prior_disagrees(work: EventWorkspace, geometry: FinderGeometry) -> bool:
    """Whether a crowded event's hits are mostly left free, or its tracks have many holes."""
    used, hits = work.counts[0].pool, work.counts[0].measurements
    if hits - used > max(used, CROWDED):
        return True
    unbroken, steps = _count_gaps(work, geometry, 0)
    return steps > VAGUE_WEIGHT and 2 * unbroken < geometry.efficiency * steps


@kernel
def learn_prior(work: EventWorkspace, geometry: FinderGeometry) -> None:
    """From the tracks found so far. A hit that is overdue grows no less likely."""
    prior, chance = work.priors[0], 0.0
    for holes in range(GAPS):
        if holes <= LEARNT_GAPS:
            hits, trials = _count_gaps(work, geometry, holes)
            own = (hits + VAGUE_WEIGHT * VAGUE_CHANCE) / (trials + VAGUE_WEIGHT)
            chance = min(max(chance, own), MAX_EFFICIENCY)
        prior.hit_chance[holes] = chance
    counts = work.counts[0]
    free = max(counts.measurements - counts.pool, 1)
    prior.birth = np.log(min(max(counts.tracks / free, BIRTH_ODDS), 1.0))
    # The mean logarithm of the slope is that of twice the scale.
    total = VAGUE_WEIGHT * np.log(SLOPE_SCALE)
    for track in work.tracks[: work.counts[0].tracks]:
        state = work.pool[track.start].state
        total += np.log(max(np.hypot(state[TX], state[TY]), LEAST_SLOPE) / 2)
    prior.slope_scale = np.exp(total / (work.counts[0].tracks + VAGUE_WEIGHT))
