from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from mcs_sweep.model.parameters import build_problem
from mcs_sweep.model.structure import KNOWN_U, TWO_FREE_FACTORS
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.operators.lazy import LazyOperator, lazy_bytes
from mcs_sweep.solvers.interface import Status
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.trials.cost import choose_storage, estimate_cost
from mcs_sweep.trials.instance import draw_instance
from mcs_sweep.trials.trial import solve_instance
from tests.trials.shorthand import trials, values


class Replay(LazyOperator):
    """Reads each fresh draw from a real tensor, so that its answers must be that tensor's."""

    def __init__(self, tensor, rank, structure):
        super().__init__(tensor.shape, rank, None, np.float64, structure=structure)
        self.tensor = tensor

    def other_bases(self, axis):
        for other in sorted({0, 1, 2} - {axis}):
            yield self._axes[other].basis.array(self.shape[other])

    def _fresh_slab(self, axis, direction):
        left, right = self.other_bases(axis)
        return self._axes[axis].flatten(left @ np.tensordot(self.tensor, direction, (axis, 0)) @ right.T)

    def _fresh_answer(self, axis, question):
        left, right = self.other_bases(axis)
        return np.tensordot(np.moveaxis(self.tensor, axis, 0), left.T @ question[self._axes[axis].cells] @ right, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parameters", "settings"),
    [
        ({"size": 50}, {}),
        ({"size": 25, "rank": 2}, {}),
        ({"size": 25, "aspect": 0.5}, {}),
        ({"size": 30, "aspect": 1.5, "rank": 2}, {"init": "spectral"}),
        ({"size": 50, "known": "u", "channel": "sign"}, {}),
    ],
)
def test_replay_matches_the_dense_run_over_300_damped_iterations(parameters, settings):
    problem = build_problem({"rho": 0.4, "alpha": 1.1, "delta": 1e-4, **parameters})
    settings = AmpSettings(precision="double", max_iterations=300, tolerance=0, step=0.3, **settings)
    dense = draw_instance(problem, choose_storage(problem, settings))
    operator = Replay(dense.observation.operator.matrix.reshape(problem.shape), problem.rank, problem.model.structure)
    z = operator.forward(dense.u[None], dense.v[None])[0]
    np.testing.assert_allclose(z, dense.observation.operator.measure(dense.u, dense.v), rtol=0, atol=1e-13)
    lazy = replace(dense, observation=replace(dense.observation, operator=operator))
    (wanted, _, _), (found, _, iterations) = (
        solve_instance(i, problem, settings, lambda: False) for i in (dense, lazy)
    )
    assert iterations == 300
    assert np.abs(wanted.v).max() > 0.5
    np.testing.assert_allclose(found.u, wanted.u, rtol=0, atol=1e-10)
    np.testing.assert_allclose(found.v, wanted.v, rtol=0, atol=1e-10)


def test_the_entries_that_it_reveals_are_iid_even_after_adaptive_questions():
    rng, shape, entries = np.random.default_rng(0), (4, 3, 3), []
    for _ in range(300):
        operator = LazyOperator(shape, 1, rng, np.float64)
        u, v = np.ones((1, 1, 3)), np.ones((1, 1, 3))
        u, v = operator.backward(operator.forward(u, v), u, v)
        operator.forward(u, v)
        units = np.eye(3)[:, None]
        entries.append(
            operator.forward(np.repeat(units, 3, axis=0), np.tile(units, (3, 1, 1))).ravel() / operator.scale
        )
    assert stats.kstest(np.ravel(entries), "norm").pvalue > 0.01
    assert np.abs(np.cov(entries, rowvar=False) - np.eye(36)).max() < 0.3


@pytest.mark.slow
def test_lazy_and_dense_agree_in_distribution():
    point = {"rho": 0.3, "alpha": 0.7, "size": 60}
    lazy, dense = (trials(120, {"operator": kind, "max_iterations": 25}, **point) for kind in ("lazy", "dense"))
    assert {result.operator for result in lazy} == {OperatorKind.LAZY}
    assert stats.ks_2samp(values(lazy, "nmse"), values(dense, "nmse")).pvalue > 0.01


@pytest.mark.parametrize(("rank", "structure"), [(1, TWO_FREE_FACTORS), (3, TWO_FREE_FACTORS), (2, KNOWN_U)])
def test_the_planned_memory_bounds_the_real_one_closely(rank, structure):
    rng, shape = np.random.default_rng(0), (500, 300, 200)
    operator = LazyOperator(shape, rank, rng, np.float32, structure=structure)
    u = rng.standard_normal((1, rank, 300))
    for iteration in range(60):
        u, v = u if structure == KNOWN_U else rng.standard_normal(u.shape), rng.standard_normal((1, rank, 200))
        operator.backward(operator.forward(u, v) + rng.standard_normal(500), u, v)
        assert operator.nbytes <= lazy_bytes(shape, rank, structure, 4, iteration)
    assert operator.nbytes > 0.7 * lazy_bytes(shape, rank, structure, 4, iteration)


def test_a_run_that_reaches_its_budget_ends_with_a_status_where_the_plan_said():
    point, settings = {"rho": 0.6, "alpha": 0.9, "size": 2000}, {"memory_gb": 0.008, "starts": 3}
    (result,) = trials(1, settings, **point)
    planned = estimate_cost(build_problem(point), AmpSettings(**settings)).iteration_budget
    assert (result.status, result.starts, result.success) == (Status.MEMORY_LIMIT, 1, 0)
    assert planned <= result.iterations <= planned + 17
    assert result.nmse < 0.5


@pytest.mark.parametrize(
    ("size", "settings", "kind"),
    [
        (200, {}, OperatorKind.DENSE),
        (400, {}, OperatorKind.LAZY),
        (400, {"starts": 20}, OperatorKind.DENSE),
        (400, {"method": "paper"}, OperatorKind.DENSE),
        (5000, {"starts": 20}, OperatorKind.LAZY),
    ],
)
def test_the_automatic_choice(size, settings, kind):
    assert choose_storage(build_problem({"alpha": 0.9, "size": size}), AmpSettings(**settings)).kind is kind
