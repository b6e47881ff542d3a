"""Noticing a user's solver that draws random numbers from elsewhere than its `rng`."""

import pickle
import random
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from mcs_sweep.digests.objects import GENERATORS
from mcs_sweep.digests.walk import Walk
from mcs_sweep.model.classes import is_users_code
from mcs_sweep.solvers.interface import Estimate
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.time_limit import is_out_of_time
from mcs_sweep.solvers.yields import SolverFault
from mcs_sweep.trials.choices import class_for

# Enough to get past a start that is yielded as it is, and few enough to cost nothing.
_SHORT_RUN_ITERATIONS = 3


class RandomnessCheck:
    """Tests whether a user's solver repeats, if there is reason to doubt it. Make it before the first solve."""

    def __init__(self, settings: AmpSettings) -> None:
        self._settings = settings
        self._is_due = is_users_code(settings.method)
        self._state_before = _numpy_state() if self._is_due else None

    def warnings(self, solve: Callable[[AmpSettings], Estimate]) -> set[str]:
        """A warning if two short runs of the solver differ, and otherwise none. One test serves all seeds."""
        if not self._is_due or is_out_of_time():
            return set()
        name = self._settings.method
        solver: type = class_for("solver", name)
        # Neither is proof: another thread may have drawn, and a generator may be seeded.
        is_suspect = _numpy_state() != self._state_before or _has_other_generator(solver)
        self._is_due = not is_suspect  # a solver may draw only at some seeds
        if not is_suspect or self._repeats(solve):
            return set()
        return {
            f"{name} gives another result each time that it runs. It probably draws from np.random "
            "or random: draw from the `rng` that `iterate` is given, or its points cannot be replayed or merged."
        }

    def _repeats(self, solve: Callable[[AmpSettings], Estimate]) -> bool:
        """Whether two short runs agree. Runs that fail or are cut short count as agreeing."""
        iterations = min(_SHORT_RUN_ITERATIONS, self._settings.usual_iterations)
        short = self._settings.model_copy(update={"starts": 1, "max_iterations": iterations})
        try:
            first = solve(short)
            second = solve(short)
        except SolverFault:
            return True
        return is_out_of_time() or (np.array_equal(first.u, second.u) and np.array_equal(first.v, second.v))


def _numpy_state() -> bytes:
    """The state of the generator behind functions such as `np.random.rand`."""
    return pickle.dumps(np.random.get_state(legacy=False))


@lru_cache(maxsize=256)
def _has_other_generator(solver: type) -> bool:
    """Whether a solver or its helpers make a generator, keep one, or use `random`, whose state Dask moves too."""
    walk = Walk(solver)
    makes_one = not walk.names.isdisjoint({"default_rng", "RandomState", "Random"})
    return makes_one or any(thing is random or isinstance(thing, GENERATORS) for thing in walk.objects)
