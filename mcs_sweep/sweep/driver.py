"""A whole run: check the spec, fit it into the store, and compute what the store lacks."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from mcs_sweep.digests.user_code import running
from mcs_sweep.errors import InputError
from mcs_sweep.parts.variables import OUTDATED, PENDING
from mcs_sweep.solvers.settings import INCIDENTAL_SETTINGS
from mcs_sweep.spec.grid import Cells
from mcs_sweep.spec.points import Join
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store.admission import Edited, fit_spec
from mcs_sweep.store.folder import Folder
from mcs_sweep.store.manifest import Manifest, Request
from mcs_sweep.store.merging import merge_stores
from mcs_sweep.store.migrations.defaults import inherited_fields, inherited_settings
from mcs_sweep.store.reader import Store, reading
from mcs_sweep.store.transfer import Reasons
from mcs_sweep.store.writer import inspect
from mcs_sweep.sweep.batches import Backlog, Work
from mcs_sweep.sweep.checks import checked_work
from mcs_sweep.sweep.executors.backend import Backend
from mcs_sweep.sweep.notes import note_new_records
from mcs_sweep.sweep.outdated import outdated_backlog, report_outdated
from mcs_sweep.sweep.refinement import wanted_so_far
from mcs_sweep.sweep.session import Session
from mcs_sweep.sweep.spec_warnings import spec_warnings
from mcs_sweep.sweep.status import count_points
from mcs_sweep.sweep.user_code import UserCode
from mcs_sweep.terminal.messages import say


@dataclass(frozen=True)
class Summary:
    """The points that a run computed, and those of its spec that have failed or timed out, now or earlier."""

    computed: dict[str, int]
    failed: int
    timed_out: int
    seconds: float


@running()
def run_sweep(
    spec: Spec,
    folder: Folder,
    backend: Backend,
    retry_failed: bool = False,
    progress: bool = True,
    edited: Edited = None,
) -> Summary:
    """Compute what the store in a folder lacks of a spec.

    Raises KeyboardInterrupt after Ctrl-C, and Cancelled after `mcs-sweep cancel`, with the results saved.
    """
    began = time.monotonic()
    existing = inspect(folder)
    if existing is not None:
        spec = _with_inherited_settings(spec, existing, folder.name)
    task_bytes = max(work.memory_bytes() for work in checked_work(spec).values())
    for warning in spec_warnings(spec):
        say(f"Warning: {warning}")
    code = UserCode.load(spec.code_names())

    with Session(folder, backend, progress) as session:
        # Whatever can be refused is refused before the store changes. That includes the workers.
        if existing is None:
            session.start_workers(task_bytes)
        writer = session.open_writer(Manifest.fresh(spec))
        before = writer.store.manifest.spec
        fit = fit_spec(_with_covering_specs_settled(writer.store), spec, code.digests, edited)
        if fit.manifest.spec.grid.axes != before.grid.axes or fit.manifest.spec.parts != before.parts:
            session.start_workers(task_bytes)

        for note in fit.notes:
            say(note)
        reasons = writer.become(fit.manifest, fit.source)
        note_new_records(writer.store, before)
        _recompute_outdated(session, reasons)

        cells = {part: _cells_in_store(fit.spec, writer.store, part) for part in spec.parts}
        for label, backlog in _backlogs(fit.spec, writer.store, code, cells, retry_failed):
            session.compute(backlog, label, task_bytes)

        failed = timed_out = 0
        for part in spec.parts:
            table = writer.store.table(part)
            status = table.statuses()[cells[part]]
            failed += int(table.kind.has_failed(status).sum())
            timed_out += int(table.kind.has_timed_out(status).sum())
    computed = {part: session.computed[part] for part in writer.store.manifest.parts}
    return Summary(computed, failed, timed_out, time.monotonic() - began)


@running()
def merge_sweeps(
    sources: Sequence[Folder], target: Folder, keep_first: bool = False, edited: str | None = None
) -> None:
    """Merge stores, and compute on this machine what the migration of an older one has taken away."""
    if edited not in (None, "keep"):
        raise InputError(f'For a merge, edited can only be "keep", not {edited!r:.40}. To recompute, use run.')
    reasons = merge_stores(sources, target, keep_first, keep_edited=edited == "keep")
    with reading(target):
        manifest = Store.open(target).manifest
    with Session(target, Backend(), show_progress=True) as session:
        session.open_writer(manifest)
        _recompute_outdated(session, reasons)


def _with_inherited_settings(spec: Spec, manifest: Manifest, store_name: str) -> Spec:
    """Let a spec go on with those settings of an older store that it does not give itself."""
    settings = inherited_settings(manifest, spec)
    spec = spec.with_settings("amp", settings)
    fields = inherited_fields(manifest, spec)
    inherited = {f"amp.{key}": value for key, value in settings.items()} | fields
    for key, value in inherited.items():
        say(f"Note: the spec does not give {key}, so it goes on with that of {store_name}: {value!r}.")
    return replace(spec, grid=replace(spec.grid, fixed=spec.grid.fixed | fields))


def _with_covering_specs_settled(store: Store) -> Store:
    """Count a covering spec as one that was run if it is finished. Drop any other, or the store might never be."""
    requests = store.manifest.requests
    if not any(request.is_covering for request in requests):
        return store
    kept = []
    for request, counts in zip(requests, count_points(store).specs, strict=True):
        if not (request.is_covering and counts["pending"]):
            kept.append(Request(request.spec))
    return Store(store.folder, replace(store.manifest, requests=tuple(kept)))


def _recompute_outdated(session: Session, reasons: Reasons) -> None:
    """Compute all outdated points, in the spec or not. They were results, and the store must not end up poorer."""
    report_outdated(session.writer.store, reasons)
    backlog = outdated_backlog(session.writer.store)
    if backlog:
        task_bytes = max(work.memory_bytes(cells) for work, cells in backlog.waiting)
        session.compute(backlog, "update: ", task_bytes)


def _cells_in_store(spec: Spec, store: Store, part: str) -> Cells:
    """Return the store's cell for each of the spec's."""
    return Join(spec.points(part), store.manifest.spec.points(part), same_thresholds=True).of_all_cells()


def _backlogs(
    spec: Spec, store: Store, code: UserCode, cells: dict[str, Cells], retry_failed: bool
) -> Iterator[tuple[str, Backlog]]:
    """Yield what the store lacks of the spec's `cells`, with a label. With `[refine]`, that comes in rounds.

    Each backlog must have been computed before the next is asked for.
    """
    # The work is done on the store's grid, with the spec's own metrics, targets and time limit.
    own = {key: value for key, value in spec.tables.get("amp", {}).items() if key in INCIDENTAL_SETTINGS}
    whole = store.manifest.spec.with_settings("amp", own)
    works = {part: Work(whole, part, code, store.manifest.variables[part]) for part in spec.parts}

    def waiting(part: str, is_wanted: np.ndarray) -> tuple[Work, Cells]:
        return works[part], whole.points(part).without_siblings(cells[part][is_wanted])

    first = []
    for part, work in works.items():
        status = store.table(part).statuses()[cells[part]]
        is_wanted = status == OUTDATED
        if not spec.is_refined(part):
            is_wanted |= status == PENDING
        if retry_failed:
            is_wanted |= work.kind.has_failed(status) | work.kind.has_timed_out(status)
        first.append(waiting(part, is_wanted))
    if Backlog(first):
        yield "", Backlog(first)
    if not spec.is_refined("amp"):
        return

    table = store.table("amp")
    for number in count(1):
        status = table.statuses()[cells["amp"]]
        success = table.column("amp_success")[cells["amp"]]
        backlog = Backlog([waiting("amp", wanted_so_far(spec, status, success) & (status == PENDING))])
        if not backlog:
            return
        yield f"round {number}: ", backlog
