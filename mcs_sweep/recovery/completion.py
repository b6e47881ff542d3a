"""Matrix completion: one table with holes as measurements of single entries, and the way back to the table."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.measurements import real_array, require_room_for

_MOST_NAMED = 5  # rows or columns in a message
_UNSUITABLE = {"status": "unsuitable operator", "error": np.nan}


@dataclass(frozen=True)
class Entries:
    """The known entries of a table, some perhaps repeated. A side without labels has a RangeIndex."""

    known: sparse.coo_array
    labels: tuple[pd.Index, pd.Index]


def read_entries(table: Any, may_be_list: bool = True) -> Entries:
    """A sparse matrix knows what it stores, zeros too. Any other table knows all but its NaN and masked entries."""
    if isinstance(table, Entries):
        return table
    if not sparse.issparse(table):
        values = real_array("The table", table, with_holes=True)
    if len(shape := table.shape if sparse.issparse(table) else values.shape) != 2:
        raise InputError(f"Without y, A must be one table with holes, not of shape {shape}: give y.")
    require_room_for(*shape)
    if sparse.issparse(table):
        stored = sparse.coo_array(table)
        values, places = real_array("The table", stored.data, with_holes=True), stored.coords
    elif may_be_list and is_list(values) and not np.isnan(values).any():
        raise InputError("This may list (row, column, value): give scipy.sparse.coo_array((value, (row, column))).")
    else:
        places = np.nonzero(~np.isnan(values))
        values = values[places]
    is_known = ~np.isnan(values)
    known = sparse.coo_array((values[is_known].astype(float), [each[is_known] for each in places]), shape=shape)
    rows, columns = table.axes if isinstance(table, pd.DataFrame) else map(pd.RangeIndex, shape)
    return Entries(known, (rows, columns))


def is_list(values: Array) -> bool:
    """Whether the rows may be (row, column, value)."""
    return values.shape[1] == 3 and all((key % 1 == 0).all() and len({*key}) < len(key) for key in values.T[:2])


class Completion:
    """`operator` and `y` measure the rows and columns that hold an entry. Nothing can be known of the others."""

    def __init__(self, entries: Entries, shape: ArrayLike | None, symmetric: bool) -> None:
        self._labels, known = entries.labels, entries.known
        if shape is not None and not np.array_equal(shape, known.shape):
            raise InputError(f"The table has the shape {known.shape}, not {shape}: leave out the shape, or give y.")
        if not known.data.any():
            raise InputError("The table holds no entry other than zeros, so there is nothing to complete.")
        if symmetric and known.shape[0] != known.shape[1]:
            raise InputError("A {} × {} table cannot be symmetric: check the shape.".format(*known.shape))
        # The mirror image of a symmetric matrix's entry is no further evidence.
        places = np.ravel_multi_index(np.sort(known.coords, axis=0) if symmetric else known.coords, known.shape)
        distinct, which, repeats = np.unique(places, return_inverse=True, return_counts=True)
        self.y: Array = np.bincount(which, known.data / repeats[which])
        self._disputed = len(np.unique(which[~np.isclose(known.data, self.y[which], rtol=1e-12, atol=0)]))
        self._places, self._symmetric = np.unravel_index(distinct, known.shape), symmetric
        counts = [np.bincount(side, minlength=length) for side, length in zip(self._places, known.shape, strict=True)]
        self._counts = [counts[0] + counts[1]] * 2 if symmetric else counts
        self._kept: list[NDArray[np.bool_]] = [count > 0 for count in self._counts]
        self.shape = int(self._kept[0].sum()), int(self._kept[1].sum())

    @cached_property
    def operator(self) -> sparse.csr_array:
        rows, columns = (np.cumsum(kept)[side] - 1 for kept, side in zip(self._kept, self._places, strict=True))
        parts = np.ones(len(rows)), rows * self.shape[1] + columns, np.arange(len(rows) + 1)
        return sparse.csr_array(parts, shape=(len(rows), self.shape[0] * self.shape[1]))

    def measured_part(self, guess: ArrayLike | tuple[ArrayLike, ...] | None) -> Any:
        """Of a guess of the whole table, or of its factors. One of another shape is left to be refused."""
        if isinstance(guess, tuple) and [np.shape(each)[:1] for each in guess] == [kept.shape for kept in self._kept]:
            return tuple(np.asarray(factor)[kept] for factor, kept in zip(guess, self._kept, strict=True))
        is_whole = getattr(guess, "shape", None) == tuple(map(len, self._kept))
        return np.asarray(guess)[np.ix_(*self._kept)] if is_whole else guess

    def whole(self, found: dict[str, Any]) -> dict[str, Any]:
        """From the fields of a result on the measured part to those on the whole table."""
        rows, columns = self._kept
        if is_open := not (rows.all() and columns.all()):
            for side, place in {"u": rows, "v": columns, "x": np.ix_(rows, columns)}.items():
                for name in (side, f"{side}_variance"):
                    shape = len(columns if side == "v" else rows), len(columns) if side == "x" else found["rank"]
                    part, found[name] = found[name], np.full(shape, np.nan)
                    found[name][place] = part
        filled = found["x"].copy()
        filled[self._places] = filled[self._places[:: -1 if self._symmetric else 1]] = self.y
        found["table"] = pd.DataFrame(filled, *self._labels, copy=False)
        if thin := self._named([(count > 0) & (count < found["rank"]) for count in self._counts]):
            found["message"] += f" Fewer entries than the rank are known of {thin}."
        if self._disputed:
            found["message"] += (
                f" Took the mean where an entry was given with different values: {self._disputed:,} of them."
            )
        if (parts := self._count_parts()) > 1:
            found |= _UNSUITABLE
            found["message"] = f"The entries fall into {parts} blocks that share no row or column: complete each alone."
        if is_open:
            empty = self._named([~rows, ~columns])
            found["message"] = (
                f'No entry is known of {empty}: left empty. The rest is "{found["status"]}". {found["message"]}'
            )
            if not np.isnan(found["error"]):
                found |= _UNSUITABLE
        return found

    def _count_parts(self) -> int:
        """Nothing ties one part's factors to another's, so the entries between them are open."""
        seen = sparse.coo_array((np.ones(len(self.y)), self._places), tuple(map(len, self._kept)))
        seen = seen + seen.T if self._symmetric else seen
        empty = sum(seen.shape) - sum(self.shape)
        return connected_components(sparse.block_array([[None, seen], [seen.T, None]]), directed=False)[0] - empty

    def _named(self, chosen: list[NDArray[np.bool_]]) -> str:
        names = [
            f"{side} {labels[index]} (from 0)" if isinstance(labels, pd.RangeIndex) else f"{side} {labels[index]}"
            for side, labels, mask in zip(("row", "column"), self._labels, chosen, strict=True)
            for index in np.flatnonzero(mask)
        ]
        return ", ".join(names[:_MOST_NAMED]) + (
            f" and {len(names) - _MOST_NAMED:,} more" if names[_MOST_NAMED:] else ""
        )
