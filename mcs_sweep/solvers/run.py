"""`Run`: what a solver is given for one instance, and the counts that it keeps."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mcs_sweep.errors import Cancelled
from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.interface import Estimate, Observation, Start, Watcher
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.starts import random_start
from mcs_sweep.solvers.yields import Iterate, as_factors


def by_misfit(estimate: Estimate) -> tuple[float, bool]:
    """Judge an estimate by what the solver itself can tell."""
    return estimate.misfit, estimate.solved


@dataclass
class Run:
    """One solver at work on one instance. The truth can reach it only through `given_start` and `judge`."""

    # A solver may replace it by one with calibrated priors, before the first start.
    observation: Observation
    settings: AmpSettings
    # For the solver's own draws. The starts have another generator, so that every solver gets the same ones.
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    start_rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(1))
    # Whether the assumed model is the true one.
    bayes_optimal: bool = False
    # From a start's number: the spectral or informed start, or None if the solver is to choose.
    given_start: Callable[[int], Start | None] = lambda number: None
    # From an estimate: its score, of which less is better, and whether it makes further starts needless.
    judge: Callable[[Estimate], tuple[float, bool]] = by_misfit
    cancelled: Callable[[], bool] = lambda: False
    watch: Watcher | None = None

    # The starts begun so far, and the iterations of them all.
    starts: int = 0
    iterations: int = 0
    # What `iterate` last yielded. It is the point's result if the next iteration hangs.
    latest: Iterate | None = None

    def begin_starts(self, count: int) -> range:
        """Count that many more starts, and return their numbers."""
        first = self.starts
        self.starts += count
        return range(first, self.starts)

    def start_or_random(self, number: int) -> Start:
        """Return the start that `amp.init` names, or else a draw from the priors."""
        return self.given_start(number) or random_start(self.observation, self.start_rng)

    def is_final(self, estimate: Estimate) -> bool:
        """Whether an estimate makes further starts needless."""
        _, is_final = self.judge(estimate)
        return is_final

    def check_cancelled(self) -> None:
        """Raise Cancelled if the sweep has no more use for this run."""
        if self.cancelled():
            raise Cancelled

    def latest_factors(self) -> tuple[Array, Array] | None:
        """Return `latest` as transposed factors. Another thread calls this once the time is up."""
        if self.latest is None:
            return None
        u, v = as_factors(self.latest)
        return u.T, v.T
