"""The general recursion step by step.

A *path* has four rows: the nMSE, those of U and V, and the distance from the Nishimori line. Its columns are the steps.
"""

import math

import numpy as np
from scipy.special import expit, logit

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.interface import SeStatus
from mcs_sweep.theory.recursion.convergence import converge
from mcs_sweep.theory.recursion.equations import Equations, Step
from mcs_sweep.theory.settings import SeSettings


def general_path(model: Model, alpha: float, nmse: float, steps: int, damping: float, perturbation: float) -> Array:
    """The path of the damped recursion from this error; NaN from the step at which it diverges."""
    equations = Equations(model)
    fields = equations.start(nmse, perturbation)
    path = np.full((4, steps + 1), np.nan)
    for index in range(steps + 1):
        step = equations.step(fields)
        if not np.isfinite(step.fields_per_alpha).all():
            break
        path[:, index] = *equations.errors(step), equations.nishimori_gap(step)
        fields = (1 - damping) * fields + damping * alpha * step.fields_per_alpha
        # Towards the trivial point m̂ and q̂ would underflow.
        fields[:, :2] = np.maximum(fields[:, :2], 1e-24 * equations.units[:, :2])
    return path


def smooth_path(model: Model, alpha: float, nmse: float, steps: int, damping: float, perturbation: float) -> Array:
    """The path in the limit of slow damping, read at intervals of `damping`; NaN past a flow that was given up."""
    equations = Equations(model)
    columns_by_time = {}

    def record(time: float, step: Step) -> None:
        columns_by_time[time] = *equations.errors(step), equations.nishimori_gap(step)

    end = converge(equations, alpha, equations.start(nmse, perturbation), SeSettings(), watch=record)
    *errors, gaps = np.transpose(list(columns_by_time.values()))

    def at_steps(values: Array) -> Array:
        after_the_end = values[-1] if end.status == SeStatus.CONVERGED else math.nan
        return np.interp(damping * np.arange(steps + 1), list(columns_by_time), values, right=after_the_end)

    # An error leaves 1, and nears 0, exponentially. So its log odds are what can be interpolated linearly.
    log_odds = logit(np.clip(errors, 1e-320, 1 - 1e-16))
    return np.array([*(expit(at_steps(row)) for row in log_odds), at_steps(gaps)])
