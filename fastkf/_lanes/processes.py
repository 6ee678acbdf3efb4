"""Compiling in other processes, which hand their machine code over through the cache.

Numba compiles one function at a time in a process, and fixes its CPU at import. So a second core,
or a CPU with other registers, takes a process of its own. That compiles, and runs nothing.
"""

import contextlib
import logging
import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numba
from numba.core.compiler_lock import global_compiler_lock

from fastkf._lanes import cache
from fastkf._lanes.cpu import CPU_FAMILY, VECTOR_BYTES, usable_cores

logger = logging.getLogger("fastkf.compile")

# By register width: a name for people, and LLVM's CPU and feature. Only x86 farms mix widths.
_X86 = {32: ("AVX2", "x86-64-v3", "+avx"), 64: ("AVX-512", "x86-64-v4", "+avx512f")}
_STORED = "stored"
USUAL, RARE, OPTIONAL = "usual", "rare", "optional"  # the kinds of stage
MAX_PROCESSES = 3  # that compile at once; more would spend most of their time starting

_OFFERED: set[cache.Call] = set()
_WAITING: deque[cache.Call] = deque()
_HELPERS: list[threading.Thread] = []  # each feeds one child

# The child must import this very copy of fastkf.
_CHILD = f"""
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
from {__name__} import serve
serve()
"""


def serve() -> None:
    """The child's part: compile each call that arrives, and say when it is on disk."""
    while sys.stdin.buffer.peek():  # type: ignore[union-attr]
        cache.compile_call(pickle.load(sys.stdin.buffer))
        compile_stages(USUAL)
        cache.stored_signatures()
        print(f"\n{_STORED}", flush=True)


@contextlib.contextmanager
def _child(settings: Mapping[str, str]) -> Iterator[Callable[[cache.Call], None]]:
    """A function that compiles in a new process, and raises OSError if that fails."""
    ours = {"NUMBA_CACHE_DIR": str(numba.config.CACHE_DIR), "NUMBA_NUM_THREADS": "1"}
    with subprocess.Popen(
        [sys.executable, "-c", _CHILD],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env={**os.environ, **ours, **settings},
    ) as process:
        requests, replies = process.stdin, process.stdout
        assert requests
        assert replies

        def compile_there(call: cache.Call) -> None:
            with contextlib.suppress(BrokenPipeError):  # its last words say more
                requests.write(pickle.dumps(call))
            cause = "it was killed"
            for line in replies:
                if (cause := line.decode(errors="replace").strip()) == _STORED:
                    return
            raise OSError(cause)

        try:
            requests.write(pickle.dumps(sys.path))
            yield compile_there
        finally:
            process.kill()


def _next(take: Callable[[], cache.Call]) -> Iterator[cache.Call]:
    with contextlib.suppress(IndexError):
        while True:
            yield take()


def _help_out() -> None:
    with contextlib.suppress(OSError), _child({}) as compile_there:  # what fails is redone here
        for call in _next(_WAITING.popleft):
            compile_there(call)


def compile_soon(call: cache.Call) -> None:
    """Offer a stage that will be needed to the other cores, unless the cache has it."""
    if call in _OFFERED or cache.is_stored(call):
        return
    _OFFERED.add(call)
    _WAITING.append(call)
    _HELPERS[:] = filter(threading.Thread.is_alive, _HELPERS)
    # In a program that embeds Python, `sys.executable` is that program.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if (
        len(_HELPERS) + 1 < min(usable_cores(), MAX_PROCESSES)
        and is_python
        and cache.can_store(call)
    ):
        _HELPERS.append(threading.Thread(target=_help_out, name="fastkf-compile", daemon=True))
        _HELPERS[-1].start()


def compile_stages(*kinds: str) -> None:
    """Load or compile each stage of these kinds that the code in use can call."""

    def missing() -> list[cache.Call]:
        wanted = (call for call in cache.STAGE_CALLS if cache.function_of(call).kind in kinds)
        return [call for call in wanted if not cache.is_loaded(call)]

    with global_compiler_lock:
        while calls := missing():
            for call in calls:
                compile_soon(call)
            for call in _next(_WAITING.pop):
                cache.compile_call(call)
            for helper in _HELPERS:
                helper.join()
            for call in calls:
                cache.compile_call(call)


def compile_for_other_cpus() -> None:
    """Compile for the other widths what this process has called. Raises if any is not stored."""
    calls = cache.stored_signatures()
    for width, (name, cpu, feature) in _X86.items():
        if width == VECTOR_BYTES or not CPU_FAMILY[0].startswith("x86_64"):
            continue
        logger.info("doing the same for CPUs with %s", name)
        try:
            with _child({"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": feature}) as compile_there:
                for call in calls:
                    compile_there(call)
        except OSError as error:
            raise OSError(f"compiling for {name} failed: {error}") from None
