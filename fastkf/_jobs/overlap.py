"""Reading, fitting and writing at the same time, with no more threads at work than were given."""

from collections.abc import Callable, Generator, Iterator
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

    # Each of the pool's threads would keep a chunk's memory if it ever read or wrote one. So these
    # have their own threads, which take a place in the pool while they work.
    pool = ThreadPoolExecutor(threads, "fastkf-fit")
    reader, writer = (ThreadPoolExecutor(1, f"fastkf-{name}") for name in ("read", "write"))

    def start_reading() -> Future[list[Item] | None]:
        return pool.submit(lambda: reader.submit(next, groups, None).result())

    def start_writing(results: list[Result]) -> Future[list[Receipt]]:
        return pool.submit(lambda: writer.submit(lambda: list(map(write, results))).result())

    try:
        reading, writing = start_reading(), start_writing([])
        working: list[Future[Result]] = []
        while True:
            earlier, working = working, []
            if group := None if reading.exception() else reading.result():
                reading = start_reading()
                working = [pool.submit(work, item) for item in group]
            yield from writing.result()
            writing = start_writing([each.result() for each in earlier])
            if not group:
                break
        yield from writing.result()
        reading.result()
    finally:
        for executor in pool, reader, writer:
            executor.shutdown(cancel_futures=True)
