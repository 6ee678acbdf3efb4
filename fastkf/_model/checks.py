"""Checks that the model's objects share."""

import math
from collections.abc import Iterable
from numbers import Real

from fastkf._errors import InputError


def number(name: str, value: object, *, positive: bool = False) -> float:
    """`value` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if positive and float(value) <= 0:
        raise InputError(f"{name} must be above zero, not {value!r}")
    return float(value)


def numbers(name: str, values: object, *counts: int, positive: bool = False) -> tuple[float, ...]:
    """`values` as finite floats, as many as one of `counts`. A lone number counts as one."""
    items = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else None
    items = [values] if items is None else items
    if len(items) not in counts:
        wanted = " or ".join(map(str, counts))
        raise InputError(f"{name} must hold {wanted} numbers, not {values!r}")
    return tuple(number(name, item, positive=positive) for item in items)


def settle(instance: object, **values: object) -> None:
    """Replace fields of a frozen dataclass with their checked values."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)
