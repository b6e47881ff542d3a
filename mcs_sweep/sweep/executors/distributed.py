"""Batches on a `distributed` cluster. A run never waits on the scheduler, so a dead one keeps no result unsaved."""

import asyncio
import math
import threading
import time
import uuid
from collections.abc import Collection, Iterator
from concurrent.futures import Future, InvalidStateError
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, cast

import cloudpickle
import dask
from distributed import Client, KilledWorker
from distributed import Future as Task

from mcs_sweep.cluster import eligibility, start_log
from mcs_sweep.cluster.autoscaling import JobCluster
from mcs_sweep.cluster.connection import Connection
from mcs_sweep.cluster.reachability import blocked_workers, describe_blocked
from mcs_sweep.errors import InputError, MachineFault, SweepStopped
from mcs_sweep.messages import counted, duration
from mcs_sweep.model.faults import error_text
from mcs_sweep.sweep.executors import frozen
from mcs_sweep.sweep.executors.interface import PointStuck, TaskLost, WorkerDied
from mcs_sweep.sweep.executors.worker import TASK_PREFIX, run_on_worker
from mcs_sweep.sweep.tasks import Batch, Outcome

POLL_SECONDS = 1.0
FETCH_SECONDS = 3.0  # a result that takes longer to arrive makes us test the way to its worker
SILENT_SECONDS = 10.0
AVOID_SECONDS = 300.0
# A cluster in this process would close a worker for good if, 15 s after one restart, it finds it in the next.
_WAIT_FOR_RESTARTS = {"distributed.deploy.lost-worker-timeout": "1 day"}


@dataclass
class _Sent:
    task: Task
    workers: set[str] | None  # those that may run it, if some are avoided
    finished_at: float = math.inf


class Cluster:
    """An executor on a client that it does not own."""

    def __init__(self, client: Client, task_bytes: int) -> None:
        eligibility.check_workers(client, task_bytes)
        self._connection, self._task_bytes = Connection(client), task_bytes
        self._autoscaler = client.cluster.autoscaler if isinstance(client.cluster, JobCluster) else None
        # Jobs wait long in a queue, so a cluster that can grow is shown enough tasks to ask for all of them at once.
        source = self._autoscaler.source if self._autoscaler else None
        self._most_threads = source.most * source.description.cores if source else 0
        self._sent: dict[Future[Outcome], _Sent] = {}
        self._avoided_until: dict[str, float] = {}
        self._called: set[str] = set()
        self._parts_sent: set[str] = set()
        self._has_results = self._is_broken = False
        self._survey()
        self._news: SimpleQueue[str | Exception] = SimpleQueue()
        threading.Thread(target=self._watch, name="mcs-sweep cluster news", daemon=True).start()

    def has_room(self, in_flight: Collection[Batch], batch: Batch) -> bool:
        return not self._is_broken and len(in_flight) < max(2 * self.threads + 2, self._most_threads)

    def submit(self, batch: Batch, alone: bool) -> Future[Outcome]:
        if batch.part not in self._parts_sent:
            _require_sendable(batch)
            self._parts_sent.add(batch.part)
            if batch.timeout:  # apart from `_watch`, which a frozen worker can hold up
                threading.Thread(target=self._watch_for_frozen, args=[batch.timeout], daemon=True).start()
        future: Future[Outcome] = Future()
        future.add_done_callback(self._forget)
        self._send(future, batch, uuid.uuid4().hex if alone else None)
        return future

    def _send(self, future: Future[Outcome], batch: Batch, token: str | None) -> None:
        client, workers = self._connection.client, self._preferred_workers()
        key = f"{TASK_PREFIX}{batch.part}-{uuid.uuid4().hex}"  # sweeps that share a cluster share no task
        options = eligibility.placement(client, batch.memory_bytes, alone=token is not None)
        try:
            task = client.submit(
                run_on_worker, batch, eligibility.fingerprint(), token, key=key, workers=workers, **options
            )
            self._sent[future] = _Sent(task, workers)
            loop = cast(Any, client.loop).asyncio_loop
            asyncio.run_coroutine_threadsafe(self._fetch(client, future, task, batch, token), loop)
        except Exception:
            if client.status == "running":
                raise
            self._lose(client, future)

    def _preferred_workers(self) -> set[str] | None:
        """None if any will do, or if there is no other choice."""
        avoided = {address for address, until in self._avoided_until.copy().items() if time.monotonic() < until}
        return (self._fit - avoided or None) if avoided & self._fit else None

    async def _fetch(
        self, client: Client, future: Future[Outcome], task: Task, batch: Batch, token: str | None
    ) -> None:
        try:
            outcome = await _result(task)
        except KilledWorker:
            if token is None or await start_log.is_proven_deadly(client, token):
                _fail(future, WorkerDied())
            elif not future.done():
                task.release()
                self._send(future, batch, token)
        except MachineFault as fault:
            cause, address = fault.args
            self._avoided_until[address] = time.monotonic() + AVOID_SECONDS
            _fail(future, MachineFault(f"{cause}, on the worker at {address}"))
        except InputError as error:
            _fail(future, InputError(f"A worker cannot run this sweep. {error}"))
        except (Exception, asyncio.CancelledError) as error:
            if task.status == "error" or (task.status == "finished" and client.status == "running"):
                cause = f"A task failed outside its points ({type(error).__name__}: {error})."
                cure = "What is done is stored: check the workers' logs, then run the same command again."
                _fail(future, SweepStopped(f"{cause} {cure}"))
            else:
                self._lose(client, future)
        else:
            self._succeed(future, outcome)

    def _succeed(self, future: Future[Outcome], outcome: Outcome) -> None:
        self._has_results = True
        with suppress(InvalidStateError):
            future.set_result(outcome)

    def _lose(self, client: Client, future: Future[Outcome]) -> None:
        if client is self._connection.client and not future.done():
            self._is_broken = True
        _fail(future, TaskLost())

    def _forget(self, future: Future[Outcome]) -> None:
        if sent := self._sent.pop(future, None):
            with suppress(Exception):  # a closed client has released it already
                sent.task.release()

    def _watch(self) -> None:
        while not self._connection.closed.wait(POLL_SECONDS):
            try:
                if self._is_broken or self._connection.client.status != "running":
                    self._reconnect()
                self._survey()
                for line in eligibility.news(self._connection.client, self._task_bytes):
                    self._news.put(line)
                self._call_first_workers()
                self._rescue_stuck_tasks()
            except (InputError, SweepStopped) as error:
                self._news.put(error)
                return
            except Exception:  # the client's status tells whether the connection is lost
                continue

    def _reconnect(self) -> None:
        self._is_broken = True
        self._news.put(f"The connection to the scheduler at {self._connection.address} is lost. Trying again.")
        self._connection.renew()
        for future in self._sent.copy():
            _fail(future, TaskLost())
        self._is_broken = False
        self._news.put("The scheduler answers again. Its unfinished tasks are sent anew.")

    def _survey(self) -> None:
        client = self._connection.client
        self._workers: dict[str, dict[str, Any]] = client.sync(client.scheduler.identity)["workers"]
        self._fit = {address for address, worker in self._workers.items() if eligibility.fits(worker, self._task_bytes)}
        self.threads = sum(worker["nthreads"] for worker in self._workers.values())
        self._answered_at = time.monotonic()

    def _call_first_workers(self) -> None:
        """A firewall would otherwise show only with the first result, which may be an hour away."""
        if not self._has_results and (new := self._fit - self._called):
            self._called |= new
            if blocked := blocked_workers(self._connection.client, new):
                self._avoid_blocked(blocked)

    def _rescue_stuck_tasks(self) -> None:
        """Those whose workers are all gone, and those whose results cannot be fetched."""
        now, overdue = time.monotonic(), {}
        for future, sent in self._sent.copy().items():
            if sent.workers and sent.workers.isdisjoint(self._workers):
                _fail(future, TaskLost())
            elif sent.task.status == "finished":
                sent.finished_at = min(sent.finished_at, now)
                if now - sent.finished_at > FETCH_SECONDS:
                    overdue[future] = sent.task
        if not overdue:
            return
        client = self._connection.client
        holders = client.who_has(list(overdue.values()))
        if blocked := blocked_workers(client, {address for each in holders.values() for address in each}):
            self._avoid_blocked(blocked)
        for future, task in overdue.items():
            if blocked.intersection(holders.get(task.key, ())):
                _fail(future, TaskLost())
            elif not future.done():  # Dask fetches results in groups, and one that hangs holds up its group
                fetched = client.sync(client.scheduler.gather, keys=[task.key], callback_timeout=SILENT_SECONDS)
                if fetched["status"] == "OK":
                    self._succeed(future, fetched["data"][task.key])

    def _watch_for_frozen(self, timeout: float) -> None:
        silence = frozen.Silence(timeout)
        while not self._connection.closed.wait(POLL_SECONDS):
            with suppress(Exception):  # a nanny that does not answer is asked again later
                client = self._connection.client
                workers = client.sync(client.scheduler.identity)["workers"]
                for address in silence.too_long(workers):
                    self._end_frozen(client, address, workers[address]["local_directory"])

    def _end_frozen(self, client: Client, address: str, folder: str) -> None:
        """Of several points under way, any may be the stuck one. `Dispatcher` then runs them one at a time."""
        points = frozen.points_under_way(client, address, folder)
        if ours := [future for future, sent in self._sent.copy().items() if sent.task.key in points]:
            for future in ours:
                _fail(future, PointStuck(*points.values()) if len(points) == 1 else WorkerDied())
            frozen.kill(client, address)

    def _avoid_blocked(self, blocked: set[str]) -> None:
        others = self._fit - blocked
        if not self._has_results and blocked_workers(self._connection.client, others) == others:
            raise InputError(describe_blocked(blocked))
        self._news.put(f"{describe_blocked(blocked)} The sweep goes on with other workers.")
        for address in blocked & self._workers.keys():
            self._avoided_until[address] = time.monotonic() + AVOID_SECONDS
            if self._autoscaler:
                self._autoscaler.dismiss(self._workers[address]["name"])

    def news(self) -> list[str]:
        lines = []
        while not self._news.empty():
            if isinstance(item := self._news.get(), Exception):
                raise item
            lines.append(item)
        return lines

    def waiting_for(self) -> str:
        now, workers = time.monotonic(), list(self._workers.values())
        if any(now - sent.finished_at > FETCH_SECONDS for sent in self._sent.copy().values()):
            return "results that the scheduler cannot fetch from their workers"
        if self._is_broken or now - self._answered_at > SILENT_SECONDS:
            return f"the scheduler at {self._connection.address}, silent for {duration(now - self._answered_at)}"
        if not self._fit:
            return f"workers: {self._autoscaler.summary()}" if self._autoscaler else "workers to join the scheduler"
        if all(worker["status"] == "paused" for worker in workers):
            return "workers that have paused for lack of memory"
        if all(time.time() - worker["last_seen"] > 2 * SILENT_SECONDS for worker in workers):
            return "workers that have fallen silent"
        return f"{counted(len(self._sent), 'task')}, running or queued on {counted(len(self._fit), 'worker')}"

    def stop(self) -> None:
        self._connection.closed.set()
        for future in self._sent.copy():
            _fail(future, TaskLost())

    def close(self) -> None:
        self.stop()
        self._connection.close()


def _require_sendable(batch: Batch) -> None:
    """A class from a script travels with every global that it uses."""
    for (_, name), kind in batch.classes.items():
        try:
            cloudpickle.dumps(kind)
        except Exception as error:
            raise InputError(
                f"{name} cannot be sent to worker processes, because of something that it uses ({error_text(error)}). "
                "Move it to a module of its own, which workers import, or run on threads."
            ) from None


async def _result(task: Task) -> Outcome:
    """A fetch has a connection of its own, which can break while the client's lives."""
    while True:
        try:
            return await task
        except OSError:
            if task.status != "finished" or task.client.status != "running":
                raise
            await asyncio.sleep(POLL_SECONDS)


def _fail(future: Future[Outcome], error: Exception) -> None:
    with suppress(InvalidStateError):  # another thread was first
        future.set_exception(error)


@contextmanager
def open_cluster(connection: AbstractContextManager[Client], task_bytes: int) -> Iterator[Cluster]:
    with connection as client, dask.config.set(_WAIT_FOR_RESTARTS):
        try:
            cluster = Cluster(client, task_bytes)
        except (OSError, RuntimeError) as error:
            raise SweepStopped(f"The scheduler stopped answering ({error}). Check it, then run again.") from error
        with closing(cluster):
            yield cluster
