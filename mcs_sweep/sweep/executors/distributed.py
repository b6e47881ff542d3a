"""Batches on a `distributed` cluster.

The run's own thread never waits on the scheduler, so a dead one keeps no result unsaved. Results are fetched in the
client's event loop, and the cluster is watched from threads of their own.
"""

import asyncio
import logging
import math
import pickle
import threading
import time
import uuid
from collections import deque
from collections.abc import Collection, Iterator
from concurrent.futures import Future, InvalidStateError
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import cloudpickle
import dask
from distributed import Client, KilledWorker, LocalCluster
from distributed import Future as Task

from mcs_sweep.cluster import eligibility, start_log
from mcs_sweep.cluster.connection import Connection
from mcs_sweep.cluster.roster import Roster
from mcs_sweep.errors import InputError, MachineFault, SweepStopped
from mcs_sweep.model.faults import error_text
from mcs_sweep.sweep.executors import frozen
from mcs_sweep.sweep.executors.interface import PointStuck, TaskLost, WorkerDied
from mcs_sweep.sweep.executors.worker import TASK_PREFIX, has_foreign_key, run_on_worker
from mcs_sweep.sweep.tasks import Batch, Outcome
from mcs_sweep.terminal.messages import counted, duration

logger = logging.getLogger(__name__)

POLL_SECONDS = 1.0
FETCH_SECONDS = 3.0  # a result that takes longer to arrive makes us test the way to its worker
SILENT_SECONDS = 10.0
# After this many tasks we wait for the scheduler to catch up. Thousands at once would keep it from reading its
# connection for so long that this would time out.
TASKS_AT_ONCE = 100
# A LocalCluster would close a worker for good if, 15 s after one restart, it finds it in the next.
_WAIT_FOR_RESTARTS = {"distributed.deploy.lost-worker-timeout": "1 day"}


@dataclass
class _Sent:
    """A batch that is on the cluster."""

    task: Task
    workers: set[str] | None  # those that may run it, or None for all
    handed_back: int = 0  # the number of points in its interim results
    finished_at: float = math.inf  # when its task was first seen to be finished

    @property
    def is_overdue(self) -> bool:
        """Whether its result should have arrived by now."""
        return time.monotonic() - self.finished_at > FETCH_SECONDS


class Cluster:
    """An Executor on a client that it does not own."""

    def __init__(self, client: Client, task_bytes: int) -> None:
        self._news: deque[str] = deque()
        self._connection = Connection(client)
        self._roster = Roster(self._connection, task_bytes, tell=self._news.append)
        # Batches wait here until the workers have room for them, and the scheduler has time.
        self._held: deque[tuple[Future[Outcome], Batch, str | None]] = deque()
        self._sent_count = 0
        self._catching_up: Future[Outcome] | None = None  # the batch whose arrival at the scheduler we wait for
        self._sent: dict[Future[Outcome], _Sent] = {}
        self._futures: dict[str, Future[Outcome]] = {}  # of those, by the key of the task
        self._interim: deque[tuple[Future[Outcome], Outcome]] = deque()
        self._topic = f"{TASK_PREFIX}{uuid.uuid4().hex}"
        client.subscribe_topic(self._topic, self._take_interim)
        self._parts_sent: set[str] = set()
        self._is_broken = False  # the connection
        self._fault: Exception | None = None
        if self._connection.autoscaler:
            self._connection.autoscaler.held_tasks = lambda: [batch.memory_bytes for _, batch, _ in self._held.copy()]
        threading.Thread(target=self._watch, name="mcs-sweep cluster news", daemon=True).start()

    @property
    def threads(self) -> int:
        return self._roster.threads

    @property
    def planned_threads(self) -> int:
        autoscaler = self._connection.autoscaler
        return autoscaler.description.max_jobs * autoscaler.description.cores if autoscaler else self.threads

    @property
    def _room_on_workers(self) -> int:
        """About two batches for each thread, so that none waits for its next one."""
        return 2 * self.threads + 2

    @property
    def _poll_seconds(self) -> float:
        """The pause between surveys. That of a large cluster is longer, since they take the scheduler's time."""
        return POLL_SECONDS * (1 + len(self._roster.workers) / 1000)

    def has_room(self, in_flight: Collection[Batch], batch: Batch) -> bool:
        """Allow what keeps the workers busy, and what makes an autoscaler ask for more."""
        # Jobs wait long in a queue, so it is shown enough tasks to ask for all of them at once.
        room = max(self._room_on_workers, self.planned_threads)
        return len(in_flight) < room and not self._is_broken

    def submit(self, batch: Batch, alone: bool) -> Future[Outcome]:
        """Send a batch to the cluster. One that goes `alone` is suspected of killing its worker."""
        if batch.part not in self._parts_sent:
            _require_sendable(batch)
            self._parts_sent.add(batch.part)
            if batch.timeout:  # apart from `_watch`, which a frozen worker can hold up
                threading.Thread(target=self._watch_for_frozen, args=[batch.timeout], daemon=True).start()
        future: Future[Outcome] = Future()
        future.add_done_callback(self._release_task)
        suspect_token = uuid.uuid4().hex if alone else None
        self._held.append((future, batch, suspect_token))
        self._send_held()
        return future

    def _send_held(self) -> None:
        """Send as many of the held batches as the cluster can take now."""
        while self._held and len(self._sent) < self._room_on_workers and not self._is_broken:
            awaited = self._catching_up
            if awaited and not awaited.done():
                return
            self._send(*self._held.popleft())

    async def _wait_for_arrival(self, future: Future[Outcome], task: Task) -> None:
        """Ask the scheduler until it knows this task, and so all earlier ones. Then more may be sent."""
        with suppress(Exception):  # `_watch` sees to a broken connection
            while not future.done():
                states = await task.client.scheduler.get_task_status(keys=[task.key])
                if states[task.key]:
                    break
                await asyncio.sleep(POLL_SECONDS / 20)
        if self._catching_up is future:
            self._catching_up = None

    def _send(self, future: Future[Outcome], batch: Batch, suspect_token: str | None) -> None:
        """Submit a batch as a Dask task, and have its result fetched into the future."""
        client: Any = self._connection.client
        workers = self._roster.candidates()
        try:
            task = client.submit(
                run_on_worker,
                batch,
                eligibility.FINGERPRINT,
                self._topic,
                suspect_token,
                key=f"{TASK_PREFIX}{batch.part}-{uuid.uuid4().hex}",  # sweeps that share a cluster share no task
                workers=workers,
                resources=eligibility.task_resources(batch.memory_bytes, alone=bool(suspect_token)),
            )
            self._sent[future] = _Sent(task, workers)
            self._futures[task.key] = future
            loop = client.loop.asyncio_loop
            asyncio.run_coroutine_threadsafe(self._fetch(future, task, batch, suspect_token), loop)
            self._sent_count += 1
            if self._sent_count % TASKS_AT_ONCE == 0:
                self._catching_up = future
                asyncio.run_coroutine_threadsafe(self._wait_for_arrival(future, task), loop)
        except Exception:
            if client.status == "running":
                raise
            self._lose(future)

    async def _fetch(self, future: Future[Outcome], task: Task, batch: Batch, suspect_token: str | None) -> None:
        """Wait for a task, and end the future with its result, or with the exception that says what happened."""
        try:
            self._succeed(future, await _result(task))
        except KilledWorker:
            if suspect_token is None or await start_log.is_proven_deadly(task.client, suspect_token):
                _fail(future, WorkerDied())
            elif not future.done():  # it was only waiting on a worker that another task killed
                self._release_task(future)
                self._send(future, batch, suspect_token)
        except MachineFault as fault:
            cause, address = fault.args
            self._roster.avoid(address)
            _fail(future, MachineFault(f"{cause}, on the worker at {address}"))
        except InputError as error:
            _fail(future, InputError(f"A worker cannot run this sweep. {error}"))
        except (Exception, asyncio.CancelledError) as error:
            if task.status == "error" or _is_fetchable(task):
                message = (
                    f"A task failed outside its points ({error_text(error)}). "
                    "What is done is stored: check the workers' logs, then run the same command again."
                )
                _fail(future, SweepStopped(message))
            else:
                self._lose(future)

    def _take_interim(self, event: tuple[float, tuple[str, bytes]]) -> None:
        """Keep the interim results in a worker's event, if they go on where the last ones of their batch ended."""
        _, (key, pickled) = event
        try:
            future = self._futures[key]
            sent = self._sent[future]
        except KeyError:  # its batch has ended
            return
        first, outcome = pickle.loads(pickled)
        if first == sent.handed_back:
            sent.handed_back += outcome.count
            self._interim.append((future, outcome))
        elif first < sent.handed_back:
            # Its worker has left, and Dask has begun the task anew. The dispatcher sends only what is lacking.
            _fail(future, TaskLost())

    def interim_results(self) -> list[tuple[Future[Outcome], Outcome]]:
        return [self._interim.popleft() for _ in range(len(self._interim))]

    def _succeed(self, future: Future[Outcome], outcome: Outcome) -> None:
        self._roster.has_results = True
        with suppress(InvalidStateError):  # another thread was first
            future.set_result(outcome)

    def _lose(self, future: Future[Outcome]) -> None:
        """Give up a batch whose connection has broken, and have that made again."""
        if not future.done():
            self._is_broken = True
            _fail(future, TaskLost())

    def _lose_all(self) -> None:
        for future in self._sent.copy():
            _fail(future, TaskLost())

    def _release_task(self, future: Future[Outcome]) -> None:
        """Tell Dask that the task of a future that has ended is not needed. If it still runs, that cancels it."""
        with suppress(Exception):  # it was never sent, or a closed client has released it already
            task = self._sent.pop(future).task
            self._futures.pop(str(task.key), None)
            task.release()

    def _watch(self) -> None:
        """Keep seeing to the connection, the workers and the tasks. `news` raises the error that ends this."""
        while not self._connection.closed.wait(self._poll_seconds):
            try:
                if self._is_broken or self._connection.client.status != "running":
                    self._reconnect()
                self._roster.update()
                self._check_tasks()
            except (InputError, SweepStopped) as error:
                self._fault = error
                return
            except Exception as error:  # next time, the client's status tells whether the connection is lost
                logger.info("Could not survey the cluster: %r", error)

    def _reconnect(self) -> None:
        """Connect to the scheduler again. The tasks of the old connection are lost."""
        self._is_broken = True
        self._news.append(f"The connection to the scheduler at {self._connection.address} is lost. Trying again.")
        self._connection.renew()
        self._connection.client.subscribe_topic(self._topic, self._take_interim)
        self._lose_all()
        self._is_broken = False
        self._news.append("The scheduler answers again. Its unfinished tasks are sent anew.")

    def _check_tasks(self) -> None:
        """Give up the tasks whose permitted workers are all gone, and see to those whose results do not arrive."""
        overdue = {}
        for future, sent in self._sent.copy().items():
            if sent.workers and self._roster.workers.keys().isdisjoint(sent.workers):
                _fail(future, TaskLost())
            elif sent.is_overdue:
                overdue[future] = sent.task
            elif sent.task.status == "finished":
                sent.finished_at = min(sent.finished_at, time.monotonic())
        if overdue:
            self._fetch_overdue(overdue)

    def _fetch_overdue(self, overdue: dict[Future[Outcome], Task]) -> None:
        """Give up the results on unreachable workers, and fetch the others one by one.

        Dask fetches results in groups, and one that hangs holds up its group.
        """
        client = self._connection.client
        holders = client.who_has(list(overdue.values()))
        unreachable = self._roster.find_unreachable(set().union(*holders.values()))
        for future, task in overdue.items():
            if unreachable.intersection(holders.get(task.key, ())):
                _fail(future, TaskLost())
            elif not future.done():
                answer = client.sync(client.scheduler.gather, keys=[task.key], callback_timeout=SILENT_SECONDS)
                if answer["status"] == "OK":
                    self._succeed(future, answer["data"][task.key])

    def _watch_for_frozen(self, timeout: float) -> None:
        """Keep looking for workers that a point has kept silent for longer than its time limit."""
        silence = frozen.Silence(timeout)
        while True:
            pause = self._poll_seconds
            if self._connection.closed.wait(pause):
                return
            with suppress(Exception):  # a nanny that does not answer is asked again later
                workers = self._connection.workers()
                for address in silence.frozen_workers(workers, pause):
                    self._end_frozen(address, workers[address]["local_directory"])

    def _end_frozen(self, address: str, folder: str) -> None:
        """Give up this sweep's batches on a frozen worker, and kill it unless it holds data of the user's."""
        client = self._connection.client
        positions = frozen.points_under_way(client, address, folder)
        ours = [future for future, sent in self._sent.copy().items() if sent.task.key in positions]
        for future in ours:
            # Of several points, any may be the stuck one. After a death, the dispatcher runs them one at a time.
            _fail(future, PointStuck(*positions.values()) if len(positions) == 1 else WorkerDied())
        if not ours:
            return
        if has_foreign_key(client.has_what([address])[address]):
            self._roster.avoid(address)
            self._news.append(f"The worker at {address} is stuck in a point. It is not killed, as it holds your data.")
        else:
            logger.info("Killing the frozen worker at %s", address)
            frozen.kill(client, address)

    def news(self) -> list[str]:
        if self._fault:
            raise self._fault
        self._send_held()  # the dispatcher calls this several times a second
        return [self._news.popleft() for _ in range(len(self._news))]

    def waiting_for(self) -> str:
        """Name the first that holds results up, of the fetch, the scheduler, the workers and the tasks."""
        roster = self._roster
        if any(sent.is_overdue for sent in self._sent.copy().values()):
            return "results that the scheduler cannot fetch from their workers"
        silent_seconds = time.monotonic() - roster.surveyed_at
        if self._is_broken or silent_seconds > SILENT_SECONDS:
            return f"the scheduler at {self._connection.address}, silent for {duration(silent_seconds)}"
        if not roster.fit:
            autoscaler = self._connection.autoscaler
            return f"workers: {autoscaler.summary()}" if autoscaler else "workers to join the scheduler"
        if all(worker["status"] == "paused" for worker in roster.workers.values()):
            return "workers that have paused for lack of memory"
        tasks = f"{counted(len(self._sent), 'task')}, running or queued on {counted(len(roster.fit), 'worker')}"
        return tasks if roster.has_results else f"{tasks}, which may still be compiling the kernels"

    def stop(self) -> None:
        self._connection.closed.set()
        while self._held:
            future, _, _ = self._held.popleft()
            _fail(future, TaskLost())
        self._lose_all()

    def close(self) -> None:
        self.stop()
        self._connection.close()


@contextmanager
def open_cluster(client: Client, task_bytes: int) -> Iterator[Cluster]:
    """An executor on this client, for tasks that need up to this much memory."""
    try:
        cluster = Cluster(client, task_bytes)
    except (OSError, RuntimeError) as error:
        raise SweepStopped(f"The scheduler stopped answering ({error}). Check it, then run again.") from error
    # Any other kind of cluster needs its own setting, to replace the jobs that it loses.
    settings = _WAIT_FOR_RESTARTS if isinstance(client.cluster, LocalCluster) else {}
    with closing(cluster), dask.config.set(settings):
        yield cluster


def _require_sendable(batch: Batch) -> None:
    """Refuse a class that cannot be pickled. One from a script travels with every global that it uses."""
    for (_, name), kind in batch.code.classes.items():
        try:
            cloudpickle.dumps(kind)
        except Exception as error:
            raise InputError(
                f"{name} cannot be sent to worker processes, because of something that it uses ({error_text(error)}). "
                "Move it to a module of its own, which workers import, or run on threads."
            ) from None


def _is_fetchable(task: Task) -> bool:
    return task.status == "finished" and task.client.status == "running"


async def _result(task: Task) -> Outcome:
    """Wait for a task's result. A fetch has a connection of its own, so it is tried again if only that breaks."""
    while True:
        try:
            return await task
        except OSError:
            if not _is_fetchable(task):
                raise
            await asyncio.sleep(POLL_SECONDS)


def _fail(future: Future[Outcome], error: Exception) -> None:
    with suppress(InvalidStateError):  # another thread was first
        future.set_exception(error)
