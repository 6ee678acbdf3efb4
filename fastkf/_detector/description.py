"""A detector's arguments as JSON holds them, for the record in a result file, and back."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from fastkf._detector.material.material import MATERIALS, Material
from fastkf._detector.stack import Plane, Slab

# These are left out while they have their defaults, so that the settings of a plain stack still
# match those in results that were fitted before format 2.
_OPTIONAL = {
    "z": None,
    "centre": (0, 0),
    "size": None,
    "rotation": 0,
    "tilt": (0, 0),
    "tile_pitch": None,
    "tile_size": None,
    "material": None,
    "thickness": None,
    "offset_angles": (0, 0, 0),
    "drift": None,
    "drift_curve": (),
    "masked_pixels": (),
    "masked_strips": (),
    "surrounding": dataclasses.asdict(MATERIALS["vacuum"]),
    "field_range": None,
    "source": None,
}
# JSON has no infinity, so null stands for these.
_INFINITE_DEFAULTS = {"size": (math.inf, math.inf), "field_range": (-math.inf, math.inf)}


def _encoded(values: dict[str, Any]) -> dict[str, Any]:
    kept = {k: v for k, v in values.items() if k not in _OPTIONAL or v != _OPTIONAL[k]}
    for key in kept.keys() & _INFINITE_DEFAULTS:
        kept[key] = [value if math.isfinite(value) else None for value in kept[key]]
    return kept


def _decoded(values: Mapping[str, Any]) -> dict[str, Any]:
    found = dict(values)
    for key in found.keys() & _INFINITE_DEFAULTS:
        pairs = zip(found[key], _INFINITE_DEFAULTS[key], strict=True)
        found[key] = [limit if value is None else value for value, limit in pairs]
    for key in found.keys() & {"material", "surrounding"}:
        found[key] = Material(**found[key])
    return found


def description_of(arguments: dict[str, Any]) -> dict[str, Any]:
    """`stack` becomes indices into `parts`, and the field its own description."""
    parts = {part: i for i, part in enumerate(dict.fromkeys(arguments["stack"]))}
    changes = {
        "parts": [_encoded(dataclasses.asdict(part)) for part in parts],
        "stack": [parts[item] for item in arguments["stack"]],
        "field": arguments["field"]._describe(),
        "surrounding": dataclasses.asdict(arguments["surrounding"]),
    }
    return _encoded(arguments | changes)


def arguments_of(description: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of the described detector, but for its field, of which a map is not kept."""
    arguments = _decoded(description)
    del arguments["field"]
    parts = [
        Plane(**part) if "angles" in part else Slab(**part)
        for part in map(_decoded, arguments.pop("parts"))
    ]
    return arguments | {"stack": [parts[i] for i in arguments["stack"]]}
