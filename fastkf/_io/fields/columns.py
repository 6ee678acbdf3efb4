"""Which of a table's columns hold a field map, and in which units."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fastkf._detector.field.grid import NodeTable
from fastkf._detector.field.magnet import node_table
from fastkf._errors import InputError, listing
from fastkf._io.units import parse_heading, unit_size

# The positions and components of each system, and those of them that a map must have.
SYSTEMS = {
    "xyz": (("x", "y", "z", "bx", "by", "bz"), {"x", "y", "bx", "by"}),
    "rz": (("r", "z", "br", "bphi", "bz"), {"r", "z"}),
}
_AXIS_SPELLINGS = {"rho": "r", "brho": "br", "btheta": "bphi", "theta": "phi"}


class Conversion(NamedTuple):
    """From a file's numbers to mm and T. A unit that the caller gave overrides the file's."""

    length_unit: str | None
    field_unit: str | None
    offset: np.ndarray
    scale: float

    def millimetres(self, stated: str | None) -> float:
        return unit_size("length", self.length_unit or stated)

    def tesla(self, stated: str | None) -> float:
        return unit_size("field", self.field_unit or stated) * self.scale

    def shift(self, axis: str) -> float:
        return 0.0 if axis == "r" else float(self.offset["xyz".index(axis)])


def map_quantity(heading: str) -> str:
    name = parse_heading(heading).name.replace("_", "")
    return _AXIS_SPELLINGS.get(name, name)


def is_map_column(heading: str) -> bool:
    return any(map_quantity(heading) in names for names, _ in SYSTEMS.values())


def system_of(headings: Sequence[str]) -> str | None:
    found = set(map(map_quantity, headings))
    if SYSTEMS["xyz"][1] <= found:
        return "xyz"
    has_field = {"br", "bz"} <= found or "bphi" in found
    return "rz" if SYSTEMS["rz"][1] <= found and has_field else None


def pick_columns(headings: Sequence[str]) -> list[str]:
    """The headings of the position and the field, in order."""
    if (system := system_of(headings)) is None:
        raise InputError(
            "a field map needs columns x y [z] Bx By [Bz], or r z Br Bz [Bphi]. "
            f"It has: {listing(headings)}"
        )
    order = SYSTEMS[system][0]
    picked = [heading for heading in headings if map_quantity(heading) in order]
    if len(picked) > len(set(map(map_quantity, picked))):
        raise InputError(f"two columns hold the same quantity: {listing(picked)}")
    return sorted(picked, key=lambda heading: order.index(map_quantity(heading)))


def components(field: Mapping[str, np.ndarray], system: str, dimensions: int) -> np.ndarray:
    """The components side by side, with zeros for those that may be left out."""
    names = SYSTEMS[system][0][-3:]
    names = names[:2] if system == "xyz" and dimensions == 2 and "bz" not in field else names
    zeros = np.zeros_like(next(iter(field.values())))
    return np.stack([field.get(name, zeros) for name in names], axis=-1)


def from_columns(columns: Mapping[str, np.ndarray], convert: Conversion) -> NodeTable:
    """From the columns that `pick_columns` chose, in its order."""
    positions, field, system = [], {}, system_of(list(columns)) or "xyz"
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError(f"the columns {listing(columns)} differ in length")
    for heading, column in columns.items():
        name, unit, values = (
            map_quantity(heading),
            parse_heading(heading).unit,
            np.asarray(column, float),
        )
        if name.startswith("b"):
            field[name] = values * convert.tesla(unit)
        else:
            positions.append(values * convert.millimetres(unit) + convert.shift(name))
    values = components(field, system, len(positions))
    return node_table(np.stack(positions, axis=1), values, system)
