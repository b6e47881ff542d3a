"""Results on their way into the store: gathered in memory, and saved about once a second."""

import logging
import time
from dataclasses import replace

from mcs_sweep.parts.interface import Results
from mcs_sweep.spec.grid import Cells
from mcs_sweep.store import versions
from mcs_sweep.store.manifest import Causes
from mcs_sweep.store.table import Table
from mcs_sweep.store.transfer import judge_for_cells
from mcs_sweep.store.writer import Writer
from mcs_sweep.sweep.tasks import Outcome

logger = logging.getLogger(__name__)

SAVE_SECONDS = 1.0
MOST_CAUSES = 10_000  # they stand in the metadata, which every reader loads


class Recorder:
    """Takes the outcomes of batches, and gives each result to every cell of the store that has its key."""

    def __init__(self, writer: Writer) -> None:
        manifest = writer.store.manifest
        self._writer = writer
        self._tables = {table.part: table for table in writer.store.tables}
        self._points = {part: manifest.spec.points(part) for part in manifest.parts}
        self._causes: Causes = dict(manifest.causes)
        self._versions = manifest.versions
        # Blocks by their part and number. Those of the last save are kept, since the next will mostly touch them.
        self._unsaved: dict[tuple[str, int], Results] = {}
        self._saved: dict[tuple[str, int], Results] = {}
        self._unsaved_points = 0
        self._saved_at = 0.0

    def record(self, part: str, cells: Cells, outcome: Outcome) -> None:
        """Take in the outcome of a batch for these cells, of which it may cover only the first."""
        results = dict(outcome.values)
        self._versions = versions.with_entries(self._versions, outcome.versions)
        if versions.VARIABLE in results:
            results[versions.VARIABLE] = versions.renumbered(
                results[versions.VARIABLE], outcome.versions, self._versions
            )

        points = self._points[part]
        positions, siblings = points.with_siblings(cells[: outcome.count])
        shared = {name: values[positions] for name, values in results.items()}
        judge_for_cells(part, shared, points, cells[positions], points, siblings)
        self._put(self._tables[part], siblings, shared)
        self._unsaved_points += outcome.count

        if outcome.causes:
            for position, cell in zip(positions.tolist(), siblings.tolist(), strict=True):
                if position in outcome.causes and len(self._causes) < MOST_CAUSES:
                    self._causes[part, cell] = outcome.causes[position]

    def _put(self, table: Table, cells: Cells, results: Results) -> None:
        """Set cells in the blocks that wait to be saved, and drop the causes of their earlier failures."""
        for block, is_inside, offsets in table.group(cells):
            place = table.part, block
            if place not in self._unsaved:
                self._unsaved[place] = self._saved.get(place) or table.read(block)
            values = self._unsaved[place]
            had_failed = table.kind.has_failed(values[table.status.name][offsets])
            for cell in cells[is_inside][had_failed].tolist():
                self._causes.pop((table.part, cell), None)
            table.put(values, offsets, {name: column[is_inside] for name, column in results.items()})

    def save_if_due(self) -> None:
        """Save, unless that was done within the last second."""
        if time.monotonic() - self._saved_at >= SAVE_SECONDS:
            self.save()

    def save(self) -> None:
        """Write all that has been recorded.

        A point's version and a failure's cause are stored before its status, and a cause is removed only after it.
        """
        if not self._unsaved:
            return
        self._publish(self._writer.store.manifest.causes | self._causes)
        for (part, block), values in self._unsaved.items():
            self._writer.write(self._tables[part], block, values)
        self._publish(dict(self._causes))
        logger.info("Saved %d points to %s", self._unsaved_points, self._writer.folder.name)

        self._saved = self._unsaved
        self._unsaved = {}
        self._unsaved_points = 0
        self._saved_at = time.monotonic()

    def _publish(self, causes: Causes) -> None:
        """Store these causes and the versions so far, if they are new."""
        manifest = self._writer.store.manifest
        if causes != manifest.causes or self._versions != manifest.versions:
            self._writer.publish(replace(manifest, causes=causes, versions=self._versions))
