"""Cutting a text table into blocks of whole records. A quoted cell may span lines."""

import csv
from collections.abc import Iterable, Iterator
from itertools import chain, repeat
from typing import IO, NamedTuple

import numpy as np

from fastkf._errors import InputError

MAX_LINE = 1 << 20  # characters, also of a row that spans lines
MAX_CELL = 1 << 17  # characters; the default of Python's csv module
LINE_BREAK = "\N{LINE SEPARATOR}"  # stands for a line end within a quoted cell


class BadLine(InputError):
    """A fault at a line of a table, which the reader completes with the file's name."""

    def __init__(self, number: int, cause: str) -> None:
        super().__init__(f"line {number}: {cause}")


def cells_of(
    lines: Iterable[str], delimiter: str | None, strict: bool = False
) -> Iterator[list[str]]:
    """Python's CSV parser on these lines. A delimiter of None is any run of white space."""
    if delimiter is None:
        lines = map(str.strip, map(str.expandtabs, lines, repeat(1)))
    return csv.reader(lines, delimiter=delimiter or " ", skipinitialspace=True, strict=strict)


class LineReader:
    """A stream's lines, without their ends, in lists of a bounded size."""

    def __init__(self, stream: IO[str]) -> None:
        self._stream = stream
        self.count = 0  # the lines read so far

    def read(self, characters: int) -> list[str]:
        """The next lines, of about so many characters; none only at the end."""
        text = self._stream.read(characters)
        if not text.endswith("\n"):
            text += self._stream.readline(MAX_LINE + 1)
        lines = text.split("\n")
        if not lines[-1]:
            lines.pop()
        if "\0" in text:
            number = self.count + text.count("\n", 0, text.index("\0")) + 1
            raise BadLine(number, "a zero byte in the text; is the file damaged?")
        if _has_long_line(text, MAX_CELL):
            for index in np.flatnonzero(np.fromiter(map(len, lines), int) > MAX_LINE)[:1]:
                raise BadLine(self.count + index + 1, f"a line may have {MAX_LINE:,} characters")
        self.count += len(lines)
        return lines

    def __iter__(self) -> Iterator[str]:
        """One line at a time, and none ahead."""
        return chain.from_iterable(iter(lambda: self.read(1), []))


def _has_long_line(text: str, length: int) -> bool:
    """False only if no line is longer. It looks for a line end in each stretch of half that."""
    half = length // 2
    return any(text.find("\n", i, i + half) < 0 for i in range(0, len(text) - half + 1, half))


class TextBlock(NamedTuple):
    """Records, each in the place of its first line. Its other lines are left empty."""

    records: list[str]
    first: int  # the number of the first line, from 1
    text: str  # the same, joined, to search quickly

    def part(self, start: int, stop: int | None = None) -> "TextBlock":
        records = self.records[start:stop]
        return TextBlock(records, self.first + start, "\n".join(records))

    @property
    def may_have_long_cell(self) -> bool:
        return _has_long_line(self.text, MAX_CELL)


def odd_quotes(lines: list[str]) -> list[int]:
    """The lines that may leave a quoted cell open."""
    return np.flatnonzero(np.fromiter(map(str.count, lines, repeat('"')), int) % 2).tolist()


def whole_record(lines: Iterator[str], delimiter: str | None, number: int) -> list[str]:
    """The lines of the record that `lines` starts with, at the line of that number."""
    taken: list[str] = []

    def feed() -> Iterator[str]:
        length = 0
        for line in lines:
            taken.append(line)
            if (length := length + len(line) + 1) > MAX_LINE + 1:
                raise csv.Error("too long")
            yield line
        raise csv.Error("no end")

    try:
        next(cells_of(feed(), delimiter))
        if len(taken) > 1:  # two stray quotes would hide the rows between them
            closed = " ".join(taken).rstrip()
            next(cells_of([closed.rpartition('"')[0] + '"'], delimiter, strict=True))
            after = closed.rpartition('"')[2].lstrip(" ")
            if delimiter and after and not after.startswith((delimiter, "# ")):
                raise csv.Error("text after the quote")
    except csv.Error:
        raise BadLine(
            number,
            f'a quote (") opens a cell, and does not close it within {MAX_CELL:,} characters',
        ) from None
    return taken


def join_records(
    lines: list[str], more: Iterable[str], starts: Iterable[int], delimiter: str | None, first: int
) -> None:
    """Join the lines of each record that begins at one of `starts`, reading `more` if need be."""
    end = 0
    for start in starts:
        if start >= end:
            following = chain(map(lines.__getitem__, range(start, len(lines))), more)
            taken = whole_record(following, delimiter, first + start)
            end = start + len(taken)
            lines[start:end] = [LINE_BREAK.join(taken), *[""] * (len(taken) - 1)]
