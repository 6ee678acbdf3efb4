"""Finding the groups that repeat in a stack, to write or to show it in few lines."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

LONGEST_GROUP = 64  # entries


class Repeat(NamedTuple):
    """`length` entries from `start`, `repeat` times over."""

    start: int
    length: int = 1
    repeat: int = 1


def repeats(entries: Sequence[object]) -> Iterator[Repeat]:
    """The entries in order, as the longest run at each place."""
    start = 0
    while start < len(entries):
        best = Repeat(start)
        for length in range(1, min(LONGEST_GROUP, len(entries) - start) + 1):
            group, repeat = entries[start : start + length], 1
            while entries[start + repeat * length : start + (repeat + 1) * length] == group:
                repeat += 1
            if repeat > 1 and length * repeat > best.length * best.repeat:
                best = Repeat(start, length, repeat)
        yield best
        start += best.length * best.repeat
