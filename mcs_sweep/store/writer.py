"""Changing a store. Every step leaves one that opens and resumes."""

import errno
import json
import re
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from mcs_sweep.atomic import PARTIAL, partial_name, sync_folder
from mcs_sweep.errors import InputError, SweepStopped
from mcs_sweep.model.parameters import NUMBERS
from mcs_sweep.parts.variables import PENDING
from mcs_sweep.spec.grid import SETTING_AXES, Cells, Mask
from mcs_sweep.spec.keys import NAMES
from mcs_sweep.store.cell_map import CellMap
from mcs_sweep.store.coordinates import labels
from mcs_sweep.store.folder import Folder, LocalFolder
from mcs_sweep.store.layout import Damaged
from mcs_sweep.store.lease import LEASES, Lease, live_writer, refusal
from mcs_sweep.store.manifest import ROOT, SPARE_ROOTS, Causes, Manifest, read_manifest
from mcs_sweep.store.outages import PatientFolder
from mcs_sweep.store.reader import Block, Store, Table, reading
from mcs_sweep.store.schema import DECLARED
from mcs_sweep.store.upgrade import Reasons, corrections_between, take_current
from mcs_sweep.store.user_variables import find_user_arrays, refuse_to_strand
from mcs_sweep.trials.choices import ROLES

# A store, and its cell for each cell of another; -1 where it has none.
Source = tuple[Store, Callable[[Cells], Cells]]

# How long the chunks of a replaced generation stay at least, for readers that have just seen its metadata.
GRACE_SECONDS = 1.0
_AXIS_NAMES = "|".join([*NUMBERS, *NAMES, *SETTING_AXES, *(rf"{role}_\w+" for role in ROLES)])
_VARIABLE_NAMES = "|".join([*DECLARED, r"amp_\w+"])
_CHUNK_KEY = re.compile(rf"({_AXIS_NAMES}|{_VARIABLE_NAMES})/(c|\d+)([./]\d+)*")
_COORDINATE_KEY = re.compile(rf"({_AXIS_NAMES})/c/0")
_LEASE_KEY = re.compile(rf"{re.escape(LEASES)}/[0-9a-f]{{32}}\.(json|cancel)")
_DESKTOP_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")


def inspect(folder: Folder) -> Manifest | None:
    """What a place to write to holds now. Refuses one that is not ours or is in use, and writes nothing."""
    with reading(folder):
        manifest = read_manifest(folder)
        # Read again: the files may be a store that another writer has made since.
        if manifest is None and not _is_unused(folder) and (manifest := read_manifest(folder)) is None:
            raise InputError(f"{folder.name} holds files, and is not an mcs-sweep store. Choose another name.")
        if (writer := live_writer(folder)) is not None and writer.process_lives(folder):
            raise refusal(folder, writer)
    return manifest


def _is_unused(folder: Folder) -> bool:
    """Empty, but for what a writer left that died before it had made the store."""
    return all(
        key in _DESKTOP_LITTER or _LEASE_KEY.fullmatch(key) or _COORDINATE_KEY.fullmatch(key) or _is_partial(key)
        for key in folder.files()
    )


def _is_partial(key: str) -> bool:
    return bool(PARTIAL.fullmatch(key.rpartition("/")[2]))


@contextmanager
def open_writer(folder: Folder, if_new: Manifest, say: Callable[[str], None]) -> Iterator["Writer"]:
    """Take the lease, make the store if there is none, and mend what an accident has left."""
    with _writing(folder):
        if isinstance(folder, LocalFolder) and not folder.path.exists():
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
    """A new store appears whole, so that whatever exists under its name opens."""
    draft = LocalFolder(folder.path.with_name(partial_name()), folder.name)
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
    """Write what differs, in an order that makes the root the moment of change."""
    axes, root = manifest.spec.grid.axes, manifest.root()
    files = {array.key(0): array.encode(labels(axes[array.name])) for array in manifest.coordinates}
    files |= {ROOT: root} | {SPARE_ROOTS[part]: root for part in manifest.parts}
    files |= {f"{array.name}/{ROOT}": json.dumps(array.metadata()).encode() for array in manifest.arrays}
    for key, content in files.items():
        if folder.read(key) != content:
            folder.write(key, content)


class Writer:
    """The holder of a store's lease."""

    def __init__(self, lease: Lease, folder: Folder, manifest: Manifest) -> None:
        self.lease, self.folder = lease, folder
        self.store = Store(self.folder, manifest)
        self.reasons: Reasons = {}
        self._tidy_after = 0.0

    def publish(self, manifest: Manifest) -> None:
        self.lease.require(self.folder)
        try:
            _publish(self.folder, manifest)
        except BaseException:
            self._tidy_after = np.inf  # which generation is live is now unknown
            raise
        self.store = Store(self.folder, manifest)

    def write(self, table: Table, block: int, values: Block) -> None:
        """The values first, and last the status that vouches for them."""
        chunks = {array.key(block): array.encode(values[array.name]) for array in table.arrays}
        self.lease.require(self.folder)
        self.folder.write_in_order(chunks)

    def tidy(self) -> None:
        """Remove other generations' chunks, half-written files and dead writers' leases."""
        if self._tidy_after == np.inf:
            return
        time.sleep(max(self._tidy_after - time.monotonic(), 0))
        self.lease.require(self.folder)
        wanted, theirs = self.store.manifest.keys(), find_user_arrays(self.folder, self.store.manifest)
        for key in list(self.folder.files()):
            is_kept = key in wanted or key.partition("/")[0] in theirs
            if key.startswith(f"{LEASES}/"):
                if self.lease.is_litter(key):
                    self.folder.delete(key)
            elif not is_kept and (_CHUNK_KEY.fullmatch(key) or _is_partial(key)):
                self.folder.delete(key)

    def mend(self, say: Callable[[str], None]) -> None:
        """Finish an interrupted change, and make damaged blocks pending again."""
        for chunk in self.store.damaged_coordinates():
            say(f"The chunk {chunk} is damaged. It is written again from the spec in the store.")
        self.tidy()
        causes: Causes = {}
        known = self.store.manifest.causes
        for table in self.store.tables:
            for block in table.status.blocks:
                try:
                    status = self._mend_block(table, block)
                except Damaged as damage:
                    say(
                        f"The chunk {damage} is damaged or missing. Its {table.status.count(block):,} points are "
                        "pending again, and those that the spec names will be recomputed."
                    )
                    for array in reversed(table.arrays):  # the status first
                        self.folder.delete(array.key(block))
                else:
                    failed = table.status.cells(block)[table.has_failed(status)].tolist()
                    causes |= {key: known[key] for cell in failed if (key := (table.part, cell)) in known}
        added = find_user_arrays(self.folder, self.store.manifest)
        self.publish(replace(self.store.manifest, causes=causes, user_arrays=added))

    def _mend_block(self, table: Table, block: int) -> np.ndarray:
        """Take out values that a killed writer left without a status."""
        values = table.read(block)
        if not table.is_done(values[table.status.name]).all():
            for array in table.arrays[:-1]:
                stored, clean = self.folder.read(array.key(block)), array.encode(values[array.name])
                if stored not in (None, clean):
                    self.folder.write(array.key(block), clean)
        return values[table.status.name]

    def grow(self, manifest: Manifest, others: Sequence[Store] = ()) -> None:
        """Become the store that `manifest` describes, holding this one's results and those of `others`."""
        old = self.store.manifest
        refuse_to_strand(old, manifest, self.folder.name)
        is_upgrade = old.format != manifest.format or any(
            corrections_between(old, manifest, part) or old.variables[part] != manifest.variables[part]
            for part in old.parts
        )
        if manifest.spec.grid.axes == old.spec.grid.axes and not others and not is_upgrade:
            self.publish(manifest)
            return

        def sources(part: str) -> Iterator[Source]:
            for store in (store for store in (self.store, *others) if part in store.manifest.parts):
                yield store, CellMap.between(store.manifest.spec, manifest.spec, part).inverse()

        self._rebuild(manifest, sources, others)

    def shrink(self, manifest: Manifest, lost: Mapping[str, Mask]) -> None:
        """Become the store that `manifest` describes, whose grid is within this one's, without the `lost` cells."""

        def sources(part: str) -> Iterator[Source]:
            to_old = CellMap.between(manifest.spec, self.store.manifest.spec, part)
            gone = lost.get(part)
            yield self.store, to_old if gone is None else lambda cells: np.where(gone[old := to_old(cells)], -1, old)

        self._rebuild(manifest, sources)

    def _rebuild(
        self, manifest: Manifest, sources: Callable[[str], Iterator[Source]], others: Sequence[Store] = ()
    ) -> None:
        """Write the next generation beside this one, and then switch over."""
        grown = Store(self.folder, replace(manifest, generation=self.store.manifest.generation + 1))
        causes: Causes = {}
        for table in grown.tables:
            causes |= self._fill(table, grown.manifest, list(sources(table.part)))
        if not all(store.is_current() for store in others):
            raise InputError("A store grew while it was being merged. Nothing was changed: merge again.")
        self.publish(replace(grown.manifest, causes=causes))
        self._tidy_after = time.monotonic() + GRACE_SECONDS

    def _fill(self, table: Table, manifest: Manifest, sources: list[Source]) -> Causes:
        """Copy each cell from the first source that has a result for it, or else a failure."""
        causes: Causes = {}
        part, status = table.part, table.status.name
        for block in table.status.blocks:
            values, cells = table.blank(block), table.status.cells(block)
            for store, to_source in sources:
                origins = to_source(cells)
                theirs = take_current(store, part, origins, manifest, self.reasons)
                done = table.is_done(theirs[status])
                better = np.where(done, ~table.is_done(values[status]), values[status] == PENDING)
                better |= table.is_finished(theirs[status]) & ~table.is_finished(values[status])
                table.complete(values, theirs)
                for cell in cells[better & table.has_failed(values[status])].tolist():
                    causes.pop((part, cell), None)
                table.put(values, np.flatnonzero(better), {name: column[better] for name, column in theirs.items()})
                for offset in np.flatnonzero(better & table.has_failed(theirs[status])).tolist():
                    if cause := store.manifest.causes.get((part, int(origins[offset]))):
                        causes[part, int(cells[offset])] = cause
            if (values[status] != PENDING).any():
                self.write(table, block, values)
        return causes
