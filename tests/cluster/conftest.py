import os
from multiprocessing import resource_tracker

import pytest

from tests.cluster.hosts import network_obstacle, two_hosts
from tests.cluster.sandbox import Sandbox, need
from tests.cluster.services import add_commands, private_slurm, slurm_obstacle
from tests.cluster.sweeps import describe
from tests.sweep.fixtures import gate  # noqa: F401


@pytest.fixture(autouse=True)
def no_outside_services(monkeypatch):
    """Keep the tests away from the site's SLURM, the user's cloud account and a cloud's metadata service."""
    monkeypatch.setenv("SLURM_CONF", os.devnull)
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    monkeypatch.setenv("AWS_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)


@pytest.fixture
def sandbox(tmp_path, no_outside_services):
    with Sandbox(tmp_path) as sandbox:
        yield sandbox


@pytest.fixture(scope="session")
def slurm_daemons():
    need(not slurm_obstacle(), slurm_obstacle())
    with private_slurm() as slurm:
        yield slurm


@pytest.fixture
def slurm(slurm_daemons, sandbox):
    sandbox.environment["SLURM_CONF"] = slurm_daemons.conf
    yield slurm_daemons
    sandbox.end_all()  # or a sweep would submit new jobs
    slurm_daemons.drain()


@pytest.fixture
def site(sandbox, monkeypatch):
    """Gives this process a site's commands and variables, and returns the path of a description."""
    resource_tracker.ensure_running()  # or it would start in the sandbox, and be ended with it
    monkeypatch.chdir(sandbox.folder)

    def enter(wrappers=None, variables=None, kind="slurm", **changes):
        add_commands(sandbox, **wrappers or {})
        ours = {name: sandbox.environment[name] for name in ("PATH", "SLURM_CONF", "PYTHONPATH")}
        for name, value in (ours | (variables or {})).items():
            monkeypatch.setenv(name, value)
        return describe(sandbox, kind, {"queue": "held"} | changes)

    return enter


@pytest.fixture
def hosts():
    need(not network_obstacle(), network_obstacle())
    with two_hosts() as hosts:
        yield hosts
