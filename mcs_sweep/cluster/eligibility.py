"""Which workers may take a sweep's tasks: those with the same code and enough memory.

Every worker declares one Dask resource, named after the code it has and as large as the memory it can spare.
Tasks ask for that resource, so Dask itself keeps them off unfit workers, however late those join.
A second resource, seats, lets one task have a worker to itself.
"""

import asyncio
import importlib
import math
import sys
import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from dask.utils import format_bytes
from distributed import Client, Worker, WorkerPlugin
from distributed.core import Status
from distributed.system import MEMORY_LIMIT

from mcs_sweep.cluster.reachability import blocked_workers, describe_blocked
from mcs_sweep.cluster.tls import keep_errors_apart
from mcs_sweep.errors import InputError
from mcs_sweep.source import NUMERICAL_FOLDERS, source_digest
from mcs_sweep.version import __version__

RESOURCE_PREFIX = "mcs-sweep "
SEATS_NAME, SEATS = "mcs-sweep-seats", 2**20
RESTART_SECONDS = 10  # workers that are back within this time are not missed
UNFIT_JOB_SECONDS = 60
IDLE_WORKER_BYTES = 300 * 2**20  # the interpreter, the libraries and the compiled kernels
USABLE_SHARE = 0.9  # Dask restarts a worker at 95% of its limit
SAME_CODE_CURE = "Install the same version of mcs-sweep there, and restart it."


class WrongCode(InputError):
    """A worker or the scheduler lacks this version of the package. No point is to blame."""


# Read on import: after an upgrade on disk, a standing worker still runs the code that it loaded.
_FINGERPRINT = f"{__version__}+{source_digest(*NUMERICAL_FOLDERS, 'spec', 'store', 'cluster', 'sweep')}"


def fingerprint() -> str:
    """The package's version and a digest of the source that computes results."""
    return _FINGERPRINT


def require_same_code(expected: str) -> None:
    """Refuse to compute for a sweep that runs other code than this process."""
    if fingerprint() != expected:
        raise WrongCode(f"A worker has mcs-sweep {fingerprint()}, but this sweep runs {expected}. {SAME_CODE_CURE}")


def memory_for_tasks(memory_limit: int) -> int:
    """The bytes that a worker with this limit can give to its tasks."""
    return max(int(USABLE_SHARE * memory_limit) - IDLE_WORKER_BYTES, memory_limit // 4)


def _portable_code(uses_tls: bool) -> tuple[Callable[[], str], WorkerPlugin]:
    """A probe and a plugin that work where the package is missing: being local, they are pickled by value."""
    module_name, prefix, seats = __name__, RESOURCE_PREFIX, {SEATS_NAME: SEATS}

    def installed_code() -> str:
        try:
            module = importlib.import_module(module_name)
            if uses_tls:
                getattr(module, "keep_errors_apart", lambda: None)()  # older versions lack it
            return module.fingerprint()
        except Exception as error:
            return f"missing ({type(error).__name__}: {error})"

    class DeclareResource(WorkerPlugin):
        idempotent = True  # a second sweep leaves the accounts of the first alone

        async def setup(self, worker: Worker) -> None:
            code = await asyncio.to_thread(installed_code)
            spare = getattr(sys.modules.get(module_name), "_spare_memory", lambda _: 0)
            await worker.set_resources(**{prefix + code: spare(worker)}, **seats)
            if worker.status == Status.running:
                # The scheduler looks at its unplaced tasks again when a worker resumes, not when it gains a resource.
                worker.status = Status.paused
                worker.status = Status.running

    return installed_code, DeclareResource()


def _spare_memory(worker: Worker) -> int:
    return memory_for_tasks(worker.memory_manager.memory_limit or MEMORY_LIMIT)


@dataclass
class _History:
    saw_fit_worker_at: float = -math.inf
    reported: set[str] = field(default_factory=set)


_histories: weakref.WeakKeyDictionary[Client, _History] = weakref.WeakKeyDictionary()


def _prepare(client: Client) -> _History:
    if client not in _histories:
        if uses_tls := _uses_tls(client):
            keep_errors_apart()
        installed_code, plugin = _portable_code(uses_tls)
        if blocked := blocked_workers(client):  # each call to the workers would hang
            raise InputError(describe_blocked(blocked))
        _require_same_python(client)
        # The scheduler unpickles every task, so it needs the package too.
        if (code := client.run_on_scheduler(installed_code)) != fingerprint():
            raise WrongCode(_wrong_code("The scheduler", code))
        client.register_plugin(plugin, name=RESOURCE_PREFIX + fingerprint())
        _histories[client] = _History()
    return _histories[client]


def _uses_tls(client: Client) -> bool:
    return client.scheduler.address.startswith("tls://")


def take_over(old: Client, new: Client) -> None:
    """Go on with a new connection. The scheduler may be a new one too."""
    _prepare(new).saw_fit_worker_at = _prepare(old).saw_fit_worker_at


def _require_same_python(client: Client) -> None:
    versions: Any = client.get_versions()
    ours = "{}.{}".format(*sys.version_info)
    machines = {"The scheduler": versions["scheduler"]}
    machines |= {f"Worker {address}": found for address, found in versions["workers"].items()}
    for who, found in machines.items():
        theirs = found.get("host", {}).get("python", ours)
        if theirs.split(".")[:2] != ours.split("."):
            raise WrongCode(f"{who} runs Python {theirs}, but this sweep runs {ours}. Start it with Python {ours}.")


def _wrong_code(who: str, code: str) -> str:
    if code.startswith("missing"):
        return f"{who} cannot import mcs-sweep {code.removeprefix('missing ')}. {SAME_CODE_CURE}"
    return f"{who} has mcs-sweep {code}, but this sweep runs {fingerprint()}. {SAME_CODE_CURE}"


def _survey(client: Client) -> tuple[list[int], list[str]]:
    """The spare memory of each worker with our code, and a complaint about each of the others."""
    spare, complaints = [], []
    for address, worker in client.sync(client.scheduler.identity)["workers"].items():
        if _uses_tls(client) and not address.startswith("tls://"):
            raise InputError(f"The worker at {address} listens without TLS. Start it with the scheduler's certificate.")
        for name, amount in worker["resources"].items():
            if name == RESOURCE_PREFIX + fingerprint():
                spare.append(int(amount))
            elif name.startswith(RESOURCE_PREFIX):
                complaints.append(_wrong_code(f"Worker {address}", name.removeprefix(RESOURCE_PREFIX)))
    return spare, complaints


def fits(worker: dict[str, Any], task_memory_bytes: int) -> bool:
    """Whether a worker, as the scheduler describes it, may take any task of the sweep."""
    return memory_wanted(worker["resources"]) >= max(task_memory_bytes, 1)


def _too_small(task_memory_bytes: int, spare_bytes: int) -> str:
    return (
        f"A task needs {format_bytes(task_memory_bytes)}, but the largest worker can spare "
        f"{format_bytes(spare_bytes)}. Give the workers more memory, or lower the size."
    )


def require_room(task_memory_bytes: int, spare_bytes: int) -> None:
    """Refuse a task that would wait for ever for a larger worker."""
    if task_memory_bytes > spare_bytes:
        raise InputError(_too_small(task_memory_bytes, spare_bytes))


def check_workers(client: Client, task_memory_bytes: int = 0) -> None:
    """Before a sweep: refuse a cluster that has other code, or whose workers are all too small for the largest task."""
    history = _prepare(client)
    spare, complaints = _survey(client)
    if complaints:
        raise WrongCode(complaints[0])
    if spare:
        require_room(task_memory_bytes, max(spare))
        history.saw_fit_worker_at = time.monotonic()


def news(client: Client, task_memory_bytes: int = 0) -> list[str]:
    """During a sweep, every few seconds: what the user should hear about the workers, each thing once while it lasts.

    Raises InputError when waiting is pointless, because the cluster produces only unfit workers, or none.
    """
    history = _prepare(client)
    spare, complaints = _survey(client)
    if spare and max(spare) < task_memory_bytes:
        complaints.append(_too_small(task_memory_bytes, max(spare)))
    elif spare:
        history.saw_fit_worker_at = time.monotonic()
    autoscaler = getattr(client.cluster, "autoscaler", None)
    unfit_seconds = time.monotonic() - history.saw_fit_worker_at
    # After an upgrade on disk, each job that we submit would idle until its wall time.
    if complaints and (unfit_seconds == math.inf or (autoscaler and unfit_seconds > UNFIT_JOB_SECONDS)):
        raise InputError(complaints[0])
    lines = [f"{complaint} The sweep goes on without that worker." for complaint in complaints]
    if autoscaler:
        lines += autoscaler.troubles()
    if not spare and unfit_seconds > RESTART_SECONDS:
        lines.append("Waiting for workers. What is done is stored: you can stop now and resume later.")
    fresh = [line for line in lines if line not in history.reported]
    history.reported = set(lines)
    return fresh


def placement(client: Client, memory_bytes: int, alone: bool = False) -> dict[str, Any]:
    """Keyword arguments for `client.submit`: run only on a worker with our code, while it has this much memory free."""
    _prepare(client)
    memory = {RESOURCE_PREFIX + fingerprint(): max(int(memory_bytes), 1)}
    return {"resources": memory | {SEATS_NAME: SEATS if alone else 1}}


def memory_wanted(resources: dict[str, float] | None) -> float:
    """The bytes that `placement` asked for."""
    return (resources or {}).get(RESOURCE_PREFIX + fingerprint(), 0)
