"""Which source files a function's machine code depends on. Numba watches only its own file."""

import functools
import hashlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*\)|(?:\\\n|.)*)", re.MULTILINE)


def _state(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_mtime_ns, status.st_size


def _sources() -> Iterator[tuple[str, str]]:
    """Each module's name and file. Plain strings: `Path` would add a tenth to the start-up."""
    for folder, _, names in os.walk(PACKAGE):
        package = os.path.relpath(folder, PACKAGE.parent).replace(os.sep, ".")
        for name in names:
            if name.endswith(".py") and os.path.isfile(path := os.path.join(folder, name)):
                yield f"{package}.{name[:-3]}".removesuffix(".__init__"), path


_FILES = dict(_sources())
# Taken before any kernel is imported. What is edited later may differ from what Python has loaded.
_AT_START = {module: _state(path) for module, path in _FILES.items()}


def _imported_names(path: Path, text: str) -> Iterator[str]:
    """Every name in the import statements that could be a module. Too many do no harm."""
    for origin, names in _IMPORT.findall(re.sub("#.*", "", text)):
        if dots := len(origin) - len(origin.lstrip(".")):
            above = path.relative_to(PACKAGE.parent).parts[:-dots]
            origin = ".".join((*above, origin[dots:])).rstrip(".")
        yield origin
        for name in re.findall(r"[\w.]+", names):
            yield f"{origin}.{name}" if origin else name


@functools.cache
def _read(module: str) -> tuple[bytes, set[str]]:
    """The hash of its file, and the modules of this package that it imports."""
    path = Path(_FILES[module])
    source = path.read_bytes()
    imported = _imported_names(path, source.decode())
    return hashlib.sha256(source).digest(), {name for name in imported if name in _FILES}


@functools.cache
def source_stamp(module: str) -> str | None:
    """A hash of a loaded module of this package and all that it imports from it, however deeply.

    None if it is another package's, or if one of the files has changed while Python ran.
    """
    if module not in _FILES:
        return None
    found, waiting = {}, [module]
    try:
        while waiting:
            if (name := waiting.pop()) not in found:
                found[name], imported = _read(name)
                waiting += imported
        if any(_state(_FILES[name]) != _AT_START[name] for name in found):
            return None
    except OSError:
        return None
    return hashlib.sha256(b"".join(found[name] for name in sorted(found))).hexdigest()
