"""`Table`: the results of one part of a store, read block by block."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.parts.interface import Part, Results
from mcs_sweep.spec.grid import Cells, Mask
from mcs_sweep.store.folder import Folder
from mcs_sweep.store.layout import Array, Damaged


@dataclass(frozen=True)
class Table:
    """The arrays of one part. The last is the status, which is written last and vouches for the others."""

    folder: Folder
    part: str
    arrays: list[Array]

    @property
    def kind(self) -> Part:
        """What the part is: theory, or the solver runs."""
        return PARTS[self.part]

    @property
    def status(self) -> Array:
        """The array of the status. Its cells and blocks are those of the whole table."""
        return self.arrays[-1]

    def blank(self, block: int) -> Results:
        """Return a block in which nothing is computed."""
        return {array.name: array.variable.blank(array.count(block)) for array in self.arrays}

    def read_status(self, block: int) -> np.ndarray:
        """Return the status of each cell of a block."""
        content = self.folder.read(self.status.key(block))
        if content is None:
            return self.status.variable.blank(self.status.count(block))
        return self.status.decode(block, content)

    def read(self, block: int) -> Results:
        """Return the whole results of a block. The status is read first, and what it does not vouch for is left out."""
        status = self.read_status(block)
        values = self.blank(block) | {self.status.name: status}
        is_done = self.kind.is_done(status)
        if not is_done.any():
            return values
        for array in self.arrays[:-1]:
            content = self.folder.read(array.key(block))
            if content is None:
                raise Damaged(array.key(block))
            # A line has one value for many cells, any of which vouches for it.
            is_vouched = is_done.reshape(array.count(block), -1).any(axis=1)
            values[array.name][is_vouched] = array.decode(block, content)[is_vouched]
        return values

    def statuses(self) -> np.ndarray:
        """Return the status of every cell."""
        return np.concatenate([self.read_status(block) for block in self.status.blocks])

    def column(self, name: str) -> np.ndarray:
        """Return all values of one variable, flattened."""
        return np.concatenate([self.read(block)[name] for block in self.status.blocks])

    def group(self, cells: Cells) -> Iterator[tuple[int, Mask, Cells]]:
        """For each block that these cells touch, yield its number, which of them lie in it, and their offsets there."""
        blocks = np.searchsorted(self.status.bounds, cells, side="right") - 1
        for block in np.unique(blocks).tolist():
            is_inside = blocks == block
            yield block, is_inside, cells[is_inside] - self.status.bounds[block]

    def take(self, cells: Cells) -> Results:
        """Return the results of these cells, with a line repeated for each. The cell -1 reads as pending."""
        taken = {array.name: array.variable.blank(len(cells)) for array in self.arrays}
        present = np.flatnonzero(cells >= 0)
        for block, is_inside, offsets in self.group(cells[present]):
            values = self.read(block)
            for array in self.arrays:
                taken[array.name][present[is_inside]] = values[array.name][self._places(array, offsets)]
        return taken

    def put(self, values: Results, offsets: Cells, results: Results) -> None:
        """Set some cells of a block in memory, from results in the form that `take` gives."""
        is_done = self.kind.is_done(results[self.status.name])
        for array in self.arrays:
            column = results.get(array.name, array.variable.blank(len(offsets)))
            places = self._places(array, offsets)
            if array.variable.is_line:  # a cell that does not know the line leaves it to the others
                is_known = is_done & ~array.variable.is_blank(column)
                values[array.name][places[is_known]] = column[is_known]
            else:
                values[array.name][places] = column

    def _places(self, array: Array, offsets: Cells) -> Cells:
        """Return where the cells at these offsets have their values in a block of the array."""
        cells_per_value = self.status.size // array.size
        return offsets // cells_per_value
