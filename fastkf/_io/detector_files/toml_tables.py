"""TOML text and its tables, with errors that say where a mistake is."""

import re
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from fastkf._checks import shown
from fastkf._errors import InputError, unknown


def parse(text: str) -> dict[str, Any]:
    try:
        document = tomllib.loads(text)
        repr(document)  # fails on what no message could quote
    except tomllib.TOMLDecodeError as error:
        # Quoting the line also shows what an editor hides, such as a no-break space.
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else None
        raise InputError(f"{error}: {line[:80]!r}" if line else str(error)) from None
    except ValueError:
        raise InputError("a number has thousands of digits") from None
    except RecursionError:
        raise InputError("lists or tables are nested hundreds deep") from None
    return document


def plain_key(key: str) -> str:
    """Keys and names match in any letter case, and in American spelling."""
    return key.lower().replace("magnetized", "magnetised").replace("center", "centre")


def table(
    value: object, place: str, allowed: Iterable[str] | None = None, required: Iterable[str] = ()
) -> dict[str, Any]:
    """A table with plain keys, all of them known."""
    if not isinstance(value, dict):
        raise InputError(f"{place} must be a table, not {shown(value)}")
    found = {plain_key(key): item for key, item in value.items()}
    if len(found) < len(value):
        raise InputError(f"{place} has two keys that differ only in letter case or spelling")
    for key in found:
        if allowed is not None and key not in allowed:
            raise unknown(f"key in {place}:", key, allowed)
    for key in required:
        if key not in found:
            raise InputError(f"{place} needs {key!r}")
    return found


def refuse_newer(found: Iterable[str], newer: Iterable[str], place: str, version: int) -> None:
    """Refuse, in a file of format 1, the keys that came with format 2."""
    if version == 1 and (used := sorted(set(found) & set(newer))):
        raise InputError(f"{used[0]!r} in {place} needs format = 2 on the file's first line")


def count(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, int | float) or not value >= 1 or value % 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {shown(value)}")
    return int(value)


@contextmanager
def errors_at(place: str) -> Iterator[None]:
    """Put the place in front of any complaint about what it holds."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
