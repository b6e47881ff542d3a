"""Sweeps between two hosts, under a site's accidents at their full length.

`python -m benchmarks.sites [NAME ...]` runs them, as root. The hosts are network namespaces, SLURM and TLS are real,
and the tests run shorter forms of the same functions. Each raises AssertionError if a guarantee is broken.
"""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mcs_sweep
from benchmarks.measure import Row
from tests.cluster import services, sweeps
from tests.cluster.hosts import INTERFACE, Hosts, network_obstacle, two_hosts
from tests.cluster.sandbox import MCS_SWEEP, Sandbox, wait_until

SPEC = sweeps.without_theory(sweeps.small_spec())
PORTS = "9000:9010"


class Site:
    """A head and a node, and a certificate for a standing cluster. Points are slow until `finish`."""

    def __init__(self, sandbox: Sandbox, hosts: Hosts) -> None:
        self.sandbox, self.hosts, self.store = sandbox, hosts, sandbox.folder / "store.zarr"
        self.tls = str(services.make_tls(sandbox, "keys"))
        self.brake = sandbox.write("brake", "0.5")
        sandbox.environment.pop("MCS_SWEEP_PATIENCE")
        sweeps.write_spec(sandbox, SPEC)

    @contextmanager
    def slurm(self) -> Iterator[services.Slurm]:
        """At the end, an unrelated job must be the only one in its queue."""
        with services.private_slurm(self.hosts) as slurm, slurm.unrelated_job():
            self.sandbox.environment["SLURM_CONF"] = slurm.conf
            try:
                yield slurm
            except BaseException:
                self.sandbox.end_all()  # or a run would submit new jobs
                raise

    def describe(self, **changes: Any) -> Path:
        keys = {"cores": 1, "max_jobs": 1, "interface": ["ib0", INTERFACE], "logs": "logs"}
        return sweeps.describe(self.sandbox, "slurm", keys | changes)

    def run(self, *place: object, on_node: bool = False) -> Any:
        host = self.hosts.node if on_node else self.hosts.head
        return self.sandbox.start(*host.prefix, MCS_SWEEP, "run", "spec.toml", self.store, *place)

    def finish(self, run: Any) -> str:
        self.brake.unlink(missing_ok=True)
        said = run.finish()
        sweeps.assert_undisturbed(sweeps.read_plainly(self.store), SPEC)
        return str(said)


def _back_after(run: Any, store: Path) -> str:
    began = time.monotonic()
    time.sleep(1.5)  # for results that had arrived before
    sweeps.wait_for_more(run, store)
    return f"results again {time.monotonic() - began:.0f} s later"


def standing_cut(site: Site, accident: Callable[[], None] | None = None) -> str:
    """The link is cut for 60 s, between the scheduler on one host and both the run and the worker on the other."""
    common = ("--tls", site.tls, "--memory", "2GB")
    head, node = site.hosts.head, site.hosts.node
    _, address = services.start_standing(site.sandbox, "--interface", INTERFACE, "--workers", 0, *common, host=head)
    services.start_standing(site.sandbox, "--join", address, "--workers", 1, *common, host=node)
    run = site.run("--scheduler", address, "--tls", site.tls, on_node=True)
    sweeps.wait_for_more(run, site.store)
    (first_worker,) = site.sandbox.workers()
    accident() if accident else site.hosts.cut(60)
    detail = _back_after(run, site.store)
    assert "The scheduler answers again" in site.finish(run)
    assert not first_worker.is_running()
    return detail


def slurm_cut(site: Site) -> str:
    """The link between the login node and the job's node is cut for 60 s."""
    with site.slurm():
        run = site.run("--cluster", site.describe())
        sweeps.wait_for_more(run, site.store)
        site.hosts.cut(60)
        detail = _back_after(run, site.store)
        assert "waiting for" in site.finish(run)
    return detail


def firewall(site: Site, check_only: bool = False) -> str:
    """The node admits only some ports. The run names the cause and the key, and works with it."""
    rule = f"ip saddr {site.hosts.head.address} tcp flags == syn tcp dport != {{ {PORTS.replace(':', '-')}, %d }} drop"
    with site.slurm() as slurm, site.hosts.node.firewall(rule % slurm.node_port):
        run = site.run("--cluster", site.describe())
        run.wait_for(site.sandbox.workers, "a worker")
        began = time.monotonic()
        assert "set worker_ports" in run.finish(2)
        seconds = time.monotonic() - began
        mended = site.describe(worker_ports=PORTS)
        if check_only:
            said = site.sandbox.start(*site.hosts.head.prefix, MCS_SWEEP, "check", mended).finish()
            assert "ok Run one point, and fetch it" in said
        else:
            site.finish(site.run("--cluster", mended))
    return f"the cause {seconds:.0f} s after the worker's start"


def controller_away(site: Site) -> str:
    """SLURM's controller is stopped for the run's first 120 s, and again for 30 s at its end."""
    with site.slurm() as slurm:
        slurm.stop_controller()
        run = site.run("--cluster", site.describe())
        time.sleep(120)
        run.expect("Unable to contact slurm controller")
        slurm.start_controller()
        detail = _back_after(run, site.store)
        slurm.stop_controller()
        site.brake.unlink()
        run.expect("Waiting for the batch system to cancel")
        time.sleep(30)
        slurm.start_controller()
        site.finish(run)
    return detail


def submit_limit(site: Site) -> str:
    """sbatch refuses every job for 60 s."""
    with site.slurm():
        limit = site.sandbox.write("limit", "sbatch: error: QOSMaxSubmitJobPerUserLimit")
        refuse = 'if [ -e limit ]; then echo >> tries; cat limit >&2; exit 1; fi; $real "$@"'
        services.add_commands(site.sandbox, sbatch=refuse)
        run = site.run("--cluster", site.describe())
        run.expect("QOSMaxSubmitJobPerUserLimit")
        time.sleep(60)
        limit.unlink()
        site.finish(run)
    return f"{len((site.sandbox.folder / 'tries').read_text())} refused submissions"


def inside_a_job(site: Site) -> str:
    """The run is itself a job on the node, with the description that serves the head."""
    with site.slurm() as slurm:
        site.brake.unlink()
        command = f"{MCS_SWEEP} run spec.toml {site.store} --cluster {site.describe()}"
        options = ("--wait", "--mem-per-cpu=1G", "--output=run.log", f"--wrap={command}")
        site.finish(site.sandbox.start(*slurm.head.prefix, "sbatch", *options))
    return "its scheduler listened on the node"


def s3_away(site: Site, fate: str = "drop", seconds: float = 40) -> str:
    """A firewall drops all traffic to moto's S3 server for 40 s."""
    node, url = site.hosts.node, "http://127.0.0.1:9000"
    site.sandbox.environment |= services.s3_environment(url)
    site.sandbox.start(*node.prefix, sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", 9000).expect(url)

    def ask_s3(call: str) -> Any:
        code = f"import s3fs; s3fs.S3FileSystem(endpoint_url={url!r}, key='dummy', secret='dummy').{call}"
        return site.sandbox.start(*node.prefix, sys.executable, "-c", code)

    ask_s3("mkdir('sweeps')").finish()
    run = site.sandbox.start(*node.prefix, MCS_SWEEP, "run", "spec.toml", "s3://sweeps/a", "--workers", 1)
    run.wait_for(lambda: "solver" in run.output, "progress")
    with node.firewall(f"tcp dport 9000 {fate}"):
        time.sleep(seconds)
        run.expect("Waiting up to")
    site.brake.unlink()
    assert "answers again" in run.finish()
    site.finish(ask_s3(f"get('sweeps/a', {str(site.store)!r}, recursive=True)"))
    return "the run said so, and went on"


def tls_runs(site: Site, runs: int = 10) -> str:
    """Ten runs with TLS and two SLURM jobs, of which one is cancelled on the way."""
    lost = 0
    with site.slurm() as slurm:
        for number in range(runs):
            site.store = site.sandbox.folder / f"{number}.zarr"
            site.brake.write_text("0.5")
            run = site.run("--cluster", site.describe(max_jobs=2))
            sweeps.wait_for_more(run, site.store)
            slurm.ask("scancel", min(slurm.jobs("RUNNING")))
            lost += site.finish(run).count("is lost")
            wait_until(lambda: not site.sandbox.workers(), "the workers to end")
    return f"{runs} of {runs} on Python {sys.version.split()[0]}; {lost} connections to the scheduler lost"


ACCIDENTS: list[Callable[[Site], str]] = [
    standing_cut, slurm_cut, firewall, controller_away, submit_limit, inside_a_job, s3_away, tls_runs,
]  # fmt: skip


def measure(accident: Callable[[Site], str]) -> Row:
    title = str(accident.__doc__)
    if obstacle := network_obstacle() or services.slurm_obstacle():
        return Row(title, "not run", "identical to a local run", obstacle)
    with two_hosts() as hosts, tempfile.TemporaryDirectory(prefix="sites") as folder, Sandbox(Path(folder)) as sandbox:
        mcs_sweep.run(SPEC, workers=1, progress=False)  # so that no time below is spent compiling
        return Row(title, "identical", "identical to a local run", accident(Site(sandbox, hosts)))


def run(quick: bool = False) -> Iterator[Row]:
    yield from map(measure, [firewall] if quick else ACCIDENTS)


if __name__ == "__main__":
    by_name = {accident.__name__: accident for accident in ACCIDENTS}
    if unknown := set(sys.argv[1:]) - by_name.keys():
        sys.exit(f"There is no {min(unknown)}. Choose from {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        print(measure(by_name[name]), flush=True)
