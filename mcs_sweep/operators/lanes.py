"""A vector register of eight numbers, its *lanes*, as a type for kernels. It takes +, − and ×, on any processor.

Numba vectorises a long loop well. On short rows its checks and its scalar remainder cost more than the work, so the
kernels for those use registers directly: they `load` from an array, compute, and `store` or `total` the result.

Each of these functions is a Numba intrinsic. It is called at compile time with the *types* of its arguments, and
returns its signature and a function `build` that writes its LLVM instructions. Nothing checks an index.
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
# In single precision, only the highest byte of ±0.5 is not zero.
_PLUS_HALF = 0x3F
_MINUS_HALF = 0xBF
_INTEGER = ir.IntType(32)
_INTEGERS = ir.VectorType(_INTEGER, LANES)

# Kernels call an intrinsic without its first argument, which a type checker cannot know.
intrinsic: Any = typed_intrinsic
Definition = tuple[Signature, Callable[..., Value | None]]
Values = Sequence[Value]


class _Lanes(types.Type):
    """Numba's type for a register of numbers of one `dtype`."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


@register_model(_Lanes)
class _Register(models.PrimitiveModel):
    """Tells Numba to hold that type as an LLVM vector."""

    def __init__(self, manager: DataModelManager, lanes: _Lanes) -> None:
        number = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(number, LANES))


def _address(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
    """A pointer to a register's worth of an array. The first two arguments are that array and a flat index."""
    array_type = signature.args[0]
    array = context.make_array(array_type)(context, builder, args[0])
    first = builder.gep(array.data, [args[1]])
    register_type = context.get_value_type(_Lanes(array_type.dtype))
    return builder.bitcast(first, register_type.as_pointer())


def _shuffle(builder: IRBuilder, vector: Value, order: list[int]) -> Value:
    """The lanes of the vector in this order."""
    return builder.shuffle_vector(vector, vector, _INTEGERS(order))


def _build_load(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
    """Load a register, and widen it if the signature asks for more precision than the array has."""
    loaded = builder.load(_address(context, builder, signature, args), align=4)
    return builder.fpext(loaded, context.get_value_type(signature.return_type))


@intrinsic
def load(_: Context, array: types.Array, index: types.Integer) -> Definition:
    """Load a register from a contiguous array, at a flat index."""
    return _Lanes(array.dtype)(array, types.intp), _build_load


@intrinsic
def load_double(_: Context, array: types.Array, index: types.Integer) -> Definition:
    """Load a register in double precision from an array in single precision."""
    return _Lanes(types.float64)(array, types.intp), _build_load


@intrinsic
def store(_: Context, array: types.Array, index: types.Integer, lanes: _Lanes) -> Definition:
    """Store a register in a contiguous array, at a flat index."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return types.none(array, types.intp, _Lanes(array.dtype)), build


def pack_halves(signs: Array) -> Array:
    """Hold each sign as one byte, which stands for ±½. Bytes take a quarter of the cache that floats would."""
    return np.where(signs > 0, _PLUS_HALF, _MINUS_HALF).astype(np.uint8)


def unpack_halves(packed: Array) -> Array:
    """The numbers ±½ that the bytes of `pack_halves` stand for."""
    return np.where(packed == _PLUS_HALF, 0.5, -0.5)


@intrinsic
def load_halves(_: Context, packed: types.Array, index: types.Integer, like: types.Array) -> Definition:
    """Load a register of ±½ from the bytes of `pack_halves`, in the precision of the array `like`."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        loaded = builder.load(_address(context, builder, signature, args), align=1)
        # Make each byte the highest of four, and read those as a float.
        bits = builder.shl(builder.zext(loaded, _INTEGERS), _INTEGERS([24] * LANES))
        halves = builder.bitcast(bits, ir.VectorType(ir.FloatType(), LANES))
        return builder.fpext(halves, context.get_value_type(signature.return_type))

    return _Lanes(like.dtype)(packed, types.intp, like), build


@intrinsic
def repeat(_: Context, number: types.Float) -> Definition:
    """A register with the same number in every lane."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        empty = ir.Constant(context.get_value_type(signature.return_type), None)
        in_first_lane = builder.insert_element(empty, args[0], _INTEGER(0))
        return _shuffle(builder, in_first_lane, [0] * LANES)

    return _Lanes(number)(number), build


@intrinsic
def total(_: Context, lanes: _Lanes) -> Definition:
    """The sum of a register's lanes."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        vector = args[0]
        for distance in (4, 2, 1):
            partners = [lane ^ distance for lane in range(LANES)]
            vector = builder.fadd(vector, _shuffle(builder, vector, partners))
        return builder.extract_element(vector, _INTEGER(0))

    return lanes.dtype(lanes), build


def _define(operation: Callable[..., object], instruction: str) -> None:
    """Teach Numba a Python operator on two registers of one type, as this LLVM instruction."""

    @type_callable(operation)
    def result_type(_: Context) -> Callable[..., _Lanes | None]:
        return lambda left, right: left if isinstance(left, _Lanes) and left == right else None

    @lower_builtin(operation, _Lanes, _Lanes)
    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        # The flag lets a product and a sum become one instruction.
        return getattr(builder, instruction)(*args, flags=("contract",))


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
