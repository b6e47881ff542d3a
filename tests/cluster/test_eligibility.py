"""Placement on a user's plain cluster, where nobody has declared resources."""

import shutil
import time
from contextlib import contextmanager

import pytest

from mcs_sweep.cluster import clients, eligibility
from mcs_sweep.cluster.connection import Connection
from mcs_sweep.cluster.roster import Roster
from mcs_sweep.errors import InputError
from tests.cluster.sandbox import PACKAGE, PATIENCE, wait_until
from tests.cluster.services import start_scheduler, start_worker

pytestmark = pytest.mark.slow
GB = 10**9


def edited_package(sandbox):
    """A PYTHONPATH with the same version number and one line more."""
    copy = shutil.copytree(PACKAGE, sandbox.folder / "edited/mcs_sweep", ignore=shutil.ignore_patterns("__pycache__"))
    with (copy / "model/priors.py").open("a") as source:
        source.write("EDITED = True\n")
    return str(copy.parent)


def without_package(sandbox):
    (sandbox.folder / "bare").mkdir()
    sandbox.write("bare/mcs_sweep.py", "raise ModuleNotFoundError(\"No module named 'mcs_sweep'\")")
    return str(sandbox.folder / "bare")


@contextmanager
def connection_to(address):
    with clients.connect(address) as client:
        yield Connection(client)


def hold_tasks(client, count, memory_bytes, release):
    """Submit tasks that run until the file `release` exists, and then tell their worker's name."""

    def wait():
        from distributed import get_worker

        while not release.exists():
            time.sleep(0.05)
        return get_worker().name

    return [client.submit(wait, pure=False, resources=eligibility.task_resources(memory_bytes)) for _ in range(count)]


def worker_names(client, count, memory_bytes):
    """The workers on which some short tasks ran."""
    return {task.result(PATIENCE) for task in hold_tasks(client, count, memory_bytes, release=PACKAGE)}


def running_tasks(client):
    """How many tasks each worker is running, by its name."""
    return dict(client.run(lambda dask_worker: (dask_worker.name, dask_worker.state.executing_count)).values())


def test_tasks_go_where_and_when_their_memory_fits(sandbox):
    _, address = start_scheduler(sandbox)
    start_worker(sandbox, address, "--name", "small", "--memory-limit", "1GB")
    with connection_to(address) as connection:
        client = connection.client
        assert worker_names(client, 1, 1000) == {"small"}
        with pytest.raises(InputError, match=r"needs 1\.86 GiB.*more memory"):
            Roster(connection, 2 * GB, print)
        start_worker(sandbox, address, "--name", "large", "--memory-limit", "6GB", "--nthreads", "4")
        assert worker_names(client, 1, 2 * GB) == {"large"}

        release = sandbox.folder / "release"
        large = hold_tasks(client, 8, 2 * GB, release)
        wait_until(lambda: sum(client.run(lambda dask_worker: len(dask_worker.state.constrained)).values()) == 6, "all")
        assert running_tasks(client) == {"small": 0, "large": 2}
        release.touch()
        assert {task.result(PATIENCE) for task in large} == {"large"}

        release.unlink()
        small = hold_tasks(client, 20, 1000, release)
        wait_until(lambda: running_tasks(client) == {"small": 1, "large": 4}, "small tasks on both workers")
        release.touch()
        assert {task.result(PATIENCE) for task in small} == {"small", "large"}


def test_late_workers_with_other_code_or_none_are_named_and_get_no_task(sandbox):
    _, address = start_scheduler(sandbox)
    start_worker(sandbox, address, "--name", "good")
    with connection_to(address) as connection:
        worker_names(connection.client, 1, 0)
        heard = []
        roster = Roster(connection, 0, heard.append)
        start_worker(sandbox, address, PYTHONPATH=edited_package(sandbox))
        start_worker(sandbox, address, PYTHONPATH=without_package(sandbox))
        wait_until(lambda: roster.update() or len(heard) == 2, "two complaints")
        assert any("cannot import mcs-sweep" in line and "No module named" in line for line in heard)
        assert any(f"but this sweep runs {eligibility.fingerprint()}" in line for line in heard)
        assert worker_names(connection.client, 30, 0) == {"good"}
        roster.update()
        assert len(heard) == 2
        with pytest.raises(InputError, match="Install the same version"):
            Roster(connection, 0, print)


def test_waiting_ends_when_the_only_worker_ever_seen_is_unfit(sandbox):
    _, address = start_scheduler(sandbox)
    with connection_to(address) as connection:
        heard = []
        roster = Roster(connection, 0, heard.append)
        roster.update()
        assert "Waiting for workers" in heard[0]
        start_worker(sandbox, address, PYTHONPATH=without_package(sandbox))
        with pytest.raises(InputError, match="cannot import mcs-sweep"):
            wait_until(roster.update, "the refusal")


def test_a_scheduler_without_the_package_is_refused(sandbox):
    _, address = start_scheduler(sandbox, PYTHONPATH=without_package(sandbox))
    with clients.connect(address) as client, pytest.raises(InputError, match="The scheduler cannot import"):
        Connection(client)


def test_a_task_refuses_other_code():
    eligibility.require_same_code(eligibility.fingerprint())
    with pytest.raises(InputError, match=r"this sweep runs 0\.0\.1\+abc"):
        eligibility.require_same_code("0.0.1+abc")
