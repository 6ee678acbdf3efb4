"""Outputs that appear under their name only when they are complete.

A job locks what it is writing, so that another can tell it from what a killed job left.
"""

import errno
import hashlib
import os
import platform
import re
import shutil
import time
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from fastkf._errors import InputError
from fastkf._io.storage.locations import PathLike

STALE_SECONDS = 7 * 86400  # some shared disks keep locks to one machine, so others must wait
_NAME_BYTES = 200  # leaves room for the tag within the usual limit of 255
_PARTIAL = re.compile(r"(?s)\.(.+)\.([0-9a-f]{8})?[0-9a-f]{12}\.partial")
_LOCK = "lock"  # the file that stands for a folder

Identity = tuple[int, int, int] | None


class Taken(InputError):
    """Another job has given the output's name to a file of its own."""


def file_identity(path: Path) -> Identity:
    """What tells the file under a name from one that replaces it."""
    try:
        stat = path.lstat()
    except OSError:
        return None
    return stat.st_ino, stat.st_size, stat.st_mtime_ns


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse a name that is taken, unless by a regular file that may be replaced."""
    if os.path.exists(path) and not path.is_file():
        raise InputError(f"{path} exists and is not a regular file; choose another output")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists; use --overwrite to replace it")


def check_unchanged(path: Path, replaced: Identity) -> None:
    """Refuse a name that holds anything but the file that the job set out to replace."""
    check_free(path, overwrite=True)
    if file_identity(path) not in (None, replaced):
        raise Taken(f"{path} exists: another job wrote it while this one ran, and it is kept")


def shortened(name: str, size: int) -> str:
    """As much of a name as fits in so many bytes."""
    name = name[:size]
    while len(os.fsencode(name)) > size:
        name = name[:-1]
    return name


def _machine() -> str:
    return hashlib.sha256(os.fsencode(platform.node())).hexdigest()[:8]


def is_partial(name: str) -> bool:
    return bool(_PARTIAL.fullmatch(name))


def _try_lock(file: IO[bytes]) -> bool | None:
    """Whether the lock was free; None where there are no locks."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        return None
    return True


@contextmanager
def workplace(path: Path, folder: bool = False) -> Iterator[Path]:
    """A new file or folder beside `path`, hidden from patterns, and removed afterwards."""
    path.parent.mkdir(parents=True, exist_ok=True)
    while True:
        tag = _machine() + uuid.uuid4().hex[:12]
        partial = path.with_name(f".{shortened(path.name, _NAME_BYTES)}.{tag}.partial")
        try:
            if folder:
                partial.mkdir()
            marker = partial / _LOCK if folder else partial
            with marker.open("xb") as lock:
                # Just before the lock, another job may have taken it for a leftover.
                if _try_lock(lock) is not False and marker.exists():
                    yield partial
                    return
        except OSError as error:
            if error.errno and error.filename in (None, str(partial)):
                error.filename = str(path)
            raise
        finally:
            _remove(partial)


def _remove(partial: Path) -> None:
    if os.path.isdir(partial):
        shutil.rmtree(partial, ignore_errors=True)
    else:
        with suppress(OSError):
            partial.unlink()


def put_in_place(partial: Path, path: Path, replaced: Identity) -> None:
    """Give a complete file its name, once its bytes are on the disk."""
    with partial.open("r+b") as file:
        os.fsync(file.fileno())
        ours = os.fstat(file.fileno())

    def has_arrived() -> bool:
        """On NFS, a call that is repeated after a lost reply reports an error for its own work."""
        return os.path.lexists(path) and os.path.samestat(ours, path.lstat())

    with suppress(OSError):  # taken, or a file system without links
        os.link(partial, path)  # unlike a rename, this fails if the name was taken meanwhile
        return
    if has_arrived():
        return
    check_unchanged(path, replaced)
    try:
        os.replace(partial, path)
    except OSError as error:
        if error.errno != errno.ENOENT or not has_arrived():
            raise


@contextmanager
def atomic_output(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """A temporary path to write to. It becomes `path` on success and is removed on failure."""
    path = Path(path)
    check_free(path, overwrite)
    replaced = file_identity(path)
    with workplace(path) as partial:
        yield partial
        put_in_place(partial, path, replaced)


def _remove_if_abandoned(leftover: Path, machine: str | None) -> None:
    parts = [leftover, *leftover.iterdir()] if leftover.is_dir() else [leftover]
    is_stale = time.time() - max(part.stat().st_mtime for part in parts) > STALE_SECONDS
    marker = leftover / _LOCK if leftover.is_dir() else leftover
    if not marker.exists():
        if is_stale:
            _remove(leftover)
        return
    with marker.open("r+b") as file:
        is_free = _try_lock(file)
        if (is_free and machine == _machine()) or (is_stale and is_free is not False):
            _remove(leftover)


def remove_partials(outputs: Iterable[Path]) -> None:
    """Remove what killed jobs left of these outputs, and nothing that a running job has."""
    names = defaultdict(set)
    for output in outputs:
        names[output.parent].add(shortened(output.name, _NAME_BYTES))
    for folder, wanted in names.items():
        for leftover in folder.glob(".*.partial"):
            if (match := _PARTIAL.fullmatch(leftover.name)) and match[1] in wanted:
                with suppress(OSError):  # it has just gone, or is another user's
                    _remove_if_abandoned(leftover, match[2])
