"""Text files, however they were saved: gzipped or not, in UTF-8, UTF-16 or UTF-32."""

import codecs
import difflib
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, BinaryIO

from fastkf._errors import InputError

PathLike = str | os.PathLike[str]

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
_LISTED_NAMES = 40


def listing(names: Iterable[str]) -> str:
    """Names on one line of a message, cut short if there are very many."""
    names = list(names)
    more = f" and {len(names) - _LISTED_NAMES} more" if len(names) > _LISTED_NAMES else ""
    return ", ".join(names[:_LISTED_NAMES]) + more if names else "nothing"


def existing_file(path: PathLike) -> Path:
    """`path`, or an error that lists what its folder does hold."""
    path = Path(path)
    if path.is_file():
        return path
    if path.exists():
        raise InputError(f"{path} is {'a folder, ' if path.is_dir() else ''}not a regular file")
    if not path.parent.is_dir():
        raise InputError(f"no such file: {path} (there is no folder {path.parent})")
    names = sorted(name for name in os.listdir(path.parent) if not name.startswith("."))
    nearest = difflib.get_close_matches(path.name, names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"no such file: {path}.{hint} Its folder holds: {listing(names)}")


def magic_bytes(path: PathLike) -> bytes:
    """The first four bytes, which tell a file's format whatever its name."""
    with existing_file(path).open("rb") as file:
        return file.read(4)


def _encoding(head: bytes, path: PathLike) -> str:
    for marks, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(marks):
            return encoding
    for magic, description in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"{path} is {description}")
    if b"\0" not in head:
        return "utf-8-sig"
    # Mostly-ASCII UTF-16 without a mark has a zero in every other byte.
    for low, high, encoding in ((0, 1, "utf-16-le"), (1, 0, "utf-16-be")):
        if head[high::2].count(0) > len(head) / 4 and not head[low::2].count(0):
            return encoding
    raise InputError(f"{path} is neither text nor a format that fastkf reads; is it damaged?")


@contextmanager
def open_text(path: PathLike) -> Iterator[tuple[IO[str], BinaryIO]]:
    """The decoded stream, and the file under it, whose position measures progress.

    Bytes that are not UTF-8 become lone surrogates, so a comment in a code page does no harm.
    """
    zipped = magic_bytes(path).startswith(_GZIP_MAGIC)
    with open(path, "rb") as raw:
        data = gzip.GzipFile(fileobj=raw) if zipped else raw
        try:
            encoding = _encoding(data.read(_SNIFFED_BYTES), path)
            data.seek(0)
            with io.TextIOWrapper(data, encoding, errors="surrogateescape") as stream:
                yield stream, raw
        except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
            raise InputError(f"{path} is damaged or cut short: {error}") from error


def read_text(path: PathLike) -> str:
    """A whole text file, with Unix line ends and no byte-order mark."""
    with open_text(path) as (stream, _):
        text = stream.read()
    if undecoded := re.search("[\udc80-\udcff]", text):
        line = text.count("\n", 0, undecoded.start()) + 1
        raise InputError(f"{path}, line {line}: the text is not UTF-8 or UTF-16; save it as UTF-8")
    return text


def describe(error: BaseException) -> str:
    """An error's cause on one line, without Python's own decoration."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(str(error).split()) or type(error).__name__
