"""Checks that the model's objects share."""

import math
import reprlib
from collections.abc import Iterable
from itertools import pairwise
from numbers import Integral, Real

from fastkf._errors import InputError

# No length, angle, field or constant of a material comes near these, and their squares and
# products stay within floating point.
LARGEST_NUMBER = 1e30
SMALLEST_NUMBER = 1e-30


def shown(value: object) -> str:
    """A value for a message, cut short if it is long."""
    try:
        return reprlib.repr(value)
    except ValueError:  # Python refuses to print thousands of digits
        return "a huge number"


def number(name: str, value: object, *, positive: bool = False, infinite: bool = False) -> float:
    """`value` as a float, which is finite unless it may be `infinite`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or value != value
        or (value in (-math.inf, math.inf) and not infinite)
    ):
        kind = "a number" if infinite else "a finite number"
        raise InputError(f"{name} must be {kind}, not {shown(value)}")
    if positive and value <= 0:
        raise InputError(f"{name} must be above zero, not {shown(value)}")
    if (value < -LARGEST_NUMBER or not value <= LARGEST_NUMBER) and value not in (
        -math.inf,
        math.inf,
    ):
        raise InputError(f"{name} is too large: {shown(value)}")
    if positive and value < SMALLEST_NUMBER:
        raise InputError(f"{name} is too small: {shown(value)}")
    return float(value)


def numbers(
    name: str, values: object, *counts: int, positive: bool = False, infinite: bool = False
) -> tuple[float, ...]:
    """`values` as floats, as many as one of `counts`. A lone number counts as one."""
    items = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else None
    items = [values] if items is None else items
    if len(items) not in counts:
        wanted = " or ".join(map(str, counts))
        raise InputError(f"{name} must hold {wanted} numbers, not {shown(values)}")
    return tuple(number(name, item, positive=positive, infinite=infinite) for item in items)


def interval(name: str, values: object, *, infinite: bool = False) -> tuple[float, float]:
    low, high = numbers(name, values, 2, infinite=infinite)
    if low >= high:
        raise InputError(f"{name} must run from low to high, not {low:g} to {high:g}")
    return low, high


def rising_pairs(name: str, values: object) -> tuple[tuple[float, ...], ...]:
    """The points of a curve that rises from (0, 0), without that one."""
    items = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
    points = [(0.0, 0.0), *(numbers(f"each point of {name}", item, 2) for item in items)]
    points = points[points[1:2] == points[:1] :]
    if len(points) < 2 or any(b[0] <= a[0] or b[1] <= a[1] for a, b in pairwise(points)):
        raise InputError(f"{name} must list pairs that both rise from 0, not {shown(values)}")
    return tuple(points[1:])


def plane_numbers(given: object, what: str, count: int) -> list[int]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"{what} takes a list of plane numbers, not {given!r}")
    planes = list(given)
    for k in planes:
        if isinstance(k, bool) or not isinstance(k, Integral) or k not in range(count):
            raise InputError(f"{what}: there is no plane {k!r}; they run from 0 to {count - 1}")
    return list(dict.fromkeys(map(int, planes)))


def settle(instance: object, **values: object) -> None:
    """Replace fields of a frozen dataclass with their checked values."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)
