"""Where an input lies, on a disk or on a server, and opening it there."""

import difflib
import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, NamedTuple, cast
from urllib.parse import unquote, urlsplit

from fastkf._errors import InputError, Missing, listing
from fastkf._io.storage.connection import logger, replaced
from fastkf._io.storage.remote import RemoteFile, connect
from fastkf._io.storage.urls import Url, is_url, redact

PathLike = str | os.PathLike[str]
Location = Path | Url

_SAMPLED_BYTES = 1 << 16
_TREE_MARK = re.compile(r"(?is)(.*\.root(?:\.\d+)?):(.+)")
_SUGGESTED_AMONG = 5000  # names; comparing more takes seconds


def locate(name: PathLike | Url, folder: Location | None = None) -> Location:
    """The path or URL that a user means, from `folder` if it is relative.

    A file that exists under the very name comes first, so that any legal name works.
    """
    if isinstance(name, Url):
        return name
    if not isinstance(name, str | bytes | os.PathLike):
        raise InputError(f"a file is given by its path or URL, not {name!r}")
    text = os.fsdecode(name)
    if "\0" in text or re.search("[\ud800-\udc7f\udd00-\udfff]", text):
        raise InputError(f"{redact(text)[:80]!r} cannot be the name of a file")
    if not os.path.lexists(os.path.join(folder, text) if isinstance(folder, Path) else text):
        if text.lower().startswith("file://"):
            return Path(unquote(urlsplit(text).path, errors="surrogateescape"))
        if is_url(text):
            return Url.parse(text)
        text = os.path.expanduser(text)
    return Path(text) if folder is None else folder / text


class Address(NamedTuple):
    """A file, and the tree in it if the user wrote file.root:dir/tree."""

    file: Location
    tree: str | None = None

    @classmethod
    def parse(cls, name: "PathLike | Url | Address", folder: Location | None = None) -> "Address":
        if isinstance(name, Address):
            return name
        file = locate(name, folder)
        if isinstance(file, Url):
            if marked := _TREE_MARK.fullmatch(file.path):
                return cls(replace(file, path=marked[1]), marked[2])
            return cls(file)
        text = str(file)
        if os.path.lexists(text):
            return cls(file)
        for colon in re.finditer(":(?=.)", text):
            if os.path.isfile(text[: colon.start()]):
                return cls(Path(text[: colon.start()]), text[colon.end() :])
        marked = _TREE_MARK.fullmatch(text)
        return cls(Path(marked[1]), marked[2]) if marked else cls(file)

    def __str__(self) -> str:
        return f"{self.file}:{self.tree}" if self.tree else str(self.file)


def existing_file(path: PathLike) -> Path:
    """`path`, or an error that lists what its folder does hold."""
    path = Path(path)
    if os.path.isfile(path):
        return path
    if os.path.exists(path):
        raise InputError(f"{path} is {'a folder, ' if path.is_dir() else ''}not a regular file")
    if os.path.islink(path):
        raise InputError(f"{path} is a link to {os.readlink(path)}, which leads to no file")
    if not os.path.isdir(path.parent):
        raise InputError(f"no such file: {path} (there is no folder {path.parent})")
    with _refusals(path.parent):
        names = sorted(name for name in os.listdir(path.parent) if not name.startswith("."))
    nearest = difflib.get_close_matches(path.name[:255], names[:_SUGGESTED_AMONG], n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise Missing(f"no such file: {path}", f".{hint} Its folder holds: {listing(names)}")


@contextmanager
def _refusals(subject: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{subject}: {error.strerror or error}") from error


def folder_entries(
    folder: Location, on_other_link: Callable[[str], object] = lambda link: None
) -> dict[str, bool]:
    """The names in a folder, in order, and whether each is a folder or a link to one.

    `on_other_link` gets the links of an index page that lead elsewhere.
    """
    if isinstance(folder, Url):
        return dict(sorted(connect(folder).entries(on_other_link).items()))
    with _refusals(f"could not list {folder}"):
        return {name: os.path.isdir(folder / name) for name in sorted(os.listdir(folder))}


class Version(NamedTuple):
    stamp: object  # a server's ETag or date
    size: int
    hash_of_ends: str


@dataclass(frozen=True)
class StoredFile:
    """A file that is ready to be read, by any number of streams."""

    location: Location
    size: int
    open: Callable[[], IO[bytes]]
    is_download: bool = False  # opening it again would fetch the whole of it again
    stamp: Callable[[], object] = lambda: None

    def __str__(self) -> str:
        return str(self.location)

    @property
    def suffix(self) -> str:
        return os.path.splitext(self.location.name)[1].lower()

    def _hash_of_ends(self) -> str:
        with self.open() as stream:
            digest = hashlib.sha256(stream.read(_SAMPLED_BYTES))
            stream.seek(max(0, self.size - _SAMPLED_BYTES))
            digest.update(stream.read(_SAMPLED_BYTES))
        return digest.hexdigest()

    @functools.cached_property
    def version(self) -> Version:
        """The version that was opened."""
        return Version(self.stamp(), self.size, self._hash_of_ends())

    def fingerprint(self) -> dict[str, str | int]:
        """The file's path, size and a hash of its ends. Its date would not survive a copy."""
        path = canonical(self.location)
        return {"path": path, "size": self.size, "hash_of_ends": self.version.hash_of_ends}


def canonical(location: Location) -> str:
    """The same text for every spelling of a path. It holds no credentials."""
    return str(location) if isinstance(location, Url) else os.path.realpath(location)


def _on_disk(location: Location, path: Path) -> StoredFile:
    def stream() -> IO[bytes]:
        with _refusals(path):
            return path.open("rb")

    return StoredFile(location, path.stat().st_size, stream, isinstance(location, Url))


@contextmanager
def stored_file(name: PathLike | Url, notes: dict[str, str] | None = None) -> Iterator[StoredFile]:
    """A doubt about a download goes into `notes`, or else into the log.

    On leaving, a file that was read from a server in parts must still be the same.
    """
    location = locate(name)
    if isinstance(location, Path):
        yield _on_disk(location, existing_file(location))
        return
    with closing(connect(location)) as connection:
        if connection.is_folder():
            raise InputError(f"{location} is a folder, not a file")
        if (size := connection.ranged_size()) is not None:
            stream = cast(Callable[[], IO[bytes]], functools.partial(RemoteFile, connection, size))
            file = StoredFile(location, size, stream, stamp=connection.stamp)
            first = file.version
            yield file
            if replace(file).version != first:  # a copy asks the server again
                raise replaced(location)
            return
        with tempfile.TemporaryDirectory(prefix="fastkf-") as folder:
            with Path(folder, "copy").open("wb") as copy:
                doubt = connection.download(copy)
            if doubt and notes is None:
                logger.warning("%s: %s", location, doubt)
            elif doubt and notes is not None:
                notes["download"] = doubt
            yield _on_disk(location, Path(folder, "copy"))
