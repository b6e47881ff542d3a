"""Noticing a user's solver that draws random numbers from elsewhere than its `rng`."""

import inspect
import pickle
import random
from collections.abc import Callable

import numpy as np

from mcs_sweep.fingerprint import names_used_by
from mcs_sweep.solvers.interface import Estimate
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.time_limit import is_out_of_time
from mcs_sweep.solvers.yields import SolverFault
from mcs_sweep.trials.choices import solver_of

# Enough to get past a start that is yielded as it is, and few enough to cost nothing.
_TRIAL_ITERATIONS = 3


class RandomnessCheck:
    """Make it before a solve, and ask it afterwards."""

    def __init__(self, settings: AmpSettings) -> None:
        self._settings, self._before = settings, _global_states(settings) if ":" in settings.method else None

    def warnings(self, solve: Callable[[AmpSettings], Estimate]) -> set[str]:
        """Another thread may have moved the global generators, so a suspicion is tested by two short runs."""
        if self._before is None or is_out_of_time():
            return set()
        makes_generator = names_used_by(type(solver_of(self._settings))) & {"default_rng", "RandomState", "Random"}
        if not makes_generator and _global_states(self._settings) == self._before:
            return set()
        short = {"starts": 1, "max_iterations": min(_TRIAL_ITERATIONS, self._settings.max_iterations)}
        try:
            first, second = (solve(self._settings.model_copy(update=short)) for _ in range(2))
        except SolverFault:  # the run itself has its result
            return set()
        if is_out_of_time() or (np.array_equal(first.u, second.u) and np.array_equal(first.v, second.v)):
            return set()
        return {
            f"{self._settings.method} gives another result each time that it runs. It probably draws from np.random "
            "or random: draw from the `rng` that `iterate` is given, or its points cannot be replayed or merged."
        }


def _global_states(settings: AmpSettings) -> bytes:
    """Dask itself draws from `random`, so that counts only if the solver's module has it, or one of its functions."""
    names = getattr(getattr(solver_of(settings), "iterate", None), "__globals__", {})
    owners = [getattr(each, "__self__", None) if inspect.isroutine(each) else each for each in list(names.values())]
    has_random = any(each is random or type(each) is random.Random for each in owners)
    return pickle.dumps((np.random.get_state(legacy=False), has_random and random.getstate()))
