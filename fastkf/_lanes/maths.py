"""Functions of lanes. Each works in inline functions and in kernels."""

import math
from typing import Any, TypeVar, cast, overload

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from fastkf._lanes.bridge import inline
from fastkf._lanes.memory import in_lanes
from fastkf._lanes.values import (
    INT32,
    Index,
    Lanes,
    Mask,
    Real,
    Truth,
    as_lanes,
    as_mask,
    call,
    constant,
    element_of,
    is_known,
    matched,
    shaped,
)

Group = TypeVar("Group", bound=tuple[object, ...])


def _rebuilt(template: tuple[Any, ...], items: list[Any]) -> Any:
    return type(template)(*items) if hasattr(template, "_fields") else tuple(items)


def _is_double(value: Lanes) -> bool:
    return bool(element_of(value.type) == ir.DoubleType())


@overload
def where(condition: Truth, yes: Mask, no: Truth) -> Mask: ...
@overload
def where(condition: Truth, yes: Truth, no: Mask) -> Mask: ...
@overload
def where(condition: Truth, yes: Real, no: Real) -> Lanes: ...
@overload
def where(condition: Truth, yes: Group, no: tuple[object, ...]) -> Group: ...
@inline
def where(condition: Truth, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where `condition` holds, else `no`. Tuples go element by element."""
    if isinstance(yes, tuple):
        return _rebuilt(yes, [where(condition, *pair) for pair in zip(yes, no, strict=True)])
    if isinstance(yes, Mask | bool):
        return (condition & yes) | (~condition & no)
    if not isinstance(yes, Lanes) and not isinstance(no, Lanes):
        if is_known(no, yes):
            return yes
        raise TypeError("two constants do not fix the precision: pass one through dense()")
    mask = as_mask(condition)
    values = matched(yes, no, width=mask.width)
    return Lanes(mask.builder, mask.builder.select(mask.value, *values))


@overload
def dense(value: Truth, like: Real) -> Mask: ...
@overload
def dense(value: Real, like: Real) -> Lanes: ...
@overload
def dense(value: tuple[float, ...], like: Real) -> tuple[Lanes, ...]: ...
@overload
def dense(value: Group, like: Real) -> Group: ...
@inline
def dense(value: Any, like: Real) -> Any:
    """`value` with every constant and scalar in it turned into lanes of the type of `like`."""
    if isinstance(value, tuple):
        return _rebuilt(value, [dense(item, like) for item in value])
    like = as_lanes(like)
    if isinstance(value, Lanes):
        return Lanes(like.builder, value.cast(element_of(like.type)).spread(like.width))
    if isinstance(value, bool):
        return Mask(like.builder, constant(shaped(ir.IntType(1), like.width), value))
    if isinstance(value, Mask):
        return Mask(like.builder, value.spread(like.width))
    return Lanes(like.builder, constant(like.type, value))


@inline
def absolute(value: Real) -> Real:
    """`abs`, whose result mypy cannot type where it may be lanes or a known number."""
    return value.__abs__()


@inline
def scalar(value: Real) -> float:
    """What an inline function made of a kernel's scalars: a plain float to that kernel."""
    assert not (isinstance(value, Lanes) and value.width)
    return cast(float, value)


@inline
def minimum(value: Real, limit: Real) -> Lanes:
    """The smaller of the two; `limit` where either is NaN."""
    return where(value < limit, value, limit)


@inline
def maximum(value: Real, limit: Real) -> Lanes:
    """The larger of the two; `limit` where either is NaN."""
    return where(value > limit, value, limit)


@inline
def clip(value: Real, low: Real, high: Real) -> Lanes:
    """`value` held between the limits. NaN becomes `low`, so the result is safe as an index."""
    return minimum(maximum(value, low), high)


@inline
def sqrt(value: Real) -> Lanes:
    value = as_lanes(value)
    return Lanes(value.builder, call(value.builder, "sqrt", value.value))


@inline
def floor(value: Real) -> Lanes:
    value = as_lanes(value)
    return Lanes(value.builder, call(value.builder, "floor", value.value))


@inline
def copysign(size: Real, sign: Real) -> Lanes:
    sign = as_lanes(sign)
    return Lanes(sign.builder, call(sign.builder, "copysign", *matched(size, sign)))


@inline
def is_finite(value: Real) -> Mask:
    return abs(as_lanes(value)) < math.inf


@inline
def to_index(value: Real) -> Lanes:
    """Truncated to a 32-bit integer. Undefined for NaN and out of range: `clip` first."""
    return as_lanes(value).cast(INT32)


@inline
def to_real(value: Real, like: Real) -> Lanes:
    """`value` in the precision of `like`."""
    return as_lanes(value).cast(element_of(as_lanes(like).type))


def in_float32(value: Real) -> Lanes:
    return as_lanes(value).cast(ir.FloatType())


@inline
def lane_numbers(like: Real) -> Lanes:
    """The indices 0, 1, 2, ..., one to each lane of `like`."""
    like = as_lanes(like)
    return Lanes(like.builder, ir.Constant(shaped(INT32, like.width), list(range(like.width))))


def _mask_bits(mask: Mask) -> ir.Value:
    return mask.builder.bitcast(mask.value, ir.IntType(max(mask.width, 1)))


@inline
def any_lane(mask: Truth) -> Mask:
    """Whether any lane is set: a plain boolean to a kernel."""
    mask = as_mask(mask)
    bits = _mask_bits(mask)
    return Mask(mask.builder, mask.builder.icmp_unsigned("!=", bits, bits.type(0)))


@inline
def count_lanes(mask: Mask) -> Lanes:
    """How many lanes are set: a plain integer to a kernel."""
    builder = mask.builder
    return Lanes(builder, builder.ctpop(builder.zext(_mask_bits(mask), ir.IntType(64))))


def float_bits(value: Real) -> tuple[Lanes, int, int]:
    """The bits of a real as an integer, with its format's mantissa length and exponent bias."""
    value = as_lanes(value)
    size, mantissa, bias = (64, 52, 1023) if _is_double(value) else (32, 23, 127)
    bits = value.builder.bitcast(value.value, shaped(ir.IntType(size), value.width))
    return Lanes(value.builder, bits), mantissa, bias


def from_bits(bits: Lanes, like: Real) -> Lanes:
    like = as_lanes(like)
    return Lanes(like.builder, like.builder.bitcast(bits.value, like.type))


def power_of_two(value: Real) -> Lanes:
    """The largest power of two that does not exceed a positive, normal number."""
    bits, mantissa, _ = float_bits(value)
    return from_bits(bits >> mantissa << mantissa, value)


def split_lanes(value: Lanes, width: int) -> list[Lanes]:
    """A vector cut into vectors of `width` lanes."""
    builder, whole = value.builder, value.value
    picks = (list(range(first, first + width)) for first in range(0, value.width, width))
    orders = (ir.Constant(shaped(INT32, width), pick) for pick in picks)
    return [Lanes(builder, builder.shuffle_vector(whole, whole, order)) for order in orders]


def join_lanes(parts: list[Lanes]) -> Lanes:
    """The reverse of `split_lanes`, for one part or two."""
    first, last = parts[0], parts[-1]
    width = first.width * len(parts)
    order = ir.Constant(shaped(INT32, width), list(range(width)))
    return Lanes(first.builder, first.builder.shuffle_vector(first.value, last.value, order))


def polynomial(x: Lanes, coefficients: list[float]) -> Lanes:
    total = dense(coefficients[-1], x)
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


@inline
def exp(value: Real) -> Lanes:
    """e to the power of `value`, to a few units in the last place. It underflows to 0."""
    value = as_lanes(value)
    bits, mantissa, bias = float_bits(value)
    limit = (bias - 1) * math.log(2)
    x = clip(value, -limit, limit)
    halvings = floor(x / math.log(2) + 0.5)
    # ln 2 in two parts, the first so short that its multiples are exact.
    rest = x - halvings * (355 / 512) + halvings * 2.1219444005469058e-4
    terms = 14 if _is_double(value) else 8
    series = polynomial(rest, [1 / math.factorial(k) for k in range(terms)])
    power = from_bits((to_real(to_index(halvings), bits) + bias) << mantissa, value)
    return where(abs(value) <= limit, series * power, where(value < 0, 0.0, value * math.inf))


def split_exponent(value: Real) -> tuple[Lanes, Lanes]:
    """A positive, normal number as a size from 1 to 2, and a power of two, which is an integer."""
    bits, mantissa, bias = float_bits(value)
    size = from_bits((bits & ((1 << mantissa) - 1)) ^ (bias << mantissa), value)
    return size, ((bits >> mantissa) & (2 * bias + 1)) - bias


@inline
def log(value: Real) -> Lanes:
    """The natural logarithm of a positive, finite, normal number."""
    value = as_lanes(value)
    bits, mantissa, _ = float_bits(value)
    power = split_exponent(value * math.sqrt(2))[1]
    near_one, exponent = (
        from_bits(bits - (power << mantissa), value),
        to_real(to_index(power), value),
    )
    ratio = (near_one - 1) / (near_one + 1)
    terms = 11 if _is_double(value) else 5
    series = polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(terms)])
    return ratio * series + exponent * math.log(2)


def arctan2(y: Lanes, x: Lanes) -> Lanes:
    """The angle of a finite point, from -pi to pi, to a few units in the last place."""
    steep = abs(y) > abs(x)
    small, large = where(steep, (abs(x), abs(y)), (abs(y), abs(x)))
    turned = small > large * math.tan(math.pi / 8)
    above, below = where(turned, (small - large, small + large), (small, large))
    ratio = where(below > 0, above / below, 0.0)
    terms = 20 if _is_double(x) else 9
    series = ratio * polynomial(-ratio * ratio, [1 / (2 * k + 1) for k in range(terms)])
    angle = where(turned, series + math.pi / 4, series)
    angle = where(steep, math.pi / 2 - angle, angle)
    return copysign(where(copysign(1.0, x) < 0, math.pi - angle, angle), y)


@inline
def prefetch(array: NDArray[np.generic], index: Index) -> None:
    """Start moving an element of the flat array into the cache. It may lie outside the array."""
    in_lanes(array).prefetch(index, 1)
