"""Ways to get a Dask client. Each is a context manager that stops what it started, and nothing else.

Dask prints a log of its own, full of tracebacks of accidents that the sweep handles and reports in its own words.
While a client of ours is open, Dask's switch `silence_logs` quiets that printing. No logger is changed, and a user's
own client is left as it is.
"""

import logging
import os
import re
import signal
import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext, suppress
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker
from pathlib import Path

import dask
from distributed import Client, LocalCluster, Scheduler, Security
from distributed.system import MEMORY_LIMIT
from distributed.utils import silence_logging_cmgr

from mcs_sweep.cluster.autoscaling import Autoscaler, JobCluster
from mcs_sweep.cluster.batch.queue import BatchQueue
from mcs_sweep.cluster.descriptions import Description
from mcs_sweep.cluster.eligibility import memory_for_tasks, require_room
from mcs_sweep.cluster.jobs import ALLOCATOR, JobSource
from mcs_sweep.cluster.kinds import LOOPBACK, BatchSystem, Local, Ssh
from mcs_sweep.cluster.ssh import SshHosts
from mcs_sweep.cluster.tls import load_security, temporary_security
from mcs_sweep.errors import InputError
from mcs_sweep.terminal.messages import say

logger = logging.getLogger(__name__)

CONNECT_SECONDS = 10
CLOSE_SECONDS = 3
_SCHEDULER_OPTIONS = {
    # After a second death of its worker, the sweep looks for the guilty point in a task.
    "allowed_failures": 1,
    # A worker is silent during a call that holds the interpreter's lock, and only `amp.timeout` may end that. A worker
    # that has died shows by its broken connection.
    "worker_ttl": "365 days",
}
_NANNY_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"
_ADDRESS = re.compile(r"(?:(?P<protocol>tcp|tls)://)?(?P<place>(?:\w[\w.-]*|\[[0-9a-fA-F:]+\]):(?P<port>\d+))/?")


@contextmanager
def connect(address: str, tls_folder: Path | None = None) -> Iterator[Client]:
    """A client of a running scheduler."""
    security = load_security(tls_folder) if tls_folder else Security()
    address = _full_address(address, security)
    with silence_logging_cmgr(logging.CRITICAL):
        try:
            client = Client(address, security=security, timeout=CONNECT_SECONDS, set_as_default=False)
        except OSError as error:
            raise InputError(
                f"No scheduler answers at {address}. Check that it is running, and that --tls names its certificate "
                "if it has one."
            ) from error
        try:
            yield client
        finally:
            close_quietly(client)


def _full_address(address: str, security: Security) -> str:
    """Check a scheduler's address, and put the protocol before it that suits the settings."""
    match = _ADDRESS.fullmatch(address.strip())
    if not match or int(match["port"]) > 65535:
        raise InputError(f"{address!r} is not a scheduler's address. Write it like tcp://127.0.0.1:8786.")
    protocol = "tls" if security.require_encryption else "tcp"
    if match["protocol"] == "tcp" and protocol == "tls":
        raise InputError(f"{address} would not be encrypted. Write tls://{match['place']}.")
    if match["protocol"] == "tls" and not security.get_tls_config_for_role("client")["ca_file"]:
        raise InputError(f"{address} needs a certificate. Give its folder with --tls.")
    return f"{match['protocol'] or protocol}://{match['place']}"


def close_quietly(client: Client) -> None:
    """Close a client whose connection may be down."""
    with suppress(OSError):
        client.close(timeout=CLOSE_SECONDS)


def borrow(client: object) -> AbstractContextManager[Client]:
    """The user's own client, which stays open."""
    if not isinstance(client, Client) or client.status != "running" or client.asynchronous:
        raise InputError(
            "client must be a running, blocking distributed.Client, or a scheduler's address. "
            "For a cluster: Client(cluster)."
        )
    return nullcontext(client)


def launch(description: Description, task_bytes: int) -> AbstractContextManager[Client]:
    """A client of a new cluster, for tasks that need this much memory. Workers elsewhere join when their jobs start."""
    if description.memory:
        require_room(task_bytes, memory_for_tasks(description.memory))
    if isinstance(description, Local):
        return local_processes(description.workers, task_bytes, description.memory)
    return job_client(description)


@contextmanager
def job_client(description: Ssh | BatchSystem) -> Iterator[Client]:
    """A client of a JobCluster, which gets jobs while it has tasks. At the end, none of them is left."""
    if description.loopback_warning:
        say(description.loopback_warning)
    security = None
    certificate = ""  # for the workers, if it is made for this run
    if description.tls is None:
        security = temporary_security()
        workers_side = security.get_tls_config_for_role("worker")
        certificate = workers_side["cert"] + workers_side["key"]
    elif description.tls:
        security = load_security(description.tls)

    source: JobSource
    if isinstance(description, Ssh):
        source = SshHosts(description, certificate)
    else:
        source = BatchQueue(description, certificate)
    with closing(source), ExitStack() as stack:
        with _interrupts_blocked():
            cluster = stack.enter_context(_start_scheduler(description, security))
            cluster.autoscaler = Autoscaler(cluster, description, source)
            stack.enter_context(cluster.autoscaler)
        client = Client(cluster, set_as_default=False)
        stack.callback(close_quietly, client)
        yield client


def _start_scheduler(description: Ssh | BatchSystem, security: Security | None) -> JobCluster:
    """Start a scheduler in this process, with no workers yet."""
    _require_temporary_directory()
    _allow_open_files(description.max_jobs)
    options = {
        "host": description.host,
        "port": description.port,
        "protocol": "tls" if security else "tcp",
        "security": security,
        **_SCHEDULER_OPTIONS,
        "dashboard": description.dashboard is not None,
        "dashboard_address": description.dashboard or f"{LOOPBACK}:0",
    }
    scheduler = {"cls": Scheduler, "options": options}
    try:
        return JobCluster(scheduler=scheduler, security=security, silence_logs=logging.CRITICAL)
    except RuntimeError as error:
        cause: BaseException = error
        while cause.__cause__:  # Dask wraps the system's error
            cause = cause.__cause__
        raise InputError(
            f"The scheduler cannot listen on {description.host}:{description.port} ({cause}). Set port to a free one, "
            "and listen to an address of this machine; or set interface, which serves any login node."
        ) from error


def _allow_open_files(workers: int) -> None:
    """Raise this process's limit on open files, which is often 1,024, to what a scheduler of these workers needs."""
    if sys.platform == "win32":
        return
    import resource

    # Each worker keeps two connections to the scheduler, which opens up to 512 of its own.
    needed = 2 * workers + 768
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
    except (ValueError, OSError):
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
        say(
            f"Warning: {workers:,} workers need {needed:,} open files, which is more than this machine allows "
            "(`ulimit -Hn`), so not all of them could join. Use fewer workers, with more cores each."
        )


@contextmanager
def local_processes(workers: int, task_bytes: int, memory_each: int | None = None) -> Iterator[Client]:
    """A client of one-thread processes on this machine.

    Without `memory_each` they share the machine's memory, and there are only as many as can each hold a task.
    """
    if memory_each is None:
        require_room(task_bytes, memory_for_tasks(MEMORY_LIMIT))
        while memory_for_tasks(MEMORY_LIMIT // workers) < task_bytes:
            workers -= 1
        memory_each = MEMORY_LIMIT // workers
    environment = dask.config.get(_NANNY_ENVIRONMENT) | ALLOCATOR
    _require_temporary_directory()
    # Dask passes these variables to a worker by setting them in this process.
    with _main_script_hidden(), _variables_restored([*environment, "PYTHONHASHSEED"]):
        with _interrupts_blocked():
            cluster = LocalCluster(
                n_workers=0,
                threads_per_worker=1,
                memory_limit=memory_each,
                host=LOOPBACK,
                security=temporary_security(),
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0", **_SCHEDULER_OPTIONS},
                silence_logs=logging.CRITICAL,
            )
        with _closed_afterwards(cluster), Client(cluster, set_as_default=False) as client:
            with dask.config.set({_NANNY_ENVIRONMENT: environment}):
                cluster.scale(workers)
                client.wait_for_workers(workers)
            yield client


def _require_temporary_directory() -> None:
    """Refuse a folder in Dask's settings that its scheduler and workers could not use."""
    folder = dask.config.get("temporary-directory", None)
    if not folder:
        return
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make Dask's temporary-directory, {folder}: {error.strerror}. "
            "Set DASK_TEMPORARY_DIRECTORY to another folder."
        ) from None


@contextmanager
def _closed_afterwards(cluster: LocalCluster) -> Iterator[None]:
    """Close a cluster after the block. A worker that is slow to die has been killed, and is no fault of the sweep."""
    try:
        yield
    finally:
        try:
            cluster.close()
        except TimeoutError:
            logger.info("A worker process is slow to end")


@contextmanager
def _variables_restored(names: Iterable[str]) -> Iterator[None]:
    """Put these environment variables back as they were, after the block."""
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _main_script_hidden() -> Iterator[None]:
    """Keep new processes from running the user's script again, so that it needs no main guard."""
    main = sys.modules["__main__"]
    original = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)  # multiprocessing never re-imports a module of this name
    try:
        yield
    finally:
        main.__spec__ = original


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """Hide Ctrl-C from the threads started here, and from their processes: the sweep stops them in order."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # starting it later would unblock the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
