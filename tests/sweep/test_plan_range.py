"""The range of times that `plan` gives."""

import pytest

import mcs_sweep
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.sweep.plan import make_plan


def spec(alphas, **amp):
    return {"model": {"rho": 0.6, "size": 50}, "grid": {"alpha": alphas, "seed": [0, 1, 2]}, "amp": amp}


@pytest.mark.slow
@pytest.mark.parametrize("alphas", [[0.7, 0.75], [2.0]])
def test_the_range_holds_the_iterations_that_are_made(alphas):
    """Iterations stand in for time, at the plan's own price for one."""
    ten, twenty = (make_plan(read_spec(spec(alphas, max_iterations=limit)), 1).seconds for limit in (10, 20))
    seconds_each = (twenty - ten) / 10
    iterations = mcs_sweep.run(spec(alphas, starts=5), workers=1, progress=False).amp_iterations.mean().item()
    plan = make_plan(read_spec(spec(alphas, starts=5)), 1)
    assert plan.least_seconds < ten + (iterations - 10) * seconds_each < plan.most_seconds
    assert plan.least_seconds < plan.seconds < plan.most_seconds
