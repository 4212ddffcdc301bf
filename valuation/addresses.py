"""Calling a kernel by its address. numba would build a copy of it into each caller, and compile that again."""

from typing import Any

from numba import types
from numba.core import cgutils

from valuation.lanes import intrinsic


def address_of(function: Any, arguments: tuple[Any, ...]) -> int:
    """Of a kernel for these types of argument. It holds in this process only."""
    function.compile(arguments)
    found = function.overloads[arguments]
    return int(found.library.get_pointer_to_function(found.fndesc.llvm_func_name))


def caller_for(arguments: tuple[Any, ...]) -> Any:
    """For use in kernels, as `call(address, (argument, ...))`, where the kernel at that address returns nothing."""

    def lower(context: Any, builder: Any, _: Any, given: Any) -> None:
        kind = context.call_conv.get_function_type(types.none, arguments)
        function = builder.inttoptr(given[0], kind.as_pointer())
        values = cgutils.unpack_tuple(builder, given[1])
        status, _ = context.call_conv.call_function(builder, function, types.none, arguments, values)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)

    return intrinsic(lambda _, address, values: (types.none(types.intp, types.Tuple(arguments)), lower))
