"""Several numbers at once: the processor's vectors (SIMD), as a type for use inside kernels.

The compiler vectorises long loops by itself. A density's loops are only a few vectors long, and
there its checks and remainders cost as much as the work. So the hottest kernels step through their
arrays by `N_LANES`, with `load` and `store`, which check no bounds. Lanes can be indexed, and work
with `+`, `-`, `*`, `min` and `max`, where one side may be a number.

Each function here is a numba *intrinsic*: given its arguments' types, it returns its signature and
a function that emits LLVM's instructions. LLVM then chooses those of the processor at hand.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import config, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

# As many float32 as the processor's widest vectors hold, but at least 8.
_FEATURES = config.CPU_FEATURES  # type: ignore[attr-defined]
N_LANES = 16 if "+avx512f" in (get_host_cpu_features() if _FEATURES is None else _FEATURES) else 8
TRANSPOSED_COLUMNS = 4  # the lanes within which processors shuffle fastest

# Within each four lanes of two vectors, these interleave the first two, and the last two.
_ZIPS = [
    [four + half + lane for four in range(0, N_LANES, 4) for lane in (0, N_LANES, 1, N_LANES + 1)]
    for half in (0, 2)
]

Lanes: TypeAlias = Any  # for the annotations of kernels, which only numba can check
_intrinsic: Callable[..., Callable[..., Any]] = intrinsic  # callers leave out the first argument


class _LanesType(types.Type):
    """The numba type of `N_LANES` floats of one `dtype`."""

    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"{N_LANES} lanes of {dtype}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        number = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(number, N_LANES))


@_intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """Return the lanes at a flat index of a C-contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=1)

    return (_LanesType(array.dtype)(array, types.intp), emit) if array.layout == "C" else None


@_intrinsic
def store(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Write lanes at a flat index of a C-contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=1)

    signature = types.void(array, types.intp, _LanesType(array.dtype))
    return (signature, emit) if array.layout == "C" and array.mutable else None


@_intrinsic
def spread(typing: Any, number: Any) -> Any:
    """Return lanes that all hold one number."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_lanes(context, builder, arguments[0], number, signature.return_type)

    return _LanesType(number)(number), emit


@_intrinsic
def if_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return `np.where(left < right, then, otherwise)`, where all four are lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])

    return left(left, left, left, left), emit


@_intrinsic
def transpose_into(typing: Any, tile: Any, array: Any, row: Any, column: Any) -> Any:
    """Do `tile[column : column + 4] = array[row : row + N_LANES, column : column + 4].T`.

    Both are C-contiguous, and the tile has `N_LANES` columns.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, source, first_row, first_column = arguments
        index = first_row.type
        shape = context.make_array(array)(context, builder, source).shape
        vectors = []
        for lane in range(N_LANES):
            start = builder.mul(
                builder.add(first_row, index(lane)), builder.extract_value(shape, 1)
            )
            start = builder.add(start, first_column)
            address = _address(context, builder, array, source, start, TRANSPOSED_COLUMNS)
            vectors.append(builder.load(address, align=1))
        # Rows 0 to 3 go in the first four lanes of four vectors, rows 4 to 7 in the next, and so
        # on. Two perfect shuffles then transpose each 4 × 4 block.
        vectors = [_joined(builder, vectors[first::4]) for first in range(4)]
        for _ in range(2):
            pairs = vectors[0::2], vectors[1::2]
            vectors = [_shuffled(builder, a, b, order) for a, b in pairs for order in _ZIPS]
        for number, vector in enumerate(vectors):
            start = builder.mul(builder.add(first_column, index(number)), index(N_LANES))
            builder.store(vector, _address(context, builder, tile, target, start), align=1)

    fits = tile.layout == array.layout == "C" and tile.dtype == array.dtype
    return (types.void(tile, array, types.intp, types.intp), emit) if fits else None


def _address(
    context: Any, builder: Any, array_type: Any, array: Any, start: Any, length: int = N_LANES
) -> Any:
    """Return a pointer to a vector of `length` numbers, at a flat index of an array."""
    first = builder.gep(context.make_array(array_type)(context, builder, array).data, [start])
    vector = ir.VectorType(context.get_value_type(array_type.dtype), length)
    return builder.bitcast(first, vector.as_pointer())


def _shuffled(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    """Return the lanes at these places in two vectors that are laid end to end."""
    places = ir.VectorType(ir.IntType(32), len(order))(list(order))
    return builder.shuffle_vector(first, second, places)


def _joined(builder: Any, vectors: Sequence[Any]) -> Any:
    """Return vectors of one length, laid end to end. Their number is a power of two."""
    if len(vectors) == 1:
        return vectors[0]
    half = len(vectors) // 2
    first, second = _joined(builder, vectors[:half]), _joined(builder, vectors[half:])
    return _shuffled(builder, first, second, range(2 * first.type.count))


def _as_lanes(context: Any, builder: Any, value: Any, value_type: Any, lanes: _LanesType) -> Any:
    if value_type == lanes:
        return value
    number = context.cast(builder, value, value_type, lanes.dtype)
    zeros = context.get_value_type(lanes)(None)
    first = builder.insert_element(zeros, number, ir.IntType(32)(0))
    return _shuffled(builder, first, zeros, [0] * N_LANES)


# ---- Python's operators ----


def _overload(operation: Any, *functions: Callable[..., Any]) -> None:
    """Let Python's `functions` of two arguments take lanes, by an intrinsic."""

    def implementation(left: Any, right: Any) -> Callable[[Any, Any], Any] | None:
        has_lanes = isinstance(left, _LanesType) or isinstance(right, _LanesType)
        return (lambda left, right: operation(left, right)) if has_lanes else None

    for function in functions:
        # If strict, numba would ask that the lambda had the annotations of `implementation`.
        overload(function, strict=False, jit_options={"forceinline": True})(implementation)


def _lane_by_lane(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    """Return the intrinsic for `instruction(builder, a, b)`. A number is spread first."""

    @_intrinsic
    def operation(typing: Any, left: Any, right: Any) -> Any:
        lanes = left if isinstance(left, _LanesType) else right

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            a = _as_lanes(context, builder, arguments[0], left, lanes)
            b = _as_lanes(context, builder, arguments[1], right, lanes)
            return instruction(builder, a, b)

        return lanes(left, right), emit

    return operation


@_intrinsic
def _one_lane(typing: Any, lanes: Any, lane: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return lanes.dtype(lanes, types.intp), emit


_FUSED = ("contract",)  # a product and a sum may become one instruction
_add = _lane_by_lane(lambda builder, a, b: builder.fadd(a, b, flags=_FUSED))
_subtract = _lane_by_lane(lambda builder, a, b: builder.fsub(a, b, flags=_FUSED))
_multiply = _lane_by_lane(lambda builder, a, b: builder.fmul(a, b, flags=_FUSED))
_least = _lane_by_lane(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))
_most = _lane_by_lane(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a))

_overload(_add, operator.add, operator.iadd)
_overload(_subtract, operator.sub, operator.isub)
_overload(_multiply, operator.mul, operator.imul)
_overload(_least, min)
_overload(_most, max)
_overload(_one_lane, operator.getitem)
