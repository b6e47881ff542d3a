"""Making a figure's text fit: its line breaks, its legend, and its sizes in print."""

import math
import re
import string
import textwrap
from collections.abc import Sequence
from itertools import pairwise

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from mcs_sweep.analysis.figures import style
from mcs_sweep.model.checks import Domain

_WIDTHS = Domain(low=2.5, high=40)  # inches. Less leaves text of these sizes no room
_POINTS, _SMALL_POINTS = 8, 7  # journals ask for 7 or more
_TEXT_WIDTH = 0.92  # of the figure's, since hinted text runs a little wider than it measures
_PANEL, _LONE_PANEL = (4.0, 3.1), (6.4, 4.4)


def checked_width(width: float | None) -> float | None:
    return None if width is None else _WIDTHS.check("The width in inches", width)


def grid(count: int, columns: int | None, width: float | None) -> tuple[int, tuple[float, float]]:
    """The number of columns for so many panels, and their size in all."""
    most = min(columns or (2 if count == 4 else 3), count)
    across, up = _PANEL if count > 1 else _LONE_PANEL
    if width is None:
        return most, (across * most, up * math.ceil(count / most) + 0.2)
    # Many panels get narrower ones, so that the figure stays within a page's height. Those of set columns cannot.
    fitting = min(most, int(width / (2.2 if count < 4 or columns else 1.6)))
    rows = math.ceil(count / fitting)
    return fitting, (
        width,
        (0.5 * width / fitting + (0.25 if _are_small(count, rows) and not columns else 0.7)) * rows + 0.3,
    )


def _are_small(count: int, rows: int) -> bool:
    """Whether, in print, the panels have no room for their own labels, and share them."""
    return count > 2 and rows > 1


def name_panels(axes: list[Axes], titles: list[str]) -> None:
    for ax, title, letter in zip(axes, titles, string.ascii_lowercase, strict=False):
        ax.set_title(wrapped(style.literal(title), 2.3, "medium"), fontsize="medium")
        ax.set_title(f"({letter})", loc="left", fontsize="medium", fontweight="bold")


def captions(figure: Figure, heading: str, notes: list[str], bare: bool) -> tuple[str, list[str]]:
    """The heading and the notes to draw. A bare figure keeps them as its label instead, for the user's caption."""
    if bare:
        figure.set_label(" ".join([f"{heading}."] * bool(heading) + notes))
    return ("", []) if bare else (style.literal(heading), [style.literal(note) for note in notes])


def wrapped(text: str, inches: float, size: float | str) -> str:
    """Lines break at spaces, but not within a formula or brackets, or around an equals sign."""
    font, lines = FontProperties(family=style.font_families(), size=size), [""]

    def excess(line: str) -> float:
        shown = re.sub(r"\\mathrm|[$_{}]", "", re.sub(r"\\(?!mathrm)[a-z]+", "x", line)) if "$" in line else line
        return text_to_path.get_text_width_height_descent(shown, font, ismath=False)[0] / 72 / inches

    if not text or excess(text.replace("\n", " ")) <= 1:
        return text
    for word in re.findall(r"(?:\\\$|\$[^$]*\$|\([^$)]*\)| = |\S)+", text):
        if excess(f"{lines[-1]} {word}") <= 1:
            lines[-1] += f" {word}"
        else:
            lines += [word] if "$" in word else textwrap.wrap(word, max(int(len(word) / excess(word)), 4))
    return "\n".join(line.strip() for line in lines if line)


def inches(ax: Axes) -> tuple[float, float]:
    return ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi


def finish(
    figure: Figure, axes: list[Axes], heading: str, notes: Sequence[str], handles: list[Artist], in_print: bool
) -> None:
    """Put the heading above the panels, and the notes and one legend below them. The figure grows to hold these."""
    width, height = figure.get_size_inches()
    size, small = (_POINTS, _SMALL_POINTS) if in_print else ("medium", "small")
    for text in figure.findobj(Text):
        text.set_fontfamily(style.font_families())
        if in_print:
            text.set_fontsize(small if text.axes and text in text.axes.texts else size)
    for ax in figure.axes:  # ticks are made anew at each drawing
        ax.tick_params(which="both", labelfontfamily=style.font_families())
        if in_print:
            ax.tick_params(which="both", labelsize=small)
    font: style.Look = {"fontsize": size, "fontfamily": style.font_families()}
    above = below = 0.0
    if heading and len(axes) == 1 and not in_print:
        axes[0].set_title(wrapped(heading, inches(axes[0])[0], size), **font)
    elif heading:
        above = _height(figure.suptitle(wrapped(heading, _TEXT_WIDTH * width, size), **font))
    if handles or notes:
        title = "\n".join(wrapped(note, _TEXT_WIDTH * width, small) for note in notes)
        below = _height(_legend(figure, handles, title, small))
    figure.set_size_inches(width, total := height + above + below)
    labels = {(ax.get_xlabel(), ax.get_ylabel()) for ax in axes}
    if in_print and len(labels) == 1 and _are_small(len(axes), len({ax.get_position().y1 for ax in axes})):
        figure.supylabel(wrapped(axes[0].get_ylabel(), 0.85 * height, size), y=(below + 0.55 * height) / total, **font)
        below += _height(figure.supxlabel(wrapped(axes[0].get_xlabel(), width, size), y=below / total, **font))
        for ax in axes:
            ax.set(xlabel="", ylabel="")
    figure.set_layout_engine("constrained", rect=(0, below / total, 1, 1 - below / total))
    if in_print:
        _fit_panels(figure, axes)


def _height(artist: Text | Legend) -> float:
    """In inches, with a little air."""
    return artist.get_window_extent().height / artist.figure.dpi + 0.05


def _legend(figure: Figure, handles: list[Artist], title: str, size: float | str) -> Legend:
    """With as many columns as there is room for."""
    font = FontProperties(family=style.font_families(), size=size)
    labels = [wrapped(str(handle.get_label()), figure.get_figwidth() - 0.8, size) for handle in handles]
    look: style.Look = {
        "frameon": False,
        "columnspacing": 1,
        "borderaxespad": 0.2,
        "prop": font,
        "title_fontproperties": font,
    }
    for columns in range(min(max(len(handles), 1), round(figure.get_figwidth() / 1.2)), 0, -1):
        legend = figure.legend(handles, labels, title=title, loc="lower center", ncols=columns, **look)
        if columns == 1 or legend.get_window_extent().width < 0.98 * figure.bbox.width:
            break
        legend.remove()
    return legend


def _fit_panels(figure: Figure, axes: list[Axes]) -> None:
    """Matplotlib's layout makes room beside the axes, but lets text run on past their ends."""
    for left, ax in reversed(list(pairwise(axes))):
        if ax.get_position().y1 == left.get_position().y1 and ax.get_ylabel() == left.get_ylabel():
            ax.set_ylabel("")
    titles = [f"{ax.get_title('left')} {ax.get_title()}".replace("\n", " ").strip() for ax in axes]
    for ax in axes:
        ax.set_title("")
    for _ in range(2):  # more lines of text leave the axes smaller
        figure.draw_without_rendering()
        for ax, title in zip(axes, titles, strict=True):
            font: style.Look = {"size": _POINTS, "weight": "normal", "family": style.font_families()}
            ax.set_title(wrapped(title, inches(ax)[0], _POINTS), loc="left", **font)
            boxes = [label.get_window_extent().padded(1) for label in ax.get_xticklabels() if label.get_text()]
            if any(first.overlaps(second) for first, second in pairwise(boxes)):
                for label in ax.get_xticklabels():
                    label.set(rotation=90, ha="center")
        for ax in figure.axes:
            across, up = inches(ax)
            for text, room in ((ax.xaxis.label, across), (ax.yaxis.label, up), *((t, across - 0.1) for t in ax.texts)):
                text.set_text(wrapped(text.get_text(), room, text.get_fontsize()))
