"""The work of a trial that does not depend on its seed."""

from mcs_sweep.model.problem import Problem
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.trials.choices import solver_of
from mcs_sweep.trials.cost import check_trial, choose_storage
from mcs_sweep.trials.randomness import RandomnessCheck
from mcs_sweep.trials.success import threshold_at


class Preparation:
    """What the trials at all seeds of one problem share. Raises InputError if they cannot run.

    It holds no solver. Each trial builds its own, so that nothing which a solver keeps can reach the next seed.
    """

    def __init__(self, problem: Problem, settings: AmpSettings) -> None:
        check_trial(problem, settings)
        self.storage = choose_storage(problem, settings)
        self.threshold = threshold_at(problem, settings)  # it may need theory, whose time is not the solver's
        self.settings = settings.model_copy(update={"threshold": self.threshold})
        self.reads_entries = solver_of(settings).reads_entries
        self.randomness = RandomnessCheck(self.settings)
