"""Are the stored phases true? Random models with no setting given, run well inside "easy" and "impossible"."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr

import mcs_sweep
from benchmarks.measure import Point, Row
from mcs_sweep.solvers.catalog import SOLVERS
from mcs_sweep.solvers.in_turn import InTurn
from mcs_sweep.theory.interface import Phase

_SEEDS = 3
_SIZE_IF_EASY = 300
# Some solvers write the operator out, so "impossible" is tried at a smaller size.
_SIZE_IF_IMPOSSIBLE = 40
_SIZE_AT_A_HIGH_RANK = 24
# Theory's phases are read at these α, which are a fifth apart.
_ALPHAS = np.geomspace(0.1, 8, 25).round(3).tolist()
# Two solvers in turn keep the result of one of them.
_SINGLE_SOLVERS = [name for name, kind in SOLVERS.items() if not issubclass(kind, InTurn)]


class Verdict(NamedTuple):
    """What one model showed: how many claims of theory were tried, and those that failed."""

    claims: int
    contradictions: list[str]


def random_model(rng: np.random.Generator) -> Point:
    """Draw the `[model]` of a spec. A value that is listed twice is twice as likely."""

    def pick(*choices: Point) -> Point:
        return choices[rng.integers(len(choices))]

    def pick_value(key: str, *values: object) -> Point:
        return {key: values[rng.integers(len(values))]}

    model = pick_value("prior", "bernoulli-gauss", "bernoulli-gauss", "gaussian", "rademacher")
    if model["prior"] != "gaussian":
        model |= pick_value("rho", 0.2, 0.4, 0.7, 1.0)
    model |= pick_value("channel", *["gaussian"] * 6, "sign", "abs", "quantized", "outliers")
    model |= pick_value("delta", 0.0, 1e-12, 1e-6, 1e-4, 1e-2)
    model |= pick_value("ensemble", *["fast"] * 5, "gaussian", *["rank-one"] * 3, "entries")
    structures: list[Point] = [{}, {}, {"aspect": 0.5}, {"aspect": 2.0}, {"rho_v": 0.5}, {"known": "u"}]
    model |= pick(*structures, *[{"symmetric": True}] * 3)
    ranks: list[Point] = [*[{"rank": 1}] * 5, {"rank": 2}, {"rank": 3}, {"rank_ratio": 0.25}]
    model |= pick(*ranks, {"rank": 2, "assumed_rank": 3}, {"rank": 2, "signal": "conditioned"})
    # Under any other channel, the theory of a wrong assumed model takes seconds for each α.
    if model["channel"] == "gaussian":
        model |= pick(*[{}] * 9, {"assumed_prior": "gaussian"})
    return model


def check(model: Point) -> Verdict:
    """Hold the solvers against the phases of one model. Raises InputError if no spec can ask for it."""
    is_high_rank = "rank_ratio" in model
    large = model | {"size": _SIZE_AT_A_HIGH_RANK if is_high_rank else _SIZE_IF_EASY}
    small = model | {"size": _SIZE_AT_A_HIGH_RANK if is_high_rank else _SIZE_IF_IMPOSSIBLE}
    phase = _phases(large)
    easy_alphas = phase.alpha.values[phase == Phase.EASY]
    impossible_alphas = phase.alpha.values[phase == Phase.IMPOSSIBLE]

    claims = 0
    contradictions = []
    if easy_alphas.size:
        easy = large | {"alpha": round(1.3 * float(easy_alphas[0]) + 0.1, 3)}
        claims += 1
        if not _mostly_recovers(easy):
            contradictions.append(f"the default solver fails in the easy phase at {easy}")
    if impossible_alphas.size:
        impossible = small | {"alpha": round(0.6 * float(impossible_alphas[-1]), 3)}
        for solver in _SINGLE_SOLVERS:
            with suppress(mcs_sweep.InputError):  # this solver does not take the model
                if _recovers_beyond_chance(impossible, {"method": solver}):
                    contradictions.append(f"{solver} recovers in the impossible phase at {impossible}")
                claims += 1
    return Verdict(claims, contradictions)


def _phases(model: Point) -> xr.DataArray:
    """The phases that a sweep stores for a model, along α."""
    spec: dict[str, object] = {"model": model, "grid": {"alpha": _ALPHAS}, "se": {}}
    if "assumed_rank" in model:  # that key is refused without a solver
        spec["amp"] = {"max_iterations": 1}
    return mcs_sweep.run(spec, workers=1, progress=False).phase


def _recovers(model: Point, amp: Point, seed: int) -> bool:
    """Whether the run on one instance is stored as a success."""
    spec = {"model": model, "grid": {"seed": [seed]}, "amp": amp}
    return bool(mcs_sweep.run(spec, workers=1, progress=False).amp_success.item() == 1)


def _mostly_recovers(model: Point) -> bool:
    """Whether the default solver recovers most of a few instances."""
    return sum(_recovers(model, {}, seed) for seed in range(_SEEDS)) > _SEEDS / 2


def _recovers_beyond_chance(model: Point, amp: Point) -> bool:
    """Whether a run succeeds at this size and at a larger one. A small matrix can meet a border near 1 by chance."""
    larger = model | {"size": 3 * model["size"]}
    return _recovers(model, amp, seed=0) and _recovers(larger, amp, seed=0)


def campaign(count: int, seed: int = 0) -> Iterator[Verdict]:
    """Check this many random models."""
    rng = np.random.default_rng(seed)
    while count:
        with suppress(mcs_sweep.InputError):
            yield check(random_model(rng))
            count -= 1


def run(quick: bool = False) -> Iterator[Row]:
    verdicts = list(campaign(3 if quick else 300))
    with_theory = sum(verdict.claims > 0 for verdict in verdicts)
    claims = sum(verdict.claims for verdict in verdicts)
    contradictions = [text for verdict in verdicts for text in verdict.contradictions]
    measure = f"Contradictions among {claims} claims, on the {with_theory} of {len(verdicts)} models with a theory"
    yield Row(measure, str(len(contradictions)), "0", "; ".join(contradictions))
