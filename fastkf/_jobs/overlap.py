"""Reading, fitting and writing at the same time, on no more threads than were given."""

from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
Receipt = TypeVar("Receipt")


def overlapped(
    groups: Iterator[list[Item]],
    work: Callable[[Item], Result],
    write: Callable[[Result], Receipt],
    threads: int,
) -> Generator[Receipt, None, None]:
    """`write(work(item))` for each item of each group. Writes and errors come in their order.

    While a group's items are worked on side by side, the next group is read and the last written.
    """
    if threads == 1:
        yield from (write(work(item)) for group in groups for item in group)
        return

    def write_all(results: Iterable[Result]) -> list[Receipt]:
        return list(map(write, results))

    pool = ThreadPoolExecutor(threads, "fastkf-job")
    try:
        reading, writing = pool.submit(next, groups, None), pool.submit(write_all, ())
        working: list[Future[Result]] = []
        while True:
            earlier, working = working, []
            if group := None if reading.exception() else reading.result():
                reading = pool.submit(next, groups, None)
                working = [pool.submit(work, item) for item in group]
            yield from writing.result()
            writing = pool.submit(write_all, [each.result() for each in earlier])
            if not group:
                break
        yield from writing.result()
        reading.result()
    finally:
        pool.shutdown(cancel_futures=True)
