"""Noticing a user's solver that draws random numbers from elsewhere than its `rng`."""

import pickle
import random
from collections.abc import Callable

import numpy as np

from mcs_sweep.model.classes import names_used_by
from mcs_sweep.solvers.interface import Estimate
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.yields import SolverFault
from mcs_sweep.trials.choices import solver_of

# Enough to get past a start that is yielded as it is, and few enough to cost nothing.
_TRIAL_ITERATIONS = 3


class RandomnessCheck:
    """Make it before a solve, and ask it afterwards."""

    def __init__(self, settings: AmpSettings) -> None:
        self._settings, self._before = settings, _global_states() if ":" in settings.method else None

    def warnings(self, solve: Callable[[AmpSettings], Estimate]) -> set[str]:
        """Another thread may have moved the global generators, so a suspicion is tested by two short runs."""
        if self._before is None:
            return set()
        makes_generator = names_used_by(type(solver_of(self._settings))) & {"default_rng", "RandomState", "Random"}
        if not makes_generator and _global_states() == self._before:
            return set()
        short = {"starts": 1, "max_iterations": min(_TRIAL_ITERATIONS, self._settings.max_iterations)}
        try:
            first, second = (solve(self._settings.model_copy(update=short)) for _ in range(2))
        except SolverFault:  # the run itself has its result
            return set()
        if np.array_equal(first.u, second.u) and np.array_equal(first.v, second.v):
            return set()
        return {
            f"{self._settings.method} gives another result each time that it runs. It probably draws from np.random "
            "or random: draw from the `rng` that `iterate` is given, or its points cannot be replayed or merged."
        }


def _global_states() -> bytes:
    return pickle.dumps((np.random.get_state(legacy=False), random.getstate()))
