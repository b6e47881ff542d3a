"""Colours, labels and scales. Whatever a colour tells, a dash, a marker or the lightness tells too."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.transforms import Transform, offset_copy

from mcs_sweep.analysis.selection import PHASES, is_numeric
from mcs_sweep.analysis.wording import axis_title, value_name
from mcs_sweep.model.arrays import Array

Look = dict[str, Any]  # Matplotlib's keyword arguments for one artist

# Okabe and Ito's palette, which stays distinct under each kind of colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
_FURTHER_COLOURS = ("#882255", "#999933", "#332288", "#44AA99", "#661100", "#777777")
_COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, *_FURTHER_COLOURS)
PHASE_COLOURS = ("#D0D0D0", "#FBE3B0", "#EEF6FD")
# Without its darkest part, so that lines show on it. The report's diagram uses it too.
ERROR_COLOURS = ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.62, 256)))
MARKERS = "os^Dv<>pPXh*"
# Broad and pale, so that a line which coincides with it leaves both to be seen.
_UNDERLYING: Look = {"color": "0.62", "ls": (0, (1.2, 1)), "lw": 4, "zorder": 1.9}
LINE_STYLES: dict[str, Look] = {
    "alpha_easy": {"label": r"uninformed start, $\alpha_\mathrm{easy}$", "color": "black", "ls": "-", "lw": 1.6},
    "alpha_informed": {"label": r"informed start, $\alpha_\mathrm{informed}$", **_UNDERLYING},
    "alpha_it": {"label": r"possible above $\alpha_\mathrm{IT}$", "color": "0.2", "ls": "-.", "lw": 1.2},
    "noiseless": {"label": r"$\alpha_\mathrm{IT}$ without noise", "color": "0.45", "ls": (0, (6, 5)), "lw": 0.7},
    "alpha_crossover": {"label": "crossover, no transition", "color": "0.3", "ls": ":", "lw": 2.2},
}
NUCLEAR: Look = {"label": r"nuclear norm, $\alpha_\mathrm{nuclear}$", "color": "#882255", "ls": (0, (9, 2)), "lw": 1.4}
ALPHA_AMP = r"$\alpha_\mathrm{amp}$"
LEAST_ERROR = 1e-16  # a log axis shows smaller errors, and zero, at this value
_MOST_CHARACTERS = 400
NO_AXIS = "no axis"  # stands across a diagram of one model


def series(count: int, is_ordered: bool = True) -> list[Look]:
    """A colour and a marker for each curve. Many curves in the order of a number go from dark to light."""
    colours = colormaps["viridis"](np.linspace(0, 0.85, count)) if is_ordered and count > 6 else _COLOURS
    return [{"color": colours[k % len(colours)], "marker": MARKERS[k % len(MARKERS)]} for k in range(count)]


def font_families() -> list[str]:
    """The user's fonts, and then Matplotlib's own for the signs that they lack, such as ≪."""
    return [*rcParams["font.family"], "DejaVu Sans"]


def literal(text: str) -> str:
    """Text from a store, which Matplotlib must not read as a formula. A letter that no font has shows its code."""
    fonts = [get_font(findfont(FontProperties(family=[family]))) for family in font_families()]
    printable = (character if character.isprintable() else " " for character in text[:_MOST_CHARACTERS])
    shown = (each if any(font.get_char_index(ord(each)) for font in fonts) else ascii(each)[1:-1] for each in printable)
    return "".join(shown).replace("$", r"\$")


def places(coordinate: xr.DataArray) -> Array:
    """Where an axis's values stand: numbers at themselves, and names in a row."""
    return coordinate.values if is_numeric(coordinate) else np.arange(coordinate.size, dtype=float)


def shifted(ax: Axes, points: float) -> Transform:
    """The data's coordinates, moved to the right."""
    return offset_copy(ax.transData, ax.figure.figure, x=points, units="points")


def phase_patches() -> list[Patch]:
    pairs = zip(PHASES[::-1], PHASE_COLOURS[::-1], strict=True)
    return [Patch(facecolor=colour, edgecolor="0.5", linewidth=0.5, label=name) for name, colour in pairs]


def is_logarithmic(name: str, values: Array) -> bool:
    positive, steps = values[values > 0], np.diff(values)
    uneven = steps.max() > 3 * steps.min() if steps.size > 1 else name not in ("alpha", "rho")
    return bool(positive.size > 1 and positive.max() >= 20 * positive.min() and uneven)


def label_axis(ax: Axes, which: str, name: str, values: Array) -> None:
    """Name the "x" or "y" axis, and make it logarithmic if the values are spaced that way."""
    ax.set(**{f"{which}label": "" if name == NO_AXIS else literal(axis_title(name))})
    if not is_numeric(values):
        names = [literal(value_name(name, value)).replace(" (", "\n(") for value in values.tolist()]
        slant: Look = {"rotation": 25, "ha": "right"} if sum(map(len, names)) > 30 else {}
        getattr(ax, f"set_{which}ticks")(range(len(names)), names, **slant)
        ax.set(**{f"{which}lim": (-0.5, len(names) - 0.5)})
        return
    if is_logarithmic(name, values):
        positive = values[values > 0]
        set_scale = getattr(ax, f"set_{which}scale")
        if positive.size == values.size:
            set_scale("log")
        else:
            set_scale("symlog", linthresh=positive.min())
        if values.min() > 1e-3 and values.max() < 200 * values.min():  # too short for powers of ten
            plain_log_ticks(getattr(ax, f"{which}axis"))
    if values.dtype.kind in "iu" and values.size <= 8:
        ticks_at(getattr(ax, f"{which}axis"), values)


def ticks_at(axis: Axis, values: Array) -> None:
    axis.set_ticks(values, [str(value) for value in values.tolist()])
    axis.set_ticks([], minor=True)


def plain_log_ticks(axis: Axis) -> None:
    axis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter(), major_formatter="{x:g}")


def cell_edges(axis: Axis, values: Array) -> Array:
    """The borders between grid values: halfway, as the axis shows them."""
    if not is_numeric(values):
        return np.arange(values.size + 1) - 0.5
    if values.size == 1:
        return values[0] + np.array([-0.05, 0.05]) * (abs(values[0]) or 1)
    scale = axis.get_transform()
    places = scale.transform(values.astype(float))
    padded = np.concatenate([[2 * places[0] - places[1]], places, [2 * places[-1] - places[-2]]])
    return scale.inverted().transform((padded[1:] + padded[:-1]) / 2)
