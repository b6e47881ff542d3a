"""Belief propagation on matrix completion. Each rank is compiled apart, so these tests keep to few."""

import tracemalloc

import numpy as np
import pytest

import mcs_sweep
from mcs_sweep.configuration.solver import choose_solver
from mcs_sweep.model.parameters import build_problem
from mcs_sweep.solvers.belief_propagation.graph import build_graph
from mcs_sweep.solvers.belief_propagation.solver import BeliefPropagation
from mcs_sweep.solvers.belief_propagation.sweep import STEP, Beliefs, sweep
from mcs_sweep.solvers.interface import Status
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.settings import AmpSettings
from tests.trials.shorthand import trials, values

METHOD = {"method": "belief-propagation"}
POINT = {"ensemble": "entries", "size": 150, "rank": 4, "ensemble_min_entries": 5}


def solved(count=3, settings=None, **changes):
    return trials(count, METHOD | (settings or {}), **POINT | changes)


def test_a_node_sends_the_regression_without_each_edge():
    # Node 0 is the centre of a star. Its leaves come later, so they do not change what they get.
    rng = np.random.default_rng(0)
    leaves, rank, delta = 6, 4, 0.1
    y = rng.standard_normal(leaves)
    graph = build_graph(np.zeros(leaves, int), 1 + np.arange(leaves), y, 1 + leaves)
    mean = rng.standard_normal((1 + leaves, rank))
    moments = np.eye(rank) + mean[:, :, None] * mean[:, None, :]
    inbox = np.column_stack([rng.standard_normal((2 * leaves, rank)), rng.random(2 * leaves)])
    beliefs = Beliefs(mean, moments.copy(), np.eye(rank), np.zeros(1 + leaves), inbox.copy(), np.zeros(2 * leaves))
    prior_precision = np.diag([1.0, 2, 3, 4]) + 0.5
    sweep(graph, beliefs, prior_precision, delta, tuple(range(rank)))

    for leaf in range(leaves):
        others = np.delete(np.arange(leaves), leaf)
        design = inbox[others, :rank]
        weighted = design.T / (inbox[others, rank] + delta)
        covariance = np.linalg.inv(prior_precision + weighted @ design)
        cavity = [*(covariance @ weighted @ y[others]), np.vdot(covariance, moments[1 + leaf])]
        expected = (1 - STEP) * inbox[leaves + leaf] + STEP * np.array(cavity)
        np.testing.assert_allclose(beliefs.inbox[leaves + leaf], expected, rtol=1e-10)


@pytest.mark.parametrize(
    "changes",
    [
        {"alpha": 1.15, "signal": "conditioned"},
        {"alpha": 1.3, "aspect": 4},
        {"alpha": 1.3, "symmetric": True},
        {"alpha": 2.6, "rank": 2, "assumed_rank": 4},
    ],
    ids=str,
)
def test_it_recovers_near_the_counting_bound_and_then_ends(changes):
    results = solved(**changes)
    assert values(results, "nmse_x").max() < 1e-9
    assert (values(results, "status") == Status.CONVERGED).all()
    assert values(results, "iterations").max() < 200


@pytest.mark.parametrize("symmetric", [False, True])
def test_it_finds_every_component_at_a_condition_of_100_000_and_needs_no_restart(symmetric):
    signal = {"signal": "conditioned", "signal_condition": 1e5, "symmetric": symmetric}
    results = solved(settings={"starts": 3}, alpha=1.5, delta=0, **signal)
    assert values(results, "nmse_x").max() < 1e-24
    assert values(results, "nmse").max() < 1e-14
    assert (values(results, "starts") == 1).all()


def test_undetermined_rows_spoil_neither_the_others_nor_the_end():
    instance = mcs_sweep.instance(**POINT | {"ensemble_min_entries": 0, "alpha": 1.3, "delta": 0})
    i, j = instance.observation.indices
    rows = np.bincount(i, minlength=150)
    columns = np.bincount(j, minlength=150)
    assert min(rows.min(), columns.min()) < 4

    run = Run(instance.observation, AmpSettings())
    estimate = BeliefPropagation().run_all_starts(run)
    errors = np.abs(estimate.u.T @ estimate.v - instance.u @ instance.v.T)
    assert errors[np.ix_(rows > 5, columns > 5)].max() < 1e-9
    assert estimate.status is Status.CONVERGED and run.iterations < 200


def test_under_noise_each_row_has_the_error_of_a_regression_on_the_true_other_factor():
    # With d entries in a row, a regression on Gaussian vectors has the error Δ·R/(d − R − 1), and so has a column.
    alpha, delta = 5, 1e-3
    expected = 2 * delta * 4 / (2 * alpha * 4 - 4 - 1)
    results = solved(alpha=alpha, delta=delta, size=300)
    assert values(results, "nmse_x").mean() == pytest.approx(expected, rel=0.12)


def test_the_diagonal_of_a_symmetric_x_does_no_harm():
    # One entry in eleven is on it.
    assert values(solved(20, size=20, alpha=1.6, symmetric=True), "success").all()


@pytest.mark.parametrize(
    "changes",
    [
        {"alpha": 1.5, "delta": 0.3, "assumed_delta": 0, "signal": "conditioned", "signal_condition": 1000},
        {"alpha": 1.1, "rank": 5, "assumed_rank": 4, "ensemble_min_entries": 0},
    ],
    ids=["noise", "rank"],
)
def test_what_the_assumed_model_leaves_out_is_taken_for_noise(changes):
    results = solved(settings={"max_iterations": 200}, size=50, aspect=0.2, **changes)
    assert values(results, "nmse_x").max() < 0.6


@pytest.mark.slow
def test_where_nothing_can_be_recovered_the_estimate_stays_tame():
    results = solved(settings={"max_iterations": 600}, size=100, alpha=0.8, ensemble_min_entries=0)
    assert values(results, "nmse_x").max() < 1


def test_it_begins_at_a_given_start():
    few = {"max_iterations": 2}
    informed = solved(1, few | {"init": "informed", "informed_nmse": 1e-8}, alpha=1.5)
    assert informed[0].nmse_x < 1e-7 < 0.1 < solved(1, few, alpha=1.5)[0].nmse_x
    assert not informed[0].warnings
    assert values(solved(settings={"init": "spectral"}, alpha=1.5), "success").all()


def test_an_iteration_counts_as_two_products_for_each_column_of_the_normal_equations():
    (result,) = solved(1, {"max_iterations": 7}, alpha=1.5)
    assert result.products == 7 * 2 * (4 + 1)


def test_its_estimate_of_memory_is_a_close_bound():
    point = POINT | {"size": 2000, "alpha": 2}
    settings = AmpSettings(max_iterations=25)
    observation = mcs_sweep.instance(**point).observation
    solved(1, {"max_iterations": 1}, alpha=2)  # compiles
    tracemalloc.start()
    BeliefPropagation().run_all_starts(Run(observation, settings))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < BeliefPropagation().estimate_compact_demands(build_problem(point), settings).memory_bytes < 2 * peak


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"ensemble": "fast"}, "completes"), ({"known": "u"}, "both factors"), ({"channel": "sign"}, "Gaussian channel")],
)
def test_it_refuses_what_it_cannot_take(changes, words):
    with pytest.raises(mcs_sweep.InputError, match=words):
        mcs_sweep.run({"model": {"ensemble": "entries", "alpha": 2} | changes, "amp": METHOD})


@pytest.mark.parametrize(
    ("changes", "solver"),
    [
        ({"rho": 0.3, "init": "spectral"}, "belief-propagation"),
        ({"size": 1000, "rank": 50}, "belief-propagation"),
        ({"channel": "sign", "assumed_channel": "gaussian"}, "belief-propagation"),
        ({"channel": "sign"}, "memory"),
        ({"known": "u"}, "memory+least-squares"),
        ({"rank_ratio": 0.3}, "memory+least-squares"),
        ({"step": 0.15}, "memory+least-squares"),
    ],
    ids=str,
)
def test_it_is_the_default_where_it_can_take_the_model_and_the_settings(changes, solver):
    assert choose_solver({"solver": "auto", "ensemble": "entries"} | changes) == solver
