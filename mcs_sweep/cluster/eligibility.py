"""Which workers may take a sweep's tasks: those with the same code and enough memory.

Every worker declares one Dask resource, named after the code it has and as large as the memory it can spare.
Tasks ask for that resource, so Dask itself keeps them off unfit workers, however late those join.
A second resource, seats, lets one task have a worker to itself.
"""

import asyncio
import importlib
import sys
from collections.abc import Callable
from typing import Any

from dask.utils import format_bytes
from distributed import Client, Worker, WorkerPlugin, system
from distributed.core import Status

from mcs_sweep.cluster.reachability import describe_unreachable, unreachable_workers
from mcs_sweep.cluster.tls import keep_errors_apart
from mcs_sweep.digests.package import NUMERICAL_FOLDERS, source_digest
from mcs_sweep.errors import InputError
from mcs_sweep.version import __version__

# The package's version, and a digest of the source that computes results. It is taken on import: after an upgrade on
# disk, a standing worker still runs the code that it loaded.
FINGERPRINT = f"{__version__}+{source_digest(*NUMERICAL_FOLDERS, 'spec', 'store', 'cluster', 'sweep')}"
CODE_PREFIX = "mcs-sweep "
OUR_RESOURCE = CODE_PREFIX + FINGERPRINT
SEATS_RESOURCE = "mcs-sweep-seats"
SEATS = 2**20
IDLE_WORKER_BYTES = 300 * 2**20  # the interpreter, the libraries and the compiled kernels
USABLE_SHARE = 0.9  # Dask restarts a worker at 95% of its limit


def fingerprint() -> str:
    """The fingerprint of this process's code. Sweeps of other versions call this too, to name the mismatch."""
    return FINGERPRINT


def memory_for_tasks(memory_limit: int) -> int:
    """The bytes that a worker with this limit can give to its tasks."""
    return max(int(USABLE_SHARE * memory_limit) - IDLE_WORKER_BYTES, memory_limit // 4)


def task_resources(memory_bytes: int, alone: bool = False) -> dict[str, int]:
    """The resources of a task that needs our code and this much free memory, and perhaps a whole worker."""
    return {OUR_RESOURCE: max(int(memory_bytes), 1), SEATS_RESOURCE: SEATS if alone else 1}


def memory_amount(resources: dict[str, float] | None) -> float:
    """The bytes in the resources that a task asks for or that a worker offers. 0 for one with other code."""
    return (resources or {}).get(OUR_RESOURCE, 0)


def describe_lack_of_room(task_bytes: int, spare_bytes: int) -> str:
    return (
        f"A task needs {format_bytes(task_bytes)}, but the largest worker can spare {format_bytes(spare_bytes)}. "
        "Give the workers more memory, or lower the size."
    )


def require_room(task_bytes: int, spare_bytes: int) -> None:
    """Refuse a task that would wait for ever for a larger worker."""
    if task_bytes > spare_bytes:
        raise InputError(describe_lack_of_room(task_bytes, spare_bytes))


def describe_other_code(who: str, its_code: str, sweeps_code: str = FINGERPRINT) -> str:
    """The complaint about a process whose fingerprint is not the sweep's, or that reports "missing (the error)"."""
    hint = "Install the same version of mcs-sweep there, and restart it."
    if its_code.startswith("missing"):
        return f"{who} cannot import mcs-sweep {its_code.removeprefix('missing ')}. {hint}"
    return f"{who} has mcs-sweep {its_code}, but this sweep runs {sweeps_code}. {hint}"


def require_same_code(sweeps_code: str) -> None:
    """On a worker, refuse to compute for a sweep that runs other code."""
    if sweeps_code != FINGERPRINT:
        raise InputError(describe_other_code("A worker", FINGERPRINT, sweeps_code))


def prepare_cluster(client: Client) -> None:
    """Check that a cluster can run a sweep, and have its present and future workers declare their resources."""
    uses_tls = client.scheduler.address.startswith("tls://")
    if uses_tls:
        keep_errors_apart()
    unreachable = unreachable_workers(client)
    if unreachable:  # each call to the workers would hang
        raise InputError(describe_unreachable(unreachable))
    _require_same_python(client)
    installed_code, plugin = _portable_code(uses_tls)
    # The scheduler unpickles every task, so it needs the package too.
    schedulers_code = client.run_on_scheduler(installed_code)
    if schedulers_code != FINGERPRINT:
        raise InputError(describe_other_code("The scheduler", schedulers_code))
    client.register_plugin(plugin, name=OUR_RESOURCE)


def _require_same_python(client: Client) -> None:
    """Refuse a cluster with another Python, which could not run the functions that we send."""
    ours = f"{sys.version_info.major}.{sys.version_info.minor}"
    versions: Any = client.get_versions()
    for who, reported in {"The scheduler": versions["scheduler"], **versions["workers"]}.items():
        theirs = reported.get("host", {}).get("python")
        if theirs and not theirs.startswith(f"{ours}."):
            raise InputError(f"{who} runs Python {theirs}, but this sweep runs {ours}. Start it with Python {ours}.")


def _portable_code(uses_tls: bool) -> tuple[Callable[[], str], WorkerPlugin]:
    """A function that tells which code a process has, and a plugin that declares a worker's resources.

    Both must work where the package is missing. Being local, they are pickled by value, so they reach the package's
    functions only through an import of their own.
    """
    module_name = __name__

    def installed_code() -> str:
        try:
            module = importlib.import_module(module_name)
            if uses_tls:
                module.keep_errors_apart()
            return module.fingerprint()
        except Exception as error:
            return f"missing ({type(error).__name__}: {error})"

    class DeclareResources(WorkerPlugin):
        idempotent = True  # a second sweep leaves the accounts of the first alone

        async def setup(self, worker: Worker) -> None:
            code = await asyncio.to_thread(installed_code)
            # A worker with other code also gets its true size, as a sweep with that code may share the cluster.
            memory_limit = worker.memory_manager.memory_limit or system.MEMORY_LIMIT
            spare_bytes = 0
            if not code.startswith("missing"):
                spare_bytes = sys.modules[module_name].memory_for_tasks(memory_limit)
            await worker.set_resources(**{CODE_PREFIX + code: spare_bytes, SEATS_RESOURCE: SEATS})
            if worker.status == Status.running:
                # The scheduler looks at its unplaced tasks again when a worker resumes, not when it gains a resource.
                worker.status = Status.paused
                worker.status = Status.running

    return installed_code, DeclareResources()
