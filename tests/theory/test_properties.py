"""A seeded sample of `python -m benchmarks properties`."""

import pytest

from benchmarks import properties

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.slow
@pytest.mark.parametrize(("channel", "count"), [("gaussian", 60), ("sign", 15), ("quantized", 2), ("abs", 15)])
def test_bayes_optimal_models(channel, count):
    assert {seed: faults for seed in range(count) if (faults := properties.matched_faults(seed, channel))} == {}


@pytest.mark.parametrize("seed", [195, 2715, 2965])
def test_rounding_puts_no_false_jump_in_a_noiseless_mixture(seed):
    assert properties.matched_faults(seed, "gaussian") == []


def test_two_falls_that_are_almost_equally_steep():
    assert properties.matched_faults(901, "sign") == []


@pytest.mark.slow
@pytest.mark.parametrize(("channel", "count"), [("gaussian", 40), ("sign", 4), ("quantized", 1), ("abs", 1)])
def test_a_negligible_mismatch_changes_nothing(channel, count):
    assert properties.nearly_matched(channel, count, 1).result == f"0 and 0 of {count}"


@pytest.mark.slow
def test_wrong_beliefs():
    assert {seed: faults for seed in range(16) if (faults := properties.mismatched_faults(seed))} == {}
