"""Matrix completion: one table with holes as measurements of single entries, and the way back to the table."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.problem.entries import Entries
from mcs_sweep.recovery.problem.layout import choose_layout
from mcs_sweep.recovery.problem.sample import Sample
from mcs_sweep.recovery.result import Recovery


class Completion:
    """A table's known entries as a problem for `recover`.

    `sample` has only the rows and columns that hold an entry. Nothing can be known of the others.
    """

    def __init__(self, entries: Entries, shape: Any, symmetric: bool) -> None:
        known = entries.known
        if shape is not None and not np.array_equal(shape, known.shape):
            raise InputError(f"The table has the shape {known.shape}, not {shape}: leave out the shape, or give y.")
        if not known.data.any():
            raise InputError("The table holds no entry other than zeros, so there is nothing to complete.")
        layout = choose_layout(known.shape, symmetric)
        self._entries = entries

        # An entry that is given twice counts once, with its mean. So does the mirror image of a symmetric one.
        places = np.sort(known.coords, axis=0) if symmetric else known.coords
        flat_places = np.ravel_multi_index(places, known.shape)
        distinct, which, repeats = np.unique(flat_places, return_inverse=True, return_counts=True)
        self.y = np.bincount(which, known.data / repeats[which])
        differs_from_mean = ~np.isclose(known.data, self.y[which], rtol=1e-12, atol=0)
        self._disputed = len(set(which[differs_from_mean]))

        # The cells that are known: one for each y, and then their mirror images.
        cells = np.array(np.unravel_index(distinct, known.shape))
        if symmetric:
            cells = np.hstack([cells, cells[::-1]])
        self._rows, self._columns = cells
        self._row_counts = np.bincount(self._rows, minlength=layout.rows)
        self._column_counts = np.bincount(self._columns, minlength=layout.columns)
        self._has_row = self._row_counts > 0
        self._has_column = self._column_counts > 0

        # Where they lie once the empty rows and columns are left out.
        rows = np.cumsum(self._has_row)[self._rows] - 1
        columns = np.cumsum(self._has_column)[self._columns] - 1
        count = len(self.y)
        measured_shape = int(rows.max()) + 1, int(columns.max()) + 1
        self.sample = Sample(rows[:count], columns[:count], self.y, measured_shape, symmetric)

    def measured_part(self, guess: Any) -> Any:
        """A guess of the table, or of its factors, without the empty rows and columns. Anything else stays as it is."""
        shape = len(self._has_row), len(self._has_column)
        if isinstance(guess, tuple) and len(guess) == 2:
            u, v = map(np.atleast_1d, guess)
            if (len(u), len(v)) == shape:
                return u[self._has_row], v[self._has_column]
        if getattr(guess, "shape", None) == shape:
            return np.asarray(guess)[np.ix_(self._has_row, self._has_column)]
        return guess

    def whole(self, found: Recovery) -> Recovery:
        """The result for the whole table, from that for its measured part."""
        found = self._judged(found)
        has_row = self._has_row
        has_column = self._has_column
        components = np.ones(found.u.shape[1], bool)
        x = _padded(self.sample.without_gaps(found.x), has_row, has_column)
        filled = x.copy()
        filled[self._rows, self._columns] = np.resize(self.y, len(self._rows))  # repeats y for the mirror images
        return replace(
            found,
            u=_padded(found.u, has_row, components),
            v=_padded(found.v, has_column, components),
            x=x,
            u_variance=_padded(found.u_variance, has_row, components),
            v_variance=_padded(found.v_variance, has_column, components),
            x_variance=_padded(self.sample.without_gaps(found.x_variance), has_row, has_column),
            table=self._entries.as_table(filled),
        )

    def _judged(self, found: Recovery) -> Recovery:
        """The result, with what the pattern of the holes adds to its verdict."""
        status = found.status
        message = found.message
        thin = self._name_lines(least=1, below=found.rank)
        if thin:
            message += f" Fewer entries than the rank are known of {thin}."
        if self._disputed:
            message += f" Took the mean where an entry was given with different values: {self._disputed:,} of them."
        blocks = self.sample.blocks.max() + 1
        if blocks > 1:
            status = "unsuitable operator"
            message = (
                f"The entries fall into {blocks} blocks that share no row or column. The cells between them are left "
                f"empty, and the rest is filled by {found.method}. For a verdict, complete each block alone."
            )
        empty = self._name_lines(least=0, below=1)
        if empty:
            message = f'No entry is known of {empty}: left empty. The rest is "{status}". {message}'
            if status in ("recovered", "approximate"):
                status = "unsuitable operator"
        error = math.nan if status == "unsuitable operator" else found.error
        return replace(found, status=status, message=message, error=error)

    def _name_lines(self, least: int, below: int) -> str:
        """Words for the rows and columns that have at least `least` entries, but fewer than `below`."""
        names = []
        row_labels, column_labels = self._entries.labels
        for side, labels, counts in (
            ("row", row_labels, self._row_counts),
            ("column", column_labels, self._column_counts),
        ):
            hint = " (from 0)" if isinstance(labels, pd.RangeIndex) else ""
            is_named = (least <= counts) & (counts < below)
            names += [f"{side} {label}{hint}" for label in labels[is_named]]
        words = ", ".join(names[:5])
        if len(names) > 5:
            words += f" and {len(names) - 5:,} more"
        return words


def _padded(part: Array, has_row: Array, has_column: Array) -> Array:
    """The part in the rows and columns that these masks select, with NaN in the others."""
    if has_row.all() and has_column.all():
        return part
    padded = np.full((len(has_row), len(has_column)), np.nan)
    padded[np.ix_(has_row, has_column)] = part
    return padded
