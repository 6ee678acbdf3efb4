"""Field maps from text, TTrees, ROOT histograms and NumPy archives."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastkf._errors import InputError, unknown
from fastkf._io.table import TextTable
from fastkf._io.text import PathLike, existing_file, listing
from fastkf._io.units import parse_heading, unit_size
from fastkf._model.field import FieldMap

_NODES = ("centres", "low-edges")
_AXES = ("x", "y", "z")
_COMPONENTS = ("bx", "by", "bz")
_HISTOGRAMS = ("TH2", "TH3")
_ARCHIVE_KEYS = ("values", "unit", "origin", "spacing")
_COLUMNS_BY_WIDTH = {4: "x y bx by", 5: "x y bx by bz", 6: "x y z bx by bz"}
_OTHER_UNITS = {
    "length": re.compile(r"\b(cm|(centi)?met(re|er)s?)\b", re.IGNORECASE),
    "field": re.compile(r"\b(kG|mT|(?i:(k|kilo)?gauss))\b"),
}


class _Conversion(NamedTuple):
    """From a file's numbers to mm and T. A unit that the caller gave overrides the file's."""

    length_unit: str | None
    field_unit: str | None
    offset: np.ndarray
    scale: float

    def millimetres(self, stated: str | None) -> float:
        return unit_size("length", self.length_unit or stated)

    def tesla(self, stated: str | None) -> float:
        return unit_size("field", self.field_unit or stated) * self.scale


def read_field_map(
    path: PathLike,
    *,
    length_unit: str | None = None,
    field_unit: str | None = None,
    offset: Sequence[float] = (0, 0, 0),
    scale: float = 1.0,
    names: str | Sequence[str] | None = None,
    nodes: str = "centres",
) -> FieldMap:
    """Read a gridded field from a text table, a TTree, TH2 or TH3 histograms, or an .npz file.

    Units that are not given come from the column or axis titles, and else are mm and T. `offset`
    (mm) is added to the positions and `scale` multiplies the field. `names` picks the tree, or the
    histograms of Bx, By and perhaps Bz, whose `nodes` are the bins' "centres" or "low-edges".
    """
    unit_size("length", length_unit)
    unit_size("field", field_unit)
    if nodes not in _NODES:
        raise unknown("choice of nodes", nodes, _NODES)
    shift = _finite(offset, ((2,), (3,)), "the field's offset must be two or three numbers")
    factor = float(_finite(scale, ((),), "the field's scale must be a number"))
    convert = _Conversion(length_unit, field_unit, np.append(shift, 0.0)[:3], factor)
    chosen = names.split(",") if isinstance(names, str) else list(names or ())
    try:
        if existing_file(path).suffix.lower() == ".npz":
            return _from_archive(path, convert)
        from fastkf._io.binary import file_format  # uproot is slow to import; presets need none

        if file_format(path) == "root":
            return _from_root(path, chosen, nodes, convert)
        return _from_text(path, convert)
    except InputError as error:
        raise error if str(path) in str(error) else InputError(f"{path}: {error}") from None


def _finite(value: Any, shapes: tuple[tuple[int, ...], ...], rule: str) -> np.ndarray:
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.shape not in shapes or not np.isfinite(array).all():
        raise InputError(f"{rule}, not {value!r}")
    return array


def _from_archive(path: PathLike, convert: _Conversion) -> FieldMap:
    try:
        with np.load(path) as archive:
            arrays = {key: archive[key].astype(float) for key in archive if key in _ARCHIVE_KEYS}
            held = listing(archive)
    except Exception as error:  # zipfile, zlib and NumPy each have their own errors
        raise InputError(f"not a readable .npz file: {error}") from error
    if len(arrays) < len(_ARCHIVE_KEYS):
        raise InputError(f"a field map needs the arrays {listing(_ARCHIVE_KEYS)}. It holds: {held}")
    unit = _finite(arrays["unit"], ((), (1,)), "unit must be one number")
    origin = _finite(arrays["origin"], ((2,), (3,)), "origin must be two or three numbers")
    length = convert.millimetres(None)
    return FieldMap(
        arrays["values"] * (unit * convert.tesla(None)),
        origin * length + convert.offset[: len(origin)],
        arrays["spacing"] * length,
    )


def _quantity(heading: str) -> str:
    return parse_heading(heading).name.replace("_", "")


def _pick_columns(headings: Sequence[str]) -> list[str] | None:
    """The headings of the position and the field, in order; None if any is missing."""
    found = {_quantity(heading): heading for heading in headings}
    if not {"x", "y", "bx", "by"} <= found.keys():
        return None
    picked = [heading for heading in headings if _quantity(heading) in _AXES + _COMPONENTS]
    if len(picked) > len(set(map(_quantity, picked))):
        raise InputError(f"two columns hold the same quantity: {listing(picked)}")
    return [found[name] for name in _AXES + _COMPONENTS if name in found]


def _no_columns(headings: Sequence[str]) -> InputError:
    return InputError(f"a field map needs columns x y [z] Bx By [Bz]. It has: {listing(headings)}")


def _from_columns(columns: dict[str, np.ndarray], convert: _Conversion) -> FieldMap:
    positions: list[np.ndarray] = []
    field = []
    for heading, column in columns.items():
        values, unit = np.asarray(column, dtype=float), parse_heading(heading).unit
        if _quantity(heading) in _AXES:
            positions.append(values * convert.millimetres(unit) + convert.offset[len(positions)])
        else:
            field.append(values * convert.tesla(unit))
    if len(field) < len(positions):
        field.append(np.zeros_like(field[0]))
    return FieldMap.from_points(np.stack(positions, axis=1), np.stack(field, axis=1))


def _from_text(path: PathLike, convert: _Conversion) -> FieldMap:
    table = TextTable(path, lambda heading: _quantity(heading) in _AXES + _COMPONENTS)
    headings = table.dialect.names or _COLUMNS_BY_WIDTH.get(table.dialect.width, "").split()
    picked = _pick_columns(headings)
    if picked is None:
        raise _no_columns(headings or [f"{table.dialect.width} unnamed columns"])
    for kind, given, heading in (
        ("length", convert.length_unit, picked[0]),
        ("field", convert.field_unit, picked[-1]),
    ):
        mention = _OTHER_UNITS[kind].search("".join(table.dialect.preamble))
        if mention and not given and not parse_heading(heading).unit:
            raise InputError(f"the header mentions {mention[0]!r}: give the map's {kind} unit")
    blocks = [values for values, _ in table.blocks([headings.index(name) for name in picked])]
    columns = map(np.concatenate, zip(*blocks, strict=True))
    return _from_columns(dict(zip(picked, columns, strict=True)), convert)


def _from_root(path: PathLike, names: list[str], nodes: str, convert: _Conversion) -> FieldMap:
    from fastkf._io.binary import TREE_CLASSES, decoding, find_object, open_root

    with open_root(path) as file, decoding(path):
        names = names or _find_map(file, TREE_CLASSES)
        if len(names) > 1:
            found = [find_object(file, name, _HISTOGRAMS, "histogram", path) for name in names]
            return _from_histograms(found, nodes, convert)
        tree = find_object(file, names[0], TREE_CLASSES, "tree", path)
        picked = _pick_columns(tree.keys())
        if picked is None:
            raise _no_columns(tree.keys())
        columns = {name: np.asarray(np.ravel(tree[name].array())) for name in picked}
        return _from_columns(columns, convert)


def _find_map(file: Any, tree_classes: tuple[str, ...]) -> list[str]:
    """The names of the file's only map: one tree, or a histogram for each component."""
    held = file.classnames(cycle=False)
    maps = [[key] for key in held if held[key] in tree_classes and _pick_columns(file[key].keys())]
    histograms = [key for key in held if held[key].startswith(_HISTOGRAMS)]
    for matches in (str.__eq__, str.__contains__):
        bx, by, bz = ([k for k in histograms if matches(_quantity(k), c)] for c in _COMPONENTS)
        if len(bx) == len(by) == 1 >= len(bz) and bx != by:
            maps.append(bx + by + bz)
            break
    if len(maps) != 1:
        contents = listing(f"{key} ({classname})" for key, classname in held.items())
        raise InputError(f"name the map's tree, or its Bx, By and Bz histograms, from: {contents}")
    return maps[0]


def _from_histograms(histograms: list[Any], nodes: str, convert: _Conversion) -> FieldMap:
    def binning(histogram: Any) -> list[list[float]]:
        return [axis.edges().tolist() for axis in histogram.axes]

    if len(histograms) > 3 or any(binning(h) != binning(histograms[0]) for h in histograms):
        raise InputError("a field map needs two or three histograms with the same bins")
    origin, spacing = [], []
    for axis, shift in zip(histograms[0].axes, convert.offset, strict=False):
        edges = axis.edges() * convert.millimetres(parse_heading(axis.member("fTitle")).unit)
        width = (edges[-1] - edges[0]) / (len(edges) - 1)
        if not np.allclose(np.diff(edges), width):
            raise InputError("the bins of a field map must have equal widths")
        origin.append(edges[0] + shift + (width / 2 if nodes == "centres" else 0))
        spacing.append(width)
    field = [h.values().astype(float) * convert.tesla(_stated_field_unit(h)) for h in histograms]
    if len(field) < len(origin):
        field.append(np.zeros_like(field[0]))
    return FieldMap(np.stack(field, axis=-1), np.array(origin), np.array(spacing))


def _stated_field_unit(histogram: Any) -> str | None:
    title = histogram.member("fTitle")
    return parse_heading(title).unit if _quantity(title) in _COMPONENTS else None
