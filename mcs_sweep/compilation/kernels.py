"""Decorators that compile numerical functions with Numba."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
from numba.core.dispatcher import Dispatcher
from numba.core.types.function_type import CompileResultWAP
from numba.extending import overload, register_jitable

from mcs_sweep.compilation.cache import KernelCache
from mcs_sweep.compilation.sources import module_digest

# For `fastmath`: sums may be reordered, so that they vectorise, and NaN and infinity keep their meaning.
REORDER = {"reassoc", "contract"}

# With NumPy's error model, a division by zero gives infinity or NaN and no exception.
_KERNEL_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
_SUBROUTINE_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": False}


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Make a function that Python calls: it compiles on first use, releases the GIL, and is cached on disk.

    Write `@kernel`, or `@kernel(...)` with options for `numba.njit`.
    """
    if function is None:
        return partial(kernel, **options)
    # Numba watches only the function's own file, not those of its callees. The name is part of its cache key.
    function.__qualname__ += "_" + module_digest(function.__module__)
    compiled: Any = numba.njit(function, **(_KERNEL_OPTIONS | options))
    with suppress(Exception):  # there is nowhere to write a cache
        compiled._cache = KernelCache(function)
    return compiled


def subroutine(function: Callable[..., Any] | None = None, *, allocates: bool = False, **options: Any) -> Any:
    """Make a function that only kernels call. It has no wrapper for Python, so it compiles much faster than a kernel.

    Without `allocates` it counts no references to arrays, and must not return one. It is cached with each caller.
    """
    if function is None:
        return partial(subroutine, allocates=allocates, **options)
    return register_jitable(_nrt=allocates, **(_SUBROUTINE_OPTIONS | options))(function)


# A subroutine for the inside of a loop that must vectorise.
inlined = subroutine(fastmath={"contract"}, forceinline=True)


def method(name: str) -> Callable[..., Any]:
    """Make a subroutine that calls the method `name` of its first argument, a named tuple. The method may allocate.

    Numba cannot call a named tuple's methods by itself.
    """

    def call(owner: tuple, *arguments: object) -> object:
        return getattr(owner, name)(*arguments)

    options: Any = _SUBROUTINE_OPTIONS | {"_nrt": True}

    @overload(call, jit_options=options, strict=False)
    def choose_method(owner_type: Any, *_: object) -> Any:
        """Numba asks this, with the types of the arguments, for the function to compile in place of `call`."""
        return getattr(owner_type.instance_class, name)

    return call


def address_of(callee: Dispatcher, *arguments: object) -> CompileResultWAP:
    """Compile a kernel for these arguments, and return it in a form that another kernel can take and call.

    Neither is compiled into the other. The callee must be made with `no_cfunc_wrapper=False`.
    """
    signature = tuple(map(numba.typeof, arguments))
    callee.compile(signature)
    return CompileResultWAP(callee.overloads[signature])
