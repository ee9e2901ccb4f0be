"""Sixteen float32 lanes as one value inside a kernel.

LLVM does not vectorise a 16-step loop over arrays that may alias, so these spell the vector instructions out. They
need no fast-math, and LLVM splits them to fit any CPU. `load` and `store` check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from nosgate.udfs.jit import Array

WIDTH = 16
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="float32x16")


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
def splat(_typing: Any, value: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _INDICES([0] * WIDTH))

    return _LANES(types.float32), emit


@_intrinsic
def total(_typing: Any, value: Any) -> Any:
    """The sum of the lanes, by halves, so that every CPU adds in the same order."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        lanes = arguments[0]
        for half in (8, 4, 2, 1):
            kind = ir.VectorType(ir.IntType(32), half)
            low, high = (builder.shuffle_vector(lanes, lanes, kind(list(range(at, at + half)))) for at in (0, half))
            lanes = builder.fadd(low, high)
        return builder.extract_element(lanes, ir.IntType(32)(0))

    return types.float32(_LANES), emit


def _call(builder: Any, name: str, value: Any) -> Any:
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), name)
    return builder.call(function, [value])


@_intrinsic
def sqrt(_typing: Any, value: Any) -> Any:
    return _LANES(_LANES), lambda _context, builder, _signature, lanes: _call(builder, "llvm.sqrt.v16f32", *lanes)


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    def lanewise(_typing: Any, left: Any, right: Any) -> Any:
        return _LANES(_LANES, _LANES), lambda _context, builder, _signature, lanes: emit(builder, *lanes)

    return _intrinsic(lanewise)


minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
zero_below = _binary(
    lambda builder, a, b: builder.select(
        builder.fcmp_ordered("<", _call(builder, "llvm.fabs.v16f32", a), b), _VECTOR(None), a
    )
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


def aligned_rows(rows: int) -> Array:
    """Zeroed rows of lanes, each in a cache line of its own."""
    memory = np.zeros((rows + 1) * WIDTH, np.float32)
    skip = -memory.ctypes.data % 64 // 4
    return memory[skip : skip + rows * WIDTH].reshape(rows, WIDTH)
