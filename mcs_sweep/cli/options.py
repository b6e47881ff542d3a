"""The arguments and options that several commands take."""

import importlib
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from mcs_sweep.errors import InputError

StoreArgument = Annotated[str, typer.Argument(metavar="STORE", help="A folder or an fsspec URL, such as results.zarr.")]
SpecArgument = Annotated[Path, typer.Argument(metavar="SPEC", help="A TOML or JSON file; `mcs-sweep init` prints one.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Select = Annotated[
    list[str] | None,
    typer.Option(
        metavar="AXIS=VALUES", help="Narrow an axis: rho=0.6, solver=memory,paper or alpha=0.5:0.6. May repeat."
    ),
]
Width = Annotated[float | None, typer.Option(metavar="INCHES", help="The figure's width in print, such as 3.4.")]
Bare = Annotated[bool, typer.Option("--bare", help="Leave out the figure's title and notes.")]
Modules = Annotated[
    list[str] | None, typer.Option("--import", metavar="MODULE", help="The module of a class that the store names.")
]
output_option = partial(typer.Option, "--output", "-o", metavar="FILE")
FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def import_modules(modules: Iterable[str] | None) -> None:
    """Import the modules that the user has named."""
    for module in modules or ():
        try:
            importlib.import_module(module)
        except Exception as error:
            fix = "install it, or add its folder to PYTHONPATH" if isinstance(error, ImportError) else "mend it"
            raise InputError(f"Cannot import {module!r} ({error}): {fix}.") from None


def suffix_of(path: Path, allowed: Sequence[str]) -> str:
    """The ending of an output file's name, in lower case. It must be one of those allowed."""
    suffix = path.suffix.lower()
    if suffix not in allowed:
        *others, last = allowed
        raise InputError(f"Cannot tell the format of {path}. End its name in {', '.join(others)} or {last}.")
    return suffix
