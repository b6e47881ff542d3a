"""Eight numbers in one vector register, for kernels. They take +, − and ×, and work on any processor.

Numba vectorises a long loop well. On short rows its checks and its scalar remainder cost more than the work.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic as typed_intrinsic
from numba.extending import lower_builtin, models, register_model, type_callable

from mcs_sweep.model.arrays import Array

LANES = 8
# Kernels call an intrinsic without its first argument, which a type checker cannot know.
intrinsic: Any = typed_intrinsic
# What an intrinsic returns: its signature, and the function that builds its code.
Definition = tuple[Signature, Callable[..., Value | None]]


class _Lanes(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


@register_model(_Lanes)
class _Register(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


def _address(context: BaseContext, builder: IRBuilder, kind: types.Array, array: Value, index: Value) -> Value:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(first, context.get_value_type(_Lanes(kind.dtype)).as_pointer())


def _shuffle(builder: IRBuilder, vector: Value, order: list[int]) -> Value:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), LANES), order))


@intrinsic
def load(_: Context, array: types.Array, index: types.Integer) -> Definition:
    """From a contiguous array, at a flat index. Nothing checks the bounds."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Sequence[Value]) -> Value:
        return builder.load(_address(context, builder, array, *args), align=4)

    return _Lanes(array.dtype)(array, types.intp), build


@intrinsic
def load_double(_: Context, array: types.Array, index: types.Integer) -> Definition:
    """`load` from an array in single precision, into double."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Sequence[Value]) -> Value:
        single = builder.load(_address(context, builder, array, *args), align=4)
        return builder.fpext(single, context.get_value_type(signature.return_type))

    return _Lanes(types.float64)(array, types.intp), build


@intrinsic
def store(_: Context, array: types.Array, index: types.Integer, lanes: _Lanes) -> Definition:
    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Sequence[Value]) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=4)

    return types.none(array, types.intp, _Lanes(array.dtype)), build


@intrinsic
def load_halves(_: Context, array: types.Array, index: types.Integer, like: types.Array) -> Definition:
    """±½ in the type of the array `like`, from bytes made by `as_halves`. They take a quarter of the cache."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Sequence[Value]) -> Value:
        words = ir.VectorType(ir.IntType(32), LANES)
        wide = builder.zext(builder.load(_address(context, builder, array, *args[:2]), align=1), words)
        halves = builder.bitcast(
            builder.shl(wide, ir.Constant(words, [24] * LANES)), ir.VectorType(ir.FloatType(), LANES)
        )
        return builder.fpext(halves, context.get_value_type(signature.return_type))

    return _Lanes(like.dtype)(array, types.intp, like), build


def as_halves(signs: Array) -> Array:
    """The one byte of ±0.5, in single precision, that is not zero."""
    return np.where(signs > 0, 0x3F, 0xBF).astype(np.uint8)


def halves_of(packed: Array) -> Array:
    return np.where(packed == 0x3F, 0.5, -0.5)


@intrinsic
def repeat(_: Context, number: types.Float) -> Definition:
    """The same number in every lane."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Sequence[Value]) -> Value:
        empty = ir.Constant(context.get_value_type(signature.return_type), None)
        return _shuffle(builder, builder.insert_element(empty, args[0], ir.IntType(32)(0)), [0] * LANES)

    return _Lanes(number)(number), build


@intrinsic
def total(_: Context, lanes: _Lanes) -> Definition:
    """The sum of the lanes."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Sequence[Value]) -> Value:
        (vector,) = args
        for distance in (4, 2, 1):
            vector = builder.fadd(vector, _shuffle(builder, vector, [lane ^ distance for lane in range(LANES)]))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return lanes.dtype(lanes), build


def _define(operation: Callable[..., object], instruction: str) -> None:
    @type_callable(operation)
    def result_type(_: Context) -> Callable[[types.Type, types.Type], _Lanes | None]:
        return lambda left, right: left if isinstance(left, _Lanes) and left == right else None

    @lower_builtin(operation, _Lanes, _Lanes)
    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Sequence[Value]) -> Value:
        return getattr(builder, instruction)(*args, flags=("contract",))


for _operation, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define(_operation, _instruction)
