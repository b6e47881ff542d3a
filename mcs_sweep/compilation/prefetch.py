"""Asking the processor for scattered memory before it is needed, so that a kernel does not wait for it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mcs_sweep.compilation.kernels import inlined

_DOUBLES_IN_A_CACHE_LINE = 8


@inlined
def prefetch(array: np.ndarray, first: int, count: int) -> None:
    """Begin to load `count` doubles of a contiguous array into the cache, from the flat index `first` on."""
    for offset in range(0, count - 1, _DOUBLES_IN_A_CACHE_LINE):
        _prefetch_line(array, first + offset)
    _prefetch_line(array, first + count - 1)


def _define_prefetch_line(_: Any, array: types.Array, index: types.Integer) -> Any:
    """Give Numba the signature of LLVM's instruction, and a function that writes it."""

    def build(context: Any, builder: ir.IRBuilder, signature: Any, args: Sequence[ir.Value]) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        # For reading, into the nearest cache, and as data.
        options = [cgutils.int32_t(0), cgutils.int32_t(3), cgutils.int32_t(1)]
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(option.type for option in options)])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [address, *options])

    return types.none(array, types.intp), build


_prefetch_line: Any = intrinsic(_define_prefetch_line)
