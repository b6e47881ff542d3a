"""Draw a figure of any kind from a selection."""

from collections.abc import Callable

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcs_sweep.analysis.figures.file_figure import FileFigure
from mcs_sweep.analysis.figures.kinds import kind_named
from mcs_sweep.analysis.figures.layout import checked_width
from mcs_sweep.analysis.figures.sheet import Sheet
from mcs_sweep.analysis.figures.text import fonts
from mcs_sweep.analysis.reading.selection import require, solver_variable, with_shown_errors
from mcs_sweep.analysis.reading.thresholds import Threshold, early_stops, prepared
from mcs_sweep.analysis.results.boundaries import TIMED_OUT
from mcs_sweep.errors import InputError
from mcs_sweep.solvers.interface import Status


def draw(
    dataset: xr.Dataset,
    name: str,
    *,
    x: str | None = None,
    y: str | None = None,
    log: bool = False,
    ax: Axes | None = None,
    label: str | None = None,
    threshold: Threshold = None,
    on: str | None = None,
    width: float | None = None,
    bare: bool = False,
    new_figure: Callable[..., Figure] = FileFigure,
    is_prepared: bool = False,
) -> Figure:
    """Draw the figure of this name, with the options of `ds.mcs.plot`. By default it needs no pyplot and no screen.

    `is_prepared` says that the selection comes from `prepared`, which is worth doing once for many figures.
    """
    name = str(name).strip().lower().replace("_", "-")
    kind = kind_named(name)
    subject = f"The {name} figure"
    if x and not kind.takes_x:
        raise InputError(f"{subject} has its own horizontal axis. Leave x out.")
    if y and not kind.y:
        raise InputError(f"{subject} has its own vertical axis. Leave y out, or choose the figure runs or time.")
    if log and not kind.takes_log:
        raise InputError(f"{subject} has no errors to put on a log scale. Leave log out.")
    if width and ax:
        raise InputError("Your own axes keep their figure's size. Leave width or ax out.")

    if not is_prepared:
        dataset = prepared(dataset, threshold, on)
    for variable in kind.needs:
        require(dataset, variable, subject)
    if kind.needs_alpha and dataset.alpha.isnull().any():
        raise InputError(f"{subject} needs a value of alpha. Select one without dropping it.")

    sheet = Sheet(
        with_shown_errors(dataset),
        x=x or "",
        log=log,
        users_axes=ax,
        new_figure=new_figure,
        label=None if label is None else str(label),
        width=checked_width(width),
        bare=bare,
    )
    if kind.y:
        values = solver_variable(dataset, y or kind.y(dataset), subject)
        sheet.y = str(values.name)
        sheet.dataset = sheet.dataset.assign({sheet.y: values})
    if kind.shows_success:
        sheet.notes += [f"Note: {reason}." for reason in early_stops(dataset)]

    with fonts(in_print=width is not None):
        kind.draw(sheet)
        # A kind that shows no runs has dropped them from the sheet.
        timed_out = np.sum(sheet.dataset.get("amp_status") == Status.TIME_LIMIT)
        if timed_out:
            sheet.notes.append(f"Note: {TIMED_OUT} ({int(timed_out):,}).")
        return sheet.finish()


def shown_once(figure: Figure) -> Figure:
    """Have the figure closed once a notebook has shown it as a cell's value. It would show each open figure again."""
    from matplotlib import pyplot

    if "inline" in matplotlib.get_backend():
        figure._repr_mimebundle_ = lambda **_: pyplot.close(figure)  # type: ignore[attr-defined]
    return figure
