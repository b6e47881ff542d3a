"""Solver runs that refinement needs for an interval, against a uniform grid, on simulated success curves."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.curves import SHAPES, success_chances
from benchmarks.measure import Row
from mcs_sweep.fitting.crossing import fit_outcomes
from mcs_sweep.model.arrays import Array
from mcs_sweep.spec.spec import RefineSettings
from mcs_sweep.sweep.refinement import wanted_cells

ALPHAS = np.linspace(0.4, 1.0, 61)
SEEDS = 1000


@dataclass(frozen=True)
class Comparison:
    """Means over simulated curves."""

    refined_runs: float
    uniform_runs: float
    coverage: float
    uniform_coverage: float
    # Of the success rate, away from one half, at the α with chances from 5% to 95%.
    bias: float
    bias_error: float


def refine(alphas: Array, outcomes: Array, settings: RefineSettings) -> Array:
    """Reveal `outcomes` as the rule asks for them, and return them with NaN in the cells that it skipped."""
    finished = np.zeros(outcomes.shape, dtype=bool)
    while True:
        success = np.where(finished, outcomes, np.nan)
        wanted = wanted_cells(alphas, success, finished, settings)
        if finished[wanted].all():
            return success
        finished |= wanted


def compare(width: float, interval: float, curves: int, alphas: Array = ALPHAS) -> Comparison:
    """Refine `curves` curves of each shape. Against each stands the uniform grid with the same median interval."""
    rng = np.random.default_rng(0)
    runs, uniform_runs, covered, uniform_covered, errors = [], [], [], [], []
    for shape in SHAPES:
        truths = rng.uniform(0.6, 0.8, curves)
        chances = np.array([success_chances(shape, alphas, truth, width) for truth in truths])
        outcomes = (rng.random((*chances.shape, SEEDS)) < chances[..., None]).astype(float)
        refined = np.array([refine(alphas, curve, RefineSettings(interval=interval)) for curve in outcomes])
        reached, hits = _intervals(alphas, refined, truths)
        seeds = 20.0
        for _ in range(3):  # an interval shrinks like the root of the runs
            tried = min(math.ceil(seeds), SEEDS)
            length, uniform_hits = _intervals(alphas, outcomes[..., :tried], truths)
            seeds = tried * (length / reached) ** 2
        runs.append(np.isfinite(refined).sum() / curves)
        uniform_runs.append(seeds * alphas.size)
        covered.append(hits)
        uniform_covered.append(uniform_hits)
        outward_error = (np.nanmean(refined, axis=2) - chances) * np.sign(chances - 0.5)
        errors += outward_error[np.abs(chances - 0.5) < 0.45].tolist()
    means = [np.mean(values) for values in (runs, uniform_runs, covered, uniform_covered, errors)]
    return Comparison(*map(float, [*means, np.std(errors) / math.sqrt(len(errors))]))


def _intervals(alphas: Array, curves: Array, truths: Array) -> tuple[float, Array]:
    """The intervals' median length, and which of them hold the truth."""
    low, high = np.transpose([(found.low, found.high) for found in (fit_outcomes(alphas, curve) for curve in curves)])
    return float(np.median(high - low)), (low <= truths) & (truths <= high)


def run(quick: bool = False) -> Iterator[Row]:
    curves = 2 if quick else 40
    for width, interval in ((0.1, 0.02), (0.05, 0.01), (0.02, 0.005)):
        found = compare(width, interval, curves)
        case = f"transition width {width}, interval {interval}"
        runs = f"{found.refined_runs:.0f} runs against {found.uniform_runs:.0f}, on {ALPHAS.size} α from 0.4 to 1"
        share = found.refined_runs / found.uniform_runs
        coverage = (
            f"{curves * len(SHAPES)} curves; uniform grid {found.uniform_coverage:.1%}; "
            f"bias of a mean {found.bias:+.3f} ± {found.bias_error:.3f}"
        )
        yield Row(f"Refined runs over uniform, {case}", f"{share:.2f}", "at most 0.33", runs)
        yield Row(f"Coverage after refinement, {case}", f"{found.coverage:.1%}", "about 95%", coverage)
