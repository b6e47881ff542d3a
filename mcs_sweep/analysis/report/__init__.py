"""The report: one HTML page about a sweep.

`page.py` fills in the template `page.html`. The page's interactive diagram gets its numbers from `explorer.py`, and
is drawn by `diagram.js` and controlled by `explorer.js`. `address.js` keeps its view in the page's address.
"""

from mcs_sweep.analysis.report.page import write_report

__all__ = ["write_report"]
