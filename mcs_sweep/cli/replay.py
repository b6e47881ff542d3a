"""`replay`: look inside one stored run."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import xarray as xr

from mcs_sweep.cli.options import (
    FIGURE_SUFFIXES,
    Bare,
    Modules,
    Select,
    StoreArgument,
    Width,
    import_modules,
    output_option,
    suffix_of,
)
from mcs_sweep.cli.selecting import open_selection
from mcs_sweep.files.output import ARRAY_SUFFIXES, encode_arrays, write_file
from mcs_sweep.terminal.messages import say

if TYPE_CHECKING:
    from mcs_sweep.solvers.interface import Observation

# What one variable of a version-5 .mat file can hold.
_MOST_BYTES = 2 * 10**9


def replay(
    store: StoreArgument,
    output: Annotated[list[Path], output_option(help="A figure (.png, .pdf, .svg), or .npz or .mat. May repeat.")],
    select: Select = None,
    modules: Modules = None,
    width: Width = None,
    bare: Bare = False,
) -> None:
    """Run one stored point again: draw its error at each iteration, or write its instance and its path."""
    from mcs_sweep.analysis.figures.file_figure import PRINT_DPI, SCREEN_DPI, render
    from mcs_sweep.analysis.figures.layout import checked_width
    from mcs_sweep.analysis.figures.replay import draw_replay
    from mcs_sweep.analysis.single_point.replay import replay_with_instance

    suffixes = [suffix_of(file, FIGURE_SUFFIXES + ARRAY_SUFFIXES) for file in output]
    width = checked_width(width)
    dataset = open_selection(store, select)
    import_modules(modules)
    import_modules(_modules_of_selected_classes(select or [], dataset))

    with warnings.catch_warnings(record=True) as caught:
        history, instance = replay_with_instance(dataset)
    for warning in caught:
        say(str(warning.message))

    dpi = PRINT_DPI if width else SCREEN_DPI
    for file, suffix in zip(output, suffixes, strict=True):
        if suffix in FIGURE_SUFFIXES:
            figure = draw_replay(history, dataset, width, bare)
            content = render(figure, suffix.removeprefix("."), dpi)
        else:
            content = encode_arrays(_arrays(history, instance.observation), suffix)
        write_file(file, content)
        say(f"Wrote {file}")


def _modules_of_selected_classes(selections: list[str], dataset: xr.Dataset) -> list[str]:
    """The modules of the classes that the user typed, as in --select solver=module:Class.

    A name in a store never causes an import by itself. One that the user has typed is the user's own choice.
    """
    from mcs_sweep.model.classes import is_users_code

    typed = {selection.partition("=")[2].strip() for selection in selections}
    selected = {str(coordinate.item()) for coordinate in dataset.coords.values() if coordinate.size == 1}
    return [name.partition(":")[0] for name in typed & selected if is_users_code(name)]


def _arrays(history: xr.Dataset, observation: "Observation") -> dict[str, Any]:
    """The arrays to save: the run's history, y, the rank, and A if it is not too large."""
    arrays: dict[str, Any] = {str(name): history[name].values for name in ("iteration", *history.data_vars)}
    arrays["y"] = observation.y
    arrays["rank"] = observation.rank
    size = 8 * math.prod(observation.operator.shape)
    if size > _MOST_BYTES:
        say(f"A is left out: it would take {size / 1e9:,.1f} GB. In Python, mcs_sweep.instance gives its products.")
    else:
        arrays["A"] = observation.tensor()
    return arrays
