"""Are the stored phases true? Random models with no setting given, run well inside "easy" and "impossible"."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

import mcs_sweep
from benchmarks.measure import Point, Row
from mcs_sweep.solvers.catalog import SOLVERS
from mcs_sweep.theory.interface import Phase

SEEDS = 3
# The other solvers write the operator out, so "impossible" is tried at a smaller size.
SIZE_IF_EASY = 300
SIZE_IF_IMPOSSIBLE = 50
SIZE_AT_A_HIGH_RANK = 30


class Verdict(NamedTuple):
    """What one model showed."""

    has_theory: bool
    contradictions: list[str]


def random_model(rng: np.random.Generator) -> Point:
    """Draw the `[model]` of a spec. A value that is listed twice is twice as likely."""

    def pick(*values: object) -> object:
        return values[rng.integers(len(values))]

    model: Point = {
        "prior": pick("bernoulli-gauss", "bernoulli-gauss", "gaussian", "rademacher"),
        "channel": pick(*["gaussian"] * 4, "sign", "abs", "quantized", "outliers"),
        "delta": pick(0.0, 1e-12, 1e-6, 1e-4, 1e-2),
        "aspect": pick(0.5, 1.0, 1.0, 2.0),
        "ensemble": pick(*["fast"] * 8, "entries", "rank-one"),
        "known": pick(*["none"] * 5, "u"),
    }
    if model["prior"] != "gaussian":
        model["rho"] = pick(0.2, 0.4, 0.7, 1.0)
    shapes: list[Point] = [{"rank": 1}, {"rank": 1}, {"rank": 2}, {"rank": 3}, {"rank_ratio": 0.3}]
    shapes += [{"rank": 2, "assumed_rank": 3}, {"rank": 2, "signal": "conditioned"}]
    return model | shapes[rng.integers(len(shapes))]


def check(model: Point) -> Verdict:
    """Hold the solvers against the phases of one model. Raises InputError if no spec can ask for it."""
    is_high_rank = "rank_ratio" in model
    large = model | {"size": SIZE_AT_A_HIGH_RANK if is_high_rank else SIZE_IF_EASY}
    small = model | {"size": SIZE_AT_A_HIGH_RANK if is_high_rank else SIZE_IF_IMPOSSIBLE}
    easy_line = _line(large, "alpha_easy")
    if math.isnan(easy_line):
        return Verdict(has_theory=False, contradictions=[])

    contradictions = []
    easy = large | {"alpha": round(1.5 * easy_line + 0.1, 3)}
    successes = _successes(easy, Phase.EASY, {}, SEEDS)
    if successes is not None and successes < SEEDS / 2:
        contradictions.append(f"{successes} of {SEEDS} recovered in the easy phase at {easy}")

    impossible = small | {"alpha": round(_line(small, "alpha_it") / 2, 3)}
    for solver in SOLVERS:
        with suppress(mcs_sweep.InputError):  # this solver does not take the model
            if _successes(impossible, Phase.IMPOSSIBLE, {"method": solver}, seeds=1):
                contradictions.append(f"{solver} recovered in the impossible phase at {impossible}")
    return Verdict(has_theory=True, contradictions=contradictions)


def _line(model: Point, name: str) -> float:
    """One of theory's lines, or the crossover where the error has no jump. NaN without theory."""
    # `assumed_rank` needs a solver, so one iteration is run too.
    spec = {"model": model | {"alpha": 0.5}, "se": {}, "amp": {"max_iterations": 1}}
    found = mcs_sweep.run(spec, workers=1, progress=False)
    return float(found[name].fillna(found.alpha_crossover))


def _successes(model: Point, phase: Phase, amp: Point, seeds: int) -> int | None:
    """Count the recoveries at a point. None unless the point is stored with this phase."""
    spec = {"model": model, "grid": {"seed": {"count": seeds}}, "se": {}, "amp": amp}
    found = mcs_sweep.run(spec, workers=1, progress=False)
    return int(found.amp_success.sum()) if found.phase == phase else None


def campaign(count: int, seed: int = 0) -> Iterator[Verdict]:
    """Check this many random models."""
    rng = np.random.default_rng(seed)
    while count:
        with suppress(mcs_sweep.InputError):
            yield check(random_model(rng))
            count -= 1


def run(quick: bool = False) -> Iterator[Row]:
    verdicts = list(campaign(3 if quick else 300))
    with_theory = [verdict for verdict in verdicts if verdict.has_theory]
    contradictions = [text for verdict in with_theory for text in verdict.contradictions]
    measure = f"Contradictions in {len(verdicts)} random models, of which {len(with_theory)} have a theory"
    yield Row(measure, str(len(contradictions)), "0", "; ".join(contradictions))
