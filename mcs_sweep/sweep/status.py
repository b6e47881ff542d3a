"""How a store's sweep is going, as any process can see it; and asking it to stop."""

import time
from dataclasses import asdict, dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.parts.catalog import PARTS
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
    unasked: int
    parts: dict[str, dict[str, int]]
    specs: list[dict[str, int]]
    failures: list[dict[str, Any]]
    timed_out: int = 0  # of the points that are done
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
    report = read_steadily(folder, lambda store: count_points(store, verify=writer is None))
    if writer:
        report.state, report.host, report.pid = "running", writer.host, writer.pid
        report.workers, report.rate, report.seconds_left = writer.workers, writer.rate, writer.seconds_left
        report.waiting_for = writer.waiting_for
    elif not any(part["pending"] for part in report.parts.values()):
        report.state = "finished"
    elif beats:
        report.state, report.host, report.pid = "dead", beats[0].host, beats[0].pid
    return report


def read_contents(folder: Folder) -> dict[str, Any]:
    """The JSON of `mcs-sweep info`."""
    report = asdict(read_report(folder))
    with reading(folder):
        manifest = Store.open(folder).manifest
    return {
        "format_version": manifest.format,
        "state": report["state"],
        "axes": manifest.spec.grid.axes,
        "fixed": manifest.fixed_parameters,
        "variables": {each.name: each.long_name for part in manifest.variables.values() for each in part},
        "computed": {key: report[key] for key in (*report["parts"][manifest.spec.parts[0]], "parts", "specs")},
        "specs": [request.spec.as_dict() for request in manifest.requests],
        "versions": manifest.versions,
    }


class _Stage(IntEnum):
    """A cell is at the highest that any spec gives it."""

    UNASKED = 0
    SKIPPED = 1
    DONE = 2
    PENDING = 3
    FAILED = 4


def count_points(store: Store, verify: bool = False) -> Report:
    manifest, damaged = store.manifest, list(store.damaged_coordinates())
    whole, each = {}, [dict[str, np.ndarray]() for _ in manifest.requests]
    timed_out = 0
    for table in store.tables:
        part = table.part
        status, success = _read(table, verify, any(r.spec.is_refined(part) for r in manifest.requests), damaged)
        timed_out += int(PARTS[part].has_timed_out(status).sum())
        reached = np.select([table.has_failed(status), status >= 0], [_Stage.FAILED, _Stage.DONE], _Stage.PENDING)
        whole[part] = np.where(status == PENDING, _Stage.UNASKED, reached).astype(np.int8)
        for request, own in zip(manifest.requests, each, strict=True):
            if part in request.places:
                own[part] = reached[cells := request.cells(part)]
                if request.spec.is_refined(part):
                    wanted = wanted_so_far(request.spec, status[cells], success[cells])
                    own[part][~wanted & (status[cells] == PENDING)] = _Stage.SKIPPED
                whole[part][cells] = np.maximum(whole[part][cells], own[part])
    causes = {(part, cell): why for (part, cell), why in manifest.causes.items() if whole[part][cell] == _Stage.FAILED}
    counts: dict[str, Any] = _counts(*whole.values())
    parts, specs = {part: _counts(stages) for part, stages in whole.items()}, [_counts(*own.values()) for own in each]
    failures = describe_failures(manifest.spec.grid, causes)
    return Report(**counts, parts=parts, specs=specs, failures=failures, timed_out=timed_out, damaged=damaged)


def _counts(*parts: np.ndarray) -> dict[str, int]:
    """The points of the last part. Theory that is pending or has failed holds up its solver runs."""
    *earlier, stages = parts
    for other in (np.repeat(part, len(stages) // len(part)) for part in earlier):
        stages = np.where((other > _Stage.DONE) & (stages != _Stage.SKIPPED), np.maximum(other, stages), stages)
    counts = {stage.name.lower(): int(np.count_nonzero(stages == stage)) for stage in _Stage}
    return {"total": counts["done"] + counts["failed"] + counts["pending"]} | counts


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
