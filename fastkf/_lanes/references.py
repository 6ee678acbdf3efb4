"""Passing a large named tuple by its address.

Numba copies every field of every array in a tuple at each call. For a detector's tables that
takes longer than the work on a short track, and most of the time that such code takes to compile.
"""

from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer_getattr,
    infer_global,
    signature,
)
from numba.extending import lower_builtin, lower_getattr_generic, models, register_model

Fields = TypeVar("Fields", bound=tuple[object, ...])


def by_reference(fields: Fields) -> Fields:
    """For kernels. The result has the tuple's attributes, and lasts until the kernel returns."""
    return fields


class ReferenceType(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target})")


@register_model(ReferenceType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: ReferenceType) -> None:
        super().__init__(manager, numba_type, cgutils.voidptr_t)


@infer_global(by_reference)
class _Typing(AbstractTemplate):
    def generic(self, args: Any, kwargs: Any) -> Any:
        return signature(ReferenceType(args[0]), *args)


@lower_builtin(by_reference, types.BaseNamedTuple)
def _lower(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> ir.Value:
    assert not context.enable_nrt, "the tuple's arrays could be freed while they are in use"
    return builder.bitcast(cgutils.alloca_once_value(builder, args[0]), cgutils.voidptr_t)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = ReferenceType

    def generic_resolve(self, reference: ReferenceType, name: str) -> Any:
        fields = reference.target.fields
        return reference.target[fields.index(name)] if name in fields else None


@lower_getattr_generic(ReferenceType)
def load_field(
    context: Any, builder: ir.IRBuilder, reference: ReferenceType, address: Any, name: str
) -> ir.Value:
    if isinstance(address, ir.Argument):  # nothing writes there, so loops need not load it again
        address.add_attribute("noalias")
    whole = builder.bitcast(address, context.get_value_type(reference.target).as_pointer())
    return builder.load(
        cgutils.gep_inbounds(builder, whole, 0, reference.target.fields.index(name))
    )
