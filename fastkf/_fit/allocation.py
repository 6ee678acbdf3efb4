"""The memory that one call of the fit works in."""

from numba.extending import register_jitable

from fastkf._fit.block import Block, FilterMemory, History, Node, Smoothed, Track
from fastkf._fit.inputs import Setup
from fastkf._lanes import Memory, new_records, raw_records, window_of
from fastkf._propagation.cell_crossing import LEG_SIZE

TRACK_SIZE, NODE_SIZE = Track.SIZE, Node.SIZE
HISTORY_SIZE, SMOOTHED_SIZE = History.SIZE, Smoothed.SIZE


@register_jitable
def new_block(nodes: int, width: int, setup: Setup) -> Block:
    tracks = new_records(1, TRACK_SIZE, setup.like, width)
    window = window_of(0, setup.medium.cells, setup.medium.cells)
    return Block(
        tracks, new_records(nodes, NODE_SIZE, setup.like, width), setup.layout.stereo, window
    )


@register_jitable
def new_filter_memory(nodes: int, per_hit_nodes: int, like: Memory) -> FilterMemory:
    return FilterMemory(
        raw_records(nodes, HISTORY_SIZE, like),
        raw_records(per_hit_nodes, SMOOTHED_SIZE, like),
        raw_records(max(per_hit_nodes, 2), LEG_SIZE, like),
    )
