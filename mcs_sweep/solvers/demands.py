"""The memory and the work that a solver expects to need, from which a sweep plans and places its tasks."""

from typing import NamedTuple

from mcs_sweep.solvers.settings import AmpSettings


class Demands(NamedTuple):
    """A run's working memory, and its typical work over all starts."""

    memory_bytes: int
    # Passes over the operator.
    passes: float
    # The time of the work between the passes, where that counts.
    seconds: float = 0.0


def typical_iterations(settings: AmpSettings, per_start: int) -> float:
    """Estimate the iterations of all starts, run in turn."""
    # About half of the points of a sweep fail, and so use all of their starts.
    typical_starts = (1 + settings.starts) / 2
    return min(settings.usual_iterations, per_start) * typical_starts
