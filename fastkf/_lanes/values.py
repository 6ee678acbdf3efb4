"""`Lanes` and `Mask`: Python objects whose operators emit LLVM vector instructions."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NoReturn, TypeAlias

from llvmlite import ir

INT32 = ir.IntType(32)


def element_of(llvm_type: ir.Type) -> ir.Type:
    return llvm_type.element if isinstance(llvm_type, ir.VectorType) else llvm_type


def shaped(element: ir.Type, width: int) -> ir.Type:
    """A vector of `element`, or for width 0 the scalar itself."""
    return ir.VectorType(element, width) if width else element


def constant(llvm_type: ir.Type, number: float) -> ir.Constant:
    element = element_of(llvm_type)
    value = int(number) if isinstance(element, ir.IntType) else float(number)
    if isinstance(llvm_type, ir.VectorType):
        return ir.Constant(llvm_type, [value] * llvm_type.count)
    return ir.Constant(llvm_type, value)


def call(builder: ir.IRBuilder, name: str, *args: ir.Value) -> ir.Value:
    """Call an LLVM intrinsic whose result has the type of its first argument."""
    result = args[0].type
    lanes = f"v{result.count}" if isinstance(result, ir.VectorType) else ""
    full_name = f"llvm.{name}.{lanes}{element_of(result).intrinsic_name}"
    function = builder.module.globals.get(full_name) or ir.Function(
        builder.module, ir.FunctionType(result, [arg.type for arg in args]), full_name
    )
    return builder.call(function, args)


class Value:
    """An LLVM vector, or a scalar that stands for the same value in every lane."""

    __array_ufunc__ = None  # NumPy scalars defer to our operators

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder = builder
        self.type = value.type
        self._value = value

    @property
    def value(self) -> ir.Value:
        return self._value

    @property
    def width(self) -> int:
        """The number of lanes; 0 for a scalar."""
        return self.type.count if isinstance(self.type, ir.VectorType) else 0

    def spread(self, width: int) -> ir.Value:
        """The LLVM value with a scalar copied to `width` lanes."""
        if self.width == width:
            return self.value
        empty = ir.Constant(ir.VectorType(self.type, width), None)
        first = self.builder.insert_element(empty, self.value, INT32(0))
        return self.builder.shuffle_vector(first, empty, ir.Constant(shaped(INT32, width), None))

    def __bool__(self) -> NoReturn:
        raise TypeError("an inline function cannot branch on data: use where(), or a kernel")


class Mask(Value):
    """One truth value a lane."""

    def _combine(self, code: str, other: Mask | bool) -> Mask:
        if isinstance(other, bool):
            other = Mask(self.builder, ir.IntType(1)(other))
        width = max(self.width, other.width)
        emit = getattr(self.builder, code)
        return Mask(self.builder, emit(self.spread(width), other.spread(width)))

    def __and__(self, other: Mask | bool) -> Mask:
        return self._combine("and_", other)

    def __or__(self, other: Mask | bool) -> Mask:
        return self._combine("or_", other)

    def __xor__(self, other: Mask | bool) -> Mask:
        return self._combine("xor", other)

    def __invert__(self) -> Mask:
        return self ^ True

    __rand__, __ror__, __rxor__ = __and__, __or__, __xor__


class Lanes(Value):
    """One number a lane: floating point, or an integer used as an index."""

    # Set on a product, so that a sum which takes it becomes one fused multiply-add.
    factors: tuple[Real, Real] | None = None

    @property
    def is_integer(self) -> bool:
        return isinstance(element_of(self.type), ir.IntType)

    def cast(self, element: ir.Type) -> Lanes:
        source = element_of(self.type)
        if source == element:
            return self
        if isinstance(element, ir.IntType) and self.is_integer:
            code = "sext" if element.width > source.width else "trunc"
        elif isinstance(element, ir.IntType):
            code = "fptosi"
        elif self.is_integer:
            code = "sitofp"
        else:
            code = "fpext" if element == ir.DoubleType() else "fptrunc"
        emit = getattr(self.builder, code)
        return Lanes(self.builder, emit(self.value, shaped(element, self.width)))

    def _arithmetic(self, real_code: str, integer_code: str, *operands: Real) -> Lanes:
        values = matched(*operands)
        is_integer = isinstance(element_of(values[0].type), ir.IntType)
        emit = getattr(self.builder, integer_code if is_integer else real_code)
        return Lanes(self.builder, emit(*values))

    def _compare(self, relation: str, other: Real) -> Mask:
        left, right = matched(self, other)
        if isinstance(element_of(left.type), ir.IntType):
            emit = self.builder.icmp_signed
        else:
            emit = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return Mask(self.builder, emit(relation, left, right))

    def __add__(self, other: Real) -> Lanes:
        if not isinstance(other, Lanes | int | float):
            return NotImplemented
        if is_known(other, 0):
            return self
        for product, addend in (other, self), (self, other):
            if isinstance(product, Lanes) and product.factors:
                operands = matched(*product.factors, addend)
                return Lanes(self.builder, call(self.builder, "fmuladd", *operands))
        return self._arithmetic("fadd", "add", self, other)

    def __mul__(self, other: Real) -> Lanes:
        if not isinstance(other, Lanes | int | float):
            return NotImplemented
        if is_known(other, 0):
            return 0.0  # type: ignore[return-value]  # a known zero acts as lanes do
        if is_known(other, 1):
            return self
        multiply = partial(self._arithmetic, "fmul", "mul", self, other)
        product = Deferred(self.builder, common_type(self, other), multiply)
        if not product.is_integer:
            product.factors = (self, other)
        return product

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Lanes:
        if self.is_integer:
            return self._arithmetic("fsub", "sub", 0, self)
        builder = self.builder
        negated = Deferred(builder, self.type, lambda: Lanes(builder, builder.fneg(self.value)))
        if self.factors:
            negated.factors = (self.factors[0], -self.factors[1])
        return negated

    def __sub__(self, other: Real) -> Lanes:
        return self + -other

    def __rsub__(self, other: Real) -> Lanes:
        return -self + other

    def __truediv__(self, other: Real) -> Lanes:
        if isinstance(other, int | float):
            return self * (1 / other)
        return self._arithmetic("fdiv", "", self, other)

    def __rtruediv__(self, other: Real) -> Lanes:
        return self * 0.0 if is_known(other, 0) else self._arithmetic("fdiv", "", other, self)

    def __abs__(self) -> Lanes:
        return Lanes(self.builder, call(self.builder, "fabs", self.value))

    def __and__(self, other: Lanes | int) -> Lanes:
        return self._arithmetic("", "and_", self, other)

    def __xor__(self, other: Lanes | int) -> Lanes:
        return self._arithmetic("", "xor", self, other)

    def __rshift__(self, other: Lanes | int) -> Lanes:
        return self._arithmetic("", "ashr", self, other)

    def __lshift__(self, other: Lanes | int) -> Lanes:
        return self._arithmetic("", "shl", self, other)

    def __lt__(self, other: Real) -> Mask:
        return self._compare("<", other)

    def __le__(self, other: Real) -> Mask:
        return self._compare("<=", other)

    def __gt__(self, other: Real) -> Mask:
        return self._compare(">", other)

    def __ge__(self, other: Real) -> Mask:
        return self._compare(">=", other)

    def __eq__(self, other: Any) -> Mask:  # type: ignore[override]
        return self._compare("==", other)

    def __ne__(self, other: Any) -> Mask:  # type: ignore[override]
        return self._compare("!=", other)


class Deferred(Lanes):
    """Lanes whose instruction is emitted when they are first used, or at every use."""

    def __init__(
        self,
        builder: ir.IRBuilder,
        llvm_type: ir.Type,
        emit: Callable[[], Lanes],
        once: bool = True,
    ) -> None:
        self.builder, self.type = builder, llvm_type
        self._emit = cache(emit) if once else emit

    @property
    def value(self) -> ir.Value:
        return self._emit().value


Real: TypeAlias = Lanes | float
Truth: TypeAlias = Mask | bool
Index: TypeAlias = Lanes | int  # a kernel's integer is lanes to an inline function
# An option that is fixed when a kernel compiles: Numba drops the branch that None rules out.
# When on, it is True, or the named tuple that the branch needs.
Switch: TypeAlias = bool | tuple[object, ...] | None


def as_lanes(value: Real) -> Lanes:
    """A number that is data, not a constant, as an inline function sees it."""
    assert isinstance(value, Lanes)
    return value


def as_mask(truth: Truth) -> Mask:
    assert isinstance(truth, Mask)
    return truth


def each_lane(value: Real) -> list[Lanes]:
    """A vector's numbers as scalars."""
    value = as_lanes(value)
    each = (value.builder.extract_element(value.value, INT32(i)) for i in range(value.width))
    return [Lanes(value.builder, number) for number in each]


def is_known(value: object, number: float) -> bool:
    return isinstance(value, int | float) and value == number


def common_type(*operands: Real, width: int = 0) -> ir.Type:
    """Reals outrank integers and vectors outrank scalars, so float32 lanes stay float32."""
    lanes = [operand for operand in operands if isinstance(operand, Lanes)]
    leader = max(lanes, key=lambda operand: (not operand.is_integer, operand.width))
    if leader.is_integer and any(isinstance(operand, float) for operand in operands):
        raise TypeError("an index meets a real constant: convert it with to_real()")
    return shaped(element_of(leader.type), max(width, *(operand.width for operand in lanes)))


def matched(*operands: Real, width: int = 0) -> list[ir.Value]:
    """The operands as LLVM values of their common type, at least `width` wide."""
    common = common_type(*operands, width=width)
    return [
        operand.cast(element_of(common)).spread(getattr(common, "count", 0))
        if isinstance(operand, Lanes)
        else constant(common, operand)
        for operand in operands
    ]
