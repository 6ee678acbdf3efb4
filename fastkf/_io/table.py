"""Tables of numbers in text, streamed in blocks through NumPy's parser."""

import os
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from fastkf._errors import InputError
from fastkf._io.dialect import COMMENT, sniff, split_cells
from fastkf._io.text import PathLike, open_text

_SNIFFED_LINES = 500
_COMMENT_MARKS = "#/%!`"
_SWAP_MARKS = str.maketrans(",.", ".,")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\xa0": " ", "\ufeff": None, "\x1a": None})
_LARGEST_EXACT_FLOAT = 2**53


class TextTable:
    """A table with any usual delimiter and decimal mark, comments, titles and blank rows."""

    def __init__(self, path: PathLike, is_known: Callable[[str], bool]) -> None:
        self.path = path
        with open_text(path) as (stream, _):
            lines = list(islice(stream, _SNIFFED_LINES))
            while lines and COMMENT.match(lines[-1]) and (line := stream.readline()):
                lines += [line, *islice(stream, _SNIFFED_LINES)]
        if not "".join(lines).strip():
            raise InputError(f"{path} is empty")
        self.dialect = sniff(lines, is_known)

    def count_lines(self) -> int:
        """The number of lines from the first row on."""
        with open_text(self.path) as (stream, _):
            blocks = iter(lambda: stream.read(1 << 20), "")
            return sum(block.count("\n") for block in blocks) + 1 - len(self.dialect.preamble)

    def blocks(
        self,
        columns: Sequence[int],
        whole: Collection[int] = (),
        *,
        size: int = 1 << 16,
        start: int = 0,
        stop: int | None = None,
    ) -> Iterator[tuple[list[np.ndarray], float]]:
        """The given columns of lines `start` to `stop`, `size` lines at a time.

        Columns in `whole` are int64 and the rest float64. Each block comes with the share of the
        file read so far. There is at least one block.
        """
        skipped = len(self.dialect.preamble)
        number = skipped + start + 1
        with open_text(self.path) as (stream, raw):
            lines = islice(stream, skipped + start, None if stop is None else skipped + stop)
            while True:
                block = list(islice(lines, size))
                try:
                    values = self._parse("".join(block), columns, whole)
                except ValueError:
                    raise self._blame(block, number, columns, whole) from None
                yield values, raw.tell() / os.fstat(raw.fileno()).st_size
                if len(block) < size:
                    return
                number += size

    def _parse(self, text: str, columns: Sequence[int], whole: Collection[int]) -> list[np.ndarray]:
        if any(mark in text for mark in _COMMENT_MARKS):
            text = re.sub(r" # .*", "", re.sub(rf"\n{COMMENT.pattern}.*", "", "\n" + text))
        with suppress(ValueError):  # most tables need no more, and tidying is slow
            return self._load(text, columns, whole)
        text = self._tidy(text)
        try:
            return self._load(text, columns, whole)
        except ValueError:  # whole numbers may be spelled 7.0 or 7e0
            loaded = self._load(text, columns, ())
        pairs = zip(columns, loaded, strict=True)
        return [_to_whole(values) if column in whole else values for column, values in pairs]

    def _load(self, text: str, columns: Sequence[int], whole: Collection[int]) -> list[np.ndarray]:
        # Unwanted columns are read as one character, so that each row's width is still checked.
        types = {column: "i8" if column in whole else "f8" for column in columns}
        dtype = np.dtype([("", types.get(i, "U1")) for i in range(self.dialect.width)])
        rows = np.empty(0, dtype)
        if text and not text.isspace():
            lines, delimiter = self._with_points(text).split("\n"), self.dialect.delimiter
            rows = np.loadtxt(lines, dtype, None, delimiter, quotechar='"', ndmin=1)
        return [np.ascontiguousarray(rows[f"f{column}"]) for column in columns]

    def _with_points(self, text: str) -> str:
        marks = self.dialect.decimal_marks
        if marks == ".":
            return text
        if self.dialect.delimiter == ",":
            return re.sub(r'"([-+]?\d*),(\d+([eE][-+]?\d+)?)"', r"\1.\2", text)
        # Beside decimal commas a point could mark thousands; as a comma, it fails to parse.
        return text.translate(_SWAP_MARKS) if marks == "," else text.replace(",", ".")

    def _tidy(self, text: str) -> str:
        """The text without blank rows or repeated headers, and with NaN for no value."""
        text = text.translate(_TYPOGRAPHY)
        for line in filter(str.strip, self.dialect.preamble):
            text = re.sub(rf"(?m)^{re.escape(line.rstrip())}\s*$", "", text)
        text = re.sub(r'(?m)^[ \t,;|"]+$', "", text)
        text = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", text)  # Fortran's exponent
        text = re.sub(r"(?i)(#N/A|\bN/?A|\bnull|\bnone)\b", "nan", text)
        if self.dialect.delimiter is None:
            return text
        mark = re.escape(self.dialect.delimiter)
        text = re.sub(rf'(?m)(^|{mark}) +(?=")', r"\1", text)
        row = rf"(?:[^{mark}\n]*{mark}){{{self.dialect.width - 1}}}[^{mark}\n]*"
        text = re.sub(rf"(?m)^({row}){mark}[ {mark}]*$", r"\1", text)
        return re.sub(rf'(?m)(^(?!$)|(?<={mark})) *("")? *(?={mark}|$)', "nan", text)

    def _blame(
        self, lines: list[str], number: int, columns: Sequence[int], whole: Collection[int]
    ) -> InputError:
        """The error that names the first bad line of a block, found by bisection."""
        while len(lines) > 1:
            half = len(lines) // 2
            if self._parses("".join(lines[:half]), columns, whole):
                lines, number = lines[half:], number + half
            else:
                lines = lines[:half]
        cells = split_cells(lines[0].rstrip("\n"), self.dialect.delimiter)
        place, width = f"{self.path}, line {number}", self.dialect.width
        bad = [column for column in columns if not self._parses(lines[0], [column], whole)]
        if len(cells) != width or not bad:
            found = f"{len(cells)} in {lines[0].strip()[:80]!r}"
            return InputError(f"{place}: expected a row of {width} cells, but found {found}")
        cell = cells[bad[0]]
        name = self.dialect.names[bad[0]] if self.dialect.names else bad[0] + 1
        kind = "whole number" if bad[0] in whole else "number"
        marked = re.fullmatch(r"[-+\u2212]?\d+([.,'\s]\d+)+", cell) and bad[0] not in whole
        hint = "; use one decimal mark throughout and no thousands separator" if marked else ""
        return InputError(f"{place}: {cell[:40]!r} in column {name} is not a {kind}{hint}")

    def _parses(self, text: str, columns: Sequence[int], whole: Collection[int]) -> bool:
        try:
            self._parse(text, columns, whole)
        except ValueError:
            return False
        return True


def _to_whole(values: np.ndarray) -> np.ndarray:
    if not np.all((values == np.rint(values)) & (np.abs(values) <= _LARGEST_EXACT_FLOAT)):
        raise ValueError("not whole numbers")
    return values.astype(np.int64)
