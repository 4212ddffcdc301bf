"""Passing a named tuple between kernels by its address.

numba passes each part of each array in it as an argument of its own, and hundreds of those are slow to compile.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from valuation.lanes import intrinsic


class _Reference(types.Type):
    def __init__(self, held: Any) -> None:
        self.held = held
        super().__init__(f"reference({held})")

    @property
    def key(self) -> Any:
        return self.held


@register_model(_Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.held).get_value_type().as_pointer())


@intrinsic
def by_reference(_: Any, fields: Any) -> Any:
    """It has the tuple's attributes, until the kernel that makes it returns."""
    return _Reference(fields)(fields), lambda context, builder, _, values: cgutils.alloca_once_value(
        builder, *values
    )


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:  # type: ignore[override]
        return kind.held[kind.held.fields.index(name)] if name in kind.held.fields else None


@lower_getattr_generic(_Reference)
def _read(context: Any, builder: Any, kind: _Reference, address: Any, name: str) -> Any:
    place = kind.held.fields.index(name)
    value = builder.load(cgutils.gep_inbounds(builder, address, 0, place))
    return impl_ret_borrowed(context, builder, kind.held[place], value)
