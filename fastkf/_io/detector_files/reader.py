"""Detector files in TOML, and the presets, which are such files."""

import functools
import math
import os
from pathlib import Path
from typing import Any

from fastkf._checks import numbers, shown
from fastkf._detector.detector import Detector
from fastkf._detector.field.grid import MAX_NODES
from fastkf._detector.field.magnet import FieldMap, UniformField
from fastkf._detector.stack import Slab
from fastkf._errors import InputError, unknown
from fastkf._io.detector_files.stack_entries import StackReader
from fastkf._io.detector_files.toml_tables import count, errors_at, parse, refuse_newer, table
from fastkf._io.fields.maps import read_field_map
from fastkf._io.storage.locations import locate
from fastkf._io.text.encodings import read_text

DETECTOR_FORMAT_VERSION = 2
PRESETS = ("ical", "ical-tiled", "minos-like", "mini-ical")
SETTINGS = ("name", "z_start", "x_range", "y_range", "efficiency", "z_tolerance", "time_resolution")

MASKS = ("masked_pixels", "masked_strips")  # keys of a plane, and also tables by plane

_PRESET_FOLDER = Path(__file__).parents[2] / "_presets"
_SECTIONS = ("field", "materials", "planes", "stack", "alignment", "fit", "find", "input")
_FORMAT_2 = (
    "surrounding",
    "field_range",
    "slabs",
    "alignment_errors",
    "hadron_calibration",
    *MASKS,
)
_MAP_OPTIONS = (
    "length_unit",
    "field_unit",
    "offset",
    "scale",
    "names",
    "nodes",
    "mirror",
    "accuracy",
)


def load_detector(detector: str | os.PathLike[str] | Detector) -> Detector:
    """The `detector` that a preset's name or a TOML file describes, or a `Detector` itself."""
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
        return _detector(parse(text), path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@functools.cache
def _preset(name: str) -> Detector:
    return load_detector(_PRESET_FOLDER / f"{name}.toml")


def _detector(document: dict[str, Any], path: Path) -> Detector:
    place = "the detector file"
    version = count("format", table(document, place).get("format", 1))
    if version > DETECTOR_FORMAT_VERSION:
        raise InputError(f"format {shown(version)} needs a newer fastkf")
    top = table(document, place, ("format", *SETTINGS, *_SECTIONS, *_FORMAT_2), ["stack"])
    refuse_newer(top, _FORMAT_2, place, version)
    stack = StackReader(top, version)
    given: dict[str, Any] = {"name": path.stem} | {k: top[k] for k in SETTINGS if k in top}
    given |= table(top.get("fit", {}), "[fit]", ("momentum", "direction"))
    given |= table(top.get("find", {}), "[find]", ("source",))
    given["field"] = _field(top.get("field", {"uniform": [0, 0, 0]}), path.parent)
    given["input"] = table(top.get("input", {}), "[input]")
    if version > 1:
        with errors_at("surrounding"):
            given["surrounding"] = stack.material(top.get("surrounding", "vacuum"))
        given["field_range"] = _field_range(top, stack)
        given["hadron_calibration"] = top.get("hadron_calibration")
    offsets = _by_plane(top, "alignment")
    try:
        detector = Detector(stack.items, **given)
        detector = detector.aligned(offsets) if offsets else detector
    except InputError as error:
        raise stack.in_own_words(error) from None
    for key in MASKS:
        with errors_at(f"[{key}]"):
            detector = _masked(detector, key, _by_plane(top, key))
    _check_errors(_by_plane(top, "alignment_errors"), len(detector.planes))
    return detector


def _by_plane(top: dict[str, Any], section: str) -> dict[Any, Any]:
    given = table(top.get(section, {}), f"[{section}]")
    numbered = {int(k) if k.isdecimal() and len(k) < 10 else k: v for k, v in given.items()}
    if len(numbered) < len(given):
        raise InputError(f"[{section}] names a plane twice")
    return numbered


def _masked(detector: Detector, key: str, listed: dict[Any, Any]) -> Detector:
    """The table's channels add to those that the planes' kinds mask."""
    own = {k: getattr(plane, key) for k, plane in enumerate(detector.planes)}
    changes = {
        k: {key: [*own.get(k, ()), *more] if isinstance(more, list) else more}
        for k, more in listed.items()
    }
    return detector._with_planes(changes, "mask") if changes else detector


def _check_errors(errors: dict[Any, Any], planes: int) -> None:
    """They are a record for the reader, which no fit uses."""
    for k, values in errors.items():
        if k not in range(planes):
            raise InputError(f"[alignment_errors]: no plane {k!r}; they run from 0 to {planes - 1}")
        listed = values if isinstance(values, list) else [values]
        known = [value if value == value else 0.0 for value in listed]  # nan: not determined
        numbers(f"the errors of plane {k}", known, 3, 6, infinite=True)


def _field_range(top: dict[str, Any], stack: StackReader) -> Any:
    """By default the field acts in the magnetised slabs, and everywhere if there are none."""
    if "field_range" in top:
        return None if top["field_range"] == [] else top["field_range"]
    if any(isinstance(item, Slab) and item.magnetised for item in stack.items):
        return None
    if stack.unmagnetised and "field" in top:
        raise InputError(
            f"{stack.unmagnetised} is not magnetised, but with no magnetised slab the field acts "
            "everywhere. Say where it acts with field_range = [low, high]"
        )
    return None if stack.unmagnetised else (-math.inf, math.inf)


def _field(section: object, folder: Path) -> FieldMap | UniformField:
    given = table(section, "[field]", ("uniform", "map", "repeat", *_MAP_OPTIONS))
    if list(given) == ["uniform"]:
        return UniformField(*numbers("the uniform field", given["uniform"], 3))
    if "uniform" in given or not isinstance(given.get("map"), str) or "\0" in given["map"]:
        raise InputError("[field] takes either uniform = [Bx, By, Bz] alone, or map = a file name")
    options = {key: given[key] for key in _MAP_OPTIONS if key in given}
    names = options.get("names", [])
    if not isinstance(names, str | list) or not all(isinstance(name, str) for name in names):
        raise InputError(f"names in [field] must be a name or a list of names, not {shown(names)}")
    for key, counts in ("offset", (2, 3)), ("scale", (1,)):
        if key in options:
            numbers(f"the field's {key}", options[key], *counts)
    field = read_field_map(locate(given["map"], folder), **options)
    if "repeat" not in given:
        return field
    across, along = (count("repeat", n) for n in numbers("repeat", given["repeat"], 2))
    if field.values[..., 0].size * across * along > MAX_NODES:
        raise InputError(f"the repeated field map is over {MAX_NODES:,} nodes")
    return field._repeated((across, along))
