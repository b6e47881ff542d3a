"""The recursions step by step."""

import math

import numpy as np
from scipy.special import expit, logit

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.channels import channel_tables
from mcs_sweep.theory.equations import Equations, Step, position_of_error
from mcs_sweep.theory.priors import unknown_tables
from mcs_sweep.theory.settings import SeSettings
from mcs_sweep.theory.settling import SeStatus, settle
from mcs_sweep.theory.tables import evaluate


def nishimori_path(model: Model, alpha: float, nmse: float, steps: int, damping: float) -> Array:
    """Rows of the nMSE, those of U and V, and the distance from the Nishimori line, which is imposed."""
    laws = model.true
    power = laws.prior_u.power * laws.prior_v.power
    channel, delta = channel_tables(laws.channel, power)
    tables = [each.excess_odds for each in unknown_tables(model)]
    is_alone = len(tables) == 1
    log_alphas = math.log(alpha) + np.log([1.0] if is_alone else [1 + 1 / model.aspect, 1 + model.aspect])
    with np.errstate(divide="ignore"):
        log_delta, log_kept = np.log([delta / power, 1 - damping])
    positions = np.array([position_of_error(table, nmse) for table in tables])
    path = np.zeros((4, steps + 1))
    for step in range(steps + 1):
        odds = [s + evaluate(table, s)[0] for table, s in zip(tables, positions, strict=True)]
        both = np.array([math.inf, *odds][-2:])
        overlaps, errors = -np.logaddexp(0, -both), -np.logaddexp(0, both)
        path[:3, step] = np.exp(errors[is_alone:]).mean(), *np.exp(errors)
        log_variance = np.logaddexp.reduce([errors[0], overlaps[0] + errors[1], log_delta])
        log_fisher = -log_variance
        if channel.log_fisher.size:
            log_fisher = evaluate(channel.log_fisher, overlaps.sum() - log_variance)[0] - math.log1p(delta / power)
        targets = log_alphas + overlaps[::-1][is_alone:] + log_fisher
        positions = np.logaddexp(log_kept + positions, math.log(damping) + targets).clip(-1e4, 1e4)
    return path


def general_path(model: Model, alpha: float, nmse: float, steps: int, damping: float, perturbation: float) -> Array:
    """The same rows under the general equations; NaN from the step at which they diverge."""
    equations = Equations(model)
    fields = equations.start(nmse, perturbation)
    path = np.full((4, steps + 1), np.nan)
    for index in range(steps + 1):
        step = equations.step(fields)
        if not np.isfinite(step.pull).all():
            break
        path[:, index] = _describe(model, equations, step)
        fields = (1 - damping) * fields + damping * alpha * step.pull
        # Towards the trivial point the fields would underflow.
        fields[:, :2] = np.maximum(fields[:, :2], 1e-24 * equations.units[:, :2])
    return path


def smooth_path(model: Model, alpha: float, nmse: float, steps: int, damping: float, perturbation: float) -> Array:
    """The same rows in the limit of slow damping, read at intervals of `damping`; NaN past a flow that was given up."""
    equations = Equations(model)
    seen: dict[float, tuple[float, ...]] = {}

    def watch(time: float, step: Step) -> None:
        seen[time] = _describe(model, equations, step)

    rest = settle(equations, alpha, equations.start(nmse, perturbation), SeSettings(), watch=watch)
    times, end = damping * np.arange(steps + 1), None if rest.status == SeStatus.CONVERGED else math.nan
    *errors, gaps = np.transpose(list(seen.values()))
    # An error leaves 1, and nears 0, exponentially.
    odds = [np.interp(times, list(seen), logit(error.clip(1e-320, 1 - 1e-16)), right=end) for error in errors]
    return np.array([*expit(odds), np.interp(times, list(seen), gaps, right=end)])


def _describe(model: Model, equations: Equations, step: Step) -> tuple[float, ...]:
    factors = [(step.u, model.true.prior_u.power), (step.v, model.true.prior_v.power)]
    gaps = [(abs(f.overlap - f.power) + abs(f.power + f.variance - power)) / power for f, power in factors]
    return *equations.errors(step), max(gaps)
