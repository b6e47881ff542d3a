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
from mcs_sweep.messages import say
from mcs_sweep.output import ARRAY_SUFFIXES, encode_arrays, write_file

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
    from mcs_sweep.analysis.figures.drawing import PRINT_DPI, SCREEN_DPI, render
    from mcs_sweep.analysis.figures.layout import checked_width
    from mcs_sweep.analysis.figures.replay import draw_replay
    from mcs_sweep.analysis.replay import replay_with_instance

    suffixes = [suffix_of(file, FIGURE_SUFFIXES + ARRAY_SUFFIXES) for file in output]
    width, dataset = checked_width(width), open_selection(store, select)
    # A class that the user has typed is the user's choice, not the store's.
    typed = {selection.partition("=")[2].strip() for selection in select or []}
    chosen = {str(value.item()) for value in dataset.coords.values() if value.size == 1}
    import_modules([*(modules or []), *(name.partition(":")[0] for name in typed & chosen if ":" in name)])
    with warnings.catch_warnings(record=True) as caught:
        path, instance = replay_with_instance(dataset)
    for warning in caught:
        say(str(warning.message))
    for file, suffix in zip(output, suffixes, strict=True):
        if suffix in FIGURE_SUFFIXES:
            figure = draw_replay(path, dataset, width, bare)
            write_file(file, render(figure, suffix[1:], PRINT_DPI if width else SCREEN_DPI))
        else:
            write_file(file, _arrays(path, instance.observation, suffix))
        say(f"Wrote {file}")


def _arrays(path: xr.Dataset, observation: "Observation", suffix: str) -> bytes:
    arrays: dict[str, Any] = {str(name): path[name].values for name in ("iteration", *path.data_vars)}
    arrays |= {"y": observation.y, "rank": observation.rank}
    if (size := 8 * math.prod(observation.operator.shape)) > _MOST_BYTES:
        say(f"A is left out: it would take {size / 1e9:,.1f} GB. In Python, mcs_sweep.instance gives its products.")
    else:
        arrays["A"] = observation.tensor()
    return encode_arrays(arrays, suffix)
