"""Ways to get a Dask client. Each is a context manager that stops what it started, and nothing else."""

import logging
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext, suppress
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker
from pathlib import Path

import dask
from distributed import Client, LocalCluster, Scheduler, Security
from distributed.system import MEMORY_LIMIT

from mcs_sweep.cluster.autoscaling import JobCluster
from mcs_sweep.cluster.batch.queue import BatchQueue
from mcs_sweep.cluster.descriptions import read_description
from mcs_sweep.cluster.eligibility import memory_for_tasks, require_room
from mcs_sweep.cluster.jobs import ALLOCATOR, JobSource
from mcs_sweep.cluster.kinds import LOOPBACK, BatchSystem, Local, Ssh
from mcs_sweep.cluster.ssh import SshHosts
from mcs_sweep.cluster.tls import load_security
from mcs_sweep.errors import InputError
from mcs_sweep.messages import say

CONNECT_SECONDS, CLOSE_SECONDS = 10, 3
NANNY_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"
ALLOWED_FAILURES = 1  # after a second death of its worker, the sweep looks for the guilty point in a task


@contextmanager
def connect(address: str, tls_dir: Path | None = None) -> Iterator[Client]:
    """A client of a running scheduler."""
    match = re.fullmatch(r"(?:(tcp|tls)://)?((?:\w[\w.-]*|\[[0-9a-fA-F:]+\]):(\d{1,5}))/?", address.strip())
    if not match or int(match[3]) > 65535:
        raise InputError(f"{address!r} is not a scheduler's address. Write it like tcp://127.0.0.1:8786.")
    security = load_security(tls_dir) if tls_dir else Security()
    protocol = match[1] or ("tls" if security.require_encryption else "tcp")
    if protocol == "tcp" and security.require_encryption:
        raise InputError(f"{address} would not be encrypted. Write tls://{match[2]}.")
    if protocol == "tls" and not security.get_tls_config_for_role("client")["ca_file"]:
        raise InputError(f"{address} needs a certificate. Give its folder with --tls.")
    try:
        client = Client(f"{protocol}://{match[2]}", security=security, timeout=CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        cure = "and uses the same certificate" if protocol == "tls" else "and whether it needs --tls"
        raise InputError(f"No scheduler answers at {address}. Check that it is running, {cure}.") from error
    try:
        yield client
    finally:
        close_quietly(client)


def close_quietly(client: Client) -> None:
    with suppress(OSError, TimeoutError):  # the link may be down
        client.close(timeout=CLOSE_SECONDS)


def borrow(client: object) -> AbstractContextManager[Client]:
    """The user's own client, which stays open."""
    if not isinstance(client, Client):
        raise InputError(
            "client must be a distributed.Client or a scheduler's address. For a cluster: Client(cluster)."
        )
    if client.status != "running" or client.asynchronous:
        raise InputError("The client is closed or asynchronous. Give a running, blocking distributed.Client.")
    return nullcontext(client)


def launch(description: Path, task_memory_bytes: int) -> AbstractContextManager[Client]:
    """A client of a new cluster, as the file describes it. Workers elsewhere join when their jobs start."""
    wanted = read_description(description)
    if wanted.memory:
        require_room(task_memory_bytes, memory_for_tasks(wanted.memory))
    if isinstance(wanted, Local):
        return local_processes(wanted.workers, task_memory_bytes, wanted.memory)
    return job_client(wanted)


@contextmanager
def job_client(wanted: Ssh | BatchSystem) -> Iterator[Client]:
    """A client of a JobCluster, which gets jobs while it has tasks. At the end, none of them is left."""
    source = SshHosts(wanted) if isinstance(wanted, Ssh) else BatchQueue(wanted)
    if wanted.surprise:
        say(wanted.surprise)
    with closing(source), _listening(wanted, source) as cluster, ExitStack() as stack:
        if wanted.tls and not cluster.scheduler_address.startswith("tls://"):
            raise InputError(
                f"Dask listens on {cluster.scheduler_address}, without TLS. Install another `distributed`."
            )
        with _interrupts_blocked():
            stack.enter_context(cluster.autoscaler)
        client = Client(cluster, set_as_default=False)
        stack.callback(close_quietly, client)
        yield client


def _listening(wanted: Ssh | BatchSystem, source: JobSource) -> JobCluster:
    security = load_security(Path(wanted.tls)) if wanted.tls else None
    options = {
        "host": wanted.host,
        "port": wanted.port,
        "protocol": "tls" if security else "tcp",
        "security": security,
        "allowed_failures": ALLOWED_FAILURES,
        "dashboard": wanted.dashboard is not None,
        "dashboard_address": wanted.dashboard or f"{LOOPBACK}:0",
    }
    scheduler = {"cls": Scheduler, "options": options}
    try:
        with _interrupts_blocked():
            return JobCluster(source, scheduler=scheduler, security=security, silence_logs=logging.CRITICAL)
    except RuntimeError as error:
        cause = error.__cause__ and (error.__cause__.__cause__ or error.__cause__)
        raise InputError(
            f"The scheduler cannot listen on {wanted.host}:{wanted.port} ({cause or error}). Set port to a free one, "
            "and listen to an address of this machine; or set interface, which serves any login node."
        ) from error


@contextmanager
def local_processes(workers: int, task_memory_bytes: int, memory_each: int | None = None) -> Iterator[Client]:
    """One-thread processes on this machine. If they share its memory, there are only as many as can hold a task."""
    if memory_each is None:
        require_room(task_memory_bytes, memory_for_tasks(MEMORY_LIMIT))
        while workers > 1 and memory_for_tasks(MEMORY_LIMIT // workers) < task_memory_bytes:
            workers -= 1
    with _main_script_hidden():
        with _interrupts_blocked():
            cluster = LocalCluster(
                n_workers=0,
                threads_per_worker=1,
                memory_limit=memory_each or MEMORY_LIMIT // workers,
                host=LOOPBACK,
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0", "allowed_failures": ALLOWED_FAILURES},
                silence_logs=logging.CRITICAL,
            )
        with cluster, Client(cluster, set_as_default=False) as client:
            with dask.config.set({NANNY_ENVIRONMENT: dask.config.get(NANNY_ENVIRONMENT) | ALLOCATOR}):
                cluster.scale(workers)
                client.wait_for_workers(workers)
            yield client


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
    """Threads started here, and the processes that they start, never see Ctrl-C: the sweep stops them in order."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # starting it later would unblock the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
