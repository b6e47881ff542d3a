"""How a store's sweep is going, as any process can see it; and asking it to stop."""

import time
from dataclasses import asdict, dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.parts.variables import PENDING
from mcs_sweep.spec.grid import Grid
from mcs_sweep.spec.points import Join
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store.folder import Folder
from mcs_sweep.store.layout import Damaged
from mcs_sweep.store.lease import RENEW_SECONDS, Heartbeat, live_writer, read_heartbeats
from mcs_sweep.store.reader import Store, describe_failures, read_steadily, reading
from mcs_sweep.store.table import Table
from mcs_sweep.sweep.refinement import wanted_so_far


@dataclass
class Report:
    """The JSON of `mcs-sweep status`. A point is done when its theory and its solver run both are.

    Attributes
    ----------
    state
        "running"; "finished", if no spec that was run here has a pending point; "dead", if the last run was killed or
        crashed; and otherwise "stopped".
    total, done, failed, pending
        The points of the whole store.
    timed_out
        The solver runs, among those done, that hit the time limit.
    skipped, unasked
        The cells that refinement has left out, and those that lie in no spec. They are not in `total`.
    parts, specs
        The same counts for `se` and for `amp`, and for each spec.
    failures
        The `part`, `point` and `cause` of each.
    damaged
        The chunks that are missing or fail their checksum. Their points count as pending.
    host, pid
        The running or the dead process.
    workers, rate, seconds_left
        Of a running sweep: its worker threads, its points per second, and an estimate.
    waiting_for
        Of a running sweep that has had no result for 15 s: the reason.
    """

    total: int
    done: int
    failed: int
    pending: int
    skipped: int
    unasked: int
    parts: dict[str, dict[str, int]]
    specs: list[dict[str, int]]
    failures: list[dict[str, Any]]
    timed_out: int = 0
    damaged: list[str] = field(default_factory=list)
    state: str = "stopped"
    host: str | None = None
    pid: int | None = None
    workers: int | None = None
    rate: float | None = None
    seconds_left: float | None = None
    waiting_for: str | None = None


class _Stage(IntEnum):
    """How far a cell is. It is at the highest stage that any spec gives it."""

    UNASKED = 0
    SKIPPED = 1
    DONE = 2
    PENDING = 3
    FAILED = 4


Stages = dict[str, np.ndarray]  # the stage of each cell of each part


def read_report(folder: Folder) -> Report:
    """Count a store's points, and say whether a sweep is writing to it."""
    # The writer is looked for first: one that ends meanwhile must not leave the counts looking abandoned.
    with reading(folder):
        holders = [beat for beat in read_heartbeats(folder) if beat.holding]
        writer = next((beat for beat in holders if beat.seems_alive(folder)), None)
    report = read_steadily(folder, lambda store: count_points(store, verify=writer is None))

    if writer is not None:
        progress = writer.model_dump(include={"host", "pid", "workers", "rate", "seconds_left", "waiting_for"})
        return replace(report, state="running", **progress)
    if not any(part["pending"] for part in report.parts.values()):
        report.state = "finished"
    elif holders:
        report.state = "dead"
        report.host = holders[0].host
        report.pid = holders[0].pid
    return report


def read_contents(folder: Folder) -> dict[str, Any]:
    """Return the JSON of `mcs-sweep info`."""
    report = asdict(read_report(folder))
    with reading(folder):
        manifest = Store.open(folder).manifest
    counts = ["total", *(stage.name.lower() for stage in _Stage), "parts", "specs"]
    return {
        "format_version": manifest.attrs()["format_version"],
        "state": report["state"],
        "axes": manifest.spec.grid.axes,
        "fixed": manifest.fixed_parameters(),
        "variables": {each.name: each.long_name for part in manifest.variables.values() for each in part},
        "computed": {key: report[key] for key in counts},
        "specs": [request.spec.as_dict() for request in manifest.requests],
        "versions": manifest.versions,
    }


def count_points(store: Store, verify: bool = False) -> Report:
    """Count the points at each stage. With `verify`, every chunk is read, and damaged ones count as pending."""
    manifest = store.manifest
    specs = [request.spec for request in manifest.requests]
    damaged = list(store.damaged_coordinates())
    of_store: Stages = {}
    of_specs: list[Stages] = [{} for _ in specs]
    timed_out = 0

    for table in store.tables:
        part = table.part
        needs_success = any(spec.is_refined(part) for spec in specs)
        status, success = _read_outcomes(table, verify, needs_success, damaged)
        timed_out += int(table.kind.has_timed_out(status).sum())

        reached = np.full(len(status), _Stage.PENDING, np.int8)
        reached[status >= 0] = _Stage.DONE
        reached[table.kind.has_failed(status)] = _Stage.FAILED
        of_store[part] = reached.copy()
        of_store[part][status == PENDING] = _Stage.UNASKED

        for spec, of_spec in zip(specs, of_specs, strict=True):
            if part not in spec.parts:
                continue
            cells = Join(spec.points(part), manifest.spec.points(part)).of_all_cells()
            stages = reached[cells]
            if spec.is_refined(part):
                is_wanted = wanted_so_far(spec, status[cells], success[cells])
                stages[~is_wanted & (status[cells] == PENDING)] = _Stage.SKIPPED
            # After `forget` has dropped a value, or an edit has changed a default, the store can lack some cells.
            stages[cells < 0] = _Stage.UNASKED
            np.maximum.at(of_store[part], cells, stages)
            of_spec[part] = stages

    causes = {
        (part, cell): why for (part, cell), why in manifest.causes.items() if of_store[part][cell] == _Stage.FAILED
    }
    counts: dict[str, Any] = _count_points(manifest.spec, of_store)
    return Report(
        **counts,
        parts={part: _count(stages) for part, stages in of_store.items()},
        specs=[_count_points(spec, stages) for spec, stages in zip(specs, of_specs, strict=True)],
        failures=describe_failures(manifest.spec.grid, causes),
        timed_out=timed_out,
        damaged=damaged,
    )


def _count_points(spec: Spec, stages: Stages) -> dict[str, int]:
    """Count a spec's solver runs, or its theory if it has none. Theory that is pending or has failed holds up runs."""
    if len(stages) == 1:
        return _count(stages[spec.parts[0]])
    runs = stages["amp"]
    theory = _theory_at_each_run(spec.grid, stages["se"])
    is_held_up = (theory > _Stage.DONE) & (runs != _Stage.SKIPPED)
    return _count(np.where(is_held_up, np.maximum(theory, runs), runs))


def _theory_at_each_run(grid: Grid, theory: np.ndarray) -> np.ndarray:
    """Repeat a flat array over theory's cells, so that it has one value for each solver run."""
    theory_dims = grid.dims("se")
    run_dims = grid.dims("amp")
    shaped = theory.reshape(grid.shape(theory_dims))
    in_run_order = shaped.transpose([theory_dims.index(name) for name in run_dims if name in theory_dims])
    with_all_dims = in_run_order.reshape([grid.length(name) if name in theory_dims else 1 for name in run_dims])
    return np.broadcast_to(with_all_dims, grid.shape(run_dims)).ravel()


def _count(stages: np.ndarray) -> dict[str, int]:
    """Count the cells at each stage. The total is of those that some spec wants."""
    counts = {stage.name.lower(): int(np.count_nonzero(stages == stage)) for stage in _Stage}
    return {"total": counts["done"] + counts["failed"] + counts["pending"]} | counts


def _read_outcomes(table: Table, verify: bool, with_success: bool, damaged: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the status, and `amp_success` if wanted. A damaged block reads as pending, and is added to `damaged`."""
    statuses = []
    successes = [np.zeros(0)]
    for block in table.status.blocks:
        try:
            values = table.read(block) if verify or with_success else {table.status.name: table.read_status(block)}
        except Damaged as damage:
            damaged.append(str(damage))
            values = table.blank(block)
        statuses.append(values[table.status.name])
        if with_success:
            successes.append(values["amp_success"])
    return np.concatenate(statuses), np.concatenate(successes)


def request_cancel(folder: Folder) -> Heartbeat | None:
    """Ask the store's writer, on whichever machine, to stop. Return that writer, or None if there is none."""
    with reading(folder):
        Store.open(folder)  # refuses a folder that is no store
        writer = live_writer(folder)
    if writer is not None:
        try:
            folder.write(writer.cancel_key, b"")
        except OSError as error:
            raise InputError(
                f"Cannot write to {folder.name}: {error.strerror or error}. "
                f"To stop the sweep, run `kill {writer.pid}` on {writer.host}."
            ) from error
    return writer


def wait_until_gone(folder: Folder, writer: Heartbeat, seconds: float) -> bool:
    """Wait at most this long for a writer to give up the store. Return whether it has."""
    deadline = time.monotonic() + seconds
    with reading(folder):
        while (current := live_writer(folder)) is not None and current.token == writer.token:
            if time.monotonic() > deadline:
                return False
            time.sleep(RENEW_SECONDS / 5)
        folder.delete(writer.cancel_key)  # the writer may have ended by itself, before the request was written
    return True
