"""Detector files in TOML, and the presets, which are such files."""

import dataclasses
import functools
import os
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fastkf._errors import InputError, unknown
from fastkf._io.field_maps import read_field_map
from fastkf._io.text import read_text
from fastkf._model.checks import numbers
from fastkf._model.detector import MAX_PLANES, MAX_SLABS, Detector, Plane, Slab
from fastkf._model.field import MAX_NODES, FieldMap, UniformField
from fastkf._model.material import MATERIALS, Material, as_material

FORMAT_VERSION = 1
PRESETS = ("ical", "minos-like", "mini-ical")

_PRESET_FOLDER = Path(__file__).parent.parent / "_presets"
_SETTINGS = (
    "name",
    "z_start",
    "x_range",
    "y_range",
    "efficiency",
    "z_tolerance",
    "time_resolution",
)
_SECTIONS = ("field", "materials", "planes", "stack", "alignment", "fit", "input")
_MAP_OPTIONS = ("length_unit", "field_unit", "offset", "scale", "names", "nodes")


def load_detector(detector: str | os.PathLike[str] | Detector) -> Detector:
    """The preset of this name, or the detector in this TOML file."""
    if isinstance(detector, Detector):
        return detector
    if not isinstance(detector, str | os.PathLike):
        raise InputError(f"a detector is a preset's name, a path or a Detector, not {detector!r}")
    if isinstance(detector, str) and detector.lower() in PRESETS:
        return _preset(detector.lower())
    path = Path(detector)
    if not path.is_file():
        if path.suffix or len(path.parts) > 1:
            raise InputError(f"no detector file {path}. The presets are: {', '.join(PRESETS)}")
        raise unknown("detector", str(detector), PRESETS)
    text = read_text(path)
    try:
        return _detector(_parsed(text), path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # Quoting the line also shows what an editor hides, such as a no-break space.
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else None
        raise InputError(f"{error}: {line[:80]!r}" if line else str(error)) from None


@functools.cache
def _preset(name: str) -> Detector:
    return load_detector(_PRESET_FOLDER / f"{name}.toml")


def _table(
    value: object, place: str, allowed: Iterable[str] | None = None, required: Iterable[str] = ()
) -> dict[str, Any]:
    """A table with its keys in lower case, all of them known."""
    if not isinstance(value, dict):
        raise InputError(f"{place} must be a table, not {value!r}")
    table = {key.lower().replace("magnetized", "magnetised"): item for key, item in value.items()}
    if len(table) < len(value):
        raise InputError(f"{place} has two keys that differ only in letter case")
    for key in table:
        if allowed is not None and key not in allowed:
            raise unknown(f"key in {place}:", key, allowed)
    for key in required:
        if key not in table:
            raise InputError(f"{place} needs {key!r}")
    return table


def _keys(kind: type) -> list[str]:
    return [key.name for key in dataclasses.fields(kind)]


def _count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, int | float) or value < 1 or value % 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)


def _detector(document: dict[str, Any], path: Path) -> Detector:
    if _count("format", document.get("format", FORMAT_VERSION)) > FORMAT_VERSION:
        raise InputError(f"format {document['format']} needs a newer fastkf")
    top = _table(document, "the detector file", ("format", *_SETTINGS, *_SECTIONS), ["stack"])
    given: dict[str, Any] = {"name": path.stem} | {k: top[k] for k in _SETTINGS if k in top}
    detector = Detector(
        _stack(top),
        **given,
        **_table(top.get("fit", {}), "[fit]", ("momentum", "direction")),
        field=_field(top.get("field", {"uniform": [0, 0, 0]}), path.parent),
        input=_table(top.get("input", {}), "[input]"),
    )
    offsets = {
        int(key) if key.isdecimal() else key: numbers(f"the offset of plane {key}", offset, 3)
        for key, offset in _table(top.get("alignment", {}), "[alignment]").items()
    }
    return detector.aligned(offsets) if offsets else detector  # type: ignore[arg-type]


def _field(section: object, folder: Path) -> FieldMap | UniformField:
    table = _table(section, "[field]", ("uniform", "map", "repeat", *_MAP_OPTIONS))
    if list(table) == ["uniform"]:
        return UniformField(*numbers("the uniform field", table["uniform"], 3))
    if "uniform" in table or not isinstance(table.get("map"), str):
        raise InputError("[field] takes either uniform = [Bx, By, Bz] alone, or map = a file name")
    options = {key: table[key] for key in _MAP_OPTIONS if key in table}
    field = read_field_map(folder / table["map"], **options)
    if "repeat" not in table:
        return field
    across, along = (_count("repeat", n) for n in numbers("repeat", table["repeat"], 2))
    if field.values[..., 0].size * across * along > MAX_NODES:
        raise InputError(f"the repeated field map is over {MAX_NODES:,} nodes")
    return field._repeated((across, along))


def _stack(top: dict[str, Any]) -> list[Slab | Plane]:
    material_keys = _keys(Material)[1:]
    materials = {
        name: Material(
            name, **_table(table, f"[materials.{name}]", material_keys, material_keys[:-1])
        )
        for name, table in _table(top.get("materials", {}), "[materials]").items()
    }
    planes = {
        name: Plane(**_table(table, f"[planes.{name}]", _keys(Plane)))
        for name, table in _table(top.get("planes", {}), "[planes]").items()
    }

    def expand(entries: object) -> list[Slab | Plane]:
        if not isinstance(entries, list):
            raise InputError(f"the stack and its layers are lists, not {entries!r}")
        items: list[Slab | Plane] = []
        for entry in entries:
            table = _table(entry, "the stack", ("plane", "repeat", "layers", *_keys(Slab)))
            if "plane" in table:
                name = str(_table(entry, "a plane of the stack", ["plane"])["plane"]).lower()
                if name not in planes:
                    raise unknown("plane", name, planes)
                items.append(planes[name])
            elif "layers" in table or "repeat" in table:
                _table(entry, "a group of the stack", ("repeat", "layers"), ["layers"])
                layers, repeat = expand(table["layers"]), _count("repeat", table.get("repeat", 1))
                if len(items) + len(layers) * repeat > MAX_SLABS + MAX_PLANES:
                    raise InputError(f"over {MAX_PLANES} planes or {MAX_SLABS} slabs in the stack")
                items += layers * repeat
            else:
                _table(entry, "a slab of the stack", required=("material", "thickness"))
                name = str(table["material"]).lower()
                try:
                    material = materials.get(name) or as_material(name)
                except InputError:
                    raise unknown("material", name, [*materials, *MATERIALS]) from None
                items.append(Slab(material, table["thickness"], table.get("magnetised", False)))
        return items

    return expand(top["stack"])
