"""What an output records of its making, and which outputs a resumed job may keep."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from fastkf._errors import InputError
from fastkf._io.hits.fingerprint import is_unchanged
from fastkf._io.results.reader import are_events_of, events_file, has_events, read_metadata
from fastkf._io.storage.locations import Address, canonical
from fastkf._io.storage.paths import FORMATS
from fastkf._jobs.summary import FileResult, failure, input_label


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


def holds_events(path: Path) -> bool:
    """Whether this is the second file of a Parquet output, which belongs to its first."""
    return "table" in _stored(path)


def _other_settings(stored: Mapping[str, Any], settings: Mapping[str, Any]) -> str | None:
    changes = list(_differences({key: stored.get(key) for key in settings}, settings, "settings"))
    return f"was made with other settings ({'; '.join(changes[:3])})" if changes else None


def _same_input(stored: Mapping[str, Any], source: Address) -> bool:
    recorded = stored.get("input", {})
    return recorded.get("tree") == source.tree and is_unchanged(recorded, source.file)


def _refusal(output: Path, reason: str) -> InputError:
    return InputError(f"cannot resume: {output} {reason}. Use another output, or add --overwrite")


def mismatch(source: Address, output: Path, settings: Mapping[str, Any]) -> str | None:
    """Why an output is not what this job would write; None if it is."""
    stored = _stored(output)
    reason = _other_settings(stored, settings) if stored else "is not an output of fastkf"
    if not reason and not _same_input(stored, source):
        return f"was made from another input, or {source} has changed"
    is_split = not reason and has_events(stored) and FORMATS.get(output.suffix.lower()) == "parquet"
    if is_split and not are_events_of(_stored(events_file(output)), stored):
        return f"lacks its {events_file(output).name}"
    return reason


def finished_outputs(
    outputs: Mapping[Address, Path],
    settings: Mapping[str, Any],
    folder: Path | None,
    overwrite: bool,
) -> dict[Address, FileResult]:
    """The inputs that need no work. A mismatch is refused or redone."""
    finished = {}
    for source, output in outputs.items():
        if output.is_file():
            try:
                reason = mismatch(source, output, settings)
            except InputError as error:  # the input cannot be read now; its output stays
                finished[source] = failure(source, output, str(error))
                continue
            if not reason:
                finished[source] = FileResult(input_label(source), output, skipped=True)
            elif not overwrite:
                raise _refusal(output, reason)
    # The folder's other outputs must agree too. One may be ours, named for a shorter input list.
    sources = {(canonical(source.file), source.tree): source for source in outputs}
    others = set(folder.glob("[!.]*") if folder else ()) - set(outputs.values())
    for output in sorted(other for other in others if other.suffix in FORMATS and other.is_file()):
        if (stored := _stored(output)) and "table" not in stored:
            reason = _other_settings(stored, settings)
            if reason and not overwrite:
                raise _refusal(output, reason)
            recorded = stored.get("input", {})
            origin = sources.get((recorded.get("path"), recorded.get("tree")))
            if origin and output.suffix == outputs[origin].suffix and not reason:
                with suppress(InputError):  # the fit will report it
                    if _same_input(stored, origin):
                        finished.setdefault(
                            origin, FileResult(input_label(origin), output, skipped=True)
                        )
    return finished
