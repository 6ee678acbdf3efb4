"""Finding a job's inputs. Whatever a folder or pattern holds is taken, or listed as left out."""

import fnmatch
import glob
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from fastkf._errors import InputError, listing
from fastkf._io.results.reader import read_metadata
from fastkf._io.storage.atomic import is_partial
from fastkf._io.storage.binary import MAGIC, file_format
from fastkf._io.storage.locations import (
    Address,
    Location,
    PathLike,
    canonical,
    existing_file,
    folder_entries,
    locate,
    stored_file,
)
from fastkf._io.storage.remote import connect
from fastkf._io.storage.urls import Url, is_url
from fastkf._io.text.encodings import open_text, read_text
from fastkf._jobs.summary import logger

MAX_LIST_DEPTH = 8  # of lists that name lists
MAX_LIST_CHARACTERS = 1 << 26
MAX_FOLDER_DEPTH = 64
# Grid jobs number their attempts, as in hits.root.1.
_HIT_FILE = re.compile(r"(?i)\.(root|parquet|pq|[ct]sv(\.gz)?)(\.\d+)?$")
_LIST_SUFFIXES = (".txt", ".list", ".lst")
_NAMED_IN_WARNING = 20

Inputs = PathLike | Iterable[PathLike]


class FoundInputs:
    """The files that some files, folders, patterns and lists name, each once."""

    def __init__(self, inputs: Inputs, output: Path | None = None) -> None:
        self._output = None if output is None else Path(os.path.realpath(output))
        self._taken: dict[tuple[str, str | None], Address] = {}
        self._walked: dict[str | None, dict[str, Location]] = {}  # by tree
        self.left_out: dict[str, str] = {}
        self.unreadable: dict[Address, str] = {}  # folders, with the error
        self.lists: list[Location] = []
        self._expected: set[str] = set()  # left out, but no cause for a warning
        is_one = isinstance(inputs, str | bytes | os.PathLike) or not isinstance(inputs, Iterable)
        for item in [inputs] if is_one else inputs:  # type: ignore[union-attr]
            self._add(item, depth=0)  # type: ignore[arg-type]
        self.files = list(self._taken.values())
        for address in self.files:
            self.left_out.pop(str(address.file), None)
        if not self.files:
            reasons = [*self.unreadable.values(), *self._reasons()]
            raise InputError("there are no input files" + "".join(f"; {r}" for r in reasons[:5]))

    def _reasons(self) -> list[str]:
        return [f"{name} ({reason})" for name, reason in self.left_out.items()]

    def require_all(self) -> None:
        """For a job with one result, which would lack a folder's files in silence."""
        for error in self.unreadable.values():
            raise InputError(error)

    def warn(self) -> None:
        names = [f"{n} ({why})" for n, why in self.left_out.items() if n not in self._expected]
        for name in names[:_NAMED_IN_WARNING]:
            logger.warning("left out: %s", name)
        if names[_NAMED_IN_WARNING:]:
            rest = [n for n in self.left_out if n not in self._expected][_NAMED_IN_WARNING:]
            logger.warning("left out %d more: %s", len(rest), ", ".join(rest))

    def _add(self, item: PathLike | Url, depth: int) -> None:
        if isinstance(item, str) and item.startswith("@") and not os.path.lexists(item):
            self._add_list(locate(item[1:]), depth)
            return
        address = Address.parse(item)
        file = address.file
        if pattern := _pattern(file):
            self._add_matches(address, *pattern)
        elif _is_folder(file):
            names, refusals = folder_entries(file), len(self.unreadable)
            if not self._add_folder(file, address.tree) and refusals == len(self.unreadable):
                held = listing(names)
                raise InputError(f"{file} has no ROOT, Parquet or CSV files. It holds: {held}")
        elif not address.tree and _is_list(file):
            self._add_list(file, depth)
        else:  # of a long list, one missing file must not hold up the others
            self._take(address)
            if isinstance(file, Path) and not depth:
                existing_file(file)

    def _add_matches(self, address: Address, folder: Location, segments: list[str]) -> None:
        left, refusals = len(self.left_out), len(self.unreadable)
        matches = list(self._matches(folder, segments))
        if not matches and refusals == len(self.unreadable):
            hint = (
                f", apart from {listing(self._reasons()[left:])}" if self._reasons()[left:] else ""
            )
            raise InputError(f"no file matches {address.file}{hint}")
        for match, is_folder in sorted(matches, key=lambda match: str(match[0])):
            if is_folder:
                self._add_folder(match, address.tree)
            elif not self._is_own_output(match):
                self._take(Address(match, address.tree))  # a dead link fails by itself

    def _add_list(self, file: Location, depth: int) -> None:
        if depth == MAX_LIST_DEPTH:
            raise InputError(f"{file}: lists of inputs may be nested {MAX_LIST_DEPTH} deep")
        if depth and file in self.lists:
            raise InputError(f"{file} is listed twice, or lists itself")
        self.lists.append(file)
        for number, line in _lines(read_text(file, MAX_LIST_CHARACTERS)):
            try:
                if line.startswith("@") and not os.path.lexists(line):
                    self._add_list(locate(_listed(line[1:], file)), depth + 1)
                else:
                    self._add(_listed(line, file), depth + 1)
            except InputError as error:
                raise InputError(f"{file}, line {number}: {error}") from None

    def _take(self, address: Address) -> None:
        file = address.file
        key = canonical(file) + (file.query if isinstance(file, Url) else ""), address.tree
        first = self._taken.setdefault(key, address)
        if isinstance(file, Path) and os.path.abspath(str(first.file)) != os.path.abspath(file):
            self.left_out[str(file)] = f"the same file as {first.file}"

    def _entries(self, folder: Location) -> dict[str, bool]:
        def leave_link(link: str) -> None:
            if _HIT_FILE.search(link):
                self.left_out[link] = "linked, but not in the folder"

        try:
            return folder_entries(folder, leave_link)
        except InputError as error:
            self.unreadable[Address(folder)] = str(error)
            return {}

    def _is_new_folder(self, folder: Location, walked: dict[str, Location], depth: int) -> bool:
        if depth > MAX_FOLDER_DEPTH:
            self.unreadable[Address(folder)] = f"{folder} lies over {MAX_FOLDER_DEPTH} folders deep"
            return False
        is_new = canonical(folder) not in walked
        if (first := walked.setdefault(canonical(folder), folder)) != folder:
            self.left_out[str(folder)] = f"the same folder as {first}"
        return is_new

    def _add_folder(self, folder: Location, tree: str | None, depth: int = 0) -> bool:
        """Whether it holds any input."""
        found = False
        if not self._is_new_folder(folder, self._walked.setdefault(tree, {}), depth):
            return depth == 0 or str(folder) not in self.left_out
        for name, is_folder in self._entries(folder).items():
            item = folder / name
            if name.startswith("."):
                self._leave_hidden(item)
            elif is_folder and isinstance(item, Path) and item.resolve() == self._output:
                self._leave_outputs(item)
            elif is_folder:
                found |= self._add_folder(item, tree, depth + 1)
            elif not (_HIT_FILE.search(name) or _is_binary_table(item)):
                dead = isinstance(item, Path) and not os.path.exists(item)
                self.left_out[str(item)] = "a dead link" if dead else "not ROOT, Parquet or CSV"
            elif not self._is_own_output(item):
                self._take(Address(item, tree))
                found = True
        return found

    def _leave_hidden(self, item: Location) -> None:
        self.left_out[str(item)] = "hidden"
        if is_partial(item.name):
            self._expected.add(str(item))

    def _leave_outputs(self, folder: Path) -> None:
        for name in self._entries(folder):
            if is_partial(name):
                self._leave_hidden(folder / name)
            elif not self._is_own_output(folder / name):
                self.left_out[str(folder / name)] = "in the output folder"

    def _is_own_output(self, file: Location) -> bool:
        """Whether it holds fits in the job's place for them. Hits there are still an input."""
        if self._output is None or isinstance(file, Url):
            return False
        try:
            if not Path(canonical(file)).is_relative_to(self._output):
                return False
            if "options" not in read_metadata(file):
                return False
        except InputError:
            return False
        self.left_out[str(file)] = "an output"
        self._expected.add(str(file))
        return True

    def _matches(self, folder: Location, segments: list[str]) -> Iterator[tuple[Location, bool]]:
        """What a pattern matches, and whether each is a folder. Unlike glob, it hides no error."""
        segment, *rest = segments
        if segment == "**":
            for below in self._folders_under(folder, {}, 0) if rest else ():
                yield from self._matches(below, rest)
            if not rest:
                yield folder, True
            return
        literal = isinstance(folder, Path) and os.path.lexists(folder / segment)
        entries = (
            {segment: os.path.isdir(str(folder / segment))} if literal else self._entries(folder)
        )
        for name, is_folder in entries.items():
            if name != segment and not fnmatch.fnmatchcase(name, segment):
                continue
            if rest and not is_folder:
                if isinstance(folder, Path) and not os.path.exists(folder / name):
                    self.left_out[str(folder / name)] = "a dead link"
            elif name.startswith(".") and not segment.startswith("."):
                self._leave_hidden(folder / name)
            elif rest:
                yield from self._matches(folder / name, rest)
            else:
                yield folder / name, is_folder

    def _folders_under(
        self, folder: Location, walked: dict[str, Location], depth: int
    ) -> Iterator[Location]:
        if self._is_new_folder(folder, walked, depth):
            yield folder
            for name, is_folder in self._entries(folder).items():
                if is_folder and name.startswith("."):
                    self._leave_hidden(folder / name)
                elif is_folder:
                    yield from self._folders_under(folder / name, walked, depth + 1)
                elif isinstance(folder, Path) and not os.path.exists(folder / name):
                    self.left_out[str(folder / name)] = "a dead link"


def _pattern(file: Location) -> tuple[Location, list[str]] | None:
    """The folder where a pattern starts and its parts from there; None for a plain name."""
    if isinstance(file, Path):
        parts = [] if os.path.lexists(file) else list(file.parts)
    else:
        parts = file.path.split("/")
    wild = [index for index, part in enumerate(parts) if glob.escape(part) != part]
    if not wild:
        return None
    head, tail = parts[: wild[0]], list(filter(None, parts[wild[0] :]))
    if isinstance(file, Path):
        if not os.path.isdir(Path(*head)):
            raise InputError(f"no file matches {file} (there is no folder {Path(*head)})")
        return Path(*head), tail
    tail = tail if file.scheme == "root" else list(map(unquote, tail))
    return replace(file, path="/".join(head) + "/"), tail


def _is_folder(file: Location) -> bool:
    if isinstance(file, Path):
        return os.path.isdir(file)
    if _HIT_FILE.search(file.name):  # a list of thousands needs no request for each
        return False
    return connect(file).is_folder()


def _is_binary_table(file: Location) -> bool:
    """Whether a local file is ROOT or Parquet by its content, whatever its name."""
    if isinstance(file, Url):
        return False
    try:
        with stored_file(file) as stored:
            return file_format(stored) in MAGIC.values()
    except InputError:
        return False


def _lines(text: str) -> Iterator[tuple[int, str]]:
    lines = enumerate(map(str.strip, text.split("\n")), 1)
    return ((number, line) for number, line in lines if line and not line.startswith("#"))


def _is_list(file: Location) -> bool:
    """Whether a text file starts with the name of an input, where a table has a header."""
    if not file.name.lower().endswith(_LIST_SUFFIXES):
        return False
    try:
        with stored_file(file) as stored, open_text(stored) as (stream, _):
            head = [line for _, line in _lines(stream.read(1 << 16))][:3]
    except InputError:
        return False

    def is_name(line: str) -> bool:
        plain = line.removeprefix("@")
        if is_url(plain) or _HIT_FILE.search(plain) or ".root:" in plain:
            return True
        return os.path.lexists(plain) or os.path.lexists(os.path.join(str(file.parent), plain))

    return bool(head) and all(map(is_name, head[:2]))


def _listed(line: str, owner: Location) -> Path | Url:
    """A list's entry. A relative one may count from the list's folder or from the current one."""
    if is_url(line) or os.path.isabs(os.path.expanduser(line)):
        return locate(line)
    if isinstance(owner, Url):
        return replace(owner.parent, path=owner.parent.path + line)
    choices = {canonical(folder): folder / line for folder in (Path(), owner.parent)}
    found = [choice for choice in choices.values() if _names_something(choice)]
    if len(found) > 1:
        raise InputError(f"{line} is both beside the list and in this folder; give its whole path")
    return found[0] if found else owner.parent / line


def _names_something(path: Path) -> bool:
    file = str(Address.parse(path).file)
    return os.path.lexists(file) or next(glob.iglob(file, recursive=True), None) is not None
