"""Rows and columns that sum up the others, such as totals. A label suggests one, and its numbers confirm it."""

import re

import numpy as np
import pandas as pd

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.files.cells import Mask, Text, matches, rough_numbers
from mcs_sweep.recovery.files.hints import Hints

_TOTAL = re.compile(r"(grand |sub)?totals?\W*", re.IGNORECASE)
# pandas calls the margins of a pivot table "All".
_STATISTIC = re.compile(
    r"((?-i:All)|(grand |sub)?totals?|sum(me)?|gesamt|mean|mittelwert|average|avg|median|variance"
    r"|sd|st(an)?d(ard)?[. _]*(d?ev\w*)?)\W*(\(.*\))?",
    re.IGNORECASE,
)
_STATISTIC_OR_NAME = re.compile(r"|min(imum)?|max(imum)?|count|n|var|sem?|\d\d%", re.IGNORECASE)


def named_as_summaries(labels: Text, hints: Hints) -> Mask:
    """Which labels are those of a summary: a total anywhere, or a mean and the like at the end."""
    is_statistic = matches(_STATISTIC, labels)
    may_be_statistic = is_statistic | matches(_STATISTIC_OR_NAME, labels)
    is_closing = np.logical_and.accumulate(may_be_statistic[::-1])[::-1]
    is_summary = matches(_TOTAL, labels)
    # "Max" may be a person, so it counts only beside a sure statistic. If all are statistics, they are data.
    if (is_closing & is_statistic).any() and not is_closing.all():
        is_summary |= is_closing & (labels != "")
    return is_summary & (hints.summaries != "keep") & ~is_summary.all()


def confirm_summary(label: str, cells: Text, values: Array, hints: Hints) -> None:
    """Ask the user, unless most of the cells hold one and the same statistic of the columns of `values`."""
    is_filled = matches(re.compile(r".*\d.*"), cells)
    if hints.summaries or not is_filled.any():
        return
    data = pd.DataFrame(values[:, is_filled])
    others = [data.sum(), data.var(), data.sem(), data.std(ddof=0), data.var(ddof=0)]
    statistics = np.vstack([data.describe(), *others])
    rounding = 0.05 * data.std(ddof=0).to_numpy()
    agrees = np.isclose(statistics, rough_numbers(cells[is_filled]), atol=np.nan_to_num(rounding))
    if agrees.mean(axis=1).max() < 0.75:
        raise question_about(label)


def question_about(label: str) -> InputError:
    """The error for a row or column that may be either a summary or data."""
    return InputError(
        f"{label!r} is named like a summary, but its numbers do not show it to be one. "
        "Give --summaries keep if it is data, or --summaries drop to leave it out."
    )
