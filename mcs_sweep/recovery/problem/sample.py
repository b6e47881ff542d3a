"""Known entries of a table in which every row and column has one, and the sizes of its columns."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mcs_sweep.model.arrays import Array

_FEW = 4  # fewer entries than this can lie close together by chance


@dataclass(frozen=True)
class Sample:
    """Each cell occurs once. Of a symmetric table, only one triangle is listed."""

    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, int]
    is_symmetric: bool

    def take(self, which: Array) -> "Sample":
        """The entries that a mask or some indices select."""
        return replace(self, rows=self.rows[which], columns=self.columns[which], values=self.values[which])

    def with_mirror_images(self) -> "Sample":
        """All known cells, in both triangles if the table is symmetric."""
        if not self.is_symmetric:
            return self
        mirrored = self.take(self.rows != self.columns)
        rows = np.concatenate([self.rows, mirrored.columns])
        columns = np.concatenate([self.columns, mirrored.rows])
        values = np.concatenate([self.values, mirrored.values])
        return Sample(rows, columns, values, self.shape, is_symmetric=False)

    def operator(self) -> sparse.coo_array:
        """The A that measures these entries: measurement l has a single weight of 1, at its cell."""
        count = len(self.values)
        return sparse.coo_array((np.ones(count), (np.arange(count), self.rows, self.columns)), (count, *self.shape))

    def column_means(self, numbers: Array) -> Array:
        """The mean in each column of some numbers, one for each entry. It is 0 in a column without entries."""
        counts = np.bincount(self.columns, minlength=self.shape[1])
        return np.bincount(self.columns, numbers, self.shape[1]) / np.maximum(counts, 1)

    @cached_property
    def unit(self) -> float:
        """The size of the largest entry. In this unit no square overflows."""
        return float(np.abs(self.values).max()) or 1.0

    @cached_property
    def spreads(self) -> Array:
        """Each column's standard deviation. A typical one stands in where the entries are too few or all equal."""
        cells = self.with_mirror_images()
        values = cells.values / self.unit
        means = cells.column_means(values)
        spreads = np.sqrt(cells.column_means((values - means[cells.columns]) ** 2))
        varies = spreads > 1e-12 * np.abs(means)  # less is rounding
        typical = np.median(spreads[varies]) if varies.any() else 1.0
        is_reliable = varies & (np.bincount(cells.columns) >= _FEW)
        return self.unit * np.where(is_reliable, spreads, np.maximum(spreads, typical))

    @cached_property
    def blocks(self) -> Array:
        """The block of each row, and then of each column. Blocks share no row or column, and count from 0."""
        # In this graph the rows and then the columns are the nodes, and each cell is an edge.
        cells = self.with_mirror_images()
        nodes = sum(self.shape)
        edges = cells.rows, self.shape[0] + cells.columns
        graph = sparse.coo_array((np.ones(len(cells.rows)), edges), (nodes, nodes))
        return connected_components(graph, directed=False)[1]

    def without_gaps(self, x: Array) -> Array:
        """The matrix with NaN in the cells between blocks, of which the entries tell nothing."""
        if not self.blocks.any():
            return x
        of_rows, of_columns = np.split(self.blocks, [self.shape[0]])
        return np.where(of_rows[:, None] == of_columns, x, np.nan)
