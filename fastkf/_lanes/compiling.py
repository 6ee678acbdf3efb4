"""The one place that sets Numba's options, and the cache of machine code on disk."""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba import types
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.serialize import dumps
from numba.extending import overload

logger = logging.getLogger("fastkf")

_PACKAGE = Path(__file__).parent.parent
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

if hasattr(os, "register_at_fork"):
    # A child forked while another thread compiles would wait for that thread's lock for ever.
    _lock = global_compiler_lock._lock
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock._at_fork_reinit
    )


def kernel(function: Callable[..., Any], **options: bool) -> Any:
    """A Numba function that only compiled code calls. It cannot allocate, so counts no references.

    Its lane arguments and results would not survive a call from Python.
    """
    dispatcher = numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS, **options)(function)
    template = dispatcher.get_call_template

    def for_plain_integers(args: Any, keywords: Any) -> Any:
        """Numba would compile again for each integer type, and for each constant."""
        plain = [types.intp if isinstance(arg, types.Integer) else arg for arg in args]
        return template(tuple(plain), keywords)

    dispatcher.get_call_template = for_plain_integers
    return dispatcher


def kernel_by_type(choose: Callable[..., Any]) -> Any:
    """A kernel with several bodies, of which only the one in use is compiled.

    `choose` takes the Numba types of the arguments and returns a plain function of the arguments.
    """
    overload(choose, jit_options={"_nrt": False, **_OPTIONS}, strict=False)(choose)
    return choose


def inline_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` that is merged into its callers, so that its lanes stay in registers."""
    return kernel(function, forceinline=True)


def entry_point(function: Callable[..., Any]) -> Any:
    """A Numba function that Python calls. It may allocate, and is cached on disk if possible."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    try:
        dispatcher._cache = _Cache(function)
    except RuntimeError:
        logger.info("no writable cache folder: %s compiles in every run", function.__name__)
    return dispatcher


@functools.cache
def _source_stamp() -> str:
    """A hash of all that the machine code depends on. Numba watches only the caller's file."""
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__} {sys.version}".encode())
    digest.update(f"{numba.config.BOUNDSCHECK} {numba.config.OPT}".encode())
    for folder in "_lanes", "_kernels":
        for path in sorted((_PACKAGE / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


class _Files:
    """One file a signature, named by its hash.

    Numba's own numbered files share an index, which processes that start together can corrupt.
    """

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        self.folder = Path(folder)
        self.prefix = f"{function.__module__}.{function.__name__}-{sys.implementation.cache_tag}"
        self.stamp = _source_stamp()

    def _path(self, key: Any) -> Path:
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self.folder / f"{self.prefix}-{self.stamp}-{digest}.nbc"

    def load(self, key: Any) -> Any:
        try:
            return pickle.loads(self._path(key).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, key: Any, data: Any) -> None:
        path = self._path(key)
        draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        try:
            draft.write_bytes(dumps(data))
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        for other in self.folder.glob(f"{self.prefix}-*.nbc"):
            if self.stamp not in other.name:
                other.unlink(missing_ok=True)


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(self.cache_path, function)

    def save_overload(self, sig: Any, data: Any) -> None:
        # A full disk costs the next run its head start, not this run its result.
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)
