"""A figure that goes straight into a file. It needs no pyplot and no screen, and is quick to lay out.

Matplotlib spends most of a figure's time on measuring its text, again and again. Nobody changes this figure once it
is finished, so here each measurement is made once.
"""

import io
from functools import cache
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

SCREEN_DPI = 200
PRINT_DPI = 300
_SAVING: dict[Any, Any] = {
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "mcs-sweep",  # with this and no date, the same data gives the same file
    "savefig.bbox": "standard",
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}
_NO_DATE = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


class FileFigure(Figure):
    """A figure whose texts and panels are measured once."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        _MeasuringCanvas(self)

    def add_subplot(self, *place: Any, **options: Any) -> Any:
        return super().add_subplot(*place, axes_class=_MeasuredAxes, **options)


class _MeasuringCanvas(FigureCanvasBase):
    """Gives all figures the same renderer to measure with. Matplotlib keeps the sizes of texts for each renderer."""

    def get_renderer(self) -> RendererAgg:
        return _renderer(self.figure.dpi)


@cache
def _renderer(dpi: float) -> RendererAgg:
    return RendererAgg(1, 1, dpi)


class _MeasuredAxes(Axes):
    """Axes that keep the widths of their margins for as long as the text in those stays the same."""

    _measured_text: tuple = ()

    def get_tightbbox(self, *arguments: Any, **options: Any) -> Bbox:
        """The box around the axes and their text."""
        text = self._text_in_margins()
        if text != self._measured_text:
            for axis in (self.xaxis, self.yaxis):
                if not axis.get_label_text():  # or Matplotlib would seek a place for it at each draw
                    axis.set_label_coords(0, 0)
            box = super().get_tightbbox(*arguments, **options) or self.bbox
            self._margin_widths = np.subtract(box.extents, self.bbox.extents)
            self._measured_text = text
        return Bbox.from_extents(*self.bbox.extents + self._margin_widths)

    def _text_in_margins(self) -> tuple:
        """All that decides the widths of the margins, and that may change while the figure is laid out."""
        ticks = self.get_xticks().tolist(), self.get_yticks().tolist(), self.xaxis.get_tick_params()
        return self.figure.dpi, self.get_title("left"), self.get_xlabel(), self.get_ylabel(), ticks


def render(figure: Figure, file_format: str, dpi: int = SCREEN_DPI) -> bytes:
    """The figure as the content of a "png", "pdf" or "svg" file."""
    content = io.BytesIO()
    layout = figure.get_layout_engine()
    if layout is not None:
        layout.execute(figure)
    with matplotlib.rc_context(_SAVING):
        figure.set_layout_engine(None)  # or saving would draw all of it twice, the first time only to lay it out
        figure.savefig(content, format=file_format, dpi=dpi, metadata=_NO_DATE.get(file_format))
    if layout is not None:
        figure.set_layout_engine(layout)
    return content.getvalue()
