"""Kill the run, a worker and the scheduler at random moments, cancel every SLURM job, and compare the store.

`python -m benchmarks.kills [KILLS [SEED]]` runs it alone. The processes are real and listen on loopback. Every start of
the run widens the grid, so kills also meet a store that is growing. That takes only moments, so some kills are aimed:
at the growth of a named axis, and at the upgrade of a store of the last release.
"""

import json
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray as xr

import mcs_sweep
from benchmarks.measure import Row
from mcs_sweep.parts.variables import OUTDATED
from mcs_sweep.store.folder import open_folder
from mcs_sweep.store.lease import LEASES
from tests.cluster import services, sweeps
from tests.cluster.sandbox import PATIENCE, Sandbox

VICTIMS = ("run", "worker", "scheduler")
SEEDS = 12
AIMED_SHARE = 0.15  # of the kills, at each of the two
DEFAULT_SOLVER = "memory+least-squares"  # for the tests' own prior
ADDED_SOLVERS = ("paper", "nuclear")
OLD_STORES = [Path(sweeps.__file__).parents[1] / "store" / f"format-1{end}.zarr" for end in ("", "-wrong")]
EARLY_SHARE = 0.3  # of the kills do not wait for results, and so meet a start, a widening or a recovery
SLURM = {"kind": "slurm", "cores": 1, "memory": "2GB", "walltime": "01:00:00"}


class Campaign:
    """One store and its misfortunes. Any step raises AssertionError if a guarantee is broken."""

    def __init__(self, sandbox: Sandbox, seed: int, workers: int = 2, longest_delay: float = 3.0) -> None:
        self.sandbox, self.random, self.longest_delay = sandbox, random.Random(seed), longest_delay
        self.worker_count = workers
        self.store = sandbox.folder / "store.zarr"
        self.brake = sandbox.write("brake", "0.03")  # each point sleeps, so that the sweep lasts without burning cores
        self.unused_alphas = self.random.sample([step / 1000 for step in range(500, 1500)], 1000)
        self.alphas = [self.unused_alphas.pop()]
        self.named: dict[str, list[Any]] = {}
        self.unfinished: Counter[str] = Counter()  # aimed kills that left the change half made
        self.kills: Counter[str] = Counter()
        self.cancelled_jobs = self.solved = 0
        self.run: Any = None
        self.scheduler: Any = None
        self.workers: list[Any] = []

    @property
    def spec(self) -> dict[str, Any]:
        return sweeps.small_spec(SEEDS, alpha=self.alphas, **self.named)

    def _start_run(self, *place: str) -> None:
        self.alphas.append(self.unused_alphas.pop())
        self.run = self.sandbox.cli("run", sweeps.write_spec(self.sandbox, self.spec), self.store, *place)

    def _start_cluster(self) -> None:
        self.scheduler, self.address = services.start_scheduler(self.sandbox)
        self.workers = [services.start_worker(self.sandbox, self.address) for _ in range(self.worker_count)]

    def _stop(self, *processes: Any) -> None:
        for process in processes:
            process.kill()
            process.wait()

    def kill_at_random(self, kills: int) -> None:
        victims = [VICTIMS[turn % len(VICTIMS)] for turn in range(kills)]
        self.random.shuffle(victims)
        for victim in victims:
            if not self.workers:
                self._start_cluster()
            self._wait_for_a_moment()
            self._kill(victim)
            self.kills[victim] += 1
            self._check_store()
        self._stop(*filter(None, [self.run, self.scheduler, *self.workers]))
        self.run, self.workers = None, []

    def kill_named_growth(self, kills: int) -> None:
        """`solver` becomes an axis, then grows. Once it has all its names, the kills meet the growth of α beside it."""
        names = iter(ADDED_SOLVERS)
        for _ in range(kills):
            if self._has_grown() and (name := next(names, None)):
                self.named.setdefault("solver", [DEFAULT_SOLVER]).append(name)
            self._start_run("--workers", "1")
            self._kill_among_writes(self.run, self.store)
            self.run = None
            self.kills["named growth"] += 1
            self.unfinished["named growth"] += not self._has_grown()
            self._check_store()

    def _has_grown(self) -> bool:
        stored = mcs_sweep.load(self.store).sizes if self.store.exists() else {}
        return all(stored.get(axis) == len(values) for axis, values in self.named.items())

    def kill_upgrades(self, kills: int) -> None:
        """Each on a new copy of an old store, which must then become what an undisturbed upgrade makes of it."""
        for turn in range(kills):
            old = OLD_STORES[turn % len(OLD_STORES)]
            spec = json.loads(sweeps.read_plainly(old).spec)
            del spec["se"]["threshold"]  # the old release filled it in
            store, undisturbed = (self.sandbox.folder / name for name in (f"upgrade-{turn}.zarr", old.name))
            if not undisturbed.exists():
                mcs_sweep.run(spec, shutil.copytree(old, undisturbed), workers=1, progress=False)
            path = sweeps.write_spec(self.sandbox, spec, "old.toml")
            self._kill_among_writes(self.sandbox.cli("run", path, shutil.copytree(old, store)), store)
            self.kills["upgrade"] += 1
            left = sweeps.read_plainly(store)
            self.unfinished["upgrade"] += left.format_version == 1 or bool((left.se_status == OUTDATED).any())
            mcs_sweep.run(spec, store, workers=1, progress=False)
            ours, theirs = (
                sweeps.read_plainly(each).drop_vars(["amp_seconds", "amp_cpu_seconds"]) for each in (store, undisturbed)
            )
            xr.testing.assert_equal(ours, theirs)

    def _kill_among_writes(self, run: Any, store: Path) -> None:
        """Once it has made a random number of files, drafts included."""
        files = open_folder(store).files
        seen = set(files())
        enough, deadline = len(seen) + self.random.randint(2, 60), time.monotonic() + PATIENCE
        while len(seen) < enough and run.poll() is None:
            assert time.monotonic() < deadline, run.output
            seen.update(files())
            time.sleep(0.002 if any(key.startswith(LEASES) for key in seen) else 0.02)
        self._stop(run)

    def _wait_for_a_moment(self) -> None:
        """Returns while a run is alive."""
        is_early, delay = self.random.random() < EARLY_SHARE, self.random.uniform(0, self.longest_delay)
        while True:
            if self.run is None:
                self._start_run("--scheduler", self.address)
            if not is_early:
                self.run.wait_for(lambda: sweeps.solved(self.store) > self.solved or self.run.poll() == 0, "results")
            time.sleep(delay)
            if self.run.poll() is None:
                return
            self.run.finish()
            self.run = None

    def _kill(self, victim: str) -> None:
        if victim == "run":
            self._stop(self.run)
            self.run = None
        elif victim == "worker":
            self._stop(self.workers.pop(self.random.randrange(self.worker_count)))
            self.workers.append(services.start_worker(self.sandbox, self.address))
        else:
            self._stop(self.scheduler)
            self.run.wait(PATIENCE)
            # 2 if it had not connected yet, and 0 if it had all its results
            assert self.run.returncode in (0, 1, 2), self.run.output
            self.run.finish(self.run.returncode)
            self.run = None
            self._stop(*self.workers)
            self.workers = []

    def _check_store(self) -> None:
        """It has lost nothing and blames no point, and with no writer it opens in plain xarray."""
        solved = sweeps.solved(self.store)
        assert solved >= self.solved, f"{self.solved - solved} stored results were lost"
        self.solved = solved
        if solved:
            assert not (failures := sweeps.report(self.store).failures), failures
            if self.run is None:
                assert sweeps.read_plainly(self.store).amp_nmse.count() >= solved

    def cancel_every_job(self, slurm: services.Slurm) -> None:
        """Goes on as a sweep on SLURM, which must replace its jobs by itself."""
        self.sandbox.environment["SLURM_CONF"] = slurm.conf
        self.brake.write_text("0.5")
        gate = self.sandbox.write("gate", "16")  # each worker stops short of the end, however late the scancel comes
        self.sandbox.write("slurm.toml", sweeps.as_toml(SLURM | {"max_jobs": self.worker_count}))
        self._start_run("--cluster", "slurm.toml")
        sweeps.wait_for_more(self.run, self.store)
        self.cancelled_jobs = len(slurm.jobs())
        slurm.cancel_all()
        assert self.run.poll() is None, self.run.output
        gate.unlink()

    def finish(self) -> None:
        self.brake.unlink()
        if self.run is None:
            self._start_run("--processes")
        while self.run.poll() is None:  # however much is left, as long as it advances
            self.solved = sweeps.solved(self.store)
            self.run.wait_for(lambda: sweeps.solved(self.store) > self.solved or self.run.poll() == 0, "results")
            time.sleep(1)
        self.run.finish()
        sweeps.assert_undisturbed(sweeps.read_plainly(self.store), self.spec)
        self.solved = sweeps.solved(self.store)


def measure(kills: int, seed: int) -> Row:
    obstacle = services.slurm_obstacle()
    with ExitStack() as stack:
        slurm = None if obstacle else stack.enter_context(services.private_slurm())
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="kills")))
        campaign = Campaign(stack.enter_context(Sandbox(folder)), seed)
        aimed = round(AIMED_SHARE * kills)
        campaign.kill_at_random(kills // 2 - aimed)
        campaign.kill_named_growth(aimed)
        campaign.kill_upgrades(aimed)
        campaign.kill_at_random(kills - campaign.kills.total())
        if slurm:
            campaign.cancel_every_job(slurm)
        campaign.finish()
    victims = ", ".join(f"{victim} {campaign.kills[victim]}" for victim in VICTIMS)
    for moment, count in campaign.unfinished.items():
        victims += f", run during {moment} {campaign.kills[moment]} ({count} left it half made)"
    jobs = f"no scancel ({obstacle})" if obstacle else f"scancel of {campaign.cancelled_jobs} jobs"
    return Row(
        f"Store after {kills} kills, against an undisturbed run",
        "identical",
        "identical, timings aside",
        f"{victims}; {jobs}; {campaign.solved:,} solver runs; seed {seed}",
    )


def run(quick: bool = False) -> Iterator[Row]:
    yield measure(3 if quick else 50, seed=0)


if __name__ == "__main__":
    given = [int(word) for word in sys.argv[1:3]]
    print(measure(*given, *[50, 0][len(given) :]))
