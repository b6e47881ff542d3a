"""How often the intervals of `compare` and of `boundaries(along=...)` hold the truth, and how often its test errs."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import stats
from scipy.special import expit

from benchmarks.measure import Row
from mcs_sweep.fitting.any_axis import crossing_along
from mcs_sweep.fitting.crossing import fit_outcomes
from mcs_sweep.fitting.paired import difference_of_rates, median_difference
from mcs_sweep.model.arrays import Array

RATES = (0, 0.005, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 1)


def exact_rates(pairs: int) -> tuple[Array, Array]:
    """The coverage at each chance of a win and of a loss, and the size where they are equal, over all outcomes."""
    counts = np.array([(w, k, pairs - w - k) for w in range(pairs + 1) for k in range(pairs + 1 - w)])
    found = [difference_of_rates(np.repeat([1.0, -1.0, 0.0], each), np.ones(pairs)) for each in counts]
    _, low, high, p_value = np.transpose(found)
    coverage, size = [], []
    for win, loss in product(RATES, RATES):
        if win + loss <= 1:
            chances = stats.multinomial.pmf(counts, pairs, [win, loss, 1 - (win + loss)])
            coverage.append(chances @ ((low <= win - loss) & (win - loss <= high)))
            size += [chances @ (p_value <= 0.05)] * (win == loss)
    return np.array(coverage), np.array(size)


def grouped_rates(groups: int, lead: float, trials: int, rng: np.random.Generator) -> tuple[float, float]:
    """Coverage and rejections where each instance is run at up to five noises, and fails from a level of its own on."""
    levels, sizes = np.linspace(-1, 1, 5), 1 + np.arange(groups) % 5
    ran = np.arange(5) < sizes[:, None]
    truth = np.sum(ran * (stats.norm.sf(levels - lead) - stats.norm.sf(levels))) / ran.sum()
    held = rejected = 0
    for _ in range(trials):
        first, second = (rng.standard_normal((groups, 1)) + shift > levels for shift in (lead, 0))
        _, low, high, p_value = difference_of_rates(np.sum(ran * (1.0 * first - second), axis=1), sizes)
        held, rejected = held + (low <= truth <= high), rejected + (p_value <= 0.05)
    return held / trials, rejected / trials


def noise_coverage(seeds: int, is_paired: bool, trials: int, rng: np.random.Generator) -> float:
    """Success falls along a geometric Δ. Paired, each seed keeps its luck along the whole axis."""
    deltas, held = np.geomspace(1e-6, 1e-1, 11), 0
    for truth in 10 ** rng.uniform(-4, -3, trials):
        success = rng.random((1 if is_paired else len(deltas), seeds)) < expit(np.log(truth / deltas))[:, None]
        found = crossing_along("delta", deltas, success.astype(float), fit_outcomes)
        held += found.low <= truth <= found.high
    return held / trials


def run(quick: bool) -> Iterator[Row]:
    rng, trials = np.random.default_rng(0), 20 if quick else 1000
    for pairs in (3,) if quick else (3, 6, 12, 30, 80):
        coverage, size = exact_rates(pairs)
        detail = f"mean {coverage.mean():.1%}; the test's size is at most {size.max():.1%}"
        yield Row(f"Least coverage of a difference, {pairs} pairs", f"{coverage.min():.1%}", "95%", detail)
    for groups in (5, 20, 100):
        (level, errs), (ahead, _), (far, _) = (grouped_rates(groups, lead, trials, rng) for lead in (0, 1, 3))
        result = f"{min(level, ahead, far):.1%}"
        yield Row(f"The same, {groups} instances at several noises", result, "95%", f"size {errs:.1%}")
    for pairs in (6, 30):
        found = np.array([median_difference(rng.lognormal(0, 2, pairs) - 1) for _ in range(trials)])
        held, errs = np.mean([(found[:, 1] <= 0) & (found[:, 2] >= 0), found[:, 3] <= 0.05], axis=1)
        yield Row(f"Coverage of a median difference, {pairs} pairs", f"{held:.1%}", "95%", f"size {errs:.1%}")
    for seeds, is_paired in product((6, 30), (False, True)):
        share = noise_coverage(seeds, is_paired, trials // 5, rng)
        yield Row(f"Coverage of delta_amp, {seeds} seeds", f"{share:.1%}", "95%", "paired" * is_paired)
