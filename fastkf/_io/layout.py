"""Which of a file's columns hold the hits, and in which units."""

import dataclasses
import fnmatch
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from fastkf._errors import InputError, unknown
from fastkf._io.text import listing
from fastkf._io.units import parse_heading, unit_size
from fastkf._model.columns import HIT_COLUMNS

LABELS = ("run", "event", "track")  # together they identify a track
QUANTITIES = (*HIT_COLUMNS, *LABELS)

_HIT_SPELLINGS = {name.removeprefix("hit_"): name for name in HIT_COLUMNS}
_HIT_SPELLINGS |= {"plane": "hit_layer", "time": "hit_t"}
_SPELLINGS = {
    prefix + word: name for word, name in _HIT_SPELLINGS.items() for prefix in ("", "hit", "hits")
} | {label + suffix: label for label in LABELS for suffix in ("", "id", "number")}


@dataclasses.dataclass(frozen=True)
class Layout:
    """The user's description of their files. `columns` maps our names to theirs, or to ""."""

    tree: str = "events"
    length_unit: str = "mm"
    time_unit: str = "ns"
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    copy: Sequence[str] = ()


class Selection(NamedTuple):
    """The columns to read from one file, each under the file's own name."""

    hits: dict[str, str]
    scales: dict[str, float]  # to mm and ns
    labels: dict[str, str]
    copies: list[str]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.hits.values(), *self.labels.values(), *self.copies]))

    @property
    def whole(self) -> list[str]:
        """The columns that hold whole numbers."""
        indices = [name for ours, name in self.hits.items() if HIT_COLUMNS[ours] == "index"]
        return [*indices, *self.labels.values()]


def quantity(heading: str) -> str | None:
    """Our name for a column such as `hit_x`, `X (cm)` or `plane`; None if it has none."""
    return _SPELLINGS.get(parse_heading(heading).name.replace("_", ""))


def make_layout(table: Mapping[str, Any], **options: Any) -> Layout:
    """A detector file's [input] table, overridden by the options that are not None."""
    keys = [field.name for field in dataclasses.fields(Layout)]
    for key in table:
        if key not in keys:
            hint = f"{key} belongs in [input.columns]" if quantity(key) else None
            raise InputError(hint) if hint else unknown("key in [input]:", key, keys)
    given = {key: value for key, value in options.items() if value is not None}
    columns = _column_names(table.get("columns", {})) | _column_names(given.get("columns", {}))
    layout = Layout(**{**table, **given, "columns": columns})
    unit_size("length", layout.length_unit)
    unit_size("time", layout.time_unit)
    if not isinstance(layout.tree, str):
        raise InputError(f"tree must be a name, not {layout.tree!r}")
    copy = [layout.copy] if isinstance(layout.copy, str) else layout.copy
    if not isinstance(copy, list | tuple) or not all(isinstance(name, str) for name in copy):
        raise InputError(f"copy must be a list of column names, not {layout.copy!r}")
    return dataclasses.replace(layout, copy=list(copy))


def _column_names(table: object) -> dict[str, str]:
    if not isinstance(table, Mapping) or not all(isinstance(v, str) for v in table.values()):
        raise InputError(f"columns must map names to names, as in hit_x = 'posX', not {table!r}")
    columns = {}
    for key, name in table.items():
        ours = quantity(str(key))
        if ours is None or parse_heading(key).unit:
            raise unknown("column", key, QUANTITIES)
        columns[ours] = name
    return columns


def _named(pattern: str, names: Sequence[str]) -> list[str]:
    """The columns that a user means: by exact name, else in any case and with any unit."""
    if pattern in names:
        return [pattern]
    found = [
        name
        for name in names
        if fnmatch.fnmatchcase(name.casefold(), pattern.casefold())
        or parse_heading(name) == parse_heading(pattern)
        or parse_heading(name).name == pattern.casefold()
    ]
    if not found:
        raise InputError(f"no column {pattern!r}. There are: {listing(names)}")
    return found


def _candidates(layout: Layout, names: Sequence[str]) -> dict[str, list[str]]:
    """For each quantity, the columns that could hold it; `hit_x` outranks a bare `x`."""
    found = {ours: _named(name, names) for ours, name in layout.columns.items() if name}
    taken = {name for matches in found.values() for name in matches}
    free = [(name, quantity(name)) for name in names if name not in taken]
    for ours in QUANTITIES:
        matches = [name for name, meaning in free if meaning == ours]
        exact = [name for name in matches if parse_heading(name).name == ours]
        if matches and ours not in layout.columns:
            found[ours] = exact or matches
    return found


def select(
    layout: Layout,
    names: Sequence[str],
    depth: Callable[[str], int],
    needed: Callable[[list[str]], list[str]],
) -> Selection:
    """Choose among a file's `names`. `needed` picks the hit columns that the fit will use."""
    found = _candidates(layout, names)
    depths = {ours: depth(found[ours][0]) for ours in found if ours in HIT_COLUMNS}
    # Beside jagged hits, a flat `time` or `x` describes the event and not a hit.
    available = [
        ours for ours in depths if ours in layout.columns or depths[ours] == max(depths.values())
    ]
    try:
        used = list(needed(available))
    except InputError as error:
        need = str(error).partition("; they have")[0]  # the file's own names say more
        hint = "map other names with --column OURS=YOURS"
        raise InputError(f"{need}. The file has: {listing(names)}; {hint}") from None
    labels = [label for label in LABELS if label in found]
    for ours in (*used, *labels):
        if len(found[ours]) > 1:
            choices = listing(found[ours])
            raise InputError(f"{ours} could be any of {choices}; choose with --column {ours}=NAME")
    hits = {ours: found[ours][0] for ours in used}
    defaults = {"length": layout.length_unit, "time": layout.time_unit}
    scales = {
        ours: unit_size(kind, parse_heading(name).unit or defaults[kind])
        for ours, name in hits.items()
        if (kind := HIT_COLUMNS[ours]) in defaults
    }
    copies = dict.fromkeys(name for pattern in layout.copy for name in _named(pattern, names))
    return Selection(hits, scales, {label: found[label][0] for label in labels}, list(copies))
