"""A figure of any kind: from a selection to the content of a file."""

import io
from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcs_sweep.analysis.boundaries import TIMED_OUT
from mcs_sweep.analysis.figures.kinds import kind_named
from mcs_sweep.analysis.figures.layout import checked_width
from mcs_sweep.analysis.figures.sheet import Sheet
from mcs_sweep.analysis.selection import cells, require, solver_variable, with_shown_errors
from mcs_sweep.analysis.thresholds import Threshold, early_stops, prepared
from mcs_sweep.errors import InputError
from mcs_sweep.solvers.interface import Status
from mcs_sweep.spec.grid import is_method_key

# Journals refuse Type 3 fonts. With no date and a fixed salt, the same data gives the same file.
_SAVING: dict[Any, Any] = {"pdf.fonttype": 42, "svg.hashsalt": "mcs-sweep", "savefig.bbox": "standard"}
SCREEN_DPI, PRINT_DPI = 200, 300
_NO_DATE = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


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
    new_figure: Callable[..., Figure] = Figure,
) -> Figure:
    """One figure. Without `new_figure`, it needs neither pyplot nor a screen."""
    name = str(name).strip().lower().replace("_", "-")
    kind, subject = kind_named(name), f"The {name} figure"
    if x is not None and not kind.takes_x:
        raise InputError(f"{subject} has its own horizontal axis. Leave x out.")
    if y is not None and not kind.y:
        raise InputError(f"{subject} has its own vertical axis. Leave y out, or choose the figure runs or time.")
    if log and not kind.takes_log:
        raise InputError(f"{subject} has no errors to put on a log scale. Leave log out.")
    if width is not None and ax is not None:
        raise InputError("Your own axes keep their figure's size. Leave width or ax out.")
    dataset = prepared(dataset, threshold, on)
    for variable in kind.needs:
        require(dataset, variable, subject)
    if kind.needs_alpha and dataset.alpha.isnull().any():
        raise InputError(f"{subject} needs a value of alpha. Select one without dropping it.")
    label = None if label is None else str(label)
    sheet = Sheet(with_shown_errors(dataset), x, log, ax, new_figure, label, checked_width(width), bare)
    if kind.y:
        is_on_x = kind.y == "amp_nmse" and "amp_on_x" in dataset and dataset.amp_on_x.all()
        values = solver_variable(dataset, y or ("amp_nmse_x" if is_on_x else kind.y), subject)
        sheet.dataset, sheet.y = sheet.dataset.assign({values.name: values}), str(values.name)
    if kind.shows_success:
        methods = [dim for dim in dataset.dims if is_method_key(str(dim))]
        sheet.notes += [f"Note: {why}." for _, one in cells(dataset, methods) for why in early_stops(one)]
    kind.draw(sheet)
    if "amp_status" in sheet.dataset and (count := int((sheet.dataset.amp_status == Status.TIME_LIMIT).sum())):
        sheet.notes.append(f"Note: {TIMED_OUT} ({count:,}).")
    return sheet.finish()


def shown_once(figure: Figure) -> Figure:
    """A notebook shows a cell's last value, and then each open figure. So a figure that it has shown gets closed."""
    if "inline" in matplotlib.get_backend():
        figure._repr_mimebundle_ = partial(_close, figure)  # type: ignore[attr-defined]
    return figure


def _close(figure: Figure, **_: object) -> None:
    from matplotlib import pyplot

    pyplot.close(figure)


def render(figure: Figure, file_format: str, dpi: int = SCREEN_DPI) -> bytes:
    content = io.BytesIO()
    with matplotlib.rc_context(_SAVING):
        figure.savefig(content, format=file_format, dpi=dpi, metadata=_NO_DATE.get(file_format))
    return content.getvalue()
