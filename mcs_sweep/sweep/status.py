"""How a store's sweep is going, as any process can see it; and asking it to stop."""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.parts.variables import PENDING
from mcs_sweep.store.folder import Folder
from mcs_sweep.store.layout import Damaged
from mcs_sweep.store.lease import RENEW_SECONDS, Heartbeat, live_writer, read_heartbeats
from mcs_sweep.store.reader import Store, Table, describe_failures, read_steadily, reading
from mcs_sweep.sweep.refinement import wanted_so_far


@dataclass
class Report:
    """The JSON of `mcs-sweep status`. A point is done when its theory and its solver run both are."""

    total: int
    done: int
    failed: int
    pending: int
    skipped: int
    parts: dict[str, dict[str, int]]
    failures: list[dict[str, Any]]
    damaged: list[str] = field(default_factory=list)
    state: str = "stopped"
    host: str | None = None
    pid: int | None = None
    workers: int | None = None
    rate: float | None = None
    seconds_left: float | None = None
    waiting_for: str | None = None


def read_report(folder: Folder) -> Report:
    # The writer is looked for first: one that ends meanwhile must not leave the counts looking abandoned.
    with reading(folder):
        beats = [beat for beat in read_heartbeats(folder) if beat.holding]
        writer = next((beat for beat in beats if beat.seems_alive(folder)), None)
    report = read_steadily(folder, lambda store: _count(store, verify=writer is None))
    if writer:
        report.state, report.host, report.pid = "running", writer.host, writer.pid
        report.workers, report.rate, report.seconds_left = writer.workers, writer.rate, writer.seconds_left
        report.waiting_for = writer.waiting_for
    elif not report.pending:
        report.state = "finished"
    elif beats:
        report.state, report.host, report.pid = "dead", beats[0].host, beats[0].pid
    return report


def _count(store: Store, verify: bool) -> Report:
    spec, damaged = store.manifest.spec, list(store.damaged_coordinates())
    statuses, failures, parts, skipped = {}, {}, {}, np.zeros(1, bool)
    for table in store.tables:
        is_refined = spec.is_refined(table.part)
        status, success = _read(table, verify, is_refined, damaged)
        if is_refined:
            skipped = (status == PENDING) & ~wanted_so_far(spec, status, success)
        statuses[table.part], failures[table.part] = status, table.has_failed(status)
        parts[table.part] = _counts(failures[table.part], status < 0, skipped)
    points = len(statuses[spec.parts[-1]])
    failed, pending = np.zeros((2, points), bool)
    for part, status in statuses.items():
        failed |= np.repeat(failures[part], points // len(status))
        pending |= np.repeat(status < 0, points // len(status))
    causes = {(part, cell): cause for (part, cell), cause in store.manifest.causes.items() if failures[part][cell]}
    counts: dict[str, Any] = _counts(failed, pending & ~failed, skipped)
    return Report(**counts, parts=parts, failures=describe_failures(spec.grid, causes), damaged=damaged)


def _counts(failed: np.ndarray, pending: np.ndarray, skipped: np.ndarray) -> dict[str, int]:
    left_out = int((pending & skipped).sum())
    counts = {"failed": int(failed.sum()), "pending": int(pending.sum()) - left_out}
    total = len(failed) - left_out
    return {"total": total, "done": total - sum(counts.values()), **counts, "skipped": left_out}


def _read(table: Table, verify: bool, with_success: bool, damaged: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The status, and `amp_success` if wanted. A damaged block counts as pending, as the next run will make it."""
    statuses, successes = [], [np.zeros(0)]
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
    """Ask the store's writer, on whichever machine, to stop. None if there is no writer."""
    with reading(folder):
        Store.open(folder)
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
    deadline = time.monotonic() + seconds
    with reading(folder):
        while (current := live_writer(folder)) is not None and current.token == writer.token:
            if time.monotonic() > deadline:
                return False
            time.sleep(RENEW_SECONDS / 5)
        folder.delete(writer.cancel_key)  # the writer may have ended by itself, before the request was written
    return True
