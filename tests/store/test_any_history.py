"""After any sequence of run, merge and forget, every cell holds what its point gives alone, and nothing else is gone.

It uses the public functions alone, and has its own table of the keys that each class takes.
"""

import json
import tempfile
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import mcs_sweep

pytestmark = pytest.mark.slow


@dataclass(frozen=True)
class Shrunk(mcs_sweep.Solver):
    """Alternating ridge regression, whose result shows both of its fields."""

    ridge: float = 0.3
    shrink: float = 1.0

    def iterate(self, observation, rng):
        A, y = observation.tensor(), observation.y
        v = rng.standard_normal((observation.shape[1], observation.rank))
        while True:
            u = self.fit(A @ v, y)
            v = self.fit(A.mT @ u, y)
            yield self.shrink * u, v

    def fit(self, design, y):
        flat = design.reshape(len(y), -1)
        weights = np.linalg.solve(flat.T @ flat + self.ridge * np.eye(flat.shape[1]), flat.T @ y)
        return weights.reshape(design.shape[1:])


OWN = f"{__name__}:Shrunk"
MODEL = {"size": 5, "delta": 0.01}
CHOICES = {
    "solver": ["paper", "gauss-newton", "nuclear", OWN],
    "solver_ridge": [0.3, 0.02],
    "solver_shrink": [1.0, 0.7],
    "step": [0.3, 0.6],
    "threshold": [1e-6, 0.3],
    "assumed_rank": [1, 2],
    "prior": ["bernoulli-gauss", "gaussian"],
    "rho": [1.0, 0.6],
    "assumed_delta": [0.01, 0.1],
    "alpha": [1.5, 3.0],
    "seed": [0, 1],
}
# The keys that only some classes take: the key that names the class, and those classes.
TAKEN_BY = {
    "solver_ridge": ("solver", ["gauss-newton", OWN]),
    "solver_shrink": ("solver", [OWN]),
    "step": ("solver", ["paper"]),
    "rho": ("prior", ["bernoulli-gauss"]),
}
COMPARED = ["amp_nmse", "amp_nmse_x", "amp_success", "amp_iterations", "amp_status"]


def without_unused(grid):
    """The axes that some class on the others takes. `run` refuses any other."""
    names = {"prior": ["bernoulli-gauss"]} | grid
    unused = [key for key, (role, takers) in TAKEN_BY.items() if not set(takers) & set(names[role])]
    return {key: values for key, values in grid.items() if key not in unused}


def spec_of(grid):
    grid = without_unused(grid)
    # The nuclear norm takes no rank, but beside a wrong one it is judged on X like the others.
    is_on_x = grid["solver"] == ["nuclear"] and grid.pop("assumed_rank", None) == [2]
    judged = {"success_on": "x"} if is_on_x else {}
    return {"model": MODEL, "grid": grid, "amp": {"max_iterations": 4} | judged}


def some_of(name):
    return st.lists(st.sampled_from(CHOICES[name]), min_size=1, max_size=2, unique=True)


@st.composite
def specs(draw):
    extra = draw(st.lists(st.sampled_from(list(CHOICES)[1:-2]), max_size=3, unique=True))
    grid = {name: draw(some_of(name)) for name in ("solver", "alpha", "seed", *extra)}
    if grid["solver"] == ["nuclear"]:
        grid.pop("assumed_rank", None)
    return spec_of(grid)


STEPS = st.one_of(
    st.tuples(st.sampled_from(["run", "merge"]), specs()),
    # An axis and a value on it, by their numbers among those that the store then has.
    st.tuples(st.sampled_from(["forget", "drop"]), st.tuples(st.integers(0, 10), st.integers(0, 3))),
)


@cache
def alone(point):
    found = mcs_sweep.run(
        spec_of({key: [value] for key, value in json.loads(point).items()}), progress=False, workers=1
    )
    return [found[name].item() for name in COMPARED]


def results_of(dataset):
    """For each cell that has a result: its coordinates, its point without the unused keys, and its values."""
    axes = json.loads(dataset.attrs["spec"])["grid"]
    dims = dataset.amp_status.dims
    for index in zip(*np.nonzero(dataset.amp_status.values >= 0), strict=True):
        cell = {name: axes[name][i] for name, i in zip(dims, index, strict=True)}
        point = {key: values[0] for key, values in without_unused({k: [v] for k, v in cell.items()}).items()}
        yield cell, point, [dataset[name].values[index] for name in (*COMPARED, "amp_seconds")]


def check_every_cell(dataset):
    seconds = {}
    for cell, point, (*values, own_seconds) in results_of(dataset):
        np.testing.assert_equal(values, alone(json.dumps(point, sort_keys=True)), err_msg=str(cell))
        # Two computations never take the same time.
        assert seconds.setdefault(json.dumps(point), own_seconds) == own_seconds, f"{cell} was computed twice"


def runs_in(dataset, outside=None):
    """The runs of a store, known by their times, but for those that stand only at one value of an axis."""
    runs = set()
    for cell, point, values in results_of(dataset):
        # A solver's key selects only the runs that take it.
        selecting = cell if outside and outside[0] == "rho" else point
        if outside not in selecting.items():
            runs.add(values[-1])
    return runs


def check_is_complete(dataset, spec):
    for values in product(*spec["grid"].values()):
        selection = dict(zip(spec["grid"], values, strict=True))
        for name, value in selection.items():
            if dataset[name].dtype == object:  # beside "auto", a step is text
                selection[name] = str(value)
        assert (dataset.amp_status.sel(selection) >= 0).any(), f"{selection} is missing"


@settings(max_examples=25, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
@given(specs(), st.lists(STEPS, min_size=2, max_size=4))
def test_every_cell_equals_its_point_alone_and_only_what_is_selected_goes(quick_stores, first, steps):
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "store")
        dataset = mcs_sweep.run(first, store, progress=False, workers=1)
        for number, (verb, what) in enumerate(steps):
            kept = runs_in(dataset)
            if verb == "run":
                dataset = mcs_sweep.run(what, store, progress=False, workers=1)
            elif verb == "merge":
                mcs_sweep.run(what, Path(folder, str(number)), progress=False, workers=1)
                dataset = mcs_sweep.merge([Path(folder, str(number))], store)
            else:
                axes = json.loads(dataset.attrs["spec"])["grid"]
                name = list(axes)[what[0] % len(axes)]
                value = axes[name][what[1] % len(axes[name])]
                kept = runs_in(dataset, outside=(name, value))
                dataset = mcs_sweep.forget(store, drop=verb == "drop" and len(axes[name]) > 1, **{name: value})
                assert runs_in(dataset) == runs_in(dataset, outside=(name, value))

            assert kept <= runs_in(dataset), f"{verb} lost results"
            check_every_cell(dataset)
            if verb in ("run", "merge"):
                check_is_complete(dataset, what)

        for recorded in json.loads(dataset.attrs["specs"]):
            check_every_cell(mcs_sweep.run(recorded, store, progress=False, workers=1))
