"""Field maps in ROOT's trees and histograms, and in Parquet."""

import math
from contextlib import ExitStack
from typing import Any

import awkward as ak
import numpy as np

from fastkf._detector.field.grid import MAX_NODES, NodeTable, check_size
from fastkf._detector.field.magnet import FieldMap
from fastkf._errors import InputError, listing
from fastkf._io.fields.columns import (
    Conversion,
    components,
    from_columns,
    map_quantity,
    pick_columns,
    system_of,
)
from fastkf._io.hits.batches import column_numbers
from fastkf._io.parquet_source import ParquetSource
from fastkf._io.root.branches import tree_columns
from fastkf._io.root.tree_source import TreeSource
from fastkf._io.schema import ColumnSource, Request
from fastkf._io.storage.binary import TREE_CLASSES, decoding, find_object, open_root
from fastkf._io.storage.locations import StoredFile
from fastkf._io.units import parse_heading

_HISTOGRAMS = ("TH2", "TH3")
_MAP_VALUES_PER_READ = 1 << 22
_MOST_BYTES_PER_NODE = 24  # a double, the square of its error, and the bins of under- and overflow


def _from_source(source: ColumnSource, convert: Conversion) -> NodeTable:
    members = [column.member for column in source.columns]
    names = {member: source.names[members.index(member)] for member in pick_columns(members)}
    check_size(source.count())
    if isinstance(source, TreeSource):
        _check_bytes(max(map(source.stored_bytes, names.values())))
    parts: dict[str, list[np.ndarray]] = {member: [] for member in names}
    for chunk in source.chunks(Request(list(names.values()), (), _MAP_VALUES_PER_READ)):
        for member, name in names.items():
            parts[member].append(column_numbers(ak.ravel(chunk.columns[name]), name))
            check_size(sum(map(len, parts[member])))
    return from_columns({member: np.concatenate(parts[member]) for member in names}, convert)


def _check_bytes(size: int) -> None:
    if size > MAX_NODES * _MOST_BYTES_PER_NODE:
        raise InputError(f"a column of {size:,} bytes is over a field map's {MAX_NODES:,} nodes")


def from_parquet(file: StoredFile, convert: Conversion) -> NodeTable:
    with ExitStack() as stack:
        return _from_source(ParquetSource(file, stack), convert)


def from_root(
    file: StoredFile, names: list[str], nodes: str, convert: Conversion
) -> FieldMap | NodeTable:
    with open_root(file) as directory, decoding(file), ExitStack() as stack:
        names = names or _find_map(directory)
        if len(names) == 1:
            return _from_source(TreeSource(file, names[0], stack), convert)
        if len(names) > 3:
            raise InputError("a field map needs two or three histograms with the same bins")
        histograms = []
        for name in names:
            histograms.append(find_object(directory, name, _HISTOGRAMS, "histogram", file))
            check_size(math.prod(len(axis) for axis in histograms[-1].axes))
        return _from_histograms(histograms, nodes, convert)


def _find_map(directory: Any) -> list[str]:
    """The names of the file's only map: one tree, or a histogram for each component."""
    held = directory.classnames(cycle=False)
    trees = {key: tree_columns(directory[key]) for key in held if held[key] in TREE_CLASSES}
    maps = [[key] for key in trees if system_of([column.names.member for column in trees[key]])]
    histograms = [key for key in held if held[key].startswith(_HISTOGRAMS)]
    for matches in (str.__eq__, str.__contains__):
        bx, by, bz, br, bphi = (
            [key for key in histograms if matches(map_quantity(key), component)]
            for component in ("bx", "by", "bz", "br", "bphi")
        )
        if len(bx) == len(by) == 1 >= len(bz) and bx != by:
            maps.append(bx + by + bz)
            break
        if len(br) == len(bz) == 1 >= len(bphi) and br != bz:
            maps.append(br + bz + bphi)
            break
    if len(maps) != 1:
        contents = listing(f"{key} ({classname})" for key, classname in held.items())
        raise InputError(f"name the map's tree, or its Bx, By and Bz histograms, from: {contents}")
    return maps[0]


def _from_histograms(
    histograms: list[Any], nodes: str, convert: Conversion
) -> FieldMap | NodeTable:
    def binning(histogram: Any) -> list[list[float]]:
        return [axis.edges().tolist() for axis in histogram.axes]

    first = histograms[0]
    if any(binning(histogram) != binning(first) for histogram in histograms):
        raise InputError("a field map needs two or three histograms with the same bins")
    titles = [axis.member("fTitle") for axis in first.axes]
    edges = [
        axis.edges() * convert.millimetres(parse_heading(title).unit)
        for axis, title in zip(first.axes, titles, strict=True)
    ]
    field = [h.values().astype(float) * convert.tesla(_stated_field_unit(h)) for h in histograms]
    system, parts = "xyz", ("bx", "by", "bz")
    is_radial = "br" in map_quantity(first.name) and "bx" not in map_quantity(first.name)
    if len(edges) == 2 and (is_radial or "r" in map(map_quantity, titles)):
        system, parts = "rz", ("br", "bz", "bphi")
        if (
            map_quantity(titles[0]) == "z"
            or map_quantity(titles[1]) == "r"
            or edges[1][0] >= 0 > edges[0][1]
        ):
            edges, field = edges[::-1], [values.T for values in field]
    values = components(dict(zip(parts, field, strict=False)), system, len(edges))
    widths = [(ends[-1] - ends[0]) / (len(ends) - 1) for ends in edges]
    shifts = [convert.shift(axis) for axis in system[: len(edges)]]
    if system == "xyz" and all(map(np.allclose, map(np.diff, edges), widths)):
        half = 0.5 if nodes == "centres" else 0
        origin = [
            ends[0] + by + width * half
            for ends, by, width in zip(edges, shifts, widths, strict=True)
        ]
        return FieldMap(values, origin, widths)
    if min(values.shape[:-1]) < 2 or not all((np.diff(ends) > 0).all() for ends in edges):
        raise InputError("a field map needs at least two bins along each axis, in rising order")
    axes = [(ends[1:] + ends[:-1]) / 2 if nodes == "centres" else ends[:-1] for ends in edges]
    return NodeTable([axis + by for axis, by in zip(axes, shifts, strict=True)], values, system)


def _stated_field_unit(histogram: Any) -> str | None:
    title = histogram.member("fTitle")
    return (
        parse_heading(title).unit
        if map_quantity(title) in ("bx", "by", "bz", "br", "bphi")
        else None
    )
