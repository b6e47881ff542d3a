"""A worker that speaks Dask's protocol to a real scheduler, and sleeps where a real one would compute.

Thousands of them fit into one process. Each has its own connection and its own port, sends heartbeats, and hands back
results as `run_on_worker` does.
"""

import asyncio
import math
import pickle
import random
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from distributed import Scheduler, Security, Worker
from distributed.comm import Comm, connect, listen
from distributed.core import ConnectionPool
from distributed.protocol import to_serialize
from distributed.versions import get_versions

from mcs_sweep.cluster import eligibility
from mcs_sweep.store import versions
from mcs_sweep.sweep.tasks import Batch, Interim, Outcome

POINT_SECONDS = 1.0
_MEMORY_BYTES = 4 * 10**9

Message = dict[str, Any]


@dataclass
class Site:
    """What all imitated workers share: the way to the scheduler, and what a real worker says of itself."""

    scheduler: str
    connection_args: dict[str, Any]
    listen_args: dict[str, Any]
    pool: ConnectionPool
    metrics: dict[str, Any]
    packages: dict[str, Any]
    entry: str

    @classmethod
    async def of(cls, scheduler: str, security: Security) -> "Site":
        """Ask a real worker, which has a scheduler of its own, for the metrics that it puts into a heartbeat."""
        inside: dict[str, Any] = {"protocol": "inproc", "dashboard_address": "127.0.0.1:0"}
        async with Scheduler(dashboard=False, **inside) as own, Worker(own.address, **inside) as real:
            metrics = await real.get_metrics()
        connection_args = security.get_connection_args("worker")
        pool = await ConnectionPool(connection_args=connection_args)
        entry = versions.write_entry(versions.installed())
        return cls(scheduler, connection_args, security.get_listen_args("worker"), pool, metrics, get_versions(), entry)


class ImitatedWorker:
    """A worker with one thread, each of whose points takes `POINT_SECONDS`."""

    def __init__(self, site: Site, name: str) -> None:
        self.has_joined = asyncio.Event()
        self.finished_tasks = 0
        # Its present task ends after the point that is under way at this time.
        self.ends_task_at = math.inf
        self._site = site
        self._name = name
        self._waiting: dict[str, Message] = {}
        self._has_task = asyncio.Event()
        self._results: dict[str, Outcome] = {}
        self._earlier_points = self._points_in_task = 0
        self._began_at: float | None = None  # of its present task

    def points_done(self) -> float:
        """The points that it has computed so far, with the share of the one under way."""
        if self._began_at is None:
            return self._earlier_points
        return self._earlier_points + min((time.time() - self._began_at) / POINT_SECONDS, self._points_in_task)

    def start(self) -> None:
        """Join the scheduler, and work in the background."""
        self._running = asyncio.create_task(self._run())

    async def _run(self) -> None:
        site = self._site
        listener = await listen("tls://127.0.0.1:0", self._answer_calls, **site.listen_args)
        self._address = listener.contact_address
        self._stream = await connect(site.scheduler, **site.connection_args)
        offered = {eligibility.OUR_RESOURCE: _MEMORY_BYTES, eligibility.SEATS_RESOURCE: eligibility.SEATS}
        await self._stream.write(
            {"op": "register-worker", "reply": False, "address": self._address, "name": self._name}
            | {"status": "running", "nthreads": 1, "memory_limit": _MEMORY_BYTES, "resources": offered}
            | {"now": time.time(), "metrics": site.metrics, "versions": site.packages, "services": {}, "extra": {}}
            | {"local_directory": "", "nanny": None, "server_id": self._name, "stimulus_id": self._name}
        )
        welcome = await self._stream.read()
        self.has_joined.set()
        with suppress(OSError):  # the scheduler is gone
            await asyncio.gather(self._take_orders(), self._compute(), self._beat(welcome["heartbeat-interval"]))

    async def _beat(self, seconds: float) -> None:
        """Send heartbeats, as often as the scheduler asks."""
        scheduler = self._site.pool(self._site.scheduler)
        while True:
            await asyncio.sleep(seconds)
            answer = await scheduler.heartbeat_worker(address=self._address, metrics=self._site.metrics)
            seconds = answer["heartbeat-interval"]

    async def _take_orders(self) -> None:
        """Queue the tasks that the scheduler sends, and give up those that it takes back."""
        while True:
            for order in await self._stream.read():
                if order["op"] == "compute-task":
                    self._waiting[order["key"]] = order
                    self._has_task.set()
                elif order["op"] == "free-keys":
                    for key in order["keys"]:
                        self._waiting.pop(key, None)
                        self._results.pop(key, None)
                elif order["op"] == "steal-request":
                    state = "ready" if self._waiting.pop(order["key"], None) else "executing"
                    await self._stream.write([order | {"op": "steal-response", "state": state}])

    async def _answer_calls(self, comm: Comm) -> None:
        """Serve the scheduler's calls on this worker's own port: those for results, and those that test the way."""
        with suppress(OSError):
            while (call := await comm.read())["op"] != "close":
                if call["op"] == "get_data":
                    data = {key: to_serialize(self._results[key]) for key in call["keys"]}
                    await comm.write({"status": "OK", "data": data})
                    await comm.read()
                else:
                    await comm.write({"type": "Worker"})
        comm.abort()

    async def _compute(self) -> None:
        """Take the waiting tasks in turn, and report each as finished."""
        while True:
            while not self._waiting:
                self._has_task.clear()
                await self._has_task.wait()
            key = next(iter(self._waiting))
            order = self._waiting.pop(key)
            batch, _, topic, _ = order["run_spec"].args

            began = time.time()
            self._results[key] = await self._run_batch(key, batch, topic)
            self.finished_tasks += 1
            report = {"op": "task-finished", "key": key, "run_id": order["run_id"], "stimulus_id": key}
            result = {"nbytes": 10_000, "type": pickle.dumps(Outcome), "typename": "Outcome", "metadata": {}}
            times = {"startstops": [{"action": "compute", "start": began, "stop": time.time()}]}
            await self._stream.write([report | result | times])

    async def _run_batch(self, key: str, batch: Batch, topic: str) -> Outcome:
        """Sleep through a batch's points, and wake for each of its interim results."""
        began = self._began_at = time.time()
        self._points_in_task = min(len(batch.cells), math.ceil(batch.time_limit / POINT_SECONDS))
        count = 0
        while True:
            first = count
            count = min(count + math.ceil(batch.interim_seconds / POINT_SECONDS), self._points_in_task)
            await asyncio.sleep(began + count * POINT_SECONDS - time.time())
            if count == self._points_in_task or time.time() > self.ends_task_at:
                break
            interim = Interim(first, self._outcome(batch, count - first))
            await self._stream.write([{"op": "log-event", "topic": topic, "msg": (key, pickle.dumps(interim))}])

        if time.time() > self.ends_task_at:
            self.ends_task_at = math.inf
        self._earlier_points += count
        self._began_at = None
        return self._outcome(batch, count)

    def _outcome(self, batch: Batch, count: int) -> Outcome:
        """Results for this many points. Whole numbers are 0, as for a run that has converged."""
        number = random.random()  # so that the store cannot compress them away
        values = {variable.name: np.full(count, number).astype(variable.dtype) for variable in batch.variables}
        return Outcome(count, values, {}, count * POINT_SECONDS, versions=[self._site.entry])
