"""`replay`: look inside one stored run."""

import importlib
import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mcs_sweep.cli.monitor import StoreArgument
from mcs_sweep.cli.selecting import Select, open_selection
from mcs_sweep.errors import InputError
from mcs_sweep.messages import say
from mcs_sweep.output import ARRAY_SUFFIXES, encode_arrays, write_file

if TYPE_CHECKING:
    import xarray as xr

    from mcs_sweep.solvers.interface import Observation

_FIGURES = (".png", ".pdf", ".svg")
_SUFFIXES = _FIGURES + ARRAY_SUFFIXES
# What one variable of a version-5 .mat file can hold.
_MOST_BYTES = 2 * 10**9


def replay(
    store: StoreArgument,
    output: Annotated[
        list[Path],
        typer.Option(
            "--output", "-o", metavar="FILE", help="A figure (.png, .pdf, .svg), or .npz or .mat. May repeat."
        ),
    ],
    select: Select = None,
    modules: Annotated[
        list[str] | None, typer.Option("--import", metavar="MODULE", help="The module of a class that the store names.")
    ] = None,
) -> None:
    """Run one stored point again: draw its error at each iteration, or write its instance and its path."""
    from mcs_sweep.analysis.replay import replay_with_instance

    for file in output:
        if file.suffix.lower() not in _SUFFIXES:
            raise InputError(f"Cannot tell the format of {file}. End its name in {', '.join(_SUFFIXES)}.")
    dataset = open_selection(store, select)
    # A class that the user has typed is the user's choice, not the store's.
    typed = {selection.partition("=")[2].strip() for selection in select or []}
    chosen = {str(value.item()) for value in dataset.coords.values() if value.size == 1}
    for module in [*(modules or []), *(name.partition(":")[0] for name in typed & chosen if ":" in name)]:
        try:
            importlib.import_module(module)
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot import {module!r} ({error}): install it, or add its folder to PYTHONPATH."
            ) from None
    with warnings.catch_warnings(record=True) as caught:
        path, instance = replay_with_instance(dataset)
    for warning in caught:
        say(str(warning.message))
    for file in output:
        suffix = file.suffix.lower()
        content = _figure(path, dataset, suffix) if suffix in _FIGURES else _arrays(path, instance.observation, suffix)
        write_file(file, content)
        say(f"Wrote {file}")


def _figure(path: "xr.Dataset", selection: "xr.Dataset", suffix: str) -> bytes:
    from mcs_sweep.analysis.figures.drawing import render
    from mcs_sweep.analysis.figures.replay import draw_replay
    from mcs_sweep.analysis.selection import parameters

    return render(draw_replay(path, parameters(selection)), suffix.lstrip("."))


def _arrays(path: "xr.Dataset", observation: "Observation", suffix: str) -> bytes:
    arrays: dict[str, Any] = {str(name): path[name].values for name in ("iteration", *path.data_vars)}
    arrays |= {"y": observation.y, "rank": observation.rank}
    if (size := 8 * math.prod(observation.operator.shape)) > _MOST_BYTES:
        say(f"A is left out: it would take {size / 1e9:,.1f} GB. In Python, mcs_sweep.instance gives its products.")
    else:
        arrays["A"] = observation.tensor()
    return encode_arrays(arrays, suffix)
