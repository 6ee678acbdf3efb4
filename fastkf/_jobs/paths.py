"""Finding a job's inputs, and giving each an output of its own."""

import glob
import hashlib
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from fastkf._errors import InputError, unknown
from fastkf._io.binary import PARQUET_SUFFIXES
from fastkf._io.results import read_metadata
from fastkf._io.text import PathLike, existing_file, listing

FORMATS = {".root": "root"} | dict.fromkeys(PARQUET_SUFFIXES, "parquet")
_INPUT_SUFFIXES = (*FORMATS, ".csv", ".csv.gz", ".tsv", ".tsv.gz")


def _in_folder(folder: Path, output: Path) -> list[Path]:
    """The hit files under a folder, apart from hidden ones and the job's outputs."""
    found = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [n for n in folders if n[0] != "." and Path(parent, n).resolve() != output]
        found += [
            Path(parent, n) for n in names if n[0] != "." and n.lower().endswith(_INPUT_SUFFIXES)
        ]
    if not found:
        held = listing(sorted(os.listdir(folder)))
        raise InputError(f"{folder} has no ROOT, Parquet or CSV files. It holds: {held}")
    return sorted(found)


def _is_own_output(path: Path, output: Path) -> bool:
    """Whether `path` holds fits in the job's place for them. Hits there are still an input."""
    try:
        return path.resolve().is_relative_to(output.resolve()) and "options" in read_metadata(path)
    except (InputError, OSError):
        return False


def find_inputs(inputs: Sequence[PathLike], output: Path) -> list[Path]:
    """The files that these files, folders and patterns name, each once."""
    found = []
    for item in map(os.fsdecode, inputs):
        if "://" in item:
            raise InputError(f"{item} is a URL; copy the file, or mount its file system")
        item = os.path.expanduser(item)
        is_pattern = glob.escape(item) != item and not os.path.lexists(item)
        matches = sorted(glob.glob(item, recursive=True)) if is_pattern else [item]
        if not matches:
            raise InputError(f"no file matches {item}")
        for match in map(Path, matches):
            if match.is_dir():
                found += _in_folder(match, output.resolve())
            elif not is_pattern:
                found.append(existing_file(match))
            elif not _is_own_output(match, output):
                found.append(match)  # a dead link fails by itself, like a damaged file
    if not found:
        raise InputError("there are no input files")
    distinct: dict[str, Path] = {}
    for path in found:
        distinct.setdefault(os.path.realpath(path), path)
    return list(distinct.values())


def is_folder(output: PathLike, inputs: int) -> bool:
    """Whether `output` names a folder of outputs and not one file."""
    path = Path(output)
    if path.is_dir() or os.fspath(output).endswith(("/", os.sep)):
        return True
    if path.suffix.lower() in FORMATS:
        if inputs > 1:
            raise InputError(f"{inputs} inputs need a folder as their output, not {output}")
        return False
    if path.exists():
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


def output_names(inputs: Sequence[Path]) -> list[str]:
    """Each input's stem. Where two would clash, their folders or a hash tell them apart."""
    paths = [Path(os.path.abspath(path)) for path in inputs]
    top = os.path.commonpath([path.parent for path in paths])

    def with_folders(path: Path) -> str:
        return "_".join([*path.parent.relative_to(top).parts, _stem(path)])

    def with_hash(path: Path) -> str:
        digest = hashlib.sha256(os.fsencode(path.relative_to(top))).hexdigest()
        return f"{with_folders(path)}_{digest[:8]}"

    names = [_stem(path) for path in paths]
    for longer in (with_folders, with_hash):
        uses = Counter(map(str.casefold, names))  # some file systems ignore case
        pairs = zip(paths, names, strict=True)
        names = [longer(path) if uses[name.casefold()] > 1 else name for path, name in pairs]
    return names


def protect(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """Refuse an output that is an input, by whatever link or spelling."""

    def identities(paths: Iterable[Path]) -> dict[tuple[int, int], Path]:
        stats = {path: path.stat() for path in paths if path.exists()}
        return {(stat.st_dev, stat.st_ino): path for path, stat in stats.items()}

    sources = identities(inputs)
    for identity, output in identities(outputs).items():
        if identity in sources:
            raise InputError(f"{output} is an input, and is never replaced; choose another output")
