"""The user's choice of where batches run.

Only a run that needs `distributed` imports it, since that is slow.
"""

import math
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import psutil
from dask.system import CPU_COUNT
from dask.utils import format_bytes

from mcs_sweep.errors import InputError
from mcs_sweep.model.checks import Domain
from mcs_sweep.spec.axes import read_number
from mcs_sweep.sweep.executors.interface import Executor
from mcs_sweep.sweep.executors.threads import Threads

if TYPE_CHECKING:
    from distributed import Client

_WORKERS = Domain(whole=True, low=1, high=4096)
_SURELY_FREE_BYTES = 2**29


@dataclass
class Backend:
    """Where to compute. `client` is a Dask client or a scheduler's address, and `cluster` a description's file."""

    workers: int | None = None
    processes: bool = False
    client: "Client | str | None" = None
    cluster: Path | None = None
    tls: Path | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            self.workers = int(read_number("workers", self.workers, _WORKERS))
        places = [self.workers is not None or self.processes, self.client is not None, self.cluster is not None]
        if sum(places) > 1:
            raise InputError(
                "Choose one place to run: this machine (workers, processes), a scheduler or client, or a cluster file."
            )
        if self.tls and self.client is None:
            raise InputError("--tls goes with --scheduler. A cluster file names its own tls folder.")

    @property
    def local_workers(self) -> int:
        return self.workers or CPU_COUNT

    @contextmanager
    def open(self, task_bytes: int) -> Iterator[Executor]:
        """Start the executor, and stop it afterwards. A place that cannot hold a task of this size is refused."""
        if self.client is None and self.cluster is None:
            _require_address_space(task_bytes)
        if self.processes or self.cluster or self.client is not None:
            from mcs_sweep.sweep.executors.distributed import open_cluster

            with self._open_client(task_bytes) as client, open_cluster(client, task_bytes) as executor:
                yield executor
            return

        spare_bytes = spare_local_memory(task_bytes * self.local_workers)
        if task_bytes > spare_bytes:
            raise InputError(
                f"The largest instance needs {format_bytes(task_bytes)} of memory, but this machine can spare "
                f'{format_bytes(spare_bytes)}. Lower the size, leave amp.operator at "auto", or use a cluster with '
                "larger workers. `mcs-sweep plan` shows the costs."
            )
        threads = Threads(self.local_workers, int(min(spare_bytes, _free_address_space())))
        try:
            yield threads
        finally:
            threads.stop()

    def _open_client(self, task_bytes: int) -> AbstractContextManager["Client"]:
        """The Dask client for this choice."""
        from mcs_sweep.cluster import clients
        from mcs_sweep.cluster.descriptions import read_description

        if self.cluster:
            return clients.launch(read_description(self.cluster), task_bytes)
        if self.processes:
            return clients.local_processes(self.local_workers, task_bytes)
        if isinstance(self.client, str):
            return clients.connect(self.client, self.tls)
        return clients.borrow(self.client)


def active_client() -> "Client | None":
    """The client that Dask's own collections would use, if there is one that a sweep can wait on."""
    if "distributed" not in sys.modules:
        return None
    from distributed import Client
    from distributed.worker import thread_state

    # A sweep inside a task could wait for ever for the very thread that it occupies.
    is_inside_task = hasattr(thread_state, "execution_state")
    try:
        client = Client.current()
    except ValueError:
        return None
    if is_inside_task or client.asynchronous or client.status != "running":
        return None
    return client


def _free_address_space() -> float:
    """The bytes that `ulimit -v` leaves to this process, and so to a new one that loads the same libraries."""
    if sys.platform != "linux":  # the others do not enforce it
        return math.inf
    process = psutil.Process()
    limit, _ = process.rlimit(psutil.RLIMIT_AS)
    if limit == psutil.RLIM_INFINITY:
        return math.inf
    return max(limit - process.memory_info().vms, 0)


def _require_address_space(task_bytes: int) -> None:
    """Refuse a task that `ulimit -v` would make fail on this machine."""
    free_bytes = _free_address_space()
    if task_bytes > free_bytes:
        raise InputError(
            f"The largest instance needs {format_bytes(task_bytes)} of memory, but `ulimit -v` leaves "
            f"{format_bytes(int(free_bytes))}. Raise that limit, or lower the size. `mcs-sweep plan` shows the costs."
        )


def spare_local_memory(wanted_bytes: int) -> int:
    """The bytes that this machine can give to tasks. A small wish is granted without asking the system."""
    if wanted_bytes <= _SURELY_FREE_BYTES:
        return _SURELY_FREE_BYTES
    from distributed.system import MEMORY_LIMIT  # heeds the limits of a container or a batch job

    from mcs_sweep.cluster.eligibility import memory_for_tasks

    return memory_for_tasks(MEMORY_LIMIT)
