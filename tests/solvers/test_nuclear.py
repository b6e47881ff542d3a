from dataclasses import replace

import numpy as np
import pytest

import mcs_sweep
from mcs_sweep.operators.dense import DenseOperator
from mcs_sweep.solvers.interface import Status
from mcs_sweep.solvers.nuclear import Nuclear
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.store.migrations.corrections import _short_of_the_least_norm
from tests.trials.shorthand import recovered, stored_point, trials, values

NUCLEAR = {"method": "nuclear"}


def least_norm(observation, **settings):
    estimate = Nuclear().run_all_starts(Run(observation, AmpSettings(**settings)))
    assert estimate.status is Status.CONVERGED
    return estimate.u.T @ estimate.v


@pytest.mark.parametrize(
    "point",
    [
        {"alpha": 1.5, "delta": 0},
        {"alpha": 1.0, "rank": 1, "aspect": 0.5},
        {"alpha": 2.5, "delta": 1e-4, "aspect": 1.25},
        {"alpha": 2.5, "delta": 0.5},
        {"alpha": 2.0, "delta": 0.1, "rank": 8},
        {"alpha": 2.0, "delta": 0.01, "ensemble": "rank-one"},
        {"alpha": 2.0, "delta": 0.01, "ensemble": "entries"},
    ],
)
def test_products_alone_give_the_minimum_of_the_stored_tensor(point):
    seen = mcs_sweep.instance(**{"rho": 1.0, "size": 20, "rank": 2, "ensemble": "fast"} | point).observation
    exact = least_norm(replace(seen, operator=DenseOperator(seen.tensor(), 1.0)))
    for x, share in ((least_norm(seen, tolerance=0), 1e-7), (least_norm(seen), 1e-4)):
        assert np.sum((x - exact) ** 2) < share * np.sum(exact**2)
    # At the minimum the constraint is tight, also where L > MP.
    assert np.mean((seen.apply(exact) - seen.y) ** 2) == pytest.approx(point.get("delta", 0), rel=1e-2, abs=1e-8)


@pytest.mark.parametrize(("rank", "line"), [(4, 1.76), (8, 1.43)])
def test_its_transition_is_on_the_line(rank, line):
    point = {"rho": 1.0, "size": 40, "rank": rank, "ensemble": "fast"}
    assert recovered(3, NUCLEAR, alpha=line + 0.15, **point) == 1
    assert recovered(3, NUCLEAR, alpha=line - 0.15, **point) == 0


def test_a_run_that_fails_stops_early_with_the_same_error():
    point = {"rho": 1.0, "size": 40, "rank": 4, "ensemble": "fast", "alpha": 1.4}
    early, late = trials(2, NUCLEAR, **point), trials(2, NUCLEAR | {"tolerance": 0}, **point)
    assert values(early, "nmse_x") == pytest.approx(values(late, "nmse_x"), rel=0.01)
    assert values(early, "iterations").sum() < 0.7 * values(late, "iterations").sum()


@pytest.mark.parametrize(
    ("point", "method", "expected"),
    [
        ({"ensemble": "entries"}, "nuclear", [False, True]),
        ({"ensemble": "entries"}, "memory", [False, False]),
        ({"delta": 0.1}, "nuclear", [False, False]),
        ({"rank": 20}, "nuclear", [False, False]),
        ({"rank": 20, "delta": 0.1}, "nuclear", [True, True]),
    ],
)
def test_an_upgrade_computes_again_only_the_runs_that_missed_the_minimum(point, method, expected):
    stored = {"amp_status": np.array([Status.CONVERGED, Status.STEP_LIMIT])}
    assert _short_of_the_least_norm(stored_point({"alpha": 2} | point, {"method": method}), stored).tolist() == expected
