"""How often the solver finds the signal. The instances are fixed by their seeds."""

import pytest

from tests.trials.shorthand import recovered, trials, values

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("rho", "alpha", "starts"), [(0.1, 0.7, 1), (0.6, 1.0, 1), (0.6, 0.9, 20), (0.1, 0.5, 20)])
def test_small_instances_are_recovered(rho, alpha, starts):
    assert recovered(200, {"starts": starts}, rho=rho, alpha=alpha) >= 0.95


def test_the_hard_phase_stays_hard_so_no_start_knows_the_signal():
    assert recovered(200, rho=0.6, alpha=0.62) <= 0.02


@pytest.mark.parametrize("rank", [2, 3])
def test_higher_ranks(rank):
    assert recovered(50, rho=0.3, alpha=0.85, size=60, rank=rank) >= 0.9


def test_single_precision_reaches_an_nmse_of_1e_minus_10():
    for operator, size in (("dense", 100), ("lazy", 1000)):
        results = trials(3, {"operator": operator, "precision": "single"}, rho=0.3, alpha=0.9, delta=0, size=size)
        assert values(results, "nmse").max() < 1e-11
        assert values(results, "nmse_x").max() < 1e-10


def test_less_noise_than_single_precision_resolves_is_run_in_double():
    errors = values(trials(5, rho=0.3, alpha=1.0, delta=1e-20), "nmse")
    assert ((errors > 1e-21) & (errors < 1e-18)).all()


def test_restless_starts_beat_plain_ones():
    point = {"rho": 0.6, "alpha": 0.85}
    restless, plain = (recovered(60, {"starts": 5, "restless": flag}, **point) for flag in (True, False))
    assert restless > plain + 0.05


def test_an_informed_start_crosses_the_hard_phase():
    point = {"rho": 0.1, "alpha": 0.4, "size": 2000}
    assert recovered(3, {"init": "informed"}, **point) == 1
    assert recovered(3, **point) == 0


def test_a_spectral_start_begins_nearer_than_a_random_one():
    point = {"rho": 0.5, "alpha": 2.0, "size": 500}
    spectral, random = (trials(4, {"init": init, "max_iterations": 1}, **point) for init in ("spectral", "random"))
    assert values(spectral, "nmse").max() < 0.7
    assert values(random, "nmse").min() > 0.9


def test_adaptive_damping_tames_a_step_that_is_too_long():
    point, settings = {"rho": 0.6, "alpha": 1.0}, {"step": 1.0, "max_iterations": 400}
    assert recovered(30, {**settings, "adaptive_damping": True}, **point) > recovered(30, settings, **point) + 0.3


def test_learning_repairs_wrong_beliefs():
    point = {"rho": 0.3, "alpha": 0.8, "size": 70, "assumed_rho": 0.8, "assumed_delta": 0.01}
    assert recovered(10, {"learn": ["rho", "power", "delta"]}, **point) >= 0.7
    assert recovered(10, **point) == 0


@pytest.mark.parametrize("rank", [1, 2])
def test_algorithm_1_recovers_easy_instances(rank):
    assert recovered(5, {"method": "paper", "max_iterations": 300}, rho=0.3, alpha=1.5, size=30, rank=rank) >= 0.8


def test_nuclear_norm_needs_about_three_measurements_for_each_unknown():
    """For a square matrix of low rank, its transition lies just under L = 3R(M + P)."""
    settings, point = {"method": "nuclear", "max_iterations": 400}, {"rho": 1.0, "size": 24}
    assert recovered(4, settings, alpha=3.5, **point) == 1
    assert recovered(4, settings, alpha=1.7, **point) == 0
