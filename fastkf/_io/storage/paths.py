"""Giving each of a job's inputs an output of its own."""

import errno
import hashlib
import os
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from fastkf._errors import InputError, unknown
from fastkf._io.storage.atomic import shortened
from fastkf._io.storage.binary import PARQUET_SUFFIXES
from fastkf._io.storage.locations import Address, Location, PathLike, locate
from fastkf._io.storage.urls import Url

FORMATS = {".root": "root"} | dict.fromkeys(PARQUET_SUFFIXES, "parquet")
_STEM_BYTES = 255 - len(".parquet")


def nearest_folder(path: Path) -> Path:
    """The last of a path's parents that exists."""
    return next((each for each in path.absolute().parents if os.path.lexists(each)), Path("/"))


def output_path(output: PathLike) -> Path:
    path = locate(output)
    if isinstance(path, Url):
        raise InputError(f"outputs are written to a disk, not to a URL such as {path}")
    # Ask now whether each name is allowed, and not when the work is done.
    nearest = nearest_folder(path)
    for name in path.absolute().relative_to(nearest).parts:
        try:
            (nearest / name).lstat()
        except OSError as error:
            if error.errno == errno.ENAMETOOLONG:
                raise InputError(f"the name {name!r} is too long for an output") from None
    return path


def is_folder(output: PathLike, inputs: int) -> bool:
    """Whether `output` names a folder of outputs and not one file."""
    path = output_path(output)
    if os.path.isdir(path) or os.fsdecode(output).endswith(("/", os.sep)):
        return True
    if path.suffix.lower() in FORMATS:
        if inputs > 1:
            raise InputError(f"{inputs} inputs need a folder as their output, not {output}")
        return False
    if os.path.exists(path):
        raise InputError(f"{output} exists, and is neither a folder nor a ROOT or Parquet file")
    if inputs == 1 and path.suffix[1:2].isalpha():
        raise InputError(
            f"the output must end in .root or .parquet, or in / for a folder: {output}"
        )
    return True


def output_format(output: Path, folder: bool, requested: str | None) -> str:
    if requested not in (None, *FORMATS.values()):
        raise unknown("output format", requested, dict.fromkeys(FORMATS.values()))
    found = (requested or "root") if folder else FORMATS[output.suffix.lower()]
    if requested not in (None, found):
        raise InputError(f"{output} is not the name of a {requested} file")
    return found


def _stem(path: Path) -> str:
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def _as_path(file: Location) -> Path:
    if isinstance(file, Url):
        return Path(
            "/",
            file.host.replace(":", "_"),
            file.parent.path.strip("/"),
            file.name.replace("/", "_"),
        )
    return Path(os.path.abspath(file))


def output_names(inputs: Sequence[Address]) -> list[str]:
    """Each input's stem. Where two would clash, their trees, folders or a hash tell them apart."""
    paths = {source: _as_path(source.file) for source in inputs}
    top = os.path.commonpath([path.parent for path in paths.values()])

    def with_tree(source: Address) -> str:
        return "_".join([_stem(paths[source]), *filter(None, (source.tree or "").split("/"))])

    def with_folders(source: Address) -> str:
        return "_".join([*paths[source].parent.relative_to(top).parts, with_tree(source)])

    def with_hash(source: Address) -> str:
        query = source.file.query if isinstance(source.file, Url) else ""
        whole = f"{paths[source].relative_to(top)}{source.tree or ''}{query}"
        digest = hashlib.sha256(os.fsencode(whole)).hexdigest()[:8]
        return f"{shortened(with_folders(source), _STEM_BYTES - 9)}_{digest}"

    def folded(name: str) -> str:
        """Some file systems, such as a Mac's, ignore case and how accents are composed."""
        return unicodedata.normalize("NFD", name.casefold())

    names = [_stem(paths[source]) for source in inputs]
    for longer in (with_tree, with_folders, with_hash):
        names = [shortened(name, _STEM_BYTES) for name in names]
        uses = Counter(map(folded, names))
        pairs = zip(inputs, names, strict=True)
        names = [longer(source) if uses[folded(name)] > 1 else name for source, name in pairs]
    for name, count in Counter(map(folded, names)).most_common(1):
        if count > 1:
            raise InputError(f"two inputs would share the output {name}; fit them in separate jobs")
    return names


def protect(inputs: Iterable[Location], outputs: Iterable[Path]) -> None:
    """Refuse an output that is an input, by whatever link or spelling."""

    def identities(paths: Iterable[Location]) -> dict[tuple[int, int], Path]:
        stats = {p: p.stat() for p in paths if isinstance(p, Path) and os.path.exists(p)}
        return {(stat.st_dev, stat.st_ino): path for path, stat in stats.items()}

    sources = identities(inputs)
    for identity, output in identities(outputs).items():
        if identity in sources:
            raise InputError(f"{output} is an input, and is never replaced; choose another output")
