"""Results on their way into the store: gathered in memory, and saved about once a second."""

import time
from dataclasses import replace

import numpy as np

from mcs_sweep.spec.grid import Cells
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store import versions
from mcs_sweep.store.cell_map import CellMap
from mcs_sweep.store.manifest import Causes
from mcs_sweep.store.reader import Block
from mcs_sweep.store.writer import Writer
from mcs_sweep.sweep.tasks import Outcome

SAVE_SECONDS = 1.0
MOST_CAUSES = 10_000  # they stand in the metadata, which every reader loads
_STRETCH = 2**16


class Recorder:
    """Its callers number cells as in their own grid, which may be a part of the store's."""

    def __init__(self, writer: Writer, spec: Spec) -> None:
        self._writer, self._grid = writer, spec.grid
        self._tables = {part: writer.store.table(part) for part in spec.parts}
        self._maps = {part: CellMap.between(spec, writer.store.manifest.spec, part) for part in spec.parts}
        self._causes: Causes = dict(writer.store.manifest.causes)
        self._versions = writer.store.manifest.versions
        self._unsaved: dict[tuple[str, int], Block] = {}
        self._saved: dict[tuple[str, int], Block] = {}  # the blocks of the last save, which the next will mostly touch
        self._saved_at = 0.0

    def read(self, part: str, name: str | None = None) -> np.ndarray:
        """One saved variable, by default the status, at every cell of the caller's grid."""
        table = self._tables[part]
        stored = table.statuses() if name is None else table.column(name)
        count = self._grid.count(self._grid.dims(part))
        stretches = (np.arange(start, min(start + _STRETCH, count)) for start in range(0, count, _STRETCH))
        return np.concatenate([stored[self._maps[part](cells)] for cells in stretches])

    def record(self, part: str, cells: Cells, outcome: Outcome) -> None:
        table, stored = self._tables[part], self._maps[part](cells[: outcome.count])
        results = outcome.values | self._note_versions(outcome)
        for block, inside, offsets in table.group(stored):
            if (part, block) not in self._unsaved:
                self._unsaved[part, block] = self._saved.get((part, block)) or table.read(block)
            values = self._unsaved[part, block]
            for cell in stored[inside][table.has_failed(values[table.status.name][offsets])].tolist():
                self._causes.pop((part, cell), None)
            table.put(values, offsets, {name: column[inside] for name, column in results.items()})
        for position, cause in outcome.causes.items():
            if len(self._causes) < MOST_CAUSES:
                self._causes[part, int(stored[position])] = cause

    def _note_versions(self, outcome: Outcome) -> Block:
        """The store lists only code that has made a result in it."""
        self._versions = versions.with_entries(self._versions, outcome.versions)
        if (numbers := outcome.values.get(versions.VARIABLE)) is None:
            return {}
        return {versions.VARIABLE: versions.renumbered(numbers, outcome.versions, self._versions)}

    def save_if_due(self) -> None:
        if time.monotonic() - self._saved_at >= SAVE_SECONDS:
            self.save()

    def save(self) -> None:
        """A point's version and a failure's cause are stored before its status, and a cause is removed after it."""
        if not self._unsaved:
            return
        self._publish(self._writer.store.manifest.causes | self._causes)
        for (part, block), values in self._unsaved.items():
            self._writer.write(self._tables[part], block, values)
        self._publish(dict(self._causes))
        self._saved, self._unsaved, self._saved_at = self._unsaved, {}, time.monotonic()

    def _publish(self, causes: Causes) -> None:
        manifest = self._writer.store.manifest
        if (causes, self._versions) != (manifest.causes, manifest.versions):
            self._writer.publish(replace(manifest, causes=causes, versions=self._versions))
