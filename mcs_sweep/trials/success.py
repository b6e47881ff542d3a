"""The error below which a run counts as a success."""

from mcs_sweep.model.problem import Model
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.theory.catalog import nmse_border

# The paper's threshold. Without noise theory's border can be far lower, where rounding would decide.
LEAST_THEORY_THRESHOLD = 1e-6


def least_threshold(settings: AmpSettings) -> float:
    """A bound that needs no theory."""
    return LEAST_THEORY_THRESHOLD if settings.threshold == "theory" else settings.threshold


def threshold_at(model: Model, settings: AmpSettings) -> float:
    return max(nmse_border(model), LEAST_THEORY_THRESHOLD) if settings.threshold == "theory" else settings.threshold
