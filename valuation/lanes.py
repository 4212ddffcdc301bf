"""Many numbers as one value in a kernel, so that as many policies go through each instruction together.

LLVM maps these onto whatever vector registers the processor has. They are stored as the rows of an array
shaped (row, LANES).
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from valuation.arrays import Floats

LANES, FOLDS = 32, 4
Lanes = Any
"""In a kernel: a number for each lane. Arithmetic and comparisons take these or plain numbers."""

_NUMBERS, _FLAGS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(1), LANES)
_INDEX = ir.IntType(32)
_LINE_BYTES = 64
# Callers leave out an intrinsic's first argument, which its type does not say.
intrinsic: Callable[[Any], Any] = extending.intrinsic


def new_rows(*shape: int, fill: Callable[[int], Floats] = np.zeros) -> Floats:
    """Zeros shaped (*shape, LANES), each row starting on a cache line."""
    size = int(np.prod(shape)) * LANES
    room = fill(size + _LINE_BYTES // 8)
    first = -room.ctypes.data % _LINE_BYTES // 8
    return room[first : first + size].reshape(*shape, LANES)


class _Vector(types.Type):
    pass


_numbers, _flags = _Vector("lanes"), _Vector("lane_flags")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _NUMBERS if kind == _numbers else _FLAGS)


def _spread(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, _Vector):
        return value
    first = builder.insert_element(
        _NUMBERS(None), context.cast(builder, value, kind, types.float64), _INDEX(0)
    )
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(
            builder, *(_spread(context, builder, *each) for each in zip(signature.args, values, strict=True))
        )

    return generate


def _builtin(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(_NUMBERS, [_NUMBERS] * len(values))
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), values
        )

    return emit


def _define(function: Any, result: _Vector, emit: Callable[..., Any]) -> None:
    """With `overload`, each use would cost a compilation."""

    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, args: Any, kws: Any) -> Any:
            return result(*args) if _numbers in args else None

    for kinds in ((_Vector, _Vector), (_Vector, types.Any), (types.Any, _Vector)):
        lower_builtin(function, *kinds)(_generator(emit))


for _function, _name in (
    *((operator.add, "fadd"), (operator.iadd, "fadd"), (operator.sub, "fsub"), (operator.isub, "fsub")),
    *((operator.mul, "fmul"), (operator.truediv, "fdiv")),
):
    _define(_function, _numbers, getattr(ir.IRBuilder, _name))
for _function, _sign in ((operator.lt, "<"), (operator.le, "<="), (operator.eq, "==")):
    _define(
        _function, _flags, lambda builder, left, right, sign=_sign: builder.fcmp_ordered(sign, left, right)
    )


def _row(context: Any, builder: Any, signature: Any, values: Any, kind: Any = _NUMBERS) -> Any:
    rows = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, index, builder.extract_value(rows.shape, 0))
    if signature.args[0].ndim == 1:
        if context.enable_boundscheck:
            end = builder.add(index, index.type(LANES - 1))
            cgutils.do_boundscheck(context, builder, end, builder.extract_value(rows.shape, 0))
        return builder.bitcast(builder.gep(rows.data, [index]), _NUMBERS.as_pointer())
    return builder.gep(builder.bitcast(rows.data, kind.as_pointer()), [index])


@intrinsic
def load(_: Any, rows: Any, index: Any) -> Any:
    """Row `index` of a contiguous array shaped (row, LANES); or of a flat one, the numbers from `index` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row(context, builder, signature, values), align=8)

    return _numbers(rows, index), generate


@intrinsic
def store(_: Any, rows: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        spread = _spread(context, builder, signature.args[2], values[2])
        builder.store(spread, _row(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.none(rows, index, value), generate


@intrinsic
def add_to(_: Any, rows: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row = _row(context, builder, signature, values)
        builder.store(builder.fadd(builder.load(row, align=8), values[2]), row, align=8)
        return context.get_dummy_value()

    return types.none(rows, index, value), generate


@intrinsic
def add_product(_: Any, rows: Any, index: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row, factor = _row(context, builder, signature, values), _spread(context, builder, right, values[3])
        builder.store(
            _builtin("fmuladd")(builder, values[2], factor, builder.load(row, align=8)), row, align=8
        )
        return context.get_dummy_value()

    return types.none(rows, index, left, right), generate


@intrinsic
def each(_: Any, number: Any) -> Any:
    """The number in every lane."""
    return _numbers(number), _generator(lambda builder, value: value)


@intrinsic
def pick(_: Any, flags: Any, chosen: Any, otherwise: Any) -> Any:
    return _numbers(flags, chosen, otherwise), _generator(ir.IRBuilder.select)


@intrinsic
def weigh(_: Any, chance: Any, value: Any) -> Any:
    """The product, but 0 where the chance is 0, even if the value is missing."""

    def emit(builder: Any, chance: Any, value: Any) -> Any:
        is_nil = builder.fcmp_ordered("==", chance, _NUMBERS(None))
        return builder.select(is_nil, _NUMBERS(None), builder.fmul(chance, value))

    return _numbers(chance, value), _generator(emit)


@intrinsic
def floor(_: Any, value: Any) -> Any:
    return _numbers(value), _generator(_builtin("floor"))


@intrinsic
def fused(_: Any, left: Any, right: Any, added: Any) -> Any:
    """left × right + added, rounded once."""
    return _numbers(left, right, added), _generator(_builtin("fma"))


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, added: Any) -> Any:
    """As `fused` where the processor has that, and so always quick."""
    return _numbers(left, right, added), _generator(_builtin("fmuladd"))


def _halved(builder: Any, value: Any, join: Callable[..., Any], size: int) -> Any:
    """Join the two halves of `value` until `size` lanes are left."""
    while (half := value.type.count // 2) >= size:
        halves = (ir.VectorType(_INDEX, half)(list(range(first, first + half))) for first in (0, half))
        value = join(*(builder.shuffle_vector(value, value, lanes) for lanes in halves))
    return value


@intrinsic
def add_folded(_: Any, sums: Any, index: Any, value: Any, factor: Any) -> Any:
    """Add the lanes times a number to a row of `sums`, shaped (row, FOLDS). It spares a `total`'s slowest steps."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        folded = _halved(builder, values[2], builder.fadd, FOLDS)
        factors = _halved(
            builder, _spread(context, builder, factor, values[3]), lambda first, _: first, FOLDS
        )
        row = _row(context, builder, signature, values, folded.type)
        builder.store(builder.fadd(builder.load(row, align=8), builder.fmul(folded, factors)), row, align=8)
        return context.get_dummy_value()

    return types.none(sums, index, value, factor), generate


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes, always in the same order."""

    def emit(builder: Any, value: Any) -> Any:
        return builder.extract_element(_halved(builder, value, builder.fadd, 1), _INDEX(0))

    return types.float64(value), _generator(emit)


def _all_are(bit: int, builder: Any, flags: Any) -> Any:
    """Halving first is far quicker than packing a bit from every lane."""
    join = builder.and_ if bit else builder.or_
    masks = _halved(builder, builder.sext(flags, ir.VectorType(ir.IntType(64), LANES)), join, FOLDS)
    bits = builder.bitcast(builder.icmp_signed("<", masks, masks.type(None)), ir.IntType(FOLDS))
    return builder.icmp_signed("==", bits, bits.type(-bit))


@intrinsic
def everywhere(_: Any, flags: Any) -> Any:
    return types.boolean(flags), _generator(partial(_all_are, 1))


@intrinsic
def nowhere(_: Any, flags: Any) -> Any:
    return types.boolean(flags), _generator(partial(_all_are, 0))
