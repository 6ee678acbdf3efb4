"""Working out how a text table is written: its delimiter, decimal mark and header."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from fastkf._io.units import is_unit, parse_heading

# A spreadsheet's #N/A or #DIV/0! is a bad cell, and must not hide its row.
COMMENT = re.compile(r"[ \t]*(#+(?!N/A|[A-Z/0]+[!?])|//|%|!|```)")
_DELIMITERS = ("\t", ";", ",", "|", None)  # None is any white space; the first wins a tie
_NUMBER = re.compile(r"[-+\u2212]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|nan|inf)", re.IGNORECASE)
_SCORED_LINES = 50
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class Dialect(NamedTuple):
    delimiter: str | None
    decimal_marks: str  # ".", "," or, where the first rows do not tell, both
    width: int  # cells in a row
    names: list[str] | None  # None without a header
    preamble: list[str]  # the lines before the first row


def split_cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _numbers(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells if _NUMBER.fullmatch(cell)]


def _best_delimiter(lines: Sequence[str]) -> str | None:
    """The delimiter that gives the most numbers and the least of anything else."""

    def score(delimiter: str | None) -> float:
        rows = [split_cells(line, delimiter) for line in lines]
        return sum(len(_numbers(row)) / len(row) * (len(row) - 1) ** 0.5 for row in rows if row)

    return max(_DELIMITERS, key=score)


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
    text = re.sub(r" +(?=[(\[])", "", text.strip(" \n"))
    readings = [split_cells(text, delimiter) for delimiter in _DELIMITERS]
    return readings + [cells[:-1] for cells in readings if cells and not cells[-1]]


def _with_units(names: list[str], line: str) -> list[str] | None:
    """The names with their units, if `line` is a row of units."""
    for cells in _readings(line):
        units = [cell.strip("()[]-") for cell in cells]
        if len(units) == len(names) and any(units) and all(map(is_unit, filter(None, units))):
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
    candidates = [
        (sum(map(is_known, cells)), len(cells) == width, not COMMENT.match(line), index, cells)
        for index, line in enumerate(preamble)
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


def sniff(lines: list[str], is_known: Callable[[str], bool]) -> Dialect:
    """The dialect of a table that starts with `lines`; `is_known` recognises column names."""
    content = {i: line for i, line in enumerate(lines) if line.strip() and not COMMENT.match(line)}
    delimiter = _best_delimiter(list(content.values())[-_SCORED_LINES:])
    cells = {i: split_cells(line.split(" # ")[0], delimiter) for i, line in content.items()}
    numbers = {i: found for i, row in cells.items() if (found := _numbers(row))}
    shapes = Counter((len(cells[i]), len(found)) for i, found in numbers.items())
    width, usual = max(shapes, key=lambda shape: (shapes[shape], shape), default=(0, 0))
    first = next((i for i, found in numbers.items() if len(found) > usual / 2), len(lines))
    names, end = _header(lines[:first], width, is_known)
    # Under a header, a line with any number in it is a row: a bad one is refused, not skipped.
    start = min((i for i in numbers if i >= end), default=len(lines))
    values = [number for i, found in numbers.items() if i >= start for number in found]
    marks = _decimal_marks(values, delimiter)
    return Dialect(delimiter, marks, len(names) if names else width, names, lines[:start])
