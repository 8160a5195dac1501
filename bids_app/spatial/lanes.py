"""Sixteen float32 values that numba treats as one number, in vector registers.

The solver works on ``WIDTH`` right-hand sides at once. Left to itself, the compiler keeps a row's
running sum in memory; this type keeps it in a register, on any processor that LLVM knows.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

WIDTH = 16
SOON = 32  # rows: how far ahead a loop over one field fetches
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_CACHE_LINE = 64
# Callers leave out an intrinsic's first parameter, which numba's annotations do not say.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic


def new_block(*shape: int) -> np.ndarray:
    """Zeros of shape (*shape, WIDTH), with each row on one cache line."""
    block = empty_block(*shape)
    block.fill(0)
    return block


def empty_block(*shape: int) -> np.ndarray:
    """The same, with any values."""
    size = math.prod(shape) * WIDTH
    memory = np.empty(size + WIDTH, np.float32)
    start = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    return memory[start : start + size].reshape(*shape, WIDTH)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Lanes) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _is_block(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


@intrinsic
def load(typing: Any, block: Any, row: Any) -> Any:
    """A row of a block. Rows are counted across all of its leading axes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (_LANES(block, row), generate) if _is_block(block) else None


@intrinsic
def store(typing: Any, block: Any, row: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.void(block, row, lanes), generate) if _is_block(block) else None


@intrinsic
def put_away(typing: Any, block: Any, row: Any, lanes: Any) -> Any:
    """Store a row that is not needed soon, past the cache. The block must be ``empty_block``'s."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        stored = builder.store(values[2], address, align=_CACHE_LINE)
        stored.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))
        return context.get_dummy_value()

    return (types.void(block, row, lanes), generate) if _is_block(block) else None


@intrinsic
def prefetch(typing: Any, block: Any, row: Any) -> Any:
    """Start to bring a row into the cache. A row past the end does no harm."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        address = builder.bitcast(_address(context, builder, signature, values), pointer)
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(function, [address, number(0), number(3), number(1)])  # read, keep, data
        return context.get_dummy_value()

    return (types.void(block, row), generate) if _is_block(block) else None


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """The same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        single = context.cast(builder, values[0], signature.args[0], types.float32)
        empty, index = ir.Constant(_VECTOR, ir.Undefined), ir.IntType(32)
        first = builder.insert_element(empty, single, index(0))
        return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(index, WIDTH), None))

    return _LANES(number), generate


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def compute(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=("contract",))

        return _LANES(left, right), generate

    @overload(operation, inline="always")
    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return compute(left, right)

        return implementation if left == _LANES and right == _LANES else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
