"""Text files, however they were saved: gzipped or not, in UTF-8, UTF-16 or UTF-32."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from fastkf._errors import InputError
from fastkf._io.storage.locations import PathLike, StoredFile, stored_file
from fastkf._io.storage.urls import Url, redact

MAX_WHOLE_TEXT = 1 << 24  # characters of a detector file
MAX_EXPANSION = 250  # tables of measurements shrink 3 to 30 times, and gzip's best is 1,030

_GZIP_MAGIC = b"\x1f\x8b"
# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"\x89HDF": "an HDF5 file, which fastkf does not read",
    b"\xfd7zXZ": "xz-compressed; unpack it or use gzip",
    b"\x28\xb5\x2f\xfd": "zstd-compressed; unpack it or use gzip",
    b"BZh9": "bzip2-compressed; unpack it or use gzip",
}
_SNIFFED_BYTES = 256
_BUFFER_BYTES = 1 << 20
_UNCHECKED_BYTES = 1 << 25  # a gzip file may expand to this much by any factor


class _Unzipped(io.RawIOBase):
    """A gzip stream that stops once it has expanded further than a table can."""

    def __init__(self, raw: IO[bytes], file: StoredFile) -> None:
        self._raw, self._file, self._data = raw, file, gzip.GzipFile(fileobj=raw, mode="rb")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        count = self._data.readinto(buffer)
        if self._data.tell() > max(_UNCHECKED_BYTES, MAX_EXPANSION * self._raw.tell()):
            raise InputError(
                f"{self._file} expands over {MAX_EXPANSION} times; if that is meant, unpack it"
            )
        return count


def _encoding(head: bytes, path: StoredFile) -> str:
    for marks, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(marks):
            return encoding
    for magic, description in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"{path} is {description}")
    if b"\0" not in head or re.match(rb"[\t -~]{4}", head):  # a zero further on has a line
        return "utf-8-sig"
    # Mostly-ASCII UTF-16 without a mark has a zero in every other byte.
    for low, high, encoding in ((0, 1, "utf-16-le"), (1, 0, "utf-16-be")):
        if head[high::2].count(0) > len(head) / 4 and not head[low::2].count(0):
            return encoding
    raise InputError(f"{path} is neither text nor a format that fastkf reads; is it damaged?")


@contextmanager
def open_text(file: StoredFile) -> Iterator[tuple[IO[str], IO[bytes]]]:
    """The decoded stream, and the bytes under it, whose position measures progress.

    Bytes that are not UTF-8 become lone surrogates, so a comment in a code page does no harm.
    """
    with file.open() as opened:
        is_raw = isinstance(opened, io.RawIOBase)
        raw = io.BufferedReader(opened, _BUFFER_BYTES) if is_raw else opened  # type: ignore[type-var]
        zipped = raw.read(len(_GZIP_MAGIC)) == _GZIP_MAGIC
        raw.seek(0)
        try:
            head = (gzip.GzipFile(fileobj=raw, mode="rb") if zipped else raw).read(_SNIFFED_BYTES)
            raw.seek(0)
            data = io.BufferedReader(_Unzipped(raw, file), 1 << 16) if zipped else raw
            with io.TextIOWrapper(data, _encoding(head, file), errors="surrogateescape") as stream:
                yield stream, raw
        except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
            raise InputError(f"{file} is damaged or cut short: {error}") from error


def read_text(path: PathLike | Url, limit: int = MAX_WHOLE_TEXT) -> str:
    """A whole text file, with Unix line ends and no byte-order mark."""
    with stored_file(path) as file, open_text(file) as (stream, _):
        text = stream.read(limit + 1)
    if len(text) > limit:
        raise InputError(f"{file} is too long: such a file may have {limit:,} characters")
    if undecoded := re.search("[\udc80-\udcff]", text):
        line = text.count("\n", 0, undecoded.start()) + 1
        raise InputError(f"{file}, line {line}: the text is not UTF-8 or UTF-16; save it as UTF-8")
    return text


def describe(error: BaseException) -> str:
    """An error's cause on one line, without Python's own decoration or a URL's credentials."""
    if isinstance(error, OSError) and error.strerror:
        return redact(f"{error.filename}: {error.strerror}" if error.filename else error.strerror)
    return redact(re.sub(r"\s*\n\s*", " ", str(error).strip())) or type(error).__name__
