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
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba

from fastkf._lanes import cache
from fastkf._lanes.cpu import CPU_FAMILY, VECTOR_BYTES, usable_cores

logger = logging.getLogger("fastkf.compile")

STAGES_A_PROCESS = 3  # a process takes about as long to start as a stage to compile
# By register width: a name for people, and LLVM's CPU and feature. Only x86 farms mix widths.
_X86 = {32: ("AVX2", "x86-64-v3", "+avx"), 64: ("AVX-512", "x86-64-v4", "+avx512f")}
_STORED = "stored"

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
        cache.stored_signatures()
        print(f"\n{_STORED}", flush=True)


@contextlib.contextmanager
def _child(settings: Mapping[str, str]) -> Iterator[Callable[[cache.Call], None]]:
    """A function that compiles in a new process, and raises OSError if that fails."""
    folder = {"NUMBA_CACHE_DIR": str(numba.config.CACHE_DIR)}
    with subprocess.Popen(
        [sys.executable, "-c", _CHILD],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env={**os.environ, **folder, **settings},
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


def compile_in_parallel(calls: list[cache.Call]) -> None:
    """Load these calls, and compile those that the cache lacks on all cores."""
    waiting = deque(call for call in calls if not cache.is_stored(call))
    children = min(usable_cores(), len(waiting) // STAGES_A_PROCESS + 1) - 1

    def work_off(
        compile_call: Callable[[cache.Call], object], take: Callable[[], cache.Call]
    ) -> None:
        while True:
            try:
                call = take()
            except IndexError:
                return
            compile_call(call)

    def help_out() -> None:
        with contextlib.suppress(OSError), _child({}) as compile_there:  # what fails is done here
            work_off(compile_there, waiting.pop)

    # In a program that embeds Python, `sys.executable` is that program.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if children > 0 and is_python and all(map(cache.can_store, waiting)):
        with ThreadPoolExecutor(children) as pool:
            for _ in range(children):
                pool.submit(help_out)
            try:
                work_off(cache.compile_call, waiting.popleft)
            finally:
                waiting.clear()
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
