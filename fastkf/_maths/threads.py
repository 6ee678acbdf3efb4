"""Running `nogil` kernels on threads.

Each call starts and joins its own threads. Nothing outlives it, so a process may fork between
calls and any number of callers may run at once, which Numba's own thread pool does not allow.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral

from fastkf._errors import InputError
from fastkf._lanes.cpu import usable_cores


def thread_count(threads: int | None) -> int:
    """`threads` if given; else the CPUs this process may use, at most NUMBA_NUM_THREADS."""
    if threads is not None:
        if isinstance(threads, bool) or not isinstance(threads, Integral) or threads < 1:
            raise InputError(f"threads must be a whole number of at least 1, not {threads!r}")
        return int(threads)
    return usable_cores()


def run_in_slices(
    work: Callable[[int, int], object], count: int, size: int, threads: int | None
) -> None:
    """Call `work(start, stop)` on slices of at most `size` that cover range(count)."""
    starts = range(0, count, size)
    workers = min(thread_count(threads), len(starts))

    def run(start: int) -> None:
        work(start, min(start + size, count))

    if workers <= 1:
        for start in starts:
            run(start)
        return
    with ThreadPoolExecutor(workers, thread_name_prefix="fastkf") as pool:
        list(pool.map(run, starts))
