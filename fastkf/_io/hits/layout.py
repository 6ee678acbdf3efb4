"""Which of a file's columns hold the hits, and in which units."""

import dataclasses
import fnmatch
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from fastkf._errors import InputError, MissingColumns, listing, unknown
from fastkf._io.schema import ColumnName, ColumnSource, ColumnType
from fastkf._io.units import parse_heading, unit_size
from fastkf._measurements.readouts import BASIC_COLUMNS, HIT_COLUMNS

LABELS = ("run", "event", "track")  # together they identify a track
ENTRY = "input_entry"  # tells apart the events of found tracks, whose own numbers may repeat
COUNT = "nhit"  # how much of an array of fixed size is hits, and not padding
QUANTITIES = (*HIT_COLUMNS, *LABELS, COUNT)
# The columns that show which class holds the hits, in their order of precedence.
_MEASUREMENTS = ("hit_x", "hit_y", "hit_u", "hit_strip"), HIT_COLUMNS.keys() - BASIC_COLUMNS

_HIT_SPELLINGS = {name.removeprefix("hit_"): name for name in HIT_COLUMNS}
_HIT_SPELLINGS |= {"plane": "hit_layer", "time": "hit_t"}
_SPELLINGS = {
    prefix + word: name for word, name in _HIT_SPELLINGS.items() for prefix in ("", "hit", "hits")
} | {label + suffix: label for label in LABELS for suffix in ("", "id", "number")}
_SPELLINGS |= dict.fromkeys(("nhit", "nhits", "numhits", "hitcount", "hitsn", "hitsnhit"), COUNT)


@dataclasses.dataclass(frozen=True)
class FileLayout:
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
    counter: str | None = None  # the column that tells hits from padding; "" if there is none
    notes: tuple[str, ...] = ()
    copy_types: Mapping[str, str] = MappingProxyType({})  # where the format has no types
    whole_events: bool = False  # an entry is one event, however its hits are nested

    @property
    def names(self) -> list[str]:
        used = [*self.hits.values(), *self.labels.values(), *filter(None, [self.counter])]
        return list(dict.fromkeys([*used, *self.copies]))

    @property
    def whole(self) -> list[str]:
        """The columns that hold whole numbers."""
        indices = [name for ours, name in self.hits.items() if HIT_COLUMNS[ours] == "index"]
        return [*indices, *self.labels.values()]


def quantity(heading: str) -> str | None:
    """Our name for a column such as `hit_x`, `X (cm)` or `plane`; None if it has none."""
    return _SPELLINGS.get(parse_heading(heading).name.replace("_", ""))


def make_layout(table: Mapping[str, Any], **options: Any) -> FileLayout:
    """A detector file's [input] table, overridden by the options that are not None."""
    keys = [field.name for field in dataclasses.fields(FileLayout)]
    for key in table:
        if key not in keys:
            hint = f"{key} belongs in [input.columns]" if quantity(key) else None
            raise InputError(hint) if hint else unknown("key in [input]:", key, keys)
    given = {key: value for key, value in options.items() if value is not None}
    columns = _column_names(table.get("columns", {})) | _column_names(given.get("columns", {}))
    layout = FileLayout(**{**table, **given, "columns": columns})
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


def _named(pattern: str, columns: Sequence[ColumnName]) -> list[ColumnName]:
    """The columns that a user means: by exact name or path, else in any case and with any unit."""
    folded, heading = pattern.casefold(), parse_heading(pattern)
    rules: tuple[Callable[[ColumnName], bool], ...] = (
        lambda column: pattern == column.name,
        lambda column: pattern == column.plain or pattern in column.paths,
        lambda column: (
            fnmatch.fnmatchcase(column.name.casefold(), folded)
            or parse_heading(column.plain) in (heading, (folded, parse_heading(column.plain).unit))
        ),
        lambda column: any(fnmatch.fnmatchcase(path.casefold(), folded) for path in column.paths),
        lambda column: folded == column.member.casefold(),
    )
    for rule in rules:
        if found := list(filter(rule, columns)):
            return found
    names = listing(column.name for column in columns)
    raise MissingColumns(f"no column {pattern!r}", f". There are: {names}")


def _by_member(
    found: Mapping[str, list[ColumnName]], free: Sequence[ColumnName]
) -> list[tuple[ColumnName, str | None]]:
    """The meanings of members of classes, such as clusters.x, where the whole name has none."""
    members = [(column, quantity(column.member)) for column in free if column.parent]
    for names in _MEASUREMENTS:
        if parents := {column.parent for ours in names for column in found.get(ours, ())}:
            return [(c, q) for c, q in members if c.parent in parents and q not in HIT_COLUMNS]
        if parents := {column.parent for column, ours in members if ours in names}:
            break
    return [(c, ours) for c, ours in members if c.parent in parents or ours not in HIT_COLUMNS]


def _candidates(layout: FileLayout, source: ColumnSource) -> dict[str, list[ColumnName]]:
    """For each quantity, the columns that could hold it; `hit_x` outranks a bare `x`."""
    found = {ours: _named(name, source.columns) for ours, name in layout.columns.items() if name}
    taken = {column for matches in found.values() for column in matches}
    free = [column for column in source.columns if column not in taken]

    def add(meanings: list[tuple[ColumnName, str | None]]) -> None:
        for ours in QUANTITIES:
            matches = [column for column, meaning in meanings if meaning == ours]
            if matches and ours not in layout.columns and ours not in found:
                matches = [column for column in matches if not column.of_friend] or matches
                matches = [c for c in matches if parse_heading(c.plain).name == ours] or matches
                # A vertex's x is no rival to the hits' x, nor a hit's run to the event's.
                depths = [source.depth(column.name) for column in matches]
                best = max(depths) if ours in HIT_COLUMNS else min(depths)
                found[ours] = [c for c, depth in zip(matches, depths, strict=True) if depth == best]

    add([(column, quantity(column.plain)) for column in free])
    add(_by_member(found, free))
    return found


def _only(ours: str, columns: Sequence[ColumnName]) -> ColumnName:
    if len(columns) > 1:
        choices = listing(column.name for column in columns)
        raise InputError(f"{ours} could be any of {choices}; choose with --column {ours}=NAME")
    return columns[0]


def _obstacle(kind: ColumnType, lists: int) -> str | None:
    """Why a column cannot be copied, from a file whose hits lie in so many levels of lists."""
    if not kind.kind:
        return f"holds {kind.description}, not numbers"
    if None in kind.shape[lists:]:
        return (
            f"holds {'lists of lists' if lists else 'a list for each hit'}, which cannot be copied"
        )
    return None


def _copies(layout: FileLayout, source: ColumnSource, lists: int) -> tuple[list[str], list[str]]:
    """The columns to copy, and those that a wildcard matched but that no output could hold."""
    copies: dict[str, None] = {}
    left_out: dict[str, None] = {}
    for pattern in layout.copy:
        for name in [column.name for column in _named(pattern, source.columns)]:
            if not (obstacle := _obstacle(source.type(name), lists)):
                copies[name] = None
            elif name != pattern and set(pattern) & set("*?["):
                left_out[name] = None
            else:
                raise InputError(f"column {name} {obstacle}")
    return list(copies), list(left_out)


def label_columns(layout: FileLayout, source: ColumnSource) -> dict[str, str]:
    """The columns that label the entries of a file which need hold no hits."""
    named = {ours: name for ours, name in layout.columns.items() if ours in LABELS}
    held = {ours: name for ours, name in named.items() if not name or name in source.names}
    found = _candidates(dataclasses.replace(layout, columns=held), source)
    return {label: _only(label, found[label]).name for label in LABELS if label in found}


def _without_track(layout: FileLayout) -> FileLayout:
    """A track column would cut the events up, so finding ignores it."""
    if layout.columns.get("track"):
        raise InputError("find takes whole events, and so no track column; --copy can keep it")
    return dataclasses.replace(layout, columns={**layout.columns, "track": ""})


def _scales(
    layout: FileLayout, columns: Mapping[str, ColumnName]
) -> tuple[dict[str, float], list[str]]:
    """What turns each length into mm and each time into ns, and notes where that is a guess."""
    defaults, scales, notes = {"length": layout.length_unit, "time": layout.time_unit}, {}, []
    for ours, column in columns.items():
        kind, unit = HIT_COLUMNS[ours], parse_heading(column.member).unit
        if kind == "length or time":
            kind = "time" if unit and unit.casefold().endswith("s") else "length"
            if not unit and any(unit_size(*each) != 1 for each in defaults.items()):
                notes.append(
                    f"{column.name} states no unit, so it is read as a length in {defaults[kind]}, "
                    "and turned into mm before any drift_curve"
                )
        if kind in defaults:
            scales[ours] = unit_size(kind, unit or defaults[kind])
    return scales, notes


def select(
    layout: FileLayout,
    source: ColumnSource,
    needed: Callable[[list[str]], list[str]],
    whole_events: bool = False,
) -> Selection:
    """Choose among a file's columns. `needed` picks the hit columns that the fit will use."""
    layout = _without_track(layout) if whole_events else layout
    found = _candidates(layout, source)
    depths = {ours: source.depth(found[ours][0].name) for ours in found if ours in HIT_COLUMNS}
    # Beside jagged hits, a flat `time` or `x` describes the event and not a hit.
    depth = max((depths[ours] for ours in BASIC_COLUMNS if ours in depths), default=0)
    available = [ours for ours in depths if ours in layout.columns or depths[ours] == depth]
    try:
        used = list(needed(available))
    except InputError as error:  # the file's own names say more than ours
        need = error.need if isinstance(error, MissingColumns) else str(error)
        hint = "; ".join(["map other names with --column OURS=YOURS", *source.notes.values()])
        opaque = [c.name for c in source.columns[:100] if source.type(c.name).is_opaque]
        hint += f"; uproot cannot read {listing(opaque)}" if opaque else ""
        at_hand = f". The file has: {listing(source.names)}; {hint}"
        raise MissingColumns(need, at_hand) from None
    chosen = {ours: _only(ours, found[ours]) for ours in (*used, *LABELS) if ours in found}
    hits = {ours: chosen[ours].name for ours in used}
    scales, doubts = _scales(layout, {ours: chosen[ours] for ours in used})
    count = layout.columns.get(COUNT)
    is_fixed = any(source.type(name).shape[-1:] not in ((), (None,)) for name in hits.values())
    if COUNT in found and (is_fixed or count):
        count = _only(COUNT, found[COUNT]).name
    copies, left_out = _copies(layout, source, max((depths[ours] for ours in used), default=0))
    notes = [f"these columns are not copied, as no output holds their type: {listing(left_out)}"]
    notes = notes * bool(left_out) + doubts
    for ours, column in chosen.items():
        rivals = [c.name for c in source.columns if c.of_friend and c.plain == column.plain]
        if rivals and ours in used and not column.of_friend and ours not in layout.columns:
            notes.append(
                f"{ours} is the tree's own; for a friend's, give --column {ours}={rivals[0]}"
            )
    labels = {label: chosen[label].name for label in LABELS if label in chosen}
    return Selection(hits, scales, labels, copies, count, tuple(notes), whole_events=whole_events)
