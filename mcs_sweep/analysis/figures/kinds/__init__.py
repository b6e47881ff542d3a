"""The kinds of figure. Each name in `KINDS` is a file here, with `_` for `-`, that defines `KIND`.

The file's docstring is the figure's caption in the report.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module

import xarray as xr

from mcs_sweep.analysis.figures import KINDS
from mcs_sweep.analysis.figures.sheet import Sheet
from mcs_sweep.errors import InputError


@dataclass(frozen=True)
class Kind:
    """How a figure is drawn, what it needs of a selection, and which options it takes."""

    draw: Callable[[Sheet], None]
    needs: tuple[str, ...] = ()  # the variables that it cannot do without
    needs_alpha: bool = False
    takes_x: bool = True
    takes_log: bool = False
    y: Callable[[xr.Dataset], str] | None = None  # names the solver's variable to show, if the user may choose another
    shows_success: bool = True  # so that another threshold changes it
    is_reported: Callable[[xr.Dataset], bool] = lambda _: True  # given that it can be drawn

    @property
    def caption(self) -> str:
        return inspect.getdoc(inspect.getmodule(self.draw)) or ""


def kind_named(name: str) -> Kind:
    """Look up a kind of figure."""
    if name not in KINDS:
        raise InputError(f"There is no figure {name!r}. Choose among {', '.join(KINDS)}.")
    return import_module(f"{__name__}.{name.replace('-', '_')}").KIND
