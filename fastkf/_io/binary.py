"""Opening ROOT and Parquet files, with clear errors for damaged ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import uproot

from fastkf._errors import InputError
from fastkf._io.text import PathLike, existing_file, listing, magic_bytes

TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
PARQUET_SUFFIXES = (".parquet", ".pq")


def file_format(path: PathLike) -> str:
    """One of root, parquet, npz and text, by content. A file must be what its name claims."""
    magic, suffix = magic_bytes(path), existing_file(path).suffix.lower()
    if magic == b"root" and suffix not in (".csv", ".txt"):
        return "root"
    if magic == b"PAR1":
        return "parquet"
    if suffix in (".root", *PARQUET_SUFFIXES):
        kind = "ROOT" if suffix == ".root" else "Parquet"
        raise InputError(f"{path} is {f'not a {kind} file' if magic else 'empty'}")
    return "npz" if suffix == ".npz" else "text"


@contextmanager
def decoding(path: PathLike) -> Iterator[None]:
    """Turn what a library raises on a damaged file, which can be anything, into an InputError."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path} is damaged or cut short: {cause}") from error


@contextmanager
def open_root(path: PathLike) -> Iterator[Any]:
    # From a file object uproot reads no meaning into a colon in the name, and starts no threads.
    with existing_file(path).open("rb") as raw:
        with decoding(path):
            file = uproot.open(raw, array_cache=None, use_threads=False)
        with file:
            yield file


def find_object(file: Any, name: str, classes: tuple[str, ...], kind: str, path: PathLike) -> Any:
    """The object of that name, in any letter case, whose class starts with one of `classes`."""
    with decoding(path):
        held = file.classnames(cycle=False)
        suitable = [key for key, classname in held.items() if classname.startswith(classes)]
        matches = [key for key in suitable if key.casefold() == name.casefold()]
        if matches:
            return file[name if name in matches else matches[0]]
    contents = listing(f"{key} ({held[key]})" for key in suitable or held)
    raise InputError(f"{path} has no {kind} {name!r}. It holds: {contents}")


def parquet_module() -> ModuleType:
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise InputError("Parquet files need pyarrow: pip install 'fastkf[parquet]'") from error
    return pyarrow.parquet
