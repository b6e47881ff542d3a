"""Colours, dashes and markers. Whatever a colour tells, a dash, a marker or the lightness tells too."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from mcs_sweep.analysis.reading.selection import PHASES

Look = dict[str, Any]  # Matplotlib's keyword arguments for one artist

# The first six are Okabe and Ito's, which stay distinct under each kind of colour blindness.
COLOURS = [
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#882255",
    "#999933",
    "#332288",
    "#44AA99",
    "#661100",
    "#777777",
]
MARKERS = "os^Dv<>pPXh*"
PHASE_COLOURS = ("#D0D0D0", "#FBE3B0", "#EEF6FD")  # impossible, hard, easy
# Without its darkest part, so that lines show on it. The report's diagram uses it too.
ERROR_COLOURS = ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.62, 256)))
NO_THEORY: Look = {"label": "no theory", "facecolor": "none", "edgecolor": "0.7", "hatch": "xxx", "linewidth": 0}

LINE_STYLES: dict[str, Look] = {
    "alpha_easy": {"label": r"uninformed start, $\alpha_\mathrm{easy}$", "color": "black", "ls": "-", "lw": 1.6},
    # Broad, pale and underneath, so that a line which coincides with it leaves both to be seen.
    "alpha_informed": {
        "label": r"informed start, $\alpha_\mathrm{informed}$",
        "color": "0.62",
        "ls": (0, (1.2, 1)),
        "lw": 4,
        "zorder": 1.9,
    },
    "alpha_it": {"label": r"possible above $\alpha_\mathrm{IT}$", "color": "0.2", "ls": "-.", "lw": 1.2},
    "noiseless": {"label": r"$\alpha_\mathrm{IT}$ without noise", "color": "0.45", "ls": (0, (6, 5)), "lw": 0.7},
    "alpha_crossover": {"label": "crossover, no transition", "color": "0.3", "ls": ":", "lw": 2.2},
}
# At a low rank this is not the stored `alpha_nuclear`, so it does not bear that name.
NUCLEAR: Look = {"label": "nuclear norm, in theory", "color": "#882255", "ls": (0, (9, 2)), "lw": 1.4}

LEAST_ERROR = 1e-16  # a log axis shows smaller errors, and zero, at this value
WORST_GUESS = 2.0  # the nMSE of a random guess of the right size; only a run that diverges has more
MOST_VECTOR_DOTS = 5000  # more dots go into a PDF or SVG as a bitmap, which keeps the file small


def series(count: int, is_ordered: bool = True) -> list[Look]:
    """A colour and a marker for each curve. Many curves in the order of a number go from dark to light."""
    colours = COLOURS
    if is_ordered and count > 6:
        colours = colormaps["viridis"](np.linspace(0, 0.85, count)).tolist()
    return [{"color": colours[k % len(colours)], "marker": MARKERS[k % len(MARKERS)]} for k in range(count)]


def phase_patches() -> list[Patch]:
    """The legend's entries for the phases, with the easy one first."""
    return [
        Patch(facecolor=PHASE_COLOURS[code], edgecolor="0.5", linewidth=0.5, label=PHASES[code]) for code in (2, 1, 0)
    ]
