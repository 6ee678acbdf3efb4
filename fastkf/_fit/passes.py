"""One pass over a block: the core's stages, the hypotheses between them, and the output."""

from typing import NamedTuple

from fastkf._fit.columns import ROW, HitResults, Results
from fastkf._fit.core.block import (
    TRACK,
    Block,
    FilterMemory,
    filter_width,
    occupancy,
    part_of,
    storage,
    without_views,
)
from fastkf._fit.core.filtering import run_filter
from fastkf._fit.core.last_covariance import smooth_last_hit
from fastkf._fit.core.propagation import propagate_reference
from fastkf._fit.core.smoothing import SmoothedNode, smooth_nodes, smooth_reference
from fastkf._fit.hypotheses.momentum import solve_end_momentum
from fastkf._fit.hypotheses.outliers import measure_hits, weigh_outliers
from fastkf._fit.hypotheses.photons import keep_photon_terms, propagate_radiating, weigh_photons
from fastkf._fit.hypotheses.scattering import weigh_scattering
from fastkf._fit.hypotheses.sides import weigh_sides
from fastkf._fit.inputs import Layout, Options, Setup
from fastkf._fit.output.hits import blank_hits, keep_smoothed, prefetch_results, write_hits
from fastkf._fit.output.linear_model import write_model
from fastkf._fit.output.tracks import write_failure, write_track
from fastkf._fit.prepare.crossings import follow_reference
from fastkf._fit.prepare.summary import Prepared
from fastkf._fit.schedule import SOFTER, wins
from fastkf._fit.verdict import prepare_next_pass, reach_verdict
from fastkf._lanes import Floats, Indices, Memory, inline_kernel, optional_stage, stage
from fastkf._propagation.cell_crossing import Propagator
from fastkf._propagation.step_noise import EigenWork
from fastkf._status import Status


class Workspace(NamedTuple):
    """The memory that a block is seeded and fitted in."""

    propagator: Propagator
    memory: FilterMemory
    seed_memory: FilterMemory
    rows: Memory  # for `keep_smoothed`
    scan: Floats  # for `seed_helices`
    lane_pairs: Indices  # for `move_tracks`
    bins: Floats  # for `pack_block`


@inline_kernel
def _visit_node(
    part: Block,
    legs: Memory,
    memory: FilterMemory,
    k: int,
    node: SmoothedNode,
    more: tuple[Options, Memory, HitResults],
) -> None:
    options, rows, per_hit = more
    if options.smooth:
        prefetch_results(per_hit, part, k)
        keep_smoothed(part, memory, k, node, rows)
    if options.robust or options.drift:
        measure_hits(part, memory, k, node)
    if options.radiates:
        keep_photon_terms(part, legs, memory, k, node)


@optional_stage
def _smooth_every_node(
    part: Block,
    legs: Memory,
    memory: FilterMemory,
    nodes: int,
    options: Options,
    rows: Memory,
    per_hit: HitResults,
) -> None:
    smooth_nodes(part, legs, memory, nodes, True, _visit_node, (options, rows, per_hit))


@stage
def _write_results(
    part: Block,
    work: Workspace,
    attempt: int,
    prepared: Prepared,
    layout: Layout,
    options: Options,
    results: Results,
    per_hit: HitResults,
) -> None:
    """Those of the lanes whose iteration is over, where they win."""
    slots, first = part.tracks[0], part.window.first
    for lane in range(first, first + filter_width(part)):
        if slots[TRACK.nodes, lane] == 0:
            continue
        index, status = int(slots[TRACK.number, lane]), int(slots[TRACK.status, lane])
        track, out = prepared.tracks[index], results.first + index
        start, stop = prepared.offsets[index], prepared.offsets[index + 1]
        results.integers[ROW.passes, out] += 1
        if not (slots[TRACK.over, lane] and wins(attempt, slots, lane, track, results, out)):
            continue
        if status != Status.OK.value:
            write_failure(results, index, status)
            blank_hits(per_hit, start, stop)
            continue
        track["written"] = 1
        write_track(results, storage(part), lane, prepared, layout, options.charge)
        if options.smooth or options.robust:
            write_hits(per_hit, storage(part), lane, prepared, work.memory.smoothed, work.rows)
        if len(per_hit.model):
            model = per_hit.model[per_hit.first + start : per_hit.first + stop]
            write_model(model, part, work.propagator.legs, work.memory, lane, prepared, index)
    prepare_next_pass(part)


@inline_kernel
def run_pass(
    block: Block,
    work: Workspace,
    eigen: EigenWork | None,
    attempt: int,
    prepared: Prepared,
    setup: Setup,
    results: Results,
    per_hit: HitResults,
) -> None:
    """Take every busy lane through one Gauss-Newton iteration."""
    layout, medium, options = setup.layout, setup.medium, setup.options
    propagator, memory, legs, width = (
        work.propagator,
        work.memory,
        work.propagator.legs,
        block.tracks.shape[2],
    )
    nodes = occupancy(block, 0, width)[1]
    if nodes == 0:
        return
    if options.radiates:
        propagate_radiating(without_views(block), propagator, nodes, medium, options.noise, eigen)
    else:
        propagate_reference(without_views(block), propagator, nodes, medium, options.noise, eigen)

    for first in range(0, width, filter_width(block)):
        part = part_of(block, first, block.nodes)
        nodes = occupancy(block, first, filter_width(block))[1]
        if nodes == 0:
            continue
        run_filter(part, legs, memory, nodes, options)
        if options.scattering or attempt == SOFTER:
            weigh_scattering(part, legs, memory, nodes, medium.mass)
        solve_end_momentum(without_views(part), medium.ranges, options)
        smooth_last_hit(part, legs, memory, nodes)
        if options.per_hit:
            _smooth_every_node(part, legs, memory, nodes, options, work.rows, per_hit)
        else:
            smooth_reference(part, legs, memory, nodes)
        if options.radiates:
            weigh_photons(part, memory, nodes)
        if options.robust:
            weigh_outliers(part, memory, nodes, options)
        if options.drift:
            weigh_sides(part, memory, nodes)
        reach_verdict(without_views(part), memory, nodes, medium.ranges, options)
        _write_results(part, work, attempt, prepared, layout, options, results, per_hit)

    if layout.has_outlines:
        follow_reference(storage(block), prepared, layout, medium.cells, (0, width), True)
