"""`amp_products` and `amp_cpu_seconds`."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numba
import numpy as np
import pytest

import mcs_sweep
from mcs_sweep.analysis.figures.drawing import draw
from mcs_sweep.errors import InputError
from mcs_sweep.model.parameters import build_problem
from mcs_sweep.operators.interface import Operator
from mcs_sweep.solvers.catalog import SOLVERS
from mcs_sweep.solvers.clocks import processor_clock
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.trials.cost import choose_storage
from mcs_sweep.trials.instance import draw_instance
from mcs_sweep.trials.trial import solve_instance
from tests.analysis.sweeps import curves, legend
from tests.trials.shorthand import trials


class Counting(Operator):
    """The same A in plain NumPy, which counts what it is asked."""

    def __init__(self, operator):
        self.entries, self.shape, self.rounding, self.count = operator.tensor(), operator.shape, operator.rounding, 0

    def apply(self, x):
        self.count += 1
        return np.tensordot(self.entries, x)

    def adjoint(self, g):
        self.count += 1
        return np.tensordot(g, self.entries, 1)

    def forward(self, u, v):
        return np.array([self.apply(a.T @ b) for a, b in zip(u, v, strict=True)])

    def backward(self, g, u, v):
        backs = np.array([self.adjoint(each) for each in g])
        return v @ backs.transpose(0, 2, 1), u @ backs


@pytest.mark.parametrize(
    "method",
    sorted(
        set(SOLVERS)
        - {"gauss-newton", "sparse-power", "paper", "memory+least-squares", "belief-propagation", "rank-one-amp"}
    ),
)
def test_the_count_is_what_the_operator_was_asked(method):
    extra = {"init": "spectral", "starts": 2} if method in ("memory", "scaled-gradient") else {}
    settings = AmpSettings(method=method, max_iterations=7, **extra)
    problem = build_problem({"size": 8, "alpha": 0.8, "prior": "gaussian"})
    instance = draw_instance(problem, choose_storage(problem, settings))
    observation = replace(instance.observation, operator=Counting(instance.observation.operator))
    _, starts, _ = solve_instance(replace(instance, observation=observation), problem, settings, lambda: False)
    checks = {"scaled-gradient": starts, "memory+gamp-rie": 3}.get(method, 0)
    assert observation.tally.products == observation.operator.count - checks > 0
    if method == "memory":  # compiled, and with its starts side by side
        assert trials(1, settings.model_dump(), size=8, alpha=0.8)[0].products == observation.tally.products == 58


@dataclass(frozen=True)
class Resting(mcs_sweep.Solver):
    """Four products an iteration. It stands still, so that the sweep makes its own checks of rest."""

    reads_tensor: bool = False

    def iterate(self, observation, rng):
        u, v = (np.ones((length, 1)) for length in observation.shape)
        if self.reads_tensor:
            observation.tensor()
        while True:
            observation.backward(observation.forward(u, v), u, v)
            observation.apply(observation.adjoint(observation.y))
            yield u, v


def test_a_users_products_are_counted_over_starts_unless_it_reads_the_tensor():
    grid = {"solver_reads_tensor": [False, True], "seed": [0]}
    amp = {"method": Resting, "max_iterations": 30, "starts": 2}
    runs = mcs_sweep.run({"model": {"size": 6, "alpha": 1.0}, "grid": grid, "amp": amp}, workers=1)
    np.testing.assert_array_equal(runs.amp_products.values.ravel(), [240, np.nan])
    assert (runs.amp_cpu_seconds > 0).all()


def test_processor_time_leaves_out_waiting_other_threads_and_compiling():
    def work():
        began = time.thread_time()
        while time.thread_time() - began < 0.2:
            pass

    with ThreadPoolExecutor() as pool:
        began, whole = processor_clock(), time.process_time()
        pool.submit(work).result()
    numba.njit(lambda x: np.sum(x * x))(np.ones(2))
    assert 0 < processor_clock() - began < 0.2 * (time.process_time() - whole - 0.2)


def test_figures_show_any_cost_or_variable():
    grid = {"solver": ["scaled-gradient", "gauss-newton"], "alpha": [2.5, 3.0], "seed": {"count": 3}}
    runs = mcs_sweep.run({"model": {"size": 8}, "grid": grid, "amp": {}}, workers=1)
    own, figure = runs.sel(solver="scaled-gradient"), draw(runs, "time", y="products")
    expected = own.amp_products.sum("seed") / own.amp_success.sum("seed")
    np.testing.assert_allclose(curves(figure.axes[0], "ScaledGD")[0][:, 1], expected)
    assert "no amp_products are left out" in legend(figure) and "products" in figure.axes[0].get_ylabel()
    for log in (False, True):
        (ax,) = draw(runs, "runs", y="amp_iterations", log=log).axes
        np.testing.assert_allclose(curves(ax, "ScaledGD")[0][:, 1], own.amp_iterations.median("seed"))
        assert ax.get_ylim()[1] >= runs.amp_iterations.max() and not curves(ax, "fixed point")
    with pytest.raises(InputError, match="own vertical axis"):
        draw(runs, "phase", y="amp_products")
