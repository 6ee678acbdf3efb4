"""Machine code on disk, for any number of jobs, CPUs and versions to share.

A file is named by a hash of all that it depends on. It appears whole, and is never changed or
deleted, so there is no index and no lock.
"""

import contextlib
import functools
import hashlib
import importlib
import logging
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba import types
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

from fastkf._lanes.cpu import CPU_FAMILY, CPU_MODEL
from fastkf._lanes.source_stamp import PACKAGE, source_stamp

logger = logging.getLogger("fastkf.compile")

# An entry point's or a stage's module and name, and the types of its arguments.
Call = tuple[str, str, tuple[types.Type, ...]]

_USED: dict[Call, str] = {}  # with the stem of its file
STAGE_CALLS: dict[Call, None] = {}  # that the code in use can make
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folders() -> list[Path]:
    """Where machine code may lie, in order of preference."""
    chosen = [Path(numba.config.CACHE_DIR) / "fastkf"] if numba.config.CACHE_DIR else []
    users = Path(AppDirs(appname="numba", appauthor=False).user_cache_dir)
    return [*chosen, PACKAGE / "__pycache__" / "machine-code", users / "fastkf"]


def _is_writable(folder: Path) -> bool:
    """Whether a file can be made there. The folder is made if need be."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def writable_folder() -> Path | None:
    """Where new machine code goes."""
    return next(filter(_is_writable, cache_folders()), None)


def folder_to_fill() -> Path:
    """As `writable_folder`, but it must exist, and be the user's choice if there is one."""
    folder, first = writable_folder(), cache_folders()[0]
    if folder is None or (numba.config.CACHE_DIR and folder != first):
        raise OSError(f"cannot write to {first}: point NUMBA_CACHE_DIR at a writable folder")
    return folder


def stored_signatures() -> list[Call]:
    """What this process has loaded or compiled. Raises if any of it is not on disk."""
    for (_, name, _), stem in _USED.items():
        if not any(_read(folder / _file_name(stem)) for folder in cache_folders()):
            raise OSError(f"the machine code of {name} could not be written to {writable_folder()}")
    return list(_USED)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _classes(numba_types: Iterable[types.Type]) -> Iterator[type]:
    """The named tuples and enums among these types. Their fields are not in Numba's names."""
    for each in numba_types:
        numba_type = getattr(each, "target", each)  # of a reference
        if hasattr(numba_type, "instance_class"):
            yield numba_type.instance_class
        if isinstance(numba_type, types.BaseTuple):
            yield from _classes(numba_type)


def _read(path: Path) -> Any:
    """What `_write` wrote, or None if the file is missing or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    return pickle.loads(body) if hashlib.sha256(body).digest() == checksum else None


def _write(path: Path, payload: object) -> None:
    body = dumps(payload)
    draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(hashlib.sha256(body).digest() + body)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _for_this_cpu(context: Any, payload: Any) -> Any:
    """Another CPU's file, with machine code made anew from its optimised IR, in a second."""
    stage_calls, (name, kind, (_, bitcode)), *rest = payload
    machine_code = context.codegen()._tm.emit_object(llvmlite.binding.parse_bitcode(bitcode))
    return stage_calls, (name, kind, (machine_code, bitcode)), *rest


def _file_name(stem: str) -> str:
    return f"{stem}-{_digest(CPU_MODEL)}.nbc"


def _keep(stem: str, payload: object) -> None:
    # A full disk costs the next run its head start, not this run its result.
    with contextlib.suppress(OSError):
        if folder := writable_folder():
            _write(folder / _file_name(stem), payload)


def _files(folder: Path, stem: str) -> list[Path]:
    """Those of every CPU of this family; none in a folder that cannot be searched."""
    try:
        return sorted(folder.glob(f"{stem}-*.nbc"))
    except OSError:
        return []


def _searched_folders() -> Iterator[Path]:
    for folder in cache_folders():
        yield folder
        if _is_writable(folder):
            return


def _find(stem: str, context: Any) -> Any:
    """This CPU's file, or else a like CPU's, from the folders up to the first writable one."""
    for folder in _searched_folders():
        if payload := _read(folder / _file_name(stem)):
            return payload
    others = (path for folder in _searched_folders() for path in _files(folder, stem))
    if payload := next(filter(None, map(_read, others)), None):
        payload = _for_this_cpu(context, payload)
        _keep(stem, payload)
    return payload


def _arguments(signature: Any) -> tuple[types.Type, ...]:
    return tuple(getattr(signature, "args", signature))


def function_of(call: Call) -> Any:
    return getattr(importlib.import_module(call[0]), call[1])


def _dispatcher(call: Call) -> Any:
    return getattr(function_of(call), "dispatcher", function_of(call))


def compile_call(call: Call) -> CompileResult:
    """Load or compile it, unless that has been done."""
    _dispatcher(call).compile(call[2])
    return _dispatcher(call).overloads[call[2]]


def is_loaded(call: Call) -> bool:
    return call[2] in _dispatcher(call).overloads


def is_stored(call: Call) -> bool:
    stem = _dispatcher(call)._cache.stem(call[2])
    return any(os.path.exists(folder / _file_name(stem)) for folder in _searched_folders())


def can_store(call: Call) -> bool:
    return bool(_dispatcher(call)._cache.stem(call[2]) and writable_folder())


@functools.cache  # once is enough
def _announce(folder: Path | None) -> None:
    sequel = f"Later runs load it from {folder}"
    sequel = sequel if folder else "It cannot be cached, so every run will: see NUMBA_CACHE_DIR"
    logger.info("compiling machine code, which takes some seconds. %s", sequel)


class DiskCache(NullCache):
    """The cache of one entry point or stage, as Numba's dispatcher calls it."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._module, self._name = function.__module__, function.__name__
        # What a closure holds is compiled in, and no source file shows it.
        self._stamp = None if function.__closure__ else source_stamp(self._module)

    def stem(self, signature: Any) -> str | None:
        """The part of a file's name that CPUs of one family share. None if it cannot be known."""
        arguments = _arguments(signature)
        classes = list(_classes(arguments))
        stamps = [self._stamp, *(source_stamp(each.__module__) for each in classes)]
        if None in stamps:
            return None
        tools = numba.__version__, llvmlite.__version__, np.__version__, sys.version
        settings = numba.config.BOUNDSCHECK, numba.config.OPT, numba.config.USING_SVML
        fields = [getattr(each, "_fields", None) for each in classes]
        return f"{self._name}-{_digest(stamps, arguments, fields, tools, settings, CPU_FAMILY)}"

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        rtsys.initialize(context)  # Numba's whole `refresh` takes 0.3 s, and loading needs none
        stem = self.stem(signature)
        if stem and (payload := _find(stem, context)):
            _USED[self._module, self._name, _arguments(signature)] = stem
            STAGE_CALLS.update(dict.fromkeys(payload[0]))
            return CompileResult._rebuild(context, *payload[1:])
        _announce(writable_folder() if stem else None)
        logger.debug("compiling %s", self._name)
        return None

    def save_overload(self, signature: Any, result: CompileResult) -> None:
        stage_calls = result.library.all_stage_calls()
        STAGE_CALLS.update(dict.fromkeys(stage_calls))
        if (stem := self.stem(signature)) and not result.library.has_dynamic_globals:
            _USED[self._module, self._name, _arguments(signature)] = stem
            _keep(stem, (stage_calls, *result._reduce()))
