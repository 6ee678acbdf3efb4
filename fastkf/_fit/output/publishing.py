"""After a pass: writing the lanes whose result is ready."""

from fastkf._fit.attempts import SHORTENED, WHOLE
from fastkf._fit.block import TRACK, Block, FilterMemory, occupancy
from fastkf._fit.hits.reading import Prepared
from fastkf._fit.inputs import Hits, Setup
from fastkf._fit.output.hit_columns import HitResults, blank_hits, unpack_smoothed, write_hits
from fastkf._fit.output.linear_model import write_model
from fastkf._fit.output.track_columns import PASSES, STATUS, Results, write_failure, write_track
from fastkf._fit.thresholds import SUSPECT_CHI2
from fastkf._lanes import Memory, inline_kernel
from fastkf._status import Status


@inline_kernel
def publish(
    part: Block,
    legs: Memory,
    memory: FilterMemory,
    rows: Memory,
    attempt: int,
    prepared: Prepared,
    hits: Hits,
    setup: Setup,
    results: Results,
    per_hit: HitResults | None,
) -> None:
    """Write the results that are ready, and free the lanes that have finished."""
    slots, first, width = part.tracks[0], part.window.first, memory.history.shape[2]
    if per_hit is not None and setup.options.smooth:
        unpack_smoothed(memory, rows, occupancy(part, first, width)[1])
    for lane in range(first, first + width):
        if slots[TRACK.nodes, lane] == 0:
            continue
        index, status = int(slots[TRACK.number, lane]), int(slots[TRACK.status, lane])
        track, start, stop = prepared.tracks[index], hits.offsets[index], hits.offsets[index + 1]
        out = results.first + index
        results.integers[PASSES, out] += 1
        # A later attempt is taken if it is good. Up to the first cut, any fit beats a failure.
        good = slots[TRACK.chi2, lane] < SUSPECT_CHI2 * slots[TRACK.ndf, lane]
        rescues = results.integers[STATUS, out] != Status.OK.value and attempt <= SHORTENED
        welcome = attempt == WHOLE or track["published"] or good or rescues
        if slots[TRACK.publish, lane] and status == Status.OK.value and welcome:
            track["published"] = 1
            write_track(results, part, lane, prepared, hits, setup.layout, setup.options.charge)
            if per_hit is not None:
                own, matches = lane - first, prepared.matches[start:stop]
                write_hits(per_hit, start, memory.smoothed, rows, own, track, matches)
                if len(per_hit.model):
                    model = per_hit.model[per_hit.first + start : per_hit.first + stop]
                    write_model(model, part, legs, memory, lane, prepared, index, start)
        elif slots[TRACK.publish, lane] and attempt == WHOLE:
            write_failure(results, index, status)
            if per_hit is not None:
                blank_hits(per_hit, start, stop)
        if slots[TRACK.finished, lane]:
            slots[TRACK.nodes, lane] = 0
