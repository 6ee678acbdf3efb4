"""Working out how a text table is written: its delimiter, decimal mark and header."""

import csv
import functools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fastkf._io.text.blocks import BadLine, cells_of, join_records, odd_quotes
from fastkf._io.units import is_unit, parse_heading

# A spreadsheet's #N/A or #DIV/0! is a bad cell, and must not hide its row.
COMMENT = re.compile(r"[ \t]*+(#(?!N/A|[A-Z/0]{1,8}[!?])#*+|//|%|!|```)")
MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none")  # in any letter case
MAX_COLUMNS = 10_000
_DELIMITERS = ("\t", ";", ",", "|", None)  # None is any white space; the first wins a tie
NUMBER = re.compile(
    r"(?i)[-+\u2212]?((\d++[.,]?\d*+|[.,]\d++)([ed][-+]?\d++)?|nan(\(\w*+\))?|inf(inity)?)"
)
_SCORED_LINES = 50
_HEADER_CHARACTERS = 200_000  # at each end of a long preamble, where the header is looked for
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class Dialect(NamedTuple):
    delimiter: str | None
    decimal_marks: str  # ".", "," or, where the first rows do not tell, both
    width: int  # cells in a row
    names: list[str] | None  # None without a header
    preamble: list[str]  # the lines before the first row
    sample: list[list[str]]  # the cells of the first rows


def split_cells(line: str, delimiter: str | None) -> list[str]:
    """A line's cells, for a first look: it is no error here if there are too many, or too long."""
    try:
        cells = next(cells_of([line], delimiter), [])
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells[: MAX_COLUMNS + 1]]


def _without_comment(line: str) -> str:
    """Up to the first " # " that is not within quotes."""
    found = re.match(r'(?:"[^"]*+"|[^" ]++| (?!# ))*+(?= # )', line) if " # " in line else None
    return found[0] if found else line


def _numbers(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells if NUMBER.fullmatch(cell)]


def _best_delimiter(lines: Sequence[str]) -> str | None:
    """The delimiter that gives the most numbers and the least of anything else."""

    lines, everything = lines[-_SCORED_LINES:], lines

    def score(delimiter: str | None) -> float:
        rows = [split_cells(line, delimiter) for line in lines]
        return sum(len(_numbers(row)) / len(row) * (len(row) - 1) ** 0.5 for row in rows if row)

    def is_even(delimiter: str) -> bool:
        counts = {len(split_cells(line, delimiter)) for line in lines}
        return len(counts) == 1 and counts != {1} and score(delimiter) > 0

    best = max(_DELIMITERS, key=score)
    if best == "," and not is_even(best):  # a note that lists numbers can outvote a short table
        best = next(filter(is_even, "\t;"), best)
    widths = {len(split_cells(line, "\t")) for line in lines}
    if best is None and len(widths) == 1 and widths != {1}:
        # Two tabs together hold an empty cell if the header has a name there; else they align.
        names = next(row for line in everything if len(row := split_cells(line, "\t")) in widths)
        if all(re.fullmatch(r"\S+( [(\[]\S+)?", name) for name in names) and not _numbers(names):
            return "\t"
    return best


def _decimal_marks(numbers: Sequence[str], delimiter: str | None) -> str:
    """A point where a comma could mark thousands, so that such a cell is refused, not guessed."""
    commas = [number for number in numbers if "," in number]
    if any("." in number for number in numbers):
        return "."
    if delimiter == ";":
        return "," if commas else ".,"
    return "." if all(map(_MAYBE_THOUSANDS.fullmatch, commas)) else ","


def _readings(line: str) -> list[list[str]]:
    """Each way to take a line as column names."""
    raw = line.encode(errors="surrogateescape")
    text = line if raw.decode(errors="ignore") == line else raw.decode("latin-1")
    if comment := COMMENT.match(text):
        text = text[comment.end() :].split(": ")[-1]
    text = re.sub(r"(?<! ) ++(?=[(\[])", "", text.strip(" "))
    readings = [split_cells(text, delimiter) for delimiter in _DELIMITERS]
    readings += [cells[:-1] for cells in readings if cells and not cells[-1]]
    return [cells for index, cells in enumerate(readings) if cells not in readings[:index]]


def _with_units(names: list[str], line: str) -> list[str] | None:
    """The names with their units, if `line` is a row of units."""
    for cells in _readings(line):
        units = [cell.strip("()[]-") for cell in cells]
        if len(units) == len(names) and any(map(is_unit, units)):
            if COMMENT.match(line) and not all(map(is_unit, filter(None, units))):
                continue
            pairs = zip(names, units, strict=True)
            return [f"{n}({u})" if u and not parse_heading(n).unit else n for n, u in pairs]
    return None


def _header(
    preamble: list[str], width: int, is_known: Callable[[str], bool]
) -> tuple[list[str] | None, int]:
    """The column names, and the number of lines up to their end.

    The header is the line with the most known names. If no line has two, it is the last that is
    as wide as a row and is no comment.
    """
    lengths = np.cumsum([0] + [len(line) + 1 for line in preamble])
    near_end = np.minimum(lengths[:-1], lengths[-1] - lengths[1:]) < _HEADER_CHARACTERS
    candidates = [
        (sum(map(is_known, cells)), len(cells) == width, not COMMENT.match(line), index, cells)
        for index, line in enumerate(preamble)
        if near_end[index] and line.strip()
        for cells in _readings(line)
        if any(cells)
    ]
    likely = [
        (known, fits, bare, index, cells)
        for known, fits, bare, index, cells in candidates
        if (fits and (bare or known)) or (known >= 2 and (bare or not width))
    ]
    if not likely:
        return None, len(preamble)
    *_, index, names = max(likely, key=lambda candidate: candidate[:-1])
    if with_units := _with_units(names, "".join(preamble[index + 1 : index + 2])):
        return with_units, index + 2
    return names, index + 1


def _content(lines: list[str]) -> dict[int, str]:
    return {i: line for i, line in enumerate(lines) if line.strip() and not COMMENT.match(line)}


def _joined(lines: list[str], delimiter: str | None) -> list[str]:
    """The records. A quote that stays open may be in a title, or close after these lines."""
    records = list(lines)
    for start in odd_quotes(lines):
        if records[start] and not COMMENT.match(records[start]):
            with suppress(BadLine):
                join_records(records, (), [start], delimiter, 1)
    return records


def sniff(lines: list[str], is_known: Callable[[str], bool]) -> Dialect:
    """The dialect of a table that starts with `lines`; `is_known` recognises column names."""
    is_known = functools.cache(is_known)
    delimiter = _best_delimiter(list(_content(lines).values()))
    if odd_quotes(lines):  # the text within cells must not vote
        outside = re.sub(r'"[^"\n]*+\n[^"]*+"|("[^"]*+")', r"\1", "\n".join(lines)).split("\n")
        if len(voters := list(_content(outside).values())) > 1:
            delimiter = _best_delimiter(voters)
        lines = _joined(lines, delimiter)
    content = _content(lines)
    cells = {i: split_cells(line, delimiter) for i, line in content.items()}
    bare = {i: _without_comment(line) for i, line in content.items() if " # " in line}
    for i, line in bare.items():  # a note in the middle of a row is no comment
        if not NUMBER.fullmatch(cells[i][-1]) or NUMBER.fullmatch(split_cells(line, delimiter)[-1]):
            cells[i] = split_cells(line, delimiter)
    numbers = {i: found for i, row in cells.items() if (found := _numbers(row))}
    shapes = Counter((len(cells[i]), len(found)) for i, found in numbers.items())
    width, usual = max(shapes, key=lambda shape: (shapes[shape], shape), default=(0, 0))
    first = next((i for i, found in numbers.items() if len(found) > usual / 2), len(lines))
    names, start = _header(lines[:first], width, is_known)
    width = len(names) if names else width
    if width > MAX_COLUMNS:
        raise BadLine(max(start, 1), f"a table may have {MAX_COLUMNS:,} columns")
    # Under a header, all but comments and rules are rows: a bad one is refused, not skipped.
    start = min(
        (i for i in content if i >= start and re.search(r"\w", content[i])), default=len(lines)
    )
    rows = [row for i, row in cells.items() if i >= start and i in numbers]
    sample = [row[:width] for row in rows if len(row) >= width]
    # Numbers in a column of text say nothing of the decimal mark.
    columns = [column for column in zip(*sample, strict=True) if not is_text(column)]
    marks = _decimal_marks(_numbers([cell for column in columns for cell in column]), delimiter)
    return Dialect(delimiter, marks, width, names, lines[:start], sample)


def is_text(cells: Sequence[str]) -> bool:
    """Whether most of a column's values are not numbers."""
    values = [cell for cell in cells if cell.lower() not in MISSING]
    return 2 * len(_numbers(values)) < len(values)
