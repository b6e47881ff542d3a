"""Digests of source files, by which the cache knows that compiled code is out of date."""

import ast
import hashlib
import inspect
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path


def files_digest(paths: Iterable[Path]) -> str:
    """Ten hex digits for the contents of some files, whatever their order and their line endings."""
    sources = sorted(path.read_bytes().replace(b"\r\n", b"\n") for path in paths)
    return hashlib.sha256(b"".join(sources)).hexdigest()[:10]


@cache
def module_digest(module: str) -> str:
    """The digest of a loaded module, and of every module of its package that it imports, directly or not."""
    reached = [module]
    for name in reached:  # the list grows until no module imports a new one
        reached += _imports(name).difference(reached)
    return files_digest(map(_file_of, reached))


@cache
def _imports(module: str) -> set[str]:
    """The modules of its own package that a module imports at its top level."""
    names = []
    for statement in ast.parse(_file_of(module).read_bytes()).body:
        if isinstance(statement, ast.Import):
            names += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom):
            # In `from a.b import c`, c is either a module or something inside a.b.
            for alias in statement.names:
                submodule = f"{statement.module}.{alias.name}"
                names.append(submodule if submodule in sys.modules else str(statement.module))
    package = module.partition(".")[0]
    return {name for name in names if name.partition(".")[0] == package}


def _file_of(module: str) -> Path:
    return Path(inspect.getfile(sys.modules[module]))
