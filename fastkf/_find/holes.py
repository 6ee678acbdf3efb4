"""The chance of a hit after a run of holes.

A detector file may not say where its modules end. Most holes are then no sign of anything, and the
event's first tracks show how far apart hits really lie.
"""

import numpy as np

from fastkf._find.geometry import FinderGeometry
from fastkf._find.hit_index import occupied_layers
from fastkf._find.thresholds import GAP_MEMORY, MAX_EFFICIENCY, VAGUE_CHANCE, VAGUE_WEIGHT
from fastkf._find.workspace import GAPS, Workspace
from fastkf._lanes import inline_kernel

HIGH_OCCUPANCY = 8  # hits in each layer that has any: enough tracks to learn from
LONGEST_GAP = 2.5  # mean steps from hit to hit; among many tracks a longer one joins two
OVERDUE = 0.2  # a hit that all but this share of tracks have had by now grows no less likely


@inline_kernel
def assume_chances(work: Workspace, geometry: FinderGeometry) -> None:
    event, occupied = work.event[0], occupied_layers(work)
    event.learns = not geometry.has_edges or event.hits > HIGH_OCCUPANCY * occupied
    event.high_occupancy = event.learns and 2 * event.hits > HIGH_OCCUPANCY * occupied
    event.max_holes = LONGEST_GAP / VAGUE_CHANCE if event.high_occupancy else np.inf
    efficiency = min(geometry.efficiency, MAX_EFFICIENCY)
    for holes, gap in enumerate(work.gaps):
        gap.hits = gap.trials = 0
        gap.chance = (
            VAGUE_CHANCE if event.learns else efficiency * GAP_MEMORY / (GAP_MEMORY + holes)
        )


@inline_kernel
def learn_chances(work: Workspace, track: np.void) -> None:
    """Count the gaps of a new track."""
    for node in work.pool[track["start"] : track["stop"]]:
        if node.holes >= 0:
            work.gaps[min(node.holes, GAPS - 1)].hits += 1
            for gap in work.gaps[: node.holes + 1]:
                gap.trials += 1
    waiting, chance, mean = 1.0, 0.0, 0.0
    for gap in work.gaps:
        own = (gap.hits + VAGUE_WEIGHT * VAGUE_CHANCE) / (gap.trials + VAGUE_WEIGHT)
        gap.chance = chance = min(max(own, chance if waiting < OVERDUE else 0.0), MAX_EFFICIENCY)
        mean, waiting = mean + waiting, waiting * (1 - chance)
    if work.event[0].high_occupancy:
        work.event[0].max_holes = LONGEST_GAP * mean + 1
