"""Fixed points of state evolution."""

from mcs_sweep.analysis.figures.along_axis import draw_theory, error_panels, label_errors
from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.sheet import Sheet
from mcs_sweep.analysis.figures.slicing import on_dimensions_of, theory_only
from mcs_sweep.analysis.reading.models import lacks_theory
from mcs_sweep.analysis.reading.selection import MARKS, SE_ERRORS


def draw(sheet: Sheet) -> None:
    """Draw the error at each fixed point, by default against α."""
    if any(name in sheet.dataset for name in SE_ERRORS):
        sheet.dataset = on_dimensions_of(sheet.dataset, *SE_ERRORS, *MARKS)
    sheet.dataset = theory_only(sheet.dataset)
    sheet.choose_x("alpha")
    for panel in error_panels(sheet):
        lines_before = len(panel.ax.lines)
        for curve in panel.curves:
            draw_theory(sheet, curve)
        if len(panel.ax.lines) == lines_before:
            panel.say("no theory" if lacks_theory(panel.data).all() else "no state evolution: add [se] to the spec")
    label_errors(sheet)


KIND = Kind(draw, takes_log=True, shows_success=False)
