import math
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcs_sweep.errors import InputError
from tests.trials.shorthand import trials

problems = st.fixed_dictionaries(
    {
        "rho": st.sampled_from([0.01, 0.3, 1.0]),
        "alpha": st.sampled_from([0.2, 1.0, 6.0]),
        "delta": st.sampled_from([0, 1e-12, 0.1, 1e6]),
        "size": st.sampled_from([1, 2, 5, 16]),
        "aspect": st.sampled_from([0.3, 1, 4]),
        "rank": st.sampled_from([1, 2]),
        "prior": st.sampled_from(["bernoulli-gauss", "rademacher", "gaussian"]),
        "channel": st.sampled_from(["gaussian", "gaussian", "sign", "abs", "quantized", "outliers"]),
        "known": st.sampled_from(["none", "none", "u"]),
    },
    optional={
        "assumed_rho": st.just(0.5),
        "assumed_delta": st.sampled_from([0, 1.0]),
        "assumed_prior": st.sampled_from(["gaussian", "rademacher"]),
        "assumed_channel": st.sampled_from(["gaussian", "sign"]),
    },
)
choices = st.sampled_from(
    [
        {},
        {"starts": 6},
        {"operator": "lazy", "starts": 2},
        {"operator": "lazy", "init": "spectral"},
        {"init": "informed", "informed_nmse": 1e-9},
        {"init": "informed", "informed_nmse": 0.999},
        {"learn": ["power", "delta"], "adaptive_damping": True},
        {"learn": ["rho"], "step": 1},
        {"method": "paper", "select": "truth", "starts": 2},
        {"method": "nuclear"},
        {"method": "gamp-rie"},
    ]
)


@pytest.mark.slow
@settings(max_examples=300)
@given(problems, choices)
def test_a_problem_is_refused_or_gets_finite_errors_without_a_warning(problem, chosen):
    try:
        with warnings.catch_warnings(action="error"):
            (result,) = trials(1, {"max_iterations": 40, **chosen}, **problem)
    except InputError:
        return
    assert 0 <= result.nmse_paper <= result.nmse <= 1
    assert math.isfinite(result.nmse_x)
    assert result.iterations >= 1
