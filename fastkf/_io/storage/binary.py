"""Opening ROOT and Parquet files, with clear errors for damaged ones."""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import uproot

from fastkf._errors import InputError, Missing, Unreadable, listing
from fastkf._io.storage.locations import StoredFile

TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
PARQUET_SUFFIXES = (".parquet", ".pq")
MAGIC = {b"root": "root", b"PAR1": "parquet"}

# libdeflate unpacks zlib twice as fast. uproot supports it, but its public switch is for writing.
if importlib.util.find_spec("deflate") and hasattr(uproot.compression, "_decompress_ZLIB"):
    uproot.compression._decompress_ZLIB.library = "deflate"


def file_format(file: StoredFile) -> str:
    """One of root, parquet, npz and text, by content. A file must be what its name claims."""
    with file.open() as stream:
        head = stream.read(5)
    # ROOT's version follows its mark and starts with a zero byte; a table may start with "root".
    if head == b"root\0" or head.startswith(b"PAR1"):
        return MAGIC[head[:4]]
    if file.suffix in (".root", *PARQUET_SUFFIXES):
        kind = "ROOT" if file.suffix == ".root" else "Parquet"
        raise InputError(f"{file} is {f'not a {kind} file' if head else 'empty'}")
    return "npz" if file.suffix == ".npz" else "text"


@contextmanager
def decoding(file: StoredFile) -> Iterator[None]:
    """Turn what a library raises on a damaged file, which can be anything, into an InputError."""
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise Unreadable(f"{file} has a block that is too large for the memory at hand") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        if isinstance(error, NotImplementedError):
            raise Unreadable(f"{file} uses a feature that cannot be read: {cause}") from error
        raise Unreadable(f"{file} is damaged or cut short: {cause}") from error


@contextmanager
def open_root(file: StoredFile, **options: object) -> Iterator[Any]:
    # From a file object uproot reads no meaning into a colon in the name, and starts no threads.
    with file.open() as raw:
        with decoding(file):
            directory = uproot.open(raw, array_cache=None, use_threads=False, **options)
        directory.file.stream = raw  # for those who would fetch ahead
        with directory:
            yield directory


def find_object(
    directory: Any, name: str, classes: tuple[str, ...], kind: str, file: StoredFile
) -> Any:
    """The object of that name, in any letter case, whose class starts with one of `classes`."""
    with decoding(file):
        name = name.strip("/")
        held = directory.classnames(cycle=";" in name)
        suitable = [key for key, classname in held.items() if classname.startswith(classes)]
        matches = [key for key in suitable if key.casefold() == name.casefold()]
        if name in matches or len(matches) == 1:
            return directory[name if name in matches else matches[0]]
    contents = listing(f"{key} ({held[key]})" for key in suitable or held)
    raise Missing(f"{file} has no {kind} {name!r}", f". It holds: {contents}")


def parquet_module() -> ModuleType:
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise InputError("Parquet files need pyarrow: pip install 'fastkf[parquet]'") from error
    return pyarrow.parquet
