"""A detector file's stack: its entries and their copies, laid out as slabs and planes."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from fastkf._checks import number, numbers, shown
from fastkf._detector.detector import MAX_PLANES, MAX_SLABS
from fastkf._detector.material.material import MATERIALS, Material, as_material
from fastkf._detector.placement import thickness_in_z
from fastkf._detector.stack import Plane, Slab
from fastkf._errors import InputError, unknown
from fastkf._io.detector_files.toml_tables import count, errors_at, plain_key, refuse_newer, table

DEEPEST = 100  # groups within groups

_MATERIAL = tuple(key.name for key in dataclasses.fields(Material))
_PLANE = tuple(key.name for key in dataclasses.fields(Plane))
_SLAB = tuple(key.name for key in dataclasses.fields(Slab))
_COPIES = ("z", "centre", "repeat", "step")
_FORMAT_1_PLANE = ("angles", "pitch", "sigma", "first_strip", "offset")
_FORMAT_1_ENTRY = {
    "plane": ("plane",),
    "slab": ("material", "thickness", "magnetised"),
    "group": ("repeat", "layers"),
}
_ENTRY = {
    "plane": tuple(dict.fromkeys(("plane", *_PLANE, *_COPIES))),
    "slab": tuple(dict.fromkeys(("slab", *_SLAB, *_COPIES))),
    "group": ("layers", *_COPIES),
}


class _Entry(NamedTuple):
    """One line of the file. It is laid out at each z and centre, `repeat` times."""

    content: "Slab | Plane | list[_Entry]"
    label: str
    zs: list[float | None]
    centres: list[tuple[float, ...]]
    repeat: int
    step: float | None
    items: int  # slabs and planes, in all of its copies


class StackReader:
    """Reads the stack, and remembers which entry gave each slab and plane."""

    def __init__(self, top: Mapping[str, Any], version: int) -> None:
        self._version = version
        self._materials = dict(self._own_materials(top.get("materials", {})))
        self._kinds = {
            "plane": self._own_kinds(top, "planes", _PLANE),
            "slab": self._own_kinds(top, "slabs", _SLAB),
        }
        self.unmagnetised: str | None = None  # an entry that says so in as many words
        self.items: list[Slab | Plane] = []
        self._labels: list[str] = []
        # Where the last item ends, and where one without a z is to begin.
        self._end = self._next = number("z_start", top.get("z_start", 0.0))
        for entry in self._entries(top["stack"], "stack entry ", 0):
            self._lay_out(entry, 0.0, (0.0, 0.0), "")

    def in_own_words(self, error: InputError) -> InputError:
        """The error with the file's entries in place of positions in the laid-out stack."""
        return InputError(re.sub(r"stack\[(\d+)]", lambda at: self._labels[int(at[1])], str(error)))

    def material(self, name: object) -> Material:
        try:
            return self._materials.get(plain_key(str(name))) or as_material(str(name))
        except InputError:
            raise unknown("material", name, [*self._materials, *MATERIALS]) from None

    def _own_materials(self, section: object) -> Iterator[tuple[str, Material]]:
        for name, value in table(section, "[materials]").items():
            given = table(value, place := f"[materials.{name}]", _MATERIAL, _MATERIAL[1:-1])
            refuse_newer(given, ["name"], place, self._version)
            yield name, Material(str(given.pop("name", name)), **given)

    def _own_kinds(
        self, top: Mapping[str, Any], section: str, keys: tuple[str, ...]
    ) -> dict[str, dict[str, Any]]:
        kinds = {}
        for name, value in table(top.get(section, {}), f"[{section}]").items():
            kinds[name] = table(value, place := f"[{section}.{name}]", keys)
            refuse_newer(kinds[name], set(keys) - set(_FORMAT_1_PLANE), place, self._version)
            if self._version == 1:  # in format 2 an entry may complete its kind
                with errors_at(place):
                    Plane(**kinds[name])
        return kinds

    def _entries(self, values: object, prefix: str, depth: int) -> list[_Entry]:
        if not isinstance(values, list):
            raise InputError(f"the stack and its layers are lists, not {shown(values)}")
        if depth > DEEPEST:
            raise InputError(f"the stack's groups are nested more than {DEEPEST} deep")
        entries = [self._entry(value, f"{prefix}{i}", depth) for i, value in enumerate(values, 1)]
        if sum(entry.items for entry in entries) > MAX_SLABS + MAX_PLANES:
            raise InputError(f"over {MAX_PLANES} planes or {MAX_SLABS} slabs in the stack")
        return [entry for entry in entries if entry.items]

    def _entry(self, value: object, label: str, depth: int) -> _Entry:
        given = table(value, label, tuple(dict.fromkeys(itertools.chain(*_ENTRY.values()))))
        sort = "plane" if "plane" in given else "group" if "layers" in given else "slab"
        table(given, f"{label}, a {sort}", _ENTRY[sort])
        refuse_newer(given, set(given) - set(_FORMAT_1_ENTRY[sort]), label, self._version)
        content: Slab | Plane | list[_Entry]
        if sort == "group":
            content = self._entries(given["layers"], f"{label}.", depth + 1)
            items = sum(entry.items for entry in content)
        else:
            if sort in given:
                name = plain_key(str(given.pop(sort)))
                if name not in self._kinds[sort]:
                    raise InputError(f"{label}: {unknown(sort, name, self._kinds[sort])}")
                given, label = self._kinds[sort][name] | given, f"{label} ({name})"
            content, items = self._item(sort, given, label), 1
        with errors_at(label):
            zs, centres, repeat, step = _copies(given)
        return _Entry(
            content, label, zs, centres, repeat, step, items * len(zs) * len(centres) * repeat
        )

    def _item(self, sort: str, given: dict[str, Any], label: str) -> Slab | Plane:
        if sort == "slab":
            table(given, f"{label}, a slab,", required=("material", "thickness"))
        if given.get("magnetised") is False:
            self.unmagnetised = label
        arguments = {key: value for key, value in given.items() if key not in _COPIES}
        with errors_at(label):
            if "material" in arguments:
                arguments["material"] = self.material(arguments["material"])
            return Plane(**arguments) if sort == "plane" else Slab(**arguments)

    def _lay_out(self, entry: _Entry, origin: float, shift: tuple[float, ...], copy: str) -> None:
        start, counter = self._next, itertools.count(1)
        several = len(entry.zs) * len(entry.centres) * entry.repeat > 1
        for z, (x, y) in itertools.product(entry.zs, entry.centres):
            here, centre = start if z is None else origin + z, (shift[0] + x, shift[1] + y)
            for k in range(entry.repeat):
                self._next = here + k * entry.step if entry.step else self._end if k else here
                which = f"{copy}.{next(counter)}" if several else copy
                if isinstance(entry.content, list):
                    own_origin = self._next
                    for inner in entry.content:
                        self._lay_out(inner, own_origin, centre, which)
                else:
                    centred = z is not None and bool(entry.step or not k)
                    self._add(entry.content, centre, centred)
                    self._labels.append(entry.label + (f", copy {which[1:]}" if which else ""))

    def _add(self, item: Slab | Plane, centre: tuple[float, ...], centred: bool) -> None:
        """Place an item about `_next` if `centred`, and otherwise from there on."""
        thickness = thickness_in_z(item)
        z = self._next if centred else None
        if not centred and self._next != self._end:
            z = self._next + thickness / 2
        if z is not None or any(centre):
            item = dataclasses.replace(item, z=z, centre=centre)
        self.items.append(item)
        self._end = self._next = self._end + thickness if z is None else z + thickness / 2


def _copies(
    given: Mapping[str, Any],
) -> tuple[list[float | None], list[tuple[float, ...]], int, float | None]:
    z, centre = given.get("z"), given.get("centre", [0, 0])
    listed = z if isinstance(z, list) and z else [z]
    zs = [None if each is None else number("z", each) for each in listed]
    is_list = isinstance(centre, list) and centre and isinstance(centre[0], list)
    centres = [numbers("centre", each, 2) for each in (centre if is_list else [centre])]
    step = number("step", given["step"]) if "step" in given else None
    if step == 0:
        raise InputError("a step of 0 puts every copy in the same place")
    if step and "repeat" not in given:
        raise InputError("a step needs a repeat")
    return zs, centres, count("repeat", given.get("repeat", 1)), step
