"""A numba type for 16 floats that are computed on at once, and the arithmetic that kernels do with it.

An explicit vector type makes sure that the quadrature's short, nested loops are vectorised. LLVM maps it onto whatever
registers the processor has. Lanes take `+ - * /` with each other and with scalars, in the precision of the first lanes.
The functions here exist in compiled code only.

Products of dense rows are too small, and too many, for BLAS. A row's length is an odd multiple of `WIDTH`, which
spreads the rows over the cache.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from sc_droplasso._kernels.jit import inlined, kernel

WIDTH = 16
LINE = 8  # float64 values in a cache line
Lanes: TypeAlias = Any
Index: TypeAlias = int | np.integer

# No reassociation: the quadrature relies on the order in which it rounds.
_FUSED = ("contract",)
# Taylor coefficients of sin(pi x) / x and cos(pi x) in x^2, and of exp(x) - 1, highest first.
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_COSINE = tuple((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(10, -1, -1))
_EXPONENTIAL = tuple(1 / math.factorial(k) for k in range(11, 0, -1))
_ONLY_FLOAT64_NEEDS = 4  # The first coefficients of each


class _LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), WIDTH))


def _pick(builder: Any, vector: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes)))


def _broadcast(context: Any, builder: Any, value: Any, given: Any, wanted: _LanesType) -> Any:
    if isinstance(given, _LanesType):
        convert = builder.fpext if given.dtype.bitwidth < wanted.dtype.bitwidth else builder.fptrunc
        return value if given == wanted else convert(value, context.get_value_type(wanted))
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, wanted.dtype), ir.IntType(32)(0))
    return _pick(builder, first, [0] * WIDTH)


def _data(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    return builder.extract_value(array, context.data_model_manager[array_type].get_field_position("data"))


def _address(context: Any, builder: Any, array_type: Any, array: Any, place: Any, stride: int = 1) -> Any:
    start = builder.gep(_data(context, builder, array_type, array), [builder.mul(place, place.type(stride))])
    return builder.bitcast(start, context.get_value_type(_LanesType(array_type.dtype)).as_pointer())


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _add(builder: Any, left: Any, right: Any) -> Any:
    return builder.fadd(left, right, flags=_FUSED)


def _multiply(builder: Any, left: Any, right: Any) -> Any:
    return builder.fmul(left, right, flags=_FUSED)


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
_define(operator.sub, lambda builder, left, right: builder.fsub(left, right, flags=_FUSED))
_define(operator.mul, _multiply)
_define(operator.truediv, lambda builder, left, right: builder.fdiv(left, right))
_define(larger, _larger)


def _loading(array: Any, stride: int) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], stride), align=4)

    return _LanesType(array.dtype)(array, types.intp), emit


def _storing(array: Any, stride: int, lanes: Any, *, adds: bool = False) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, array, values[0], values[1], stride)
        vector = _broadcast(context, builder, values[2], lanes, _LanesType(array.dtype))
        builder.store(_add(builder, builder.load(address, align=4), vector) if adds else vector, address, align=4)

    return types.void(array, types.intp, lanes), emit


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """Read `array.flat[start : start + WIDTH]`, unchecked."""
    return _loading(array, 1)


@intrinsic
def store(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Write `array.flat[start : start + WIDTH]`, unchecked. A scalar fills every lane."""
    return _storing(array, 1, lanes)


@intrinsic
def row_of(typing: Any, array: Any, row: Any) -> Any:
    """Read a row of an array that has `WIDTH` columns."""
    return _loading(array, WIDTH)


@intrinsic
def put_row(typing: Any, array: Any, row: Any, lanes: Any) -> Any:
    """Write a row of an array that has `WIDTH` columns."""
    return _storing(array, WIDTH, lanes)


@intrinsic
def add_to_row(typing: Any, array: Any, row: Any, lanes: Any) -> Any:
    """Add to a row of an array that has `WIDTH` columns."""
    return _storing(array, WIDTH, lanes, adds=True)


@intrinsic
def zeros(typing: Any, array: Any) -> Any:
    """Return zeros in the precision of `array`."""
    lanes = _LanesType(array.dtype)
    return lanes(array), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@intrinsic
def is_float32(typing: Any, lanes: Any) -> Any:
    """Tell the precision, as a constant that the compiler can fold."""
    return types.boolean(lanes), lambda context, *_: context.get_constant(types.boolean, lanes.dtype == types.float32)


def _in_each_lane(function: str, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [values[0].type])
        name = f"llvm.{function}.v{WIDTH}f{lanes.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return lanes(lanes), emit


@intrinsic
def nearest_whole(typing: Any, lanes: Any) -> Any:
    return _in_each_lane("rint", lanes)


@intrinsic
def absolute(typing: Any, lanes: Any) -> Any:
    return _in_each_lane("fabs", lanes)


@intrinsic
def square_root(typing: Any, lanes: Any) -> Any:
    return _in_each_lane("sqrt", lanes)


@intrinsic
def lanes_above(typing: Any, lanes: Any, limit: Any) -> Any:
    """Return a number with a bit set for each lane that is above the limit."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        above = builder.fcmp_ordered(">", values[0], _broadcast(context, builder, values[1], limit, lanes))
        return builder.zext(builder.bitcast(above, ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(lanes, limit), emit


@intrinsic
def trailing_zeros(typing: Any, bits: Any) -> Any:
    """Return the place of the lowest bit that is set."""
    return bits(bits), lambda context, builder, _, values: builder.cttz(values[0], ir.IntType(1)(0))


@intrinsic
def where_above(typing: Any, lanes: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """Return `np.where(lanes > limit, then, otherwise)`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        typed = zip(values, signature.args, strict=True)
        left, right, *choices = (_broadcast(context, builder, *each, lanes) for each in typed)
        return builder.select(builder.fcmp_ordered(">", left, right), *choices)

    return lanes(lanes, limit, then, otherwise), emit


def _across_lanes(combine: Callable[..., Any], lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = builder.fpext(values[0], ir.VectorType(ir.DoubleType(), WIDTH))
        half = WIDTH // 2
        while half:
            low = _pick(builder, vector, range(half))
            vector = combine(builder, low, _pick(builder, vector, range(half, 2 * half)))
            half //= 2
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(lanes), emit


@intrinsic
def lane_sum(typing: Any, lanes: Any) -> Any:
    return _across_lanes(_add, lanes)


@intrinsic
def lane_max(typing: Any, lanes: Any) -> Any:
    return _across_lanes(_larger, lanes)


@intrinsic
def permuted(typing: Any, lanes: Any, order: Any) -> Any:
    """Return `lanes[order]`, where `order` is lanes of int32."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = values[0]
        # LLVM has no portable form of this, and does not find the instruction from the loop below.
        if lanes.dtype == types.float32 and "+avx512f" in context.codegen().magic_tuple()[2].split(","):
            kind = ir.FunctionType(result.type, [value.type for value in values])
            function = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx512.permvar.sf.512")
            return builder.call(function, values)
        for lane in map(ir.IntType(32), range(WIDTH)):
            picked = builder.extract_element(values[0], builder.extract_element(values[1], lane))
            result = builder.insert_element(result, picked, lane)
        return result

    return lanes(lanes, order), emit


@intrinsic
def prefetch(typing: Any, array: Any, start: Any) -> Any:
    """Ask for the cache line of `array.flat[start]`. Any address will do."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *values), cgutils.voidptr_t)
        number = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, number(0), number(2), number(1)])  # To read, into the second level, as data

    return types.void(array, types.intp), emit


@intrinsic
def add_scaled(typing: Any, target: Any, row: Any, source: Any, source_row: Any, factor: Any) -> Any:
    """Do `target[row] += factor * source[source_row]` on arrays of `LINE` columns, unchecked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        line = ir.VectorType(context.get_value_type(target.dtype), LINE).as_pointer()
        into, out_of = (
            builder.gep(builder.bitcast(_data(context, builder, kind, array), line), [index])
            for kind, array, index in ((target, *values[:2]), (source, *values[2:4]))
        )
        lanes = _broadcast(context, builder, values[4], factor, _LanesType(target.dtype))
        product = _multiply(builder, _pick(builder, lanes, range(LINE)), builder.load(out_of, align=4))
        builder.store(_add(builder, builder.load(into, align=4), product), into, align=4)

    return types.void(target, types.intp, source, types.intp, factor), emit


_Four = tuple[Lanes, Lanes, Lanes, Lanes]


@inlined
def row_product(left: np.ndarray, left_row: int, right: np.ndarray, right_row: Index) -> float:
    """Return `left[left_row] @ right[right_row]`."""
    width = left.shape[1]
    first = left_row * width
    second = right_row * width
    even = load(left, first) * load(right, second)
    odd = zeros(left)
    for k in range(WIDTH, width, 2 * WIDTH):
        odd = odd + load(left, first + k) * load(right, second + k)
        even = even + load(left, first + k + WIDTH) * load(right, second + k + WIDTH)
    return lane_sum(even + odd)


@inlined
def add_row(target: np.ndarray, row: Index, source: np.ndarray, source_row: int, factor: float) -> None:
    """Do `target[row] += factor * source[source_row]`."""
    width = target.shape[1]
    for k in range(0, width, WIDTH):
        store(target, row * width + k, load(target, row * width + k) + factor * load(source, source_row * width + k))


@inlined
def _plus_products(sums: _Four, lanes: Lanes, others: _Four) -> _Four:
    return (
        sums[0] + lanes * others[0],
        sums[1] + lanes * others[1],
        sums[2] + lanes * others[2],
        sums[3] + lanes * others[3],
    )


@inlined
def _four_rows(rows: np.ndarray, first: int, column: int) -> _Four:
    """Load lanes from four successive rows. The last row of the matrix stands in for those beyond it."""
    last = len(rows) - 1
    width = rows.shape[1]
    return (
        load(rows, first * width + column),
        load(rows, min(first + 1, last) * width + column),
        load(rows, min(first + 2, last) * width + column),
        load(rows, min(first + 3, last) * width + column),
    )


@inlined
def _put_four(out: np.ndarray, row: int, first: int, sums: _Four) -> None:
    totals = (lane_sum(sums[0]), lane_sum(sums[1]), lane_sum(sums[2]), lane_sum(sums[3]))
    last = len(out) - 1
    for k in range(4):
        j = np.uint64(min(row, last))
        column = np.uint64(min(first + k, last))
        out[j, column] = out[column, j] = totals[k]


@kernel
def multiply_rows(rows: np.ndarray, out: np.ndarray) -> None:
    """Fill in `rows @ rows.T`, four rows by four at a time."""
    zero = zeros(rows)
    for j in range(0, len(rows), 4):
        for k in range(0, j + 1, 4):
            first = second = third = fourth = (zero, zero, zero, zero)
            for column in range(0, rows.shape[1], WIDTH):
                left = _four_rows(rows, j, column)
                right = _four_rows(rows, k, column)
                first = _plus_products(first, left[0], right)
                second = _plus_products(second, left[1], right)
                third = _plus_products(third, left[2], right)
                fourth = _plus_products(fourth, left[3], right)
            _put_four(out, j, k, first)
            _put_four(out, j + 1, k, second)
            _put_four(out, j + 2, k, third)
            _put_four(out, j + 3, k, fourth)


@inlined
def cis_minus_one(turns: Lanes) -> tuple[Lanes, Lanes]:
    """Return exp(2 pi i turns) - 1. Leaving out the 1 keeps the digits of small angles."""
    x = turns - nearest_whole(turns)
    square = x * x
    sine = cosine = x - x
    for k in range(len(_SINE)):
        if k >= _ONLY_FLOAT64_NEEDS or not is_float32(x):
            sine = sine * square + _SINE[k]
            cosine = cosine * square + _COSINE[k]
    sine = sine * x
    return -2.0 * sine * sine, 2.0 * sine * cosine


@inlined
def decay(x: Lanes) -> Lanes:
    """Return exp(x) for x <= 0, to the precision's absolute error, by doubling exp(x / 32) - 1."""
    small = larger(x, -32.0) * (1 / 32)
    loss = x - x
    for k in range(len(_EXPONENTIAL)):
        if k >= _ONLY_FLOAT64_NEEDS or not is_float32(x):
            loss = (loss + _EXPONENTIAL[k]) * small
    for _ in range(5):
        loss = loss * (loss + 2.0)
    return loss + 1.0


@inlined
def times(real: Lanes, imag: Lanes, by_real: Lanes, by_imag: Lanes) -> tuple[Lanes, Lanes]:
    return real * by_real - imag * by_imag, real * by_imag + imag * by_real


@inlined
def mix(key: np.uint64, more: np.uint64) -> np.uint64:
    """Return a new key from two, by the SplitMix64 finaliser."""
    z = key + (more + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def uniform(key: np.uint64, more: np.uint64) -> float:
    """Return the number in [0, 1) that belongs to two keys."""
    return float(np.int64(mix(key, more) >> np.uint64(11))) * 2.0**-53
