"""Numba compilation with a disk cache that cannot go stale, and whose faults cost only a compilation."""

import hashlib
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher
from numba.core.types.function_type import CompileResultWAP
from numba.extending import overload, register_jitable

from mcs_sweep.source import module_digest

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
REORDER = {"reassoc", "contract"}


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile on first use, release the GIL and cache the machine code."""
    if function is None:
        return lambda later: kernel(later, **options)
    # Numba watches only the function's own file, not those of its callees; the name is part of its cache key.
    function.__qualname__ += "_" + module_digest(function.__module__)
    compiled = numba.njit(**{"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options})(function)
    with suppress(Exception):  # nowhere to write a cache
        compiled._cache = _Cache(function)
    return compiled


def subroutine(function: Callable[..., Any] | None = None, *, allocates: bool = False, **options: Any) -> Any:
    """A function that only kernels call. It has no wrapper for Python, and compiles in a fraction of a kernel's time.

    Without `allocates` it counts no references to arrays, and must not return one. It is cached with each caller.
    """
    if function is None:
        return lambda later: subroutine(later, allocates=allocates, **options)
    return register_jitable(**{"error_model": "numpy", "fastmath": False, "_nrt": allocates, **options})(function)


# A subroutine for the inside of a loop that must vectorise.
inlined = subroutine(fastmath={"contract"}, forceinline=True)


def method(name: str) -> Callable[..., Any]:
    """A subroutine that calls the method `name` of its first argument, a named tuple. The method may allocate."""

    def call(owner: tuple, *arguments: object) -> object:
        return getattr(owner, name)(*arguments)

    options: Any = {"error_model": "numpy", "fastmath": False, "_nrt": True}
    overload(call, jit_options=options, strict=False)(lambda owner, *_: getattr(owner.instance_class, name))
    return call


def address_of(callee: Dispatcher, *arguments: object) -> CompileResultWAP:
    """A kernel made with `no_cfunc_wrapper=False`, as an argument for another. Neither is compiled into the other."""
    signature = tuple(map(numba.typeof, arguments))
    callee.compile(signature)
    return CompileResultWAP(callee.overloads[signature])


class _Cache(FunctionCache):
    """Numba's cache, in files of our own. It lets no error through."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CacheFiles(Path(self.cache_path), self._impl.filename_base)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # An argument may bring its methods from a module that the kernel's own does not import.
        owners = [kind.instance_class.__module__ for kind in sig if hasattr(kind, "instance_class")]
        return *super()._index_key(sig, codegen), *map(module_digest, owners)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _CacheFiles:
    """One file with a checksum for each signature and processor.

    Numba numbers its files in a shared index, so two processes that compile together can swap their machine code.
    """

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name

    def _path(self, key: Any) -> Path:
        digest = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()
        return self._folder / f"{self._name}.{digest[:16]}.nbc"

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        checksum, pickled = content[:32], content[32:]
        if hashlib.sha256(pickled).digest() != checksum:
            return None
        stored_key, code = pickle.loads(pickled)
        return code if stored_key == key else None

    def save(self, key: Any, code: Any) -> None:
        pickled, draft = serialize.dumps((key, code)), self._folder / f"{uuid.uuid4().hex}.partial"
        try:
            draft.write_bytes(hashlib.sha256(pickled).digest() + pickled)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)
