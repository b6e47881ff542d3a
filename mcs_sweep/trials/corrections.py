"""Which results of an earlier numerics version the corrections since then may have changed.

A rule holds its own numbers: it describes released code, and must not follow the solver's tuning.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.interface import Status
from mcs_sweep.solvers.settings import AmpSettings

# From a point's parameters, its settings, and the stored variables at some of its seeds: which to compute again.
# A rule builds no model, since the store may name classes that are not loaded.
Rule = Callable[[Mapping[str, Any], AmpSettings, Mapping[str, Array]], Array | bool]


def _touched_since_1(parameters: Mapping[str, Any], settings: AmpSettings, stored: Mapping[str, Array]) -> Array:
    """Version 2 differs only once the chosen start has broken down, and in the error of a vanished estimate."""
    error = stored["amp_nmse_x"]
    # The estimate was zero; one that was not finite was counted as zero.
    touched = (np.abs(error - 1) < 3e-3) & (settings.method != "nuclear")
    if settings.method != "memory":
        return touched
    touched |= stored["amp_status"] == Status.DIVERGED
    patience = min(max(settings.max_iterations // 2, 100), 250)
    if _may_be_uncalibrated(parameters, settings):
        # It may have stopped in a dip and then leapt, or gone astray, for good or for a while.
        touched |= ~(error < 0.5) | (stored["amp_iterations"] >= patience)
    size, rank = parameters.get("size", 50), parameters.get("rank", 1)
    length = size if parameters.get("known") == "u" else min(size, round(size / parameters.get("aspect", 1)))
    is_risky = rank > max(min(length / 4, 8), 1) and settings.step == "auto" and settings.calibrate is not False
    # Nothing stored shows whether such a run was swinging when its patience ended.
    return touched | (is_risky & (stored["amp_iterations"] >= patience))


def _may_be_uncalibrated(parameters: Mapping[str, Any], settings: AmpSettings) -> bool:
    if settings.calibrate != "auto":
        return not settings.calibrate
    right = {f"assumed_{key}": parameters.get(key) for key in ("rho", "rho_v", "delta")}
    beliefs = (key for key in parameters if key.startswith("assumed_"))
    return not settings.learn and any(parameters[key] != right.get(key) for key in beliefs)


def _stopped_at_a_likely_fit(
    parameters: Mapping[str, Any], settings: AmpSettings, stored: Mapping[str, Array]
) -> Array:
    """Version 2 took a mean log likelihood above 0 for a solution. Only a density can give one."""
    channel = parameters.get("assumed_channel", parameters.get("channel", "gaussian"))
    applies = settings.method == "memory" and settings.select == "residual"
    has_density = channel not in ("gaussian", "sign", "quantized")
    return (applies and has_density) & (stored["amp_starts"] < settings.starts) & ~(stored["amp_nmse_x"] < 1e-9)


def _judged_by_a_whole_span(parameters: Mapping[str, Any], settings: AmpSettings, stored: Mapping[str, Array]) -> Array:
    """Version 2 judged the factors even at R = min(M, P)."""
    size = parameters.get("size", 50)
    is_full = parameters.get("rank", 1) >= min(size, round(size / parameters.get("aspect", 1)))
    return is_full & changed_if_judged_on_x(parameters, settings, stored)


def changed_if_judged_on_x(parameters: Mapping[str, Any], settings: AmpSettings, stored: Mapping[str, Array]) -> Array:
    """A result that was judged automatically stays if its start and its label do."""
    is_automatic = settings.success_on == "auto"
    if settings.threshold == "theory" or (settings.select == "truth" and settings.starts > 1):
        return np.full(len(stored["amp_success"]), is_automatic)
    return is_automatic & ((stored["amp_nmse_x"] < settings.threshold) != stored["amp_success"])


def _folded_too_densely(parameters: Mapping[str, Any], settings: AmpSettings, stored: Mapping[str, Array]) -> Array:
    """In version 2, the fast ensemble's singular values were not a Gaussian one's beyond L/(MP) = 0.15."""
    return np.full(stored["amp_status"].shape, parameters.get("ensemble") == "fast" and _density(parameters) > 0.15)


def _short_of_the_least_norm(
    parameters: Mapping[str, Any], settings: AmpSettings, stored: Mapping[str, Array]
) -> Array:
    """Version 2 took far too short steps on a compact operator, and allowed too large a misfit where L > MP."""
    is_compact = parameters.get("ensemble") in ("fast", "rank-one", "entries")
    is_noisy = parameters.get("assumed_delta", parameters.get("delta", 0)) > 1e-12
    was_cut = is_compact & (stored["amp_status"] == Status.STEP_LIMIT)
    return (settings.method == "nuclear") & (was_cut | (is_noisy and _density(parameters) > 1))


def _density(parameters: Mapping[str, Any]) -> float:
    """L/(MP)."""
    rows = parameters.get("size", 50)
    columns = round(rows / parameters.get("aspect", 1))
    unknowns = parameters.get("rank", 1) * (columns if parameters.get("known") == "u" else rows + columns)
    return round(parameters["alpha"] * unknowns) / (rows * columns)


def _ignored_its_start(parameters: Mapping[str, Any], settings: AmpSettings, stored: Mapping[str, Array]) -> bool:
    """A user's solver could not read a start either, and it goes on ignoring it until it is edited."""
    is_given = settings.init == "informed" or (settings.init == "spectral" and parameters.get("known") != "u")
    return is_given and settings.method in ("gauss-newton", "scaled-gradient", "sparse-power")


def _ranked_by_least_squares(
    parameters: Mapping[str, Any], settings: AmpSettings, stored: Mapping[str, Array]
) -> Array:
    """A search that ended early had found a fit, which any ranking keeps."""
    had_choice = ":" in settings.method and settings.select == "residual" and settings.starts > 1
    channel = parameters.get("assumed_channel", parameters.get("channel", "gaussian"))
    return (had_choice and channel not in ("sign", "quantized")) & (stored["amp_starts"] == settings.starts)


def rested_before_a_fit(parameters: Mapping[str, Any], settings: AmpSettings, stored: Mapping[str, Array]) -> Array:
    """For a tolerance that becomes "auto". Version 2 ended a user's solver at rest, after ten iterations."""
    starts, iterations = stored["amp_starts"], stored["amp_iterations"]
    # An error of X this small leaves a residual at the noise. Other priors count as of unit power.
    rho = parameters.get("rho", 1) if parameters.get("prior", "bernoulli-gauss") == "bernoulli-gauss" else 1
    at_noise = min(2 * parameters.get("delta", 1e-12) / (rho * parameters.get("rho_v", rho)), 1e-3) + 1e-22
    is_final = (stored["amp_status"] != Status.CONVERGED) | (stored["amp_nmse_x"] < at_noise)
    may_have_rested = (iterations > 10) & (iterations < starts * settings.max_iterations)
    return (":" in settings.method) & may_have_rested & ~((starts == 1) & is_final)


CORRECTIONS: dict[int, list[tuple[str, Rule]]] = {
    1: [("they ended at zero, diverged or may have gone astray, which the solver now mends", _touched_since_1)],
    2: [
        ("the search may have ended at a start that was no solution", _stopped_at_a_likely_fit),
        ("a rival ignored the start that init names", _ignored_its_start),
        ("the starts of a user's solver were ranked by least squares alone", _ranked_by_least_squares),
        ("at R = min(M, P) success is judged on X", _judged_by_a_whole_span),
        ("the fast ensemble was unlike the Gaussian one at so many measurements", _folded_too_densely),
        ("the nuclear norm was not brought to its least", _short_of_the_least_norm),
    ],
}
