"""What an output records of its making, and which outputs a resumed job may keep."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from fastkf._errors import InputError
from fastkf._io.results import read_metadata
from fastkf._jobs.paths import FORMATS

_SAMPLED_BYTES = 1 << 16


def describe_input(path: Path) -> dict[str, Any]:
    """The file's path, size and a hash of its ends. Its date would not survive a copy."""
    with path.open("rb") as file:
        digest = hashlib.sha256(file.read(_SAMPLED_BYTES))
        size = file.seek(0, os.SEEK_END)
        file.seek(max(0, size - _SAMPLED_BYTES))
        digest.update(file.read())
    return {"path": os.path.realpath(path), "size": size, "hash_of_ends": digest.hexdigest()}


def _differences(old: Any, new: Any, name: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in new | old:
            yield from _differences(old.get(key), new.get(key), key)
    elif old != new:
        brief = max(len(repr(old)), len(repr(new))) < 40
        yield f"{name} was {old!r} and is now {new!r}" if brief else f"{name} differs"


def _stored(path: Path) -> dict[str, Any]:
    try:
        return read_metadata(path)
    except InputError:
        return {}


def _other_settings(stored: Mapping[str, Any], settings: Mapping[str, Any]) -> str | None:
    changes = list(_differences({key: stored.get(key) for key in settings}, settings, "settings"))
    return f"was made with other settings ({'; '.join(changes[:3])})" if changes else None


def _same_input(stored: Mapping[str, Any], source: Path) -> bool:
    try:
        now = describe_input(source)
    except OSError:
        return False
    return all(stored.get("input", {}).get(key) == now[key] for key in ("size", "hash_of_ends"))


def _refusal(output: Path, reason: str) -> InputError:
    return InputError(f"cannot resume: {output} {reason}. Use another output, or add --overwrite")


def finished_outputs(
    outputs: Mapping[Path, Path], settings: Mapping[str, Any], folder: Path | None, overwrite: bool
) -> dict[Path, Path]:
    """The inputs that are done, with their outputs. A mismatch is refused or redone."""
    finished = {}
    for source, output in outputs.items():
        if output.is_file():
            stored = _stored(output)
            reason = _other_settings(stored, settings) if stored else "is not an output of fastkf"
            if not reason and not _same_input(stored, source):
                reason = f"was made from another input, or {source} has changed"
            if not reason:
                finished[source] = output
            elif not overwrite:
                raise _refusal(output, reason)
    # The folder's other outputs must agree too. One may be ours, named for a shorter input list.
    sources = {os.path.realpath(source): source for source in outputs}
    others = set(folder.glob("[!.]*") if folder else ()) - set(outputs.values())
    for output in sorted(other for other in others if other.suffix in FORMATS and other.is_file()):
        if stored := _stored(output):
            reason = _other_settings(stored, settings)
            if reason and not overwrite:
                raise _refusal(output, reason)
            origin = sources.get(stored.get("input", {}).get("path"))
            wanted = origin and output.suffix == outputs[origin].suffix
            if origin and wanted and not reason and _same_input(stored, origin):
                finished.setdefault(origin, output)
    return finished
