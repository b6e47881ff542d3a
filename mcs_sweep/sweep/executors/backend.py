"""The user's choice of where batches run."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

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


@dataclass(frozen=True)
class Backend:
    """Where to compute. `client` is a Dask client, or a scheduler's address."""

    workers: int | None = None
    processes: bool = False
    client: "Client | str | None" = None
    cluster: Path | None = None
    tls: Path | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            object.__setattr__(self, "workers", read_number("workers", self.workers, _WORKERS))
        is_local = self.workers is not None or self.processes
        if is_local + (self.client is not None) + (self.cluster is not None) > 1:
            raise InputError(
                "Choose one place to run: this machine (workers, processes), a scheduler or client, or a cluster file."
            )
        if self.tls is not None and self.client is None:
            raise InputError("--tls goes with --scheduler. A cluster file names its own tls folder.")

    @property
    def local_workers(self) -> int:
        return self.workers or CPU_COUNT

    @contextmanager
    def open(self, task_bytes: int) -> Iterator[Executor]:
        """Refuses a place that cannot hold the largest task."""
        if self.processes or self.client is not None or self.cluster is not None:
            from mcs_sweep.sweep.executors.distributed import open_cluster  # `distributed` is slow to import

            with open_cluster(self._client(task_bytes), task_bytes) as executor:
                yield executor
        else:
            threads = Threads(self.local_workers, _local_memory(task_bytes, self.local_workers))
            try:
                yield threads
            finally:
                threads.stop()

    def _client(self, task_bytes: int) -> AbstractContextManager["Client"]:
        from mcs_sweep.cluster import clients

        if self.cluster is not None:
            return clients.launch(self.cluster, task_bytes)
        if self.client is None:
            return clients.local_processes(self.local_workers, task_bytes)
        return clients.connect(self.client, self.tls) if isinstance(self.client, str) else clients.borrow(self.client)


def _local_memory(task_bytes: int, threads: int) -> int:
    """The bytes that local tasks may hold together."""
    if task_bytes > (spare := spare_local_memory(task_bytes * threads)):
        raise InputError(
            f"The largest instance needs {format_bytes(task_bytes)} of memory, but this machine can spare "
            f'{format_bytes(spare)}. Lower the size, leave amp.operator at "auto", or use a cluster with larger '
            "workers. `mcs-sweep plan` shows the costs."
        )
    return spare


def spare_local_memory(wanted_bytes: int) -> int:
    """What this machine can give to tasks. It is asked only for large amounts, as that takes a slow import."""
    if wanted_bytes <= _SURELY_FREE_BYTES:
        return _SURELY_FREE_BYTES
    from distributed.system import MEMORY_LIMIT  # heeds the limits of a container or a batch job

    from mcs_sweep.cluster.eligibility import memory_for_tasks

    return memory_for_tasks(MEMORY_LIMIT)
