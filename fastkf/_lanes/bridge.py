"""Numba types for lanes, and `inline`, which lets a kernel call lane maths."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

from fastkf._lanes.cpu import VECTOR_BYTES
from fastkf._lanes.memory import Array
from fastkf._lanes.references import ReferenceType, load_field
from fastkf._lanes.values import Lanes, Mask, Value, element_of

Function = TypeVar("Function", bound=Callable[..., object])

_SCALARS = {
    "double": types.float64,
    "float": types.float32,
    "i64": types.int64,
    "i32": types.int32,
    "i1": types.boolean,
}


class VectorType(types.Type):
    """The Numba type of `Lanes` and `Mask`: its LLVM value is a vector."""

    def __init__(self, llvm_type: ir.VectorType) -> None:
        self.llvm_type = llvm_type
        super().__init__(f"Lanes{llvm_type.count}x{llvm_type.element}")


class KnownType(types.Type):
    """A number known at compile time. It carries a matrix's zeros through a kernel."""

    def __init__(self, number: float) -> None:
        self.number = number
        super().__init__(f"Known({number!r})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: VectorType) -> None:
        super().__init__(manager, numba_type, numba_type.llvm_type)


register_model(KnownType)(models.OpaqueModel)


def _from_numba(context: Any, builder: ir.IRBuilder, numba_type: Any, value: ir.Value) -> Any:
    if isinstance(numba_type, KnownType):
        return numba_type.number
    if isinstance(numba_type, types.NoneType):
        return None
    if isinstance(numba_type, types.Array):
        return Array(context, builder, numba_type, value)
    if isinstance(numba_type, ReferenceType):
        target = numba_type.target
        fields = (load_field(context, builder, numba_type, value, name) for name in target.fields)
        pairs = zip(target, fields, strict=True)
        return target.instance_class(*(_from_numba(context, builder, *pair) for pair in pairs))
    if isinstance(numba_type, types.BaseTuple):
        items = [
            _from_numba(context, builder, item_type, builder.extract_value(value, i))
            for i, item_type in enumerate(numba_type)
        ]
        named = isinstance(numba_type, types.BaseNamedTuple)
        return numba_type.instance_class(*items) if named else tuple(items)
    if isinstance(numba_type, VectorType | types.Float | types.Integer | types.Boolean):
        return (Mask if element_of(value.type) == ir.IntType(1) else Lanes)(builder, value)
    raise TypeError(f"an inline function cannot take {numba_type}")


def _to_numba(context: Any, builder: ir.IRBuilder, item: Any) -> tuple[Any, ir.Value]:
    if item is None:
        return types.none, context.get_dummy_value()
    if isinstance(item, Array):
        return item.numba_type, item.value
    if isinstance(item, Value):
        llvm_type = item.type
        return VectorType(llvm_type) if item.width else _SCALARS[str(llvm_type)], item.value
    if isinstance(item, float):
        return KnownType(float(item) + 0.0), context.get_dummy_value()  # -0.0 becomes 0.0
    if isinstance(item, int):
        numba_type = types.boolean if isinstance(item, bool) else types.intp
        return numba_type, context.get_constant(numba_type, item)
    if isinstance(item, tuple):
        parts = [_to_numba(context, builder, part) for part in item]
        numba_type = types.BaseTuple.from_types([part[0] for part in parts], type(item))
        return numba_type, context.make_tuple(builder, numba_type, [part[1] for part in parts])
    raise TypeError(f"an inline function cannot return {type(item).__name__}")


def align_stack(function: ir.Function) -> None:
    """Unless told, LLVM leaves the stack unaligned, and every spill straddles two cache lines."""
    function.attributes.alignstack = VECTOR_BYTES
    function.attributes.add("nounwind")  # llvmlite omits the above from an empty set


def _emit(
    function: Callable[..., Any], context: Any, builder: ir.IRBuilder, arg_types: Any, args: Any
) -> tuple[Any, ir.Value]:
    operands = (_from_numba(context, builder, *pair) for pair in zip(arg_types, args, strict=True))
    return _to_numba(context, builder, function(*operands))


def _register(function: Callable[..., Any], accepts: Callable[[Any], bool]) -> Callable[..., Any]:
    """Teach Numba the function's result type, and return its lowering."""
    results: dict[Any, Any] = {}

    class Typing(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, args: Any, kwargs: Any) -> Any:
            if kwargs or not accepts(args):
                return None
            if args not in results:
                # A dry run in a module that is thrown away shows what the function returns.
                context = cpu_target.target_context
                shape = ir.FunctionType(ir.VoidType(), [context.get_value_type(a) for a in args])
                dry = ir.Function(ir.Module(), shape, "dry")
                builder = ir.IRBuilder(dry.append_basic_block())
                results[args] = _emit(function, context, builder, args, dry.args)[0]
            return signature(results[args], *args)

    infer_global(function, types.Function(Typing))

    def lower(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> ir.Value:
        align_stack(builder.function)
        result_type, result = _emit(function, context, builder, sig.args, args)
        if context.enable_nrt:
            context.nrt.incref(builder, result_type, result)
        return result

    return lower


def inline(function: Function) -> Function:
    """Let kernels call `function`, with positional arguments. Inline code needs no such mark.

    A kernel's numbers arrive as `Lanes`, and its arrays as `Array`.
    """
    lower_builtin(function, types.VarArg(types.Any))(_register(function, lambda args: True))
    return function


def _has_vector(args: Any) -> bool:
    return any(isinstance(arg, VectorType) for arg in args)


def _register_operators() -> None:
    updating = ["add", "sub", "mul", "truediv", "and", "or", "xor"]
    binary = [*updating, *(f"i{name}" for name in updating), "lt", "le", "gt", "ge", "eq", "ne"]
    for name in binary:
        function = getattr(operator, f"__{name}__")
        lower = _register(function, _has_vector)
        for other in types.Number, types.Boolean, KnownType:
            lower_builtin(function, VectorType, other)(lower)
            lower_builtin(function, other, VectorType)(lower)
        lower_builtin(function, VectorType, VectorType)(lower)
    for unary in operator.neg, operator.invert, abs:
        lower_builtin(unary, VectorType)(_register(unary, _has_vector))


_register_operators()
