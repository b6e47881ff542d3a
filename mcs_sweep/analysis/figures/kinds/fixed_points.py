"""Fixed points of state evolution."""

from mcs_sweep.analysis.figures.frame import draw_theory, error_axes, frame
from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.sheet import Sheet, say_empty
from mcs_sweep.analysis.selection import MARKS, SE_ERRORS


def draw(sheet: Sheet) -> None:
    if any(name in sheet.dataset for name in SE_ERRORS):
        sheet.keep(*SE_ERRORS, *MARKS)
    sheet.keep_theory()
    x = sheet.horizontal("alpha")
    for panel in sheet.each_panel(x, series=sheet.compared(x)):
        frame(panel, x)
        if not [curve for curve in panel.curves if draw_theory(panel.ax, curve, x, sheet.log)]:
            say_empty(panel.ax, "no state evolution: add [se] to the spec")
    error_axes(sheet)


KIND = Kind(draw, takes_log=True, shows_success=False)
