"""What it costs to open a large store for writing: with nothing to compute, and to add an axis."""

import tempfile
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import mcs_sweep
from benchmarks.measure import Row
from benchmarks.sweep_scale import solver_left_out
from mcs_sweep.configuration import keys
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.store.folder import open_folder
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.writer import open_writer

Spec = dict[str, Any]


class Times(NamedTuple):
    """Seconds of `run`, which include reading the whole store into the Dataset that it returns."""

    nothing_to_do: float
    new_axis: float


def _spec(rhos: int, deltas: int, alphas: int, seeds: int) -> Spec:
    grid = {
        "rho": {"start": 0.01, "stop": 1, "count": rhos},
        "delta": {"start": 1e-12, "stop": 1e-8, "count": deltas, "log": True},
        "alpha": {"start": 0.5, "stop": 1.5, "count": alphas},
        "seed": {"count": seeds},
    }
    return {"grid": grid, "amp": {}}


def _timed_run(spec: Spec, store: str) -> float:
    keys._resolve_groups.cache_clear()  # as in a new process
    began = time.perf_counter()
    mcs_sweep.run(spec, store, progress=False)
    return time.perf_counter() - began


def fill(spec: Spec, store: str) -> None:
    """Make a finished store of random numbers. Computing its points would take far longer than what is measured."""
    rng = np.random.default_rng(0)
    with open_writer(open_folder(store), Manifest.fresh(read_spec(spec)), print) as writer:
        table = writer.store.table("amp")
        for block in table.status.blocks:
            values = table.blank(block)
            for column in values.values():
                column[:] = rng.random(len(column))  # a code becomes 0, which means "converged" in the status
            writer.write(table, block, values)


def _measure(spec: Spec) -> Times:
    one_point = {"grid": {"rho": [1.0], "delta": [1e-12], "alpha": [0.5], "aspect": [2.0]}, "amp": {}}
    with tempfile.TemporaryDirectory() as store, solver_left_out():
        fill(spec, store)
        return Times(_timed_run(spec, store), _timed_run(one_point, store))


def run(quick: bool) -> Iterator[Row]:
    rhos = 20 if quick else 100
    for deltas, seeds in ((50, 20), (500, 2)):
        small = _measure(_spec(rhos // 10, deltas, 10, seeds))
        large = _measure(_spec(rhos, deltas, 10, seeds))
        store = f"{rhos * deltas * 10 * seeds:,} points in {rhos * deltas:,} configurations"
        titles = ("A run with nothing to do", "One point on a new axis")
        for title, few, many in zip(titles, small, large, strict=True):
            detail = f"{many:.1f} s against {few:.1f} s"
            yield Row(f"{title}: {store}, against a tenth of both", f"{many / few:.1f}×", "at most 10×", detail)
