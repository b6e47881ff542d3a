"""A disk cache of machine code that cannot go stale, and whose faults cost only a compilation.

It extends private classes of Numba's. `tests/test_compiled.py` fails if those change.
"""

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

from mcs_sweep.compilation.sources import module_digest

_CHECKSUM_BYTES = 32
# Those of Numba's settings that change the machine code.
_COMPILER_SETTINGS = ("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "BOUNDSCHECK", "DEBUGINFO_DEFAULT")


class KernelCache(FunctionCache):
    """Numba's cache for one function, in files of our own. It lets no error through."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CacheFiles(Path(self.cache_path), self._impl.filename_base)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        """All that the machine code for the argument types `sig` depends on."""
        # A named tuple may bring its methods from a module that the kernel's own does not import.
        modules = [kind.instance_class.__module__ for kind in sig if hasattr(kind, "instance_class")]
        return *super()._index_key(sig, codegen), *map(module_digest, modules)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The cached code, or None if it is missing or cannot be read."""
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Save the code, unless the disk is full or read-only."""
        with suppress(Exception):
            super().save_overload(sig, data)


class _CacheFiles:
    """One file for each key: a checksum, and then the pickled key and code.

    Numba numbers its files in a shared index, so two processes that compile together can swap their machine code.
    """

    def __init__(self, folder: Path, name: str) -> None:
        self._folder = folder
        self._name = name

    def load(self, key: Any) -> Any:
        """The code for this key, or None if its file is damaged or holds another's."""
        content = self._path(key).read_bytes()
        checksum = content[:_CHECKSUM_BYTES]
        pickled = content[_CHECKSUM_BYTES:]
        if hashlib.sha256(pickled).digest() != checksum:
            return None
        stored_key, code = pickle.loads(pickled)
        return code if stored_key == key else None

    def save(self, key: Any, code: Any) -> None:
        """Write a draft and rename it, so that no reader sees half a file."""
        pickled = serialize.dumps((key, code))
        draft = self._folder / f"{uuid.uuid4().hex}.partial"
        try:
            draft.write_bytes(hashlib.sha256(pickled).digest() + pickled)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        """The file for this key, under this version of Numba and its settings."""
        # Code that was compiled with NUMBA_OPT=0 is slow, and must not serve a later run.
        settings = [getattr(numba.config, name) for name in _COMPILER_SETTINGS]
        digest = hashlib.sha256(repr((numba.__version__, settings, key)).encode()).hexdigest()
        return self._folder / f"{self._name}.{digest[:16]}.nbc"
