"""A numba type for 16 floats that are computed on at once.

An explicit vector type leaves nothing to LLVM's judgement of the quadrature's short, nested loops. LLVM
maps the type onto whatever registers the processor has. Lanes take `+ - * /` with
each other and with scalars. The functions here exist in compiled code only.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

WIDTH = 16
LINE = 8  # float64 values in a cache line
Lanes: TypeAlias = Any

# No reassociation: the quadrature relies on the order in which it rounds.
_FUSED = ("contract",)


class _LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), WIDTH))


def _indices(lanes: Any) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))


def _pick(builder: Any, vector: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(vector, vector, _indices(lanes))


def _broadcast(context: Any, builder: Any, value: Any, given: Any, wanted: _LanesType) -> Any:
    if given == wanted:
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, wanted.dtype), ir.IntType(32)(0))
    return _pick(builder, first, [0] * WIDTH)


def _address(context: Any, builder: Any, array_type: Any, array: Any, start: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(_LanesType(array_type.dtype))
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer())


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _add(builder: Any, left: Any, right: Any) -> Any:
    return builder.fadd(left, right, flags=_FUSED)


def _subtract(builder: Any, left: Any, right: Any) -> Any:
    return builder.fsub(left, right, flags=_FUSED)


def _multiply(builder: Any, left: Any, right: Any) -> Any:
    return builder.fmul(left, right, flags=_FUSED)


def _divide(builder: Any, left: Any, right: Any) -> Any:
    return builder.fdiv(left, right)


def larger(left: Lanes, right: Lanes) -> Lanes:
    """Return the larger value in each lane."""
    raise TypeError("lanes exist in compiled code only")


def _define(function: Callable[..., Any], emit: Callable[..., Any]) -> None:
    def result_type(left: Any, right: Any) -> Any:
        return next((side for side in (left, right) if isinstance(side, _LanesType)), None)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sides = zip(values, signature.args, strict=True)
        return emit(builder, *(_broadcast(context, builder, *side, signature.return_type) for side in sides))

    type_callable(function)(lambda context: result_type)
    for sides in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *sides)(lower)


_define(operator.add, _add)
_define(operator.sub, _subtract)
_define(operator.mul, _multiply)
_define(operator.truediv, _divide)
_define(larger, _larger)


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """Read `array.flat[start : start + WIDTH]`, unchecked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return _LanesType(array.dtype)(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Write `array.flat[start : start + WIDTH]`, unchecked. A scalar fills every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _broadcast(context, builder, values[2], lanes, _LanesType(array.dtype))
        builder.store(vector, _address(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.intp, lanes), emit


@intrinsic
def zeros(typing: Any, array: Any) -> Any:
    """Return zeros in the precision of `array`."""
    lanes = _LanesType(array.dtype)
    return lanes(array), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@intrinsic
def is_float32(typing: Any, lanes: Any) -> Any:
    """Tell the precision, as a constant that the compiler can fold."""
    return types.boolean(lanes), lambda context, *_: context.get_constant(types.boolean, lanes.dtype == types.float32)


@intrinsic
def nearest_whole(typing: Any, lanes: Any) -> Any:
    """Round each lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [values[0].type])
        name = f"llvm.rint.v{WIDTH}f{lanes.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return lanes(lanes), emit


@intrinsic
def add_scaled(typing: Any, target: Any, row: Any, source: Any, source_row: Any, factor: Any) -> Any:
    """Do `target[row] += factor * source[source_row]` on float64 arrays of `LINE` columns, unchecked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        line = ir.VectorType(ir.DoubleType(), LINE).as_pointer()
        into, out_of = (
            builder.gep(builder.bitcast(context.make_array(kind)(context, builder, array).data, line), [index])
            for kind, array, index in ((target, *values[:2]), (source, *values[2:4]))
        )
        lanes = _broadcast(context, builder, values[4], types.float64, _LanesType(types.float64))
        product = _multiply(builder, _pick(builder, lanes, range(LINE)), builder.load(out_of, align=8))
        builder.store(_add(builder, builder.load(into, align=8), product), into, align=8)

    return types.void(target, types.intp, source, types.intp, types.float64), emit


def aligned(size: int, dtype: DTypeLike) -> np.ndarray:
    """Return empty memory that starts on a cache line, so that no load straddles two. Call it from Python."""
    spare = np.empty(size + WIDTH, dtype)
    start = -spare.ctypes.data % 64 // spare.itemsize
    return spare[start : start + size]
