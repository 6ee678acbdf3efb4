"""The errors that bad input raises, and the wording that their messages share."""

import difflib
import itertools
from collections.abc import Iterable

_LISTED_NAMES = 40


class InputError(ValueError):
    """Input that cannot be used. The message names the cause."""


class Missing(InputError):
    """Something is not there. `need` says what, and the rest of the message what there is."""

    def __init__(self, need: str, at_hand: str = "") -> None:
        super().__init__(need + at_hand)
        self.need = need


class MissingColumns(Missing):
    """A file or an array lacks a column."""


class Unreadable(InputError):
    """A library could not decode a file."""


class Unreachable(InputError):
    """A file could not be read, for a reason that may pass, such as a busy server."""


class UnsuitableNumba(ImportError):
    """The Numba that is installed cannot compile the kernels."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not one of `known`, with the nearest as a suggestion."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}")


def naming(source: object, cause: str, *names: object) -> str:
    """A cause that starts with its source, unless it holds that or another of these names."""
    return cause if any(str(name) in cause for name in (source, *names)) else f"{source}: {cause}"


def listing(names: Iterable[str]) -> str:
    """Names on one line of a message, cut short if there are very many."""
    names = list(names)
    more = f" and {len(names) - _LISTED_NAMES} more" if len(names) > _LISTED_NAMES else ""
    return ", ".join(names[:_LISTED_NAMES]) + more if names else "nothing"


def ranges(numbers: Iterable[int]) -> str:
    """Whole numbers in rising order, as in "0, 3-6, 9"."""
    groups = itertools.groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    runs = ([number for _, number in group] for _, group in groups)
    return listing(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
