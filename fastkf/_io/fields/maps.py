"""Field maps from text, TTrees, ROOT histograms and NumPy archives."""

import math
import re
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastkf._detector.field.grid import (
    ACCURACY,
    MAX_NODES,
    SYMMETRIES,
    NodeTable,
    check_size,
    mirrored,
    regular,
)
from fastkf._detector.field.magnet import FieldMap
from fastkf._errors import InputError, listing, naming, unknown
from fastkf._io.fields.columns import Conversion, from_columns, is_map_column, pick_columns
from fastkf._io.storage.locations import Address, PathLike, StoredFile, stored_file
from fastkf._io.storage.urls import Url
from fastkf._io.text.numbers import Kind
from fastkf._io.text.table import TextTable
from fastkf._io.units import parse_heading, unit_size

_NODES = ("centres", "low-edges")
_ARCHIVE_KEYS = ("values", "unit", "origin", "spacing")
_COLUMNS_BY_WIDTH = {4: "x y bx by", 5: "x y bx by bz", 6: "x y z bx by bz"}
_OTHER_UNITS = {
    "length": re.compile(r"\b(cm|(centi)?met(re|er)s?)\b", re.IGNORECASE),
    "field": re.compile(r"\b(kG|mT|(?i:(k|kilo)?gauss))\b"),
}


def read_field_map(
    path: PathLike | Url,
    *,
    length_unit: str | None = None,
    field_unit: str | None = None,
    offset: Sequence[float] = (0, 0, 0),
    scale: float = 1.0,
    names: str | Sequence[str] | None = None,
    nodes: str = "centres",
    mirror: str | Sequence[str] | Mapping[str, str] | None = None,
    accuracy: float = ACCURACY,
) -> FieldMap:
    """Read a gridded field.

    Args:
        path: A text table, a TTree, TH2 or TH3 histograms, or an .npz file.
        length_unit: "um", "mm", "cm" or "m"; by default from the column or axis titles, else mm.
        field_unit: "T", "mT", "kG" or "G"; by default from the titles, else T.
        offset: Is added to the positions, in mm.
        scale: Multiplies the field.
        names: Picks the tree, or the histograms of the components. For a text table it names the
            columns.
        nodes: A histogram's values lie at its bins' "centres" or "low-edges".
        mirror: Unfolds a half, quadrant or octant. It gives the planes, as in "x,y", and may say
            how the field meets each, as in "x=tangential,y=normal".
        accuracy: An (r, z) table or an uneven grid is resampled, with an error of at most this
            share of the peak field.
    """
    unit_size("length", length_unit)
    unit_size("field", field_unit)
    if not isinstance(nodes, str) or nodes not in _NODES:
        raise unknown("choice of nodes", nodes, _NODES)
    shift = _finite(offset, ((2,), (3,)), "the field's offset must be two or three numbers")
    factor = float(_finite(scale, ((),), "the field's scale must be a number"))
    if not 0 < (allowed := float(_finite(accuracy, ((),), "the accuracy must be a number"))) < 1:
        raise InputError(f"the field's accuracy must lie between 0 and 1, not {accuracy!r}")
    convert = Conversion(length_unit, field_unit, np.append(shift, 0.0)[:3], factor)
    planes, address = _planes(mirror), Address.parse(path)
    chosen = _words(names, "names") or ([address.tree] if address.tree else [])
    try:
        with stored_file(address.file) as file, np.errstate(over="ignore", invalid="ignore"):
            found = _read(file, chosen, nodes, convert)
            if isinstance(found, FieldMap):
                if not planes:
                    return found
                steps = zip(found.origin, found.spacing, found.values.shape, strict=False)
                found = NodeTable(
                    [low + step * np.arange(n) for low, step, n in steps], found.values
                )
            centre = convert.offset.tolist()
            return FieldMap(*regular(mirrored(found, planes, centre), allowed, centre))
    except InputError as error:
        raise InputError(naming(address, str(error), address.file)) from None


def _words(given: object, option: str) -> list[str]:
    words = given.split(",") if isinstance(given, str) else [] if given is None else given
    if not isinstance(words, list | tuple) or not all(isinstance(word, str) for word in words):
        raise InputError(f"the field's {option} must be a text or a list of texts, not {given!r}")
    return [word.strip() for word in words if word.strip()]


def _planes(mirror: object) -> dict[str, str | None]:
    """Each mirror plane's axis, and its symmetry if that is stated."""
    if isinstance(mirror, Mapping):
        mirror = [f"{axis}={symmetry}" for axis, symmetry in mirror.items()]
    planes: dict[str, str | None] = {}
    for word in _words(mirror, "mirror"):
        axes, _, symmetry = (part.strip() for part in word.lower().partition("="))
        if symmetry and symmetry not in SYMMETRIES:
            raise unknown("symmetry", symmetry, SYMMETRIES)
        for axis in axes or [axes]:
            if axis not in ("x", "y", "z") or axis in planes:
                raise InputError(
                    f"the mirror must name each of x, y and z at most once, not {mirror!r}"
                )
            planes[axis] = symmetry or None
    return planes


def _finite(value: Any, shapes: tuple[tuple[int, ...], ...], rule: str) -> np.ndarray:
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        array = np.array(np.nan)
    if array.shape not in shapes or not np.isfinite(array).all():
        raise InputError(f"{rule}, not {value!r:.80}")
    return array


def _read(
    file: StoredFile, names: list[str], nodes: str, convert: Conversion
) -> FieldMap | NodeTable:
    if file.suffix == ".npz":
        return _from_archive(file, convert)
    # uproot is slow to import, and the presets need none.
    from fastkf._io.fields.trees import from_parquet, from_root
    from fastkf._io.storage.binary import file_format

    found = file_format(file)
    if found == "root":
        return from_root(file, names, nodes, convert)
    return from_parquet(file, convert) if found == "parquet" else _from_text(file, names, convert)


def _archived(archive: zipfile.ZipFile, key: str) -> np.ndarray:
    """An array, once its header shows that it is not too large."""
    layout = np.lib.format
    with archive.open(f"{key}.npy") as stream:
        is_first = layout.read_magic(stream) == (1, 0)
        shape, _, dtype = (
            layout.read_array_header_1_0 if is_first else layout.read_array_header_2_0
        )(stream)
        check_size(math.prod(shape[:-1]))
        if dtype.kind not in "fiub" or math.prod(shape[-1:] if key == "values" else shape) > 3:
            raise InputError(
                f"{key} has the shape {shape} and the type {dtype}, which no field map has"
            )
        stream.seek(0)
        return layout.read_array(stream, allow_pickle=False).astype(float)


def _from_archive(file: StoredFile, convert: Conversion) -> FieldMap:
    try:
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            held = [name.removesuffix(".npy") for name in archive.namelist()]
            arrays = {key: _archived(archive, key) for key in _ARCHIVE_KEYS if key in held}
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have their own errors
        raise InputError(f"not a readable .npz file: {error}") from error
    if len(arrays) < len(_ARCHIVE_KEYS):
        needed = listing(_ARCHIVE_KEYS)
        raise InputError(f"a field map needs the arrays {needed}. It holds: {listing(held)}")
    unit = _finite(arrays["unit"], ((), (1,)), "unit must be one number")
    origin = _finite(arrays["origin"], ((2,), (3,)), "origin must be two or three numbers")
    length = convert.millimetres(None)
    return FieldMap(
        arrays["values"] * (unit * convert.tesla(None)),
        origin * length + convert.offset[: len(origin)],
        arrays["spacing"] * length,
    )


def _from_text(file: StoredFile, names: list[str], convert: Conversion) -> NodeTable:
    table = TextTable(file, is_map_column)
    width = table.dialect.width
    names = names if len(names) > 3 else []  # fewer are those of a tree or of histograms
    if names and len(names) != width:
        raise InputError(f"the table has {width} columns, but {len(names)} names are given")
    headings = names or table.dialect.names or _COLUMNS_BY_WIDTH.get(width, "").split()
    picked = pick_columns(headings or [f"{width} unnamed columns"])
    for kind, given, heading in (
        ("length", convert.length_unit, picked[0]),
        ("field", convert.field_unit, picked[-1]),
    ):
        mention = _OTHER_UNITS[kind].search("\n".join(table.dialect.preamble))
        if mention and not given and not parse_heading(heading).unit:
            raise InputError(f"the header mentions {mention[0]!r}: give the map's {kind} unit")
    if table.count_lines(enough=MAX_NODES + 1) > MAX_NODES + 1:  # the last line may be empty
        raise InputError(f"a field map may have {MAX_NODES:,} nodes, but the table has more lines")
    blocks = [values for values, _ in table.blocks({headings.index(n): Kind.REAL for n in picked})]
    columns = map(np.concatenate, zip(*blocks, strict=True))
    return from_columns(dict(zip(picked, columns, strict=True)), convert)
