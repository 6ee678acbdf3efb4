"""Tables of numbers in text, streamed in blocks.

NumPy's or pyarrow's parser takes the blocks that are plain, and Python's csv module all others.
Each must give one row for each record, so that no row can vanish.
"""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, compress, filterfalse, islice, repeat
from operator import itemgetter, not_

import numpy as np

from fastkf._errors import InputError
from fastkf._io.storage.locations import StoredFile
from fastkf._io.text.blocks import (
    LINE_BREAK,
    MAX_CELL,
    MAX_LINE,
    BadLine,
    LineReader,
    TextBlock,
    cells_of,
    join_records,
    odd_quotes,
)
from fastkf._io.text.dialect import COMMENT, MAX_COLUMNS, NUMBER, is_text, sniff, split_cells
from fastkf._io.text.encodings import open_text
from fastkf._io.text.numbers import EXACT_FLOATS, TYPOGRAPHY, Kind, to_numbers, with_points
from fastkf._io.text.plain_rows import parse_plain

MAX_PREAMBLE_LINES = 200_000
MAX_PREAMBLE_CHARACTERS = 1 << 24
_SNIFFED_LINES = 500
_CHARACTERS_PER_LINE = 48  # typical
_MOST_CHARACTERS = 1 << 24  # of a block, however large a chunk is asked for
_COMMENT_MARKS = "#/%!`"
_BLANK = ' \t,;|"'
_AS_ZEROS = str.maketrans("123456789", "0" * 9)

Kinds = Mapping[int, Kind]  # the columns to read, by position


class _OpenQuote(csv.Error):
    pass


class TextTable:
    """A table with any usual delimiter and decimal mark, comments, titles and blank rows."""

    def __init__(self, file: StoredFile, is_known: Callable[[str], bool]) -> None:
        self.file = file
        self.notes: dict[str, str] = {}  # by kind, the first doubt about what is a row
        with self._lines() as (reader, _):
            lines = self._head(reader)
            self.dialect = sniff(lines, is_known)
        self._repeats = {line.strip() for line in self.dialect.preamble} | {""}
        self._columns = list(zip(*self.dialect.sample, strict=True)) or [()] * self.dialect.width

    @contextmanager
    def _lines(self) -> Iterator[tuple[LineReader, Callable[[], float]]]:
        with open_text(self.file) as (stream, raw):
            try:
                yield LineReader(stream), lambda: raw.tell() / max(self.file.size, 1)
            except BadLine as error:
                raise InputError(f"{self.file}, {error}") from None

    def _head(self, reader: LineReader) -> list[str]:
        """The first lines, with enough that are neither blank nor comments."""
        lines: list[str] = []
        rows = characters = row_characters = 0
        for line in reader:
            lines.append(line)
            characters += len(line)
            if line.strip() and not COMMENT.match(line):
                rows, row_characters = rows + 1, row_characters + len(line)
            if rows == _SNIFFED_LINES or (row_characters > MAX_LINE // 4 and rows > 2):
                break
            if len(lines) > MAX_PREAMBLE_LINES or characters > MAX_PREAMBLE_CHARACTERS:
                if rows > 2:
                    break
                raise BadLine(
                    len(lines),
                    f"the rows must start within {MAX_PREAMBLE_LINES:,} lines "
                    f"and {MAX_PREAMBLE_CHARACTERS:,} characters",
                )
        if not "".join(lines).strip():
            raise InputError(f"{self.file} is empty")
        return lines

    def is_text(self, column: int) -> bool:
        """Whether the first rows hold words there."""
        return is_text(self._columns[column])

    def whole_kind(self, column: int) -> Kind:
        """How to read a column that must be whole: as uint64 if its first rows need that."""
        with suppress(ValueError):
            if self._sampled(column, Kind.EXACT).dtype == np.uint64:
                return Kind.UNSIGNED
        return Kind.WHOLE

    def _sampled(self, column: int, kind: Kind) -> np.ndarray:
        cells = [cell.translate(TYPOGRAPHY) for cell in self._columns[column]]
        return to_numbers(cells, kind, self.dialect.decimal_marks)

    def lossless_kinds(self, columns: Sequence[int]) -> dict[int, Kind]:
        """Reals, except for columns of whole numbers that float64 would round.

        The type must be known before the first chunk is written, so this may read the whole file.
        """
        kinds, whole = dict.fromkeys(columns, Kind.REAL), []
        for column in columns:
            with suppress(ValueError):
                if self._sampled(column, Kind.EXACT).dtype.kind != "f":
                    whole.append(column)
        if not whole or not self._has_long_number():
            return kinds
        seen: dict[int, set[Kind]] = {column: set() for column in whole}
        for values, _ in self.blocks(dict.fromkeys(whole, Kind.EXACT)):
            for column, array in zip(whole, values, strict=True):
                if array.dtype.kind == "f":
                    seen[column].add(Kind.REAL)
                elif (np.abs(np.ma.filled(array, 0).astype(float)) >= EXACT_FLOATS).any():
                    seen[column].add(Kind.UNSIGNED if array.dtype.kind == "u" else Kind.WHOLE)
        for column, found in seen.items():
            kinds[column] = next(
                (kind for kind in (Kind.REAL, Kind.UNSIGNED, Kind.WHOLE) if kind in found),
                Kind.REAL,
            )
        return kinds

    def _has_long_number(self) -> bool:
        """Whether any number has 16 digits before its decimal mark, or such an exponent."""
        marks = "." + "," * (self.dialect.delimiter != ",")
        long, decimals = "0" * len(str(EXACT_FLOATS)), [mark + "0" * 16 for mark in marks]
        with open_text(self.file) as (stream, _):
            while text := stream.read(MAX_LINE) + stream.readline(MAX_LINE):
                shape = text.translate(_AS_ZEROS)
                if shape.count(long) > sum(map(shape.count, decimals)):
                    return True
                if ("e" in text or "E" in text) and re.search(r"[eE]\+?0?1[5-9]", text):
                    return True
        return False

    def count_lines(self, enough: float = np.inf) -> int:
        """The number of lines from the first row on, counted no further than `enough`."""
        count = 1 - len(self.dialect.preamble)
        with open_text(self.file) as (stream, _):
            while count <= enough and (text := stream.read(MAX_LINE)):
                count += text.count("\n")
        return count

    def blocks(
        self, kinds: Kinds, *, size: int = 1 << 16, start: int = 0, stop: int | None = None
    ) -> Iterator[tuple[list[np.ndarray], float]]:
        """The given columns of the rows that begin in lines `start` to `stop`.

        Each block, of about `size` lines, comes with the share of the file read so far. There is
        at least one.
        """
        skipped, characters = len(self.dialect.preamble), size * _CHARACTERS_PER_LINE
        with self._lines() as (reader, done):
            for _ in islice(reader, skipped):
                pass
            is_empty, position = True, 0
            while stop is None or position < stop:
                block = self._next_block(reader, min(characters, _MOST_CHARACTERS))
                if not block.records:
                    break
                low, position = position, position + len(block.records)
                if position > start:
                    if low < start or (stop is not None and position > stop):
                        block = block.part(max(start - low, 0), stop and stop - low)
                    is_empty = False
                    yield self._values(block, kinds), done()
            if is_empty:
                yield self._values(TextBlock([], 0, ""), kinds), done()

    def _next_block(self, reader: LineReader, characters: int) -> TextBlock:
        first = reader.count + 1
        lines = reader.read(characters)
        text = "\n".join(lines)
        if '"' in text and (odd := odd_quotes(lines)):
            starts = (i for i in odd if not self._is_remark(lines[i]))
            join_records(lines, reader, starts, self.dialect.delimiter, first)
            text = "\n".join(lines)
        return TextBlock(lines, first, text)

    def _is_remark(self, line: str) -> bool:
        """Whether a line's odd quote is in a comment or a repeated title, and so opens no cell."""
        if COMMENT.match(line) or line.strip() in self._repeats:
            return True
        return (
            " # " in line
            and line.partition(" # ")[0].count('"') % 2 == 0
            and (
                len(split_cells(line.partition(" # ")[0], self.dialect.delimiter))
                >= self.dialect.width
            )
        )

    def _values(self, block: TextBlock, kinds: Kinds) -> list[np.ndarray]:
        if LINE_BREAK in block.text:
            self._look_into_cells(block, kinds)
        records, text = block.records, block.text
        if any(mark in text for mark in _COMMENT_MARKS):
            records = list(filterfalse(COMMENT.match, records))
            if len(records) < len(block.records) and self.dialect.width and self.is_text(0):
                self._look_into_comments(block, kinds)
        # To NumPy, a quote after a space is text.
        mark = self.dialect.delimiter
        spaced = mark and '"' in text and ' "' in text and re.search(rf'(?m)(^|[{mark}]) ++"', text)
        if not spaced and not block.may_have_long_cell:
            with suppress(ValueError):
                return self._parse_plain(records, kinds)
            if " # " in text and '"' not in text:  # a row that this cuts short fails to parse
                with suppress(ValueError):
                    return self._parse_plain(
                        re.sub(" # .*", "", "\n".join(records)).split("\n"), kinds
                    )
        try:
            return self._parse_any(records, kinds)
        except (ValueError, csv.Error):
            raise self._blame(block, kinds) from None

    def _is_row(self, line: str, kinds: Kinds) -> bool:
        cells = split_cells(line, self.dialect.delimiter)
        return len(cells) == self.dialect.width and all(NUMBER.fullmatch(cells[c]) for c in kinds)

    def _note(self, kind: str, number: int, doubt: str) -> None:
        self.notes.setdefault(kind, f"line {number} {doubt}")

    def _look_into_cells(self, block: TextBlock, kinds: Kinds) -> None:
        spanning = map(str.__contains__, block.records, repeat(LINE_BREAK))
        for number, record in compress(enumerate(block.records, block.first), spanning):
            if any(self._is_row(line, kinds) for line in record.split(LINE_BREAK)[1:]):
                self._note("cell", number, "opens a quoted cell that holds what look like rows")
                return

    def _look_into_comments(self, block: TextBlock, kinds: Kinds) -> None:
        """Where the first column holds words, a row may start as a comment does."""
        comments = map(COMMENT.match, block.records)
        for number, line in compress(enumerate(block.records, block.first), comments):
            if self._is_row(line, kinds):
                if not re.match(rf"{COMMENT.pattern} ", line):
                    raise BadLine(
                        number,
                        f"{line[:40]!r} could be a row or a comment; "
                        "quote its first cell, or put a space after the comment's mark",
                    )
                self._note(
                    "comment", number, "is taken as a comment; if a row, quote its first cell"
                )

    def _parse_plain(self, records: list[str], kinds: Kinds) -> list[np.ndarray]:
        delimiter, marks = self.dialect.delimiter, self.dialect.decimal_marks
        if marks != "." and records:
            if delimiter == ",":
                raise ValueError("quoted decimal commas")
            records = with_points("\n".join(records), marks).split("\n")
        return parse_plain(list(filter(None, records)), delimiter, self.dialect.width, kinds)

    def _rows(self, records: list[str]) -> list[list[str]]:
        """The cells of each record that is not blank or a repeat of the header."""
        text = "\n".join(records)
        if not text.isascii() or "\x1a" in text:
            records = list(filterfalse(COMMENT.match, text.translate(TYPOGRAPHY).split("\n")))
        is_repeat = map(self._repeats.__contains__, map(str.strip, records))
        records = list(compress(records, map(not_, is_repeat)))
        records = list(compress(records, map(str.strip, records, repeat(_BLANK))))
        delimiter, width = self.dialect.delimiter, self.dialect.width
        rows = list(cells_of([*records, "0"], delimiter))
        if len(rows) != len(records) + 1:
            rows = list(cells_of([*map(self._without_comment, records), "0"], delimiter))
        if len(rows) != len(records) + 1:
            raise _OpenQuote
        rows.pop()
        if " # " in text:
            for index in np.flatnonzero(list(map(str.__contains__, records, repeat(" # ")))):
                rows[index] = _before_comment(rows[index], width)
        if max(map(len, chain.from_iterable(rows)), default=0) > MAX_CELL:
            raise csv.Error("a long cell")
        return rows

    def _without_comment(self, record: str) -> str:
        return record.partition(" # ")[0] if self._is_remark(record) else record

    def _parse_any(self, records: list[str], kinds: Kinds) -> list[np.ndarray]:
        rows, width = self._rows(records), self.dialect.width
        surplus = chain.from_iterable(map(itemgetter(slice(width, None)), rows))
        if min(map(len, rows), default=width) < width or "".join(surplus).strip():
            raise ValueError("not the header's width")
        marks = self.dialect.decimal_marks
        return [
            to_numbers(list(map(itemgetter(c), rows)), kind, marks) for c, kind in kinds.items()
        ]

    def _parses(self, records: list[str], kinds: Kinds) -> bool:
        try:
            self._parse_any(list(filterfalse(COMMENT.match, records)), kinds)
        except (ValueError, csv.Error):
            return False
        return True

    def _blame(self, block: TextBlock, kinds: Kinds) -> BadLine:
        """The error that names the first bad line of a block, found by bisection."""
        records, number = block.records, block.first
        while len(records) > 1:
            half = len(records) // 2
            if self._parses(records[:half], kinds):
                records, number = records[half:], number + half
            else:
                records = records[:half]
        try:
            cells = list(chain.from_iterable(self._rows(records)))
        except _OpenQuote:
            return BadLine(number, 'a quote (") opens a cell and is not closed')
        except csv.Error:  # a lenient reader of single lines has no other complaint
            return BadLine(number, f"a cell may have {MAX_CELL:,} characters")
        if not self._parses(records, {}):
            found = f"{min(len(cells), MAX_COLUMNS + 1)} in {records[0].strip()[:80]!r}"
            return BadLine(
                number, f"expected a row of {self.dialect.width} cells, but found {found}"
            )
        column = next(c for c in kinds if not self._parses(records, {c: kinds[c]}))
        cell, is_whole = cells[column].strip(), kinds[column] in (Kind.WHOLE, Kind.UNSIGNED)
        name = self.dialect.names[column] if self.dialect.names else column + 1
        kind, hint = "whole number" if is_whole else "number", ""
        if is_whole and re.fullmatch(r"[-+]?\d+", cell):
            hint = f" within {np.dtype(kinds[column].value)}"
        elif not is_whole and re.fullmatch(r"[-+]?\d++([.,'\s]\d++)++", cell):
            hint = "; use one decimal mark throughout and no thousands separator"
        return BadLine(number, f"{cell[:40]!r} in column {name} is not a {kind}{hint}")


def _before_comment(cells: list[str], width: int) -> list[str]:
    """A row without the comment that follows its last cell."""
    if len(cells) >= width and " # " in cells[width - 1]:
        return [*cells[: width - 1], cells[width - 1].partition(" # ")[0]]
    if len(cells) > width and cells[width].partition(" ")[0] == "#":
        return cells[:width]
    return cells
