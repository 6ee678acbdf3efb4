"""An event's hits as aligned measurements, in an order that the input's does not affect."""

import numpy as np

from fastkf._detector.surfaces import BOTH_VIEWS
from fastkf._find.sorting import sort_records
from fastkf._find.workspace import EventWorkspace
from fastkf._lanes import Structs, kernel
from fastkf._status import Status

SORT_KEYS = 7


@kernel
def read_event(work: EventWorkspace, given: Structs, start: int, stop: int) -> int:
    """Returns the event's status."""
    counts, hits, keys = work.counts[0], work.measurements, work.keys
    status, count = Status.OK.value, stop - start
    counts.measurements, counts.timed, counts.slack = count, False, 0.0
    work.starts[:] = 0
    for i in range(count):
        hit, source = hits[i], given[start + i]
        time, fault = source["time"], source["status"]
        if fault != Status.OK.value:
            status = min(status, fault) if status else fault
            continue
        hit.plane, hit.views, hit.dz = source["plane"], source["views"], source["dz"]
        hit.value[1] = hit.variance[1] = 0.0
        for j in range(2 if hit.views == BOTH_VIEWS else 1):
            view = j + (hit.views == 2)
            hit.value[j], hit.variance[j] = source["value"][view], 1 / source["precision"][view]
        timed = np.isfinite(time)
        hit.row, hit.time = start + i, time if timed else np.nan
        counts.timed |= timed
        counts.slack = max(counts.slack, abs(hit.dz))
        slot = 2 * hit.plane + (hit.views == 2)
        work.starts[slot + 1] += 1
        keys[i, 0], keys[i, 1], keys[i, 2] = slot, hit.value[0], hit.value[1]
        keys[i, 3], keys[i, 4] = hit.variance[0], hit.variance[1]
        keys[i, 5], keys[i, 6] = time if timed else np.inf, hit.dz
    if status == Status.OK.value:
        sort_records(hits, work.order, keys, count, SORT_KEYS)
        for slot in range(1, len(work.starts)):
            work.starts[slot] += work.starts[slot - 1]
    return status
