"""Any detector as a whole file of format 2."""

import dataclasses
import inspect
import itertools
import json
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from fastkf._detector.detector import Detector
from fastkf._detector.field.magnet import FieldMap, UniformField, field_hash
from fastkf._detector.material.material import MATERIALS, Material, as_material
from fastkf._detector.repeats import repeats
from fastkf._detector.stack import Plane, Slab
from fastkf._io.detector_files.reader import DETECTOR_FORMAT_VERSION, MASKS, SETTINGS
from fastkf._io.detector_files.toml_tables import plain_key
from fastkf._io.storage.atomic import atomic_output, check_free, shortened
from fastkf._io.storage.locations import PathLike

LINE = 100  # characters
_STEM_BYTES = 230  # of a map's name, which may have 255
_PLACE = ("z", "centre")
_LIST_OF_PAIRS = r"\w+ = \[(\[[^][,]{1,30},[^][,]{1,30}\](, )?)+\]"
_ALIGNMENT = ("offset", "offset_angles")

TomlTable = dict[str, Any]


def write_detector(
    detector: Detector,
    path: PathLike,
    *,
    errors: Mapping[int, Sequence[float]] | None = None,
    comment: str = "",
    overwrite: bool = False,
) -> list[Path]:
    """Write the file, and a field map beside it. Returns their paths, the file's first.

    `errors` are those of each plane's alignment, as three or six numbers, and `comment` heads the
    file. The map is named for its content, so that it never replaces another file's map.
    """
    path = Path(path)
    check_free(path, overwrite)
    written, field = [path], detector.field
    if isinstance(field, FieldMap):
        stem = shortened(_valid(path.stem).replace("\\", ""), _STEM_BYTES)
        written.append(path.with_name(f"{stem}_field_{field_hash(field)[:8]}.npz"))
        section: TomlTable = {"map": written[1].name}
    else:
        section = {} if field == UniformField() else field._describe()
    text = "\n".join(_lines(detector, section, errors or {}, comment)) + "\n"
    if isinstance(field, FieldMap):
        with atomic_output(written[1], overwrite=True) as partial, partial.open("wb") as file:
            np.savez_compressed(
                file, values=field.values, unit=1.0, origin=field.origin, spacing=field.spacing
            )
    with atomic_output(path, overwrite) as partial:
        partial.write_text(text, encoding="utf-8")
    return written


def _valid(text: str) -> str:
    """A name that came from a file's may hold bytes that are not UTF-8. They are spelled out."""
    return text.encode(errors="backslashreplace").decode()


def _plain(value: Any) -> Any:
    """A value as a person would type it: 56 for 56.0, and a table on one line."""
    if isinstance(value, str):  # tomlkit would use escapes of TOML 1.1, which tomllib refuses
        quoted = json.dumps(_valid(value), ensure_ascii=False).replace("\x7f", r"\u007f")
        return tomlkit.value(quoted)
    if isinstance(value, Mapping):
        inline = tomlkit.inline_table()
        inline.update({str(key): _plain(item) for key, item in value.items() if item is not None})
        return inline
    if isinstance(value, list | tuple | np.ndarray):
        array = tomlkit.array()
        array.extend(_plain(item) for item in value)
        return array
    value = value.item() if isinstance(value, np.generic) else value
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return int(value) if whole else value


def _pairs(values: Mapping[Any, Any]) -> Iterator[str]:
    for key, value in values.items():
        if value is not None:
            line = tomlkit.dumps({str(key): _plain(value)}).rstrip("\n")
            yield _folded(line) if len(line) > LINE and re.fullmatch(_LIST_OF_PAIRS, line) else line


def _folded(line: str) -> str:
    """A long list of pairs, broken between them."""
    key, pairs = line.removesuffix("]").split("[", 1)
    rows = re.findall(rf"\[.{{1,{LINE - 7}}}\],", f"{pairs},")
    return "\n".join([f"{key}[", *(f"    {row}" for row in rows), "]"])


def _section(name: str, values: Mapping[Any, Any], note: str = "") -> list[str]:
    lines = list(_pairs(values))
    return ["", *([f"# {note}"] if note else []), f"[{name}]", *lines] if lines else []


def _changed(item: Any, skipped: Iterable[str] = ()) -> TomlTable:
    """The arguments that differ from their defaults."""
    parameters = inspect.signature(type(item)).parameters
    values = {name: getattr(item, name) for name in parameters if name not in skipped}
    return {name: value for name, value in values.items() if value != parameters[name].default}


def _material_keys(detector: Detector) -> dict[Material, str]:
    used = [as_material(detector.surrounding), *(item.material for item in detector.stack)]
    keys, taken = {}, set(MATERIALS)
    for material in filter(None, dict.fromkeys(used)):
        key = stem = re.sub(r"[^a-z0-9_-]+", "-", plain_key(str(material.name))) or "material"
        numbers = itertools.count(2)
        while key in taken and MATERIALS.get(key) != material:
            key = f"{stem}-{next(numbers)}"
        keys[material] = key
        taken.add(key)
    return keys


def _kind(plane: Plane) -> TomlTable:
    """What planes of one kind share, without what follows from the pitch."""
    kind = _changed(plane, (*_PLACE, *_ALIGNMENT, *MASKS))
    if plane.pitch:
        usual = Plane(plane.angles, plane.pitch)
        for key in ("first_strip",) if plane.drift else ("sigma", "first_strip"):
            if kind[key] == getattr(usual, key):
                del kind[key]
    return kind


def _entries(
    stack: Sequence[Slab | Plane], materials: dict[Material, str]
) -> tuple[list[TomlTable], dict[str, TomlTable]]:
    """The stack's entries, and the kinds of plane that they name."""
    entries: dict[Slab | Plane, TomlTable] = {}
    names: dict[tuple[Any, ...], str] = {}
    for item in dict.fromkeys(stack):
        entry = _kind(item) if isinstance(item, Plane) else _changed(item, _PLACE)
        if item.material:
            entry["material"] = materials[item.material]
        if isinstance(item, Plane):
            entry = {"plane": names.setdefault(tuple(entry.items()), f"kind{len(names) + 1}")}
        entries[item] = entry | ({"centre": item.centre} if any(item.centre) else {})
    placed = [entries[item] | ({} if item.z is None else {"z": item.z}) for item in stack]
    return placed, {name: dict(kind) for kind, name in names.items()}


def _inline(entry: TomlTable) -> str:
    return f"{{ {', '.join(_pairs(entry))} }},"


def _placed_lines(entries: Iterable[TomlTable]) -> Iterator[str]:
    """Neighbours that differ only in z share a list of z."""
    shared: TomlTable
    for shared, group in itertools.groupby(entries, lambda entry: entry | {"z": []}):
        zs = [str(_plain(entry["z"])) for entry in group]
        head, tail = _inline(shared).rsplit("[]", 1)
        listed = ", ".join(zs)
        if len(zs) == 1 or len(head + listed + tail) < LINE - 6:
            yield head + (f"[{listed}]" if len(zs) > 1 else listed) + tail
        else:
            wrapped = textwrap.wrap(listed, LINE - 8, break_on_hyphens=False)
            yield from (f"{head}[", *(f"    {line}" for line in wrapped), f"]{tail}")


def _stack_lines(entries: list[TomlTable]) -> Iterator[str]:
    for placed, group in itertools.groupby(entries, lambda entry: "z" in entry):
        if placed:
            yield from _placed_lines(group)
            continue
        following = list(group)
        for start, length, repeat in repeats(following):
            lines = map(_inline, following[start : start + length])
            if repeat == 1:
                yield from lines
            else:
                opening = f"{{ repeat = {repeat}, layers = ["
                yield from (opening, *(f"    {line}" for line in lines), "] },")


def _lines(
    detector: Detector, field: TomlTable, errors: Mapping[int, Sequence[float]], comment: str
) -> Iterator[str]:
    materials, changed = _material_keys(detector), _changed(detector)
    entries, kinds = _entries(detector.stack, materials)
    top = {"format": DETECTOR_FORMAT_VERSION, "name": detector.name}
    top |= {key: changed[key] for key in SETTINGS if key in changed}
    top["surrounding"] = materials[as_material(detector.surrounding)]
    if detector.field_range or not any(slab.magnetised for slab in detector.slabs):
        top["field_range"] = detector.field_range or []
    top["hadron_calibration"] = detector.hadron_calibration
    printable = ("".join(filter(str.isprintable, line)) for line in comment.splitlines())
    yield from (f"# {line}".rstrip() for line in printable)
    yield from (*_pairs(top), "", "stack = [")
    yield from (*(f"    {line}" for line in _stack_lines(entries)), "]")
    for name, kind in kinds.items():
        yield from _section(f"planes.{name}", kind)
    for material, key in materials.items():
        if MATERIALS.get(key) != material:
            unnamed = {"name": None} if material.name == key else {}
            yield from _section(f"materials.{key}", dataclasses.asdict(material) | unnamed)
    yield from _section("field", field)
    yield from _section("fit", {key: changed.get(key) for key in ("momentum", "direction")})
    yield from _section("find", {"source": changed.get("source")})
    yield from _section("input", detector.input)
    moves = {k: (*plane.offset, *plane.offset_angles) for k, plane in enumerate(detector.planes)}
    note = "plane = [dx, dy, dz in mm, angles about x, y and z in degrees]"
    yield from _section("alignment", {k: move for k, move in moves.items() if any(move)}, note)
    rounded = {k: [float(f"{value:.3g}") for value in errors[k]] for k in sorted(errors)}
    yield from _section("alignment_errors", rounded, "Standard errors. No fit uses them.")
    for key, pair in zip(MASKS, ("column, row", "view, strip"), strict=True):
        masks = {k: getattr(plane, key) or None for k, plane in enumerate(detector.planes)}
        yield from _section(key, masks, f"plane = [[{pair}], ...]")
