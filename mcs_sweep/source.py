"""Short names for the code that is installed, which tell edited copies of one version apart."""

import ast
import hashlib
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path

NUMERICAL_FOLDERS = ("model", "theory", "operators", "solvers", "trials", "parts")


def source_digest(*folders: str) -> str:
    return _digest(path for folder in folders for path in (Path(__file__).parent / folder).rglob("*.py"))


@cache
def module_digest(module: str) -> str:
    """Of a loaded module, and of every module of its package that it imports, directly or not."""
    reached = [module]
    for name in reached:
        reached += sorted(_imports(name).difference(reached))
    return _digest(Path(str(sys.modules[name].__file__)) for name in reached)


@cache
def _imports(module: str) -> set[str]:
    names: set[str] = set()
    for node in ast.parse(Path(str(sys.modules[module].__file__)).read_bytes()).body:
        if isinstance(node, ast.ImportFrom):
            names.update(f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
    own = (name for name in names if name.startswith(module.partition(".")[0] + "."))
    return {name if name in sys.modules else name.rpartition(".")[0] for name in own}


def _digest(paths: Iterable[Path]) -> str:
    sources = sorted(path.read_bytes().replace(b"\r\n", b"\n") for path in paths)
    return hashlib.sha256(b"".join(sources)).hexdigest()[:10]
