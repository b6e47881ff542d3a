"""A figure's layout: the grid of its panels, its heading and its legend.

Matplotlib's constrained layout places them. What it does not do is here: it neither breaks long text into lines, nor
enlarges a figure to hold its legend.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from string import ascii_lowercase

from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend

from mcs_sweep.analysis.figures.scales import write_powers_plainly
from mcs_sweep.analysis.figures.text import literal, small, wrapped
from mcs_sweep.model.checks import Domain

_WIDTHS = Domain(low=2.5, high=40)  # inches. Less leaves no room for text of 7 points
_TEXT_WIDTH = 0.92  # of the figure's, since text on a screen runs a little wider than it measures


def checked_width(width: float | None) -> float | None:
    """The width that a user asks for, if a figure can have it."""
    return None if width is None else _WIDTHS.check("The width in inches", width)


def inches(ax: Axes) -> tuple[float, float]:
    """The width and the height of the axes."""
    return ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi


class Page:
    """A new figure with a lettered panel for each title. With a `width` in inches, it is laid out for print."""

    def __init__(
        self, titles: list[str], width: float | None, new_figure: Callable[..., Figure], in_pairs: bool = False
    ) -> None:
        """`in_pairs` is for panels of two sorts, which should stand side by side."""
        count = len(titles)
        columns = min(count, 2 if in_pairs or count == 4 else 3)
        if width is None:
            rows = math.ceil(count / columns)
            size = (6.4, 4.6) if count == 1 else (4 * columns, 3.1 * rows + 0.2)
        else:
            # Many panels of one sort are made small and share their labels, so that they fit on a page.
            narrowest = 2.2 if count < 4 or in_pairs else 1.6
            columns = min(columns, int(width / narrowest))
            rows = math.ceil(count / columns)
            are_small = count > 2 and rows > 1 and not in_pairs
            label_room = 0.25 if are_small else 0.7
            size = (width, rows * (width / columns / 2 + label_room) + 0.3)

        self.in_print = width is not None
        self.columns = columns
        self.figure = new_figure(figsize=size, layout="constrained")
        self.axes = [self.figure.add_subplot(rows, columns, k + 1) for k in range(count)]
        for ax in self.axes:
            ax.spines[:].set_in_layout(False)  # they are slow to measure, and the ticks reach further
        if count > 1:
            self._name_panels(titles)

    def _name_panels(self, titles: list[str]) -> None:
        """Put a letter and a title over each panel. In print they share a line at the left, to save room."""
        for ax, letter, title in zip(self.axes, ascii_lowercase, map(literal, titles), strict=False):
            if self.in_print:
                ax.set_title(f"({letter}) {title}", loc="left")
            else:
                ax.set_title(wrapped(title, 2.3))
                ax.set_title(f"({letter})", loc="left", fontweight="bold")

    def finish(self, heading: str, notes: Sequence[str], handles: list[Artist]) -> None:
        """Put the heading above the panels, and the notes and the legend below them. The figure grows to hold these."""
        figure = self.figure
        for ax in figure.axes:
            write_powers_plainly(ax.xaxis)
            write_powers_plainly(ax.yaxis)
        width, panels_height = figure.get_size_inches()
        above = 0.0
        if len(self.axes) == 1 and not self.in_print:
            self.axes[0].set_title(wrapped(heading, inches(self.axes[0])[0]))
        elif heading:
            above = self._height(figure.suptitle(wrapped(heading, _TEXT_WIDTH * width), size="medium"))
        below = self._height(self._legend(handles, notes)) if handles or notes else 0.0
        figure.set_figheight(above + panels_height + below)

        if self.in_print:
            self._share_labels(middle=(below + 0.55 * panels_height) / figure.get_figheight())
            for ax in figure.axes:
                ax.tick_params(which="both", labelsize=small())
            for ax in self.axes:
                _set_panel_title(ax, ax.get_title("left"))
            # Text in print must fit closely, which takes the true sizes of the axes.
            ConstrainedLayoutEngine().execute(figure)
            for ax in self.axes:
                _fit_for_print(ax)
        for ax in figure.axes:  # colour bars too
            _wrap_labels(ax)

    def _height(self, artist: Artist) -> float:
        """The artist's height in inches, with a little air."""
        return artist.get_window_extent().height / self.figure.dpi + 0.1

    def _legend(self, handles: list[Artist], notes: Sequence[str]) -> Legend:
        """Add the legend, in as many columns as there is room for, with the notes as its title."""
        width = self.figure.get_figwidth()
        labels = [wrapped(str(handle.get_label()), width - 0.8, small()) for handle in handles]
        title = "\n".join(wrapped(note, _TEXT_WIDTH * width, small()) for note in notes)
        columns = min(len(handles), round(width / 1.2))
        while True:
            legend = self.figure.legend(
                handles,
                labels,
                title=title,
                title_fontsize=small(),
                loc="outside lower center",
                ncols=max(columns, 1),
                frameon=False,
                columnspacing=1,
                borderaxespad=0.2,
            )
            fits = legend.get_window_extent().width < 0.98 * self.figure.bbox.width
            if fits or columns <= 1:
                return legend
            legend.remove()
            columns -= 1

    def _share_labels(self, middle: float) -> None:
        """Name x under the lowest panels only, and y once for all, at the height `middle` of the figure."""
        if len(self.axes) < 3:
            return
        for ax in self.axes[: -self.columns]:
            ax.set_xlabel("")
        label, *others = {ax.get_ylabel() for ax in self.axes}
        if not others:
            room = 1.6 * (1 - middle) * self.figure.get_figheight()
            self.figure.supylabel(wrapped(label, room), y=middle, size="medium")
            for ax in self.axes:
                ax.set_ylabel("")


def _set_panel_title(ax: Axes, title: str) -> None:
    """Put a title at the top left. Matplotlib's slow search for its height is needed only above a factor like 1e6."""
    formatter = ax.yaxis.get_major_formatter()
    formatter.set_locs(ax.get_yticks().tolist())
    ax.set_title(title, loc="left", y=None if formatter.get_offset() else 1)


def _fit_for_print(ax: Axes) -> None:
    """Break a panel's title and remarks into lines, and turn its tick labels if they collide."""
    room = inches(ax)[0] - 0.1
    _set_panel_title(ax, wrapped(ax.get_title("left"), room))
    for remark in ax.texts:
        remark.set_text(wrapped(remark.get_text(), room, small()))

    labels = ax.get_xticklabels()
    boxes = [label.get_window_extent().padded(1) for label in labels if label.get_text()]
    if any(first.overlaps(second) for first, second in pairwise(boxes)):
        ax.tick_params("x", labelrotation=90)
        for label in labels:
            label.set(ha="center")


def _wrap_labels(ax: Axes) -> None:
    """Break the label of each axis where it would run past the axis's ends."""
    for label, room in zip((ax.xaxis.label, ax.yaxis.label), inches(ax), strict=True):
        label.set_text(wrapped(label.get_text(), room, label.get_fontsize()))


def finish_users_axes(ax: Axes, heading: str, notes: Sequence[str], handles: list[Artist]) -> None:
    """Put the heading over a user's own axes, and the notes and the legend within them."""
    width, _ = inches(ax)
    ax.set_title(wrapped(heading, width), family=rcParams["font.family"])
    if handles or notes:
        title = "\n".join(wrapped(note, 0.7 * width, "x-small") for note in notes)
        ax.legend(handles=handles, title=title, fontsize="x-small", title_fontsize="x-small")
    _wrap_labels(ax)
