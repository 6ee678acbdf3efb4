"""Outputs that appear under their name only when they are complete."""

import os
import re
import shutil
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from fastkf._errors import InputError
from fastkf._io.text import PathLike

_NAME_LENGTH = 200  # leaves room for the tag within the usual limit of 255
_PARTIAL = re.compile(r"\.(.+)\.[0-9a-f]{12}\.partial")


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse a name that is taken, unless by a regular file that may be replaced."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} exists and is not a regular file; choose another output")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists; use --overwrite to replace it")


def partial_path(path: Path) -> Path:
    """A hidden, unique name beside `path`, which no pattern such as *.root matches."""
    return path.with_name(f".{path.name[:_NAME_LENGTH]}.{uuid.uuid4().hex[:12]}.partial")


def publish(partial: Path, path: Path, overwrite: bool) -> None:
    """Give a complete file its name, once its bytes are on the disk."""
    with partial.open("r+b") as file:
        os.fsync(file.fileno())
    if not overwrite:
        try:
            os.link(partial, path)  # unlike a rename, this fails if the name was taken meanwhile
        except OSError:  # taken, or a file system without links
            check_free(path, overwrite)
        else:
            partial.unlink()
            return
    os.replace(partial, path)


@contextmanager
def atomic_output(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """A temporary path to write to. It becomes `path` on success and is removed on failure."""
    path = Path(path)
    check_free(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = partial_path(path)
    try:
        yield partial
        publish(partial, path, overwrite)
    except OSError as error:
        if error.errno and error.filename in (None, str(partial)):
            error.filename = str(path)
        raise
    finally:
        if os.path.lexists(partial):
            partial.unlink()


def remove_partials(outputs: Iterable[Path]) -> None:
    """Remove what killed jobs left of these outputs."""
    names = defaultdict(set)
    for output in outputs:
        names[output.parent].add(output.name[:_NAME_LENGTH])
    for folder, wanted in names.items():
        for leftover in folder.glob(".*.partial"):
            if (match := _PARTIAL.fullmatch(leftover.name)) and match[1] in wanted:
                if leftover.is_dir():
                    shutil.rmtree(leftover, ignore_errors=True)
                else:
                    leftover.unlink(missing_ok=True)
