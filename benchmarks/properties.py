"""State evolution on random models, against properties that need no reference."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.measure import Row
from mcs_sweep import trajectory
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.parameters import build_model
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.catalog import solve_row
from mcs_sweep.theory.interface import SeStatus
from mcs_sweep.theory.settings import SeSettings

Parameters = dict[str, Any]
ERRORS = ("se_nmse", "se_nmse_informed", "se_nmse_optimal", "se_nmse_x")
# Models with each channel. One mismatched point costs from 0.05 s with the first to 3 s with the last.
MISMATCHED_MODELS = {"gaussian": 440, "sign": 40, "quantized": 12, "abs": 8}
MATCHED_MODELS = {"gaussian": 3000, "sign": 1000, "quantized": 100, "abs": 1000}


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _random_prior(rng: np.random.Generator, role: str, rho: str) -> Parameters:
    name = str(rng.choice(["bernoulli-gauss", "gaussian", "rademacher", "mixture"], p=[0.55, 0.1, 0.2, 0.15]))
    prior = {
        role: name,
        rho: float(rng.choice([_log_uniform(rng, 1e-3, 1), rng.uniform(0.05, 1), 1], p=[0.5, 0.4, 0.1])),
    }
    if name == "mixture":
        weights, means = rng.dirichlet([3, 3, 3]), rng.standard_normal(3)
        variances = rng.uniform(0.01, 1, 3) * (rng.random(3) < 0.6)
        for field, values in (("weights", weights), ("means", means - weights @ means), ("variances", variances)):
            prior[f"{role}_{field}"] = values.tolist()
    return prior


def random_model(rng: np.random.Generator, channel: str) -> Parameters:
    """Any prior, ρ from 1e-3 to 1, aspect from 0.01 to 100, Δ from 1e-12 to 1, and U known one time in five."""
    model = {"channel": channel, **_random_prior(rng, "prior", "rho")}
    if rng.random() < 0.5:
        model |= _random_prior(rng, "prior_v", "rho_v")
    if rng.random() < 0.2:
        model["known"] = "u"
    elif rng.random() < 0.7:
        model["aspect"] = _log_uniform(rng, 0.01, 100)
    laws = build_model(model).true
    power = laws.prior_u.power * laws.prior_v.power
    model["delta"] = _log_uniform(rng, 1e-12, 1) if rng.random() < 0.5 else power * _log_uniform(rng, 1e-4, 1)
    if channel == "quantized":
        levels = int(rng.choice([3, 4, 8, 16]))
        model |= {
            "channel_levels": levels,
            "channel_step": rng.uniform(2, 6) / levels * math.sqrt(power + model["delta"]),
        }
    return model


def row(model: Parameters | Model, alphas: Sequence[float] | Array = ()) -> dict[str, Any]:
    return solve_row(
        model if isinstance(model, Model) else build_model(model), np.array(alphas, dtype=float), SeSettings()
    )


def random_alphas(rng: np.random.Generator, model: Parameters, count: int) -> Array:
    """Within a factor of three of the model's lines or crossover, where the error has most to choose from."""
    lines = row(model)
    marks = [lines[name] for name in ("alpha_it", "alpha_easy", "alpha_crossover") if 0 < lines[name] < math.inf] or [
        1.0
    ]
    return np.sort(rng.choice(marks, count) * 3 ** (rng.uniform(-1, 1, count) ** 3) * rng.uniform(0.98, 1.02, count))


def differ(first: dict[str, Any], second: dict[str, Any], share: float) -> Array:
    """At which α any error differs by more than this share. Errors below 1e-16 count as equal, and NaN as no error."""
    return np.any([abs(first[name] - second[name]) > share * first[name] + 1e-16 for name in ERRORS], axis=0)


def _generator(seed: int, channel: str) -> np.random.Generator:
    return np.random.default_rng([seed, *channel.encode()])


def _swapped(model: Model) -> Model:
    true, assumed = (replace(laws, prior_u=laws.prior_v, prior_v=laws.prior_u) for laws in (model.true, model.assumed))
    return Model(true, assumed, 1 / model.aspect)


def matched_faults(seed: int, channel: str) -> list[str]:
    """The properties that one random Bayes-optimal model lacks. One in five has no noise."""
    rng = _generator(seed, channel)
    parameters = random_model(rng, channel) | ({"delta": 0.0} if seed % 5 == 0 else {})
    model, alphas = build_model(parameters), random_alphas(rng, parameters, 40)
    result = row(model, alphas)
    border = result["nmse_border"]
    by_border = (result["se_nmse"] < border).astype(int) + (result["se_nmse_optimal"] < border)
    holds = {
        "errors fall with α": all((np.diff(result[name]) <= 1e-12).all() for name in ERRORS),
        "the border gives the phases": 0 < border < 1 and (by_border == result["phase"]).all(),
    }
    if "u" in model.structure.free_factors:
        mirror = row(_swapped(model), alphas)
        holds["swapping U and V changes nothing"] = all(
            np.allclose(result[name], mirror[name], rtol=1e-3, atol=1e-16, equal_nan=True) for name in result
        )
    return [name for name, held in holds.items() if not held]


def with_more_noise_assumed(seed: int, channel: str, count: int = 5, excess: float = 1e-4) -> tuple[Array, Array]:
    """At each α of one random model: whether an error is 2% off the matched one, and whether a start did not rest."""
    rng = _generator(seed, channel)
    model = random_model(rng, channel)
    alphas = random_alphas(rng, model, count)
    wrong = row(model | {"assumed_delta": model["delta"] * (1 + excess)}, alphas)
    return differ(row(model, alphas), wrong, 0.02), wrong["se_status"] != SeStatus.CONVERGED


def wrong_beliefs(seed: int) -> tuple[Model, float]:
    """A random model whose noise, density, scale or kind of prior is mistaken by up to tenfold, and an α for it."""
    rng = _generator(seed, "beliefs")
    model, factor = random_model(rng, "gaussian"), _log_uniform(rng, 0.1, 10)
    sparse = dict.fromkeys(("assumed_prior", "assumed_prior_v"), "bernoulli-gauss")
    beliefs: list[Parameters] = [
        {"assumed_delta": model["delta"] * factor},
        sparse | {"assumed_rho": min(1, model["rho"] * factor)},
        sparse | {"assumed_prior_variance": factor, "assumed_prior_v_variance": factor},
        {"assumed_prior": "gaussian", "assumed_prior_v": "gaussian"},
    ]
    return build_model(model | beliefs[seed % 4]), random_alphas(rng, model, 1)[0] * rng.uniform(1, 1.5)


def mismatched_faults(seed: int) -> list[str]:
    """The properties that one model with wrong beliefs lacks."""
    model, alpha = wrong_beliefs(seed)
    result = row(model, [alpha])
    holds = {"every start comes to rest": result["se_status"][0] == SeStatus.CONVERGED}
    if "u" in model.structure.free_factors:
        # At aspect 1, like factors share one set of fields, which must hide no instability.
        mirror = row(replace(_swapped(model), aspect=(1 + 1e-7) / model.aspect), [alpha])
        holds["swapping U and V changes nothing"] = not differ(result, mirror, 0.02).any()
    return [name for name, held in holds.items() if not held]


def follows_the_slow_recursion(seed: int, steps: int = 12_000) -> bool | None:
    """Whether `se_nmse` is where the plain recursion ends; None if that breaks down or is still moving."""
    model, alpha = wrong_beliefs(seed)
    path = trajectory(model, alpha=alpha, damping=0.02, steps=steps).nmse.values
    before, end = path[-steps // 10], path[-1]
    if not (abs(end - before) <= 1e-3 * end * (1 - end) + 1e-16):
        return None
    return bool(abs(row(model, [alpha])["se_nmse"][0] - end) <= 0.02 * end + 1e-16)


def _listed(faults: dict[Any, Any]) -> str:
    return "; ".join(f"{key}: {value}" for key, value in faults.items())


def matched(quick: bool) -> Row:
    cases = [(seed, channel) for channel, count in MATCHED_MODELS.items() for seed in range(1 if quick else count)]
    faults = {case: found for case in cases if (found := matched_faults(*case))}
    return Row("Bayes-optimal models that lack a property", f"{len(faults)} of {len(cases)}", "0", _listed(faults))


def nearly_matched(channel: str, models: int, alphas: int = 5) -> Row:
    results = np.array([with_more_noise_assumed(seed, channel, alphas) for seed in range(models)])
    off, restless = results.sum(axis=(0, 2))
    # A point beside a line, or one whose noise drowns z, may truly feel the mismatch: it then follows it down.
    again = {
        f"seed {seed}, off at one part in 1e7": int(with_more_noise_assumed(seed, channel, alphas, 1e-7)[0].sum())
        for seed in np.flatnonzero(results[:, 0].any(axis=1)).tolist()
    }
    return Row(
        f"Δ overestimated by one part in 1e4, {channel} channel: points 2% off, and not converged",
        f"{off} and {restless} of {models * alphas}",
        "0 and 1%",
        _listed(again),
    )


def mismatched(models: int) -> Row:
    faults = {seed: found for seed in range(models) if (found := mismatched_faults(seed))}
    return Row("Models with wrong beliefs that lack a property", f"{len(faults)} of {models}", "", _listed(faults))


def against_the_slow_recursion(models: int) -> Row:
    agreed = {seed: found for seed in range(models) if (found := follows_the_slow_recursion(seed)) is not None}
    others = [seed for seed, same in agreed.items() if not same]
    return Row(
        "Wrong beliefs: `se_nmse` is not where the recursion damped by 0.02 ends",
        f"{len(others)} of {len(agreed)}",
        "0",
        f"it did not end for {models - len(agreed)} more models" + (f"; seeds {others}" if others else ""),
    )


def run(quick: bool = False) -> Iterator[Row]:
    yield matched(quick)
    for channel, models in MISMATCHED_MODELS.items():
        yield nearly_matched(channel, 1, 1) if quick else nearly_matched(channel, models)
    yield mismatched(2 if quick else 400)
    yield against_the_slow_recursion(1 if quick else 50)
