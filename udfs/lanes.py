"""A row of features as one value inside a kernel, with one float32 lane for each feature.

LLVM does not vectorise a short loop over arrays that may alias, so these spell the vector instructions out. They
need no fast-math, and LLVM splits them to fit any CPU. `load` and `store` check no bounds, so a kernel first calls
`require_lanes` on each array that it gives them.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from nosgate.udfs.jit import Array, inline

# The most features in a contract. Any power of two works, and 16 fill one cache line. Saved moments have this width.
WIDTH = 16
_CACHE_LINE_BYTES = 64
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name=f"float32x{WIDTH}")


_LANES = _LanesType()


def _model(manager: Any, lanes_type: Any) -> Any:
    return models.PrimitiveModel(manager, lanes_type, _VECTOR)


register_model(_LanesType)(_model)


def _intrinsic(typer: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(typer))


def _is_rows(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


@_intrinsic
def load(_typing: Any, array: Any, row: Any) -> Any:
    """One row of the array. Rows are counted through all its axes but the last."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, arguments), align=4)

    return (_LANES(array, types.intp), emit) if _is_rows(array) else None


@_intrinsic
def store(_typing: Any, array: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row_pointer(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return (types.void(array, types.intp, _LANES), emit) if _is_rows(array) else None


@_intrinsic
def broadcast(_typing: Any, value: Any) -> Any:
    """The same number in every lane."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _INDICES([0] * WIDTH))

    return _LANES(types.float32), emit


@_intrinsic
def sum_lanes(_typing: Any, value: Any) -> Any:
    """The sum of the lanes, by halves, so that every CPU adds in the same order."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        lanes = arguments[0]
        half = WIDTH
        while half := half // 2:
            kind = ir.VectorType(ir.IntType(32), half)
            low, high = (builder.shuffle_vector(lanes, lanes, kind(list(range(at, at + half)))) for at in (0, half))
            lanes = builder.fadd(low, high)
        return builder.extract_element(lanes, ir.IntType(32)(0))

    return types.float32(_LANES), emit


def _call_llvm(builder: Any, operation: str, value: Any) -> Any:
    name = f"llvm.{operation}.v{WIDTH}f32"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), name)
    return builder.call(function, [value])


@_intrinsic
def sqrt(_typing: Any, value: Any) -> Any:
    return _LANES(_LANES), lambda _context, builder, _signature, lanes: _call_llvm(builder, "sqrt", *lanes)


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    def lanewise(_typing: Any, left: Any, right: Any) -> Any:
        return _LANES(_LANES, _LANES), lambda _context, builder, _signature, lanes: emit(builder, *lanes)

    return _intrinsic(lanewise)


minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
# Each lane of the first argument, or 0 where its size is below the second.
zero_below = _binary(
    lambda builder, a, b: builder.select(builder.fcmp_ordered("<", _call_llvm(builder, "fabs", a), b), _VECTOR(None), a)
)


def _overload(symbol: Any, instruction: str) -> None:
    lanewise = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b))

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba wants it to match the lambda's signature.
        return (lambda left, right: lanewise(left, right)) if left == right == _LANES else None

    overload(symbol, inline="always")(choose)


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")
_overload(operator.truediv, "fdiv")


@inline
def require_lanes(rows: Array) -> None:
    """With rows of any other width, `load` and `store` would reach into a row's neighbours."""
    if rows.shape[-1] != WIDTH:
        raise ValueError("A kernel was given rows that are not lanes.WIDTH wide. Make them with aligned_rows.")


def aligned_rows(rows: int) -> Array:
    """Zeroed rows of lanes, each in a cache line of its own."""
    memory = np.zeros(rows * WIDTH + _CACHE_LINE_BYTES, np.float32)
    skip = -memory.ctypes.data % _CACHE_LINE_BYTES // memory.itemsize
    return memory[skip : skip + rows * WIDTH].reshape(rows, WIDTH)
