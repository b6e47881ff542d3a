"""Changing a store. Every step leaves one that opens and resumes."""

import errno
import logging
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from mcs_sweep.errors import InputError, SweepStopped
from mcs_sweep.files.atomic import sync_folder
from mcs_sweep.parts.interface import Results
from mcs_sweep.parts.variables import PENDING
from mcs_sweep.spec.grid import Mask
from mcs_sweep.store.coordinates import labels
from mcs_sweep.store.drafts import draft_name, remove_abandoned_drafts
from mcs_sweep.store.folder import Folder, LocalFolder
from mcs_sweep.store.layout import Damaged, next_generation
from mcs_sweep.store.lease import Lease, live_writer, refusal
from mcs_sweep.store.manifest import Causes, Manifest
from mcs_sweep.store.outages import PatientFolder
from mcs_sweep.store.reader import Store, reading
from mcs_sweep.store.root import read_manifest
from mcs_sweep.store.table import Table
from mcs_sweep.store.tidying import is_unused, remove_leftovers
from mcs_sweep.store.transfer import Reasons, Source, Transfer, combine
from mcs_sweep.store.user_variables import find_user_arrays, refuse_to_strand

logger = logging.getLogger(__name__)

# How long the chunks of a replaced generation stay at least, for readers that have just seen its metadata.
GRACE_SECONDS = 1.0


def inspect(folder: Folder) -> Manifest | None:
    """Return what a place to write to holds now, and write nothing. Refuse one that is not ours, or is in use."""
    folder.require_writable()
    with reading(folder):
        manifest = read_manifest(folder)
        if manifest is None and not is_unused(folder):
            manifest = read_manifest(folder)  # the files may be a store that another writer has made since
            if manifest is None:
                raise InputError(
                    f"{folder.name} holds files, and is not an mcs-sweep store. Choose another name. "
                    "A Dataset that xarray's to_zarr has saved can be loaded, but not resumed."
                )
        writer = live_writer(folder)
        if writer is not None and writer.process_lives(folder):
            raise refusal(folder, writer)
    return manifest


@contextmanager
def open_writer(folder: Folder, if_new: Manifest, say: Callable[[str], None]) -> Iterator["Writer"]:
    """Take the lease, make the store `if_new` if there is none, and mend what an accident has left."""
    with _writing(folder):
        if isinstance(folder, LocalFolder):
            remove_abandoned_drafts(folder.path.parent)
            if not folder.path.exists():
                _create_by_rename(folder, if_new)
        with Lease(folder, say) as lease, PatientFolder(folder, say, lease.cancelled, lease.require) as patient:
            writer = Writer(lease, patient, read_manifest(patient) or if_new)
            writer.mend(say)
            try:
                yield writer
            finally:
                with suppress(OSError, SweepStopped):  # the next writer tidies up
                    writer.tidy()


@contextmanager
def _writing(folder: Folder) -> Iterator[None]:
    """Turn the faults that are met while writing into messages."""
    try:
        yield
    except Damaged as damage:
        raise SweepStopped(
            f"The chunk {damage} of {folder.name} was damaged during the run. "
            "Run the same command again: it recomputes that chunk's points."
        ) from None
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise SweepStopped(
                f"No space is left for {folder.name} ({error.strerror}). What was saved is intact: "
                "free some space or move the store, then run the same command again."
            ) from error
        reason = f"Cannot write to {folder.name}: {error.strerror or error}."
        is_refusal = isinstance(error, PermissionError | FileNotFoundError | FileExistsError | NotADirectoryError)
        if is_refusal or error.errno in (errno.EROFS, errno.ENAMETOOLONG):
            raise InputError(f"{reason} Check the name and your access.") from error
        raise SweepStopped(f"{reason} What was saved is intact: run the same command again.") from error


def _create_by_rename(folder: LocalFolder, manifest: Manifest) -> None:
    """Make a new store under another name, and rename it. So whatever exists under the store's name opens."""
    draft = LocalFolder(folder.path.with_name(draft_name()), folder.name)
    try:
        _publish(draft, manifest)
        try:
            draft.path.rename(folder.path)
        except OSError:
            if not folder.path.is_dir():  # otherwise another writer was first, and the lease decides
                raise
        sync_folder(folder.path.parent)
    finally:
        shutil.rmtree(draft.path, ignore_errors=True)


def _publish(folder: Folder, manifest: Manifest) -> None:
    """Write the coordinates and then the metadata, as far as they differ from what the folder has."""
    axes = manifest.spec.grid.axes
    files = {array.key(0): array.encode(labels(axes[array.name])) for array in manifest.coordinates}
    for key, content in (files | manifest.metadata_files()).items():
        if folder.read(key) != content:
            folder.write(key, content)


class Writer:
    """The holder of a store's lease."""

    def __init__(self, lease: Lease, folder: Folder, manifest: Manifest) -> None:
        self.lease = lease
        self.folder = folder
        self.store = Store(folder, manifest)
        self._tidy_after = 0.0
        self._knows_generation = True

    def publish(self, manifest: Manifest) -> None:
        """Make this the store's manifest."""
        self.lease.require(self.folder)
        # If this fails halfway, either generation may be the live one, and neither may be tidied away.
        self._knows_generation = False
        _publish(self.folder, manifest)
        self._knows_generation = True
        self.store = Store(self.folder, manifest)

    def write(self, table: Table, block: int, values: Results) -> None:
        """Write a block: first the values, and last the status that vouches for them."""
        chunks = {array.key(block): array.encode(values[array.name]) for array in table.arrays}
        self.lease.require(self.folder)
        self.folder.write_in_order(chunks)

    def tidy(self) -> None:
        """Remove the files that the store does not need, once readers have had time to finish with them."""
        if self._knows_generation:
            time.sleep(max(self._tidy_after - time.monotonic(), 0))
            self.lease.require(self.folder)
            remove_leftovers(self.folder, self.store.manifest, self.lease)

    def mend(self, say: Callable[[str], None]) -> None:
        """Finish an interrupted change, and make damaged blocks pending again."""
        manifest = self.store.manifest
        for chunk in self.store.damaged_coordinates():
            say(f"The chunk {chunk} is damaged. It is written again from the spec in the store.")
        self.tidy()

        failed = set()
        for table in self.store.tables:
            for block in table.status.blocks:
                status = self._mend_block(table, block, say)
                failed |= {(table.part, cell) for cell in table.status.cells(block)[table.kind.has_failed(status)]}
        causes = {point: cause for point, cause in manifest.causes.items() if point in failed}
        manifest = replace(manifest, causes=causes, user_arrays=find_user_arrays(self.folder, manifest))

        if manifest.is_saved:
            self.publish(manifest)
            self._record_configurations(manifest)
        else:  # it stays as it is until the command is accepted
            self.store = Store(self.folder, manifest)

    def _mend_block(self, table: Table, block: int, say: Callable[[str], None]) -> np.ndarray:
        """Delete a block that is damaged, or remove the values that a killed writer left. Return the block's status."""
        try:
            values = table.read(block)
        except Damaged as damage:
            say(
                f"The chunk {damage} is damaged or missing. Its {table.status.count(block):,} points are "
                "pending again, and those that the spec names will be recomputed."
            )
            for array in reversed(table.arrays):  # the status first
                self.folder.delete(array.key(block))
            return table.blank(block)[table.status.name]

        status = values[table.status.name]
        if not table.kind.is_done(status).all():
            for array in table.arrays[:-1]:
                clean = array.encode(values[array.name])
                if self.folder.read(array.key(block)) not in (None, clean):
                    self.folder.write(array.key(block), clean)
        return status

    def _record_configurations(self, manifest: Manifest) -> None:
        """Write the configuration of each cell into the subgroup, as far as that differs from what it has."""
        for part, array in manifest.records.items():
            configurations = manifest.spec.points(part).configurations
            for block in array.blocks:
                content = array.encode(configurations[array.span(block)])
                if self.folder.read(array.key(block)) != content:
                    self.folder.write(array.key(block), content)

    def become(self, manifest: Manifest, source: Source) -> Reasons:
        """Become the store that a manifest describes, with this one's results. Rebuild it only if need be."""
        has_outdated = any(source.outdated.values())
        if has_outdated or not self._has_chunks_for(manifest):
            return self.rebuild(manifest, [source])
        own = self.store.manifest
        self.publish(replace(manifest, causes=own.causes, generation=own.generation, user_arrays=own.user_arrays))
        return {}

    def _has_chunks_for(self, manifest: Manifest) -> bool:
        """Whether the store's chunks are also right for that manifest."""
        own = self.store.manifest
        has_same_arrays = own.spec.grid.axes == manifest.spec.grid.axes and own.variables == manifest.variables
        if not (own.is_saved and has_same_arrays and own.numerics == manifest.numerics):
            return False
        for table in self.store.tables:
            points = own.spec.points(table.part)
            # A kill, or `forget`, can leave a cell without the result that its siblings have.
            best = points.best_siblings(table.kind.merit(table.statuses()))
            if points != manifest.spec.points(table.part) or np.any(best != np.arange(len(best))):
                return False
        return True

    def rebuild(
        self, manifest: Manifest, sources: Sequence[Source], forgotten: Mapping[str, Mask] | None = None
    ) -> Reasons:
        """Become the store that a manifest describes. Each cell gets the best entry that a source has for its key.

        The `forgotten` cells get none. The next generation is written beside this one, and one write switches over.
        Returns why some results must be computed again.
        """
        own = self.store.manifest
        refuse_to_strand(own, manifest, self.folder.name)
        self.tidy()  # an earlier generation may have had the same names for its chunks
        manifest = replace(manifest, generation=next_generation(own.generation), user_arrays=own.user_arrays)

        causes: Causes = {}
        reasons: Reasons = {}
        for table in Store(self.folder, manifest).tables:
            transfers = [
                Transfer(each, manifest, table.part) for each in sources if table.part in each.store.manifest.parts
            ]
            for block in table.status.blocks:
                causes |= self._fill(manifest, table, block, transfers, (forgotten or {}).get(table.part))
            if any(transfer.reasons or not transfer.store.manifest.is_saved for transfer in transfers):
                reasons[table.part] = {reason for transfer in transfers for reason in transfer.reasons}
        self._record_configurations(manifest)

        if not all(source.store.is_current() for source in sources):
            raise InputError("A store grew while it was being merged. Nothing was changed: merge again.")
        self.publish(replace(manifest, causes=causes))
        self._tidy_after = time.monotonic() + GRACE_SECONDS
        logger.info("Rebuilt %s as generation %d", self.folder.name, manifest.generation)
        return reasons

    def _fill(
        self, manifest: Manifest, table: Table, block: int, transfers: list[Transfer], forgotten: Mask | None
    ) -> Causes:
        """Write one block of the next generation, and return the causes of its failures."""
        cells = table.status.cells(block)
        if forgotten is not None:
            cells = cells[~forgotten[cells]]
        results = {array.name: array.variable.blank(len(cells)) for array in table.arrays}
        givers = np.full(len(cells), -1)
        for number, transfer in enumerate(transfers):
            givers[combine(manifest, table.part, results, transfer.take(cells))] = number

        status = results[table.status.name]
        if np.any(status != PENDING):
            values = table.blank(block)
            table.put(values, cells - table.status.bounds[block], results)
            self.write(table, block, values)

        causes: Causes = {}
        for number, transfer in enumerate(transfers):
            failed = cells[table.kind.has_failed(status) & (givers == number)]
            for cell, origin in zip(failed.tolist(), transfer.origins(failed).tolist(), strict=True):
                if (table.part, origin) in transfer.store.manifest.causes:
                    causes[table.part, cell] = transfer.store.manifest.causes[table.part, origin]
        return causes
