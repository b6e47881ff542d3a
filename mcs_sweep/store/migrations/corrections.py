"""Which results of an earlier numerics version are wrong or may have changed, and must be computed again.

A rule describes released code. So it holds its own numbers, and must not follow today's tuning. It builds no model,
since the store may name classes that are not loaded.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.interface import Status

Point = Mapping[str, Any]  # the parameters and settings of a row of cells, by their names as axes
Stored = Mapping[str, Array]  # the variables at some cells of that row


class Correction(NamedTuple):
    """A reason to compute some results again, and the rule that says which."""

    reason: str
    rule: Callable[[Point, Stored], Array | bool]


def _shape(point: Point) -> tuple[int, int]:
    """Return M and P."""
    rows = point.get("size", 50)
    return rows, round(rows / point.get("aspect", 1))


def _has_high_rank(point: Point) -> bool:
    """Whether a plain `rank` is beyond the paper's theory."""
    side = min(_shape(point))
    return point.get("rank", 1) > max(min(side / 10, (side / 2) ** 0.5), 1)


def _density(point: Point) -> float:
    """Return L/(MP)."""
    rows, columns = _shape(point)
    free_rows = columns if point.get("known") == "u" else rows + columns
    measurements = round(point["alpha"] * (point.get("rank", 1) * free_rows))
    return measurements / (rows * columns)


def _assumed_channel(point: Point) -> str:
    return point.get("assumed_channel", point.get("channel", "gaussian"))


def _may_have_broken_down(point: Point, stored: Stored) -> Array:
    """Version 2 differs from 1 only once the chosen start has broken down, and in the error of a vanished estimate."""
    error = stored["amp_nmse_x"]
    # An error of 1 means that the estimate was zero. One that was not finite was counted as zero.
    touched = (np.abs(error - 1) < 3e-3) & (point["solver"] != "nuclear")
    if point["solver"] != "memory":
        return touched
    touched |= stored["amp_status"] == Status.DIVERGED

    limit = 1000 if point["max_iterations"] == "auto" else point["max_iterations"]  # 1,000 was the default
    patience = min(max(limit // 2, 100), 250)
    outlasted_patience = stored["amp_iterations"] >= patience
    if _may_be_uncalibrated(point):
        # It may have stopped in a dip and then leapt, or gone astray, for good or for a while.
        touched |= ~(error < 0.5) | outlasted_patience

    # At a high rank, nothing stored shows whether a run was oscillating when its patience ended.
    rows, columns = _shape(point)
    length = rows if point.get("known") == "u" else min(rows, columns)
    has_high_rank = point.get("rank", 1) > max(min(length / 4, 8), 1)
    may_oscillate = has_high_rank and point["step"] == "auto" and point["calibrate"] is not False
    return touched | (may_oscillate & outlasted_patience)


def _may_be_uncalibrated(point: Point) -> bool:
    """Whether P-BiG-AMP may have run without fitting its priors to the power of y."""
    if point["calibrate"] != "auto":
        return not point["calibrate"]
    true_values = {f"assumed_{key}": point.get(key) for key in ("rho", "rho_v", "delta")}
    is_mismatched = any(point[key] != true_values.get(key) for key in point if key.startswith("assumed_"))
    return point["learn"] == "none" and is_mismatched


def _stopped_at_a_likely_fit(point: Point, stored: Stored) -> Array:
    """Version 2 took a mean log likelihood above 0 for a solution. Only a channel with a density can give one."""
    has_density = _assumed_channel(point) not in ("gaussian", "sign", "quantized")
    applies = has_density and point["solver"] == "memory" and point["select"] == "residual"
    left_starts_unused = stored["amp_starts"] < point["starts"]
    return applies & left_starts_unused & ~(stored["amp_nmse_x"] < 1e-9)


def _ignored_its_start(point: Point, stored: Stored) -> bool:
    """The baselines of version 2 ignored `init`. So did a user's solver, but that one does until it is edited."""
    had_start = point["init"] == "informed" or (point["init"] == "spectral" and point.get("known") != "u")
    return had_start and point["solver"] in ("gauss-newton", "scaled-gradient", "sparse-power")


def _ranked_by_least_squares(point: Point, stored: Stored) -> Array:
    """Version 2 ranked the starts of a user's solver so. A search that ended early had found a fit, which stays."""
    had_choice = ":" in point["solver"] and point["select"] == "residual" and point["starts"] > 1
    applies = had_choice and _assumed_channel(point) not in ("sign", "quantized")
    return applies & (stored["amp_starts"] == point["starts"])


def _changes_if_judged_by(error: Array, point: Point, stored: Stored) -> Array | bool:
    """Return which runs may change if `success_on = "auto"` comes to mean this error."""
    if point["success_on"] != "auto":
        return False
    chose_start_by_truth = point["select"] == "truth" and point["starts"] > 1
    if point["threshold"] == "theory" or chose_start_by_truth:
        return True
    return (error < point["threshold"]) != stored["amp_success"]


def _judged_by_a_whole_span(point: Point, stored: Stored) -> Array | bool:
    """Version 2 judged the factors even at R = min(M, P), where any estimate spans the whole space."""
    has_full_rank = point.get("rank", 1) >= min(_shape(point))
    return has_full_rank and _changes_if_judged_by(stored["amp_nmse_x"], point, stored)


def _folded_too_densely(point: Point, stored: Stored) -> bool:
    """In version 2, the fast ensemble's singular values were not a Gaussian one's beyond L/(MP) = 0.15."""
    return point.get("ensemble") == "fast" and _density(point) > 0.15


def _short_of_the_least_norm(point: Point, stored: Stored) -> Array:
    """Version 2 took far too short steps on a compact operator, and allowed too large a misfit where L > MP."""
    is_compact = point.get("ensemble") in ("fast", "rank-one", "entries")
    was_cut_short = is_compact & (stored["amp_status"] == Status.STEP_LIMIT)
    is_noisy = point.get("assumed_delta", point.get("delta", 0)) > 1e-12
    was_too_loose = is_noisy and _density(point) > 1
    return (point["solver"] == "nuclear") & (was_cut_short | was_too_loose)


def _judged_on_x_at_the_true_rank(point: Point, stored: Stored) -> Array | bool:
    """Version 3 judged X wherever `assumed_rank` was given, even if it was the true rank or had no effect."""
    if "assumed_rank" not in point:
        return False
    rank = point.get("rank", 1)
    is_told_true_rank = point["assumed_rank"] == rank or point.get("known") == "u"
    has_other_reason = "rank_ratio" in point or point.get("signal", "independent") != "independent"
    applies = is_told_true_rank and not has_other_reason and not _has_high_rank(point)
    return applies and _changes_if_judged_by(stored["amp_nmse"], point, stored)


def _judged_on_factors_at_a_high_rank(point: Point, stored: Stored) -> Array | bool:
    """Version 3 judged the factors at a `rank` beyond the paper's theory, and took that theory's border."""
    if not _has_high_rank(point):
        return False
    return point["threshold"] == "theory" or _changes_if_judged_by(stored["amp_nmse_x"], point, stored)


def _judged_by_the_gaussian_border(point: Point, stored: Stored) -> Array | bool:
    """Version 3 took the Gaussian operator's border for rank-one measurements. `amp_threshold` holds today's."""
    has_rank_one = point.get("rank", 1) == 1 and "rank_ratio" not in point and point.get("known") != "u"
    has_own_theory = has_rank_one and point.get("ensemble") == "rank-one" and point.get("assumed_rank", 1) == 1
    if not (has_own_theory and point["threshold"] == "theory"):
        return False
    if point["select"] == "truth" and point["starts"] > 1:
        return True
    success_on = point["success_on"]
    is_on_x = success_on == "x" or (success_on == "auto" and point.get("signal", "independent") != "independent")
    error = stored["amp_nmse_x" if is_on_x else "amp_nmse"]
    return (error < stored["amp_threshold"]) != stored["amp_success"]


def _always(point: Point, stored: Stored) -> bool:
    return True


def _is_mismatched(point: Point, stored: Stored) -> Array:
    """Only a model that is assumed wrongly has no onset."""
    return np.isnan(stored["alpha_onset"])


def _has_own_prior(point: Point, stored: Stored) -> bool:
    """Version 3 took every prior to have a mean of zero. Only a user's can have another, and only its code can tell."""
    return any(":" in point.get(key, "") for key in ("prior", "prior_v", "assumed_prior", "assumed_prior_v"))


def _had_no_theory(point: Point, stored: Stored) -> Array:
    """Version 3 stored the true model's crossover, border and nuclear line beside the status 4."""
    return stored["se_status"] == 4


# For each part, by the numerics version whose results they correct.
CORRECTIONS: dict[str, dict[int, list[Correction]]] = {
    "se": {
        1: [Correction("they lack nmse_border and se_nmse_x, and phases and mismatched errors are corrected", _always)],
        2: [
            Correction(
                "a wrong assumed model may have been called impossible, where the true one is not", _is_mismatched
            )
        ],
        # `theory.py` finds the results that belong to another ensemble, signal or rank.
        3: [
            Correction("theory does not hold for a prior with a mean, which a user's may have", _has_own_prior),
            Correction("a point without theory had the lines of another model", _had_no_theory),
        ],
    },
    "amp": {
        1: [Correction("they ended at zero, diverged or may have gone astray", _may_have_broken_down)],
        2: [
            Correction("the search may have ended at a start that was no solution", _stopped_at_a_likely_fit),
            Correction("a baseline ignored the start that init names", _ignored_its_start),
            Correction("the starts of a user's solver were ranked by least squares alone", _ranked_by_least_squares),
            Correction("at R = min(M, P) success is judged on X", _judged_by_a_whole_span),
            Correction("the fast ensemble was unlike the Gaussian one at so many measurements", _folded_too_densely),
            Correction("the nuclear norm was not brought to its least", _short_of_the_least_norm),
        ],
        3: [
            Correction("at a high rank success is judged on X", _judged_on_factors_at_a_high_rank),
            Correction("where assumed_rank is the true rank, the factors are judged", _judged_on_x_at_the_true_rank),
            Correction("rank-one measurements are judged by their own theory's border", _judged_by_the_gaussian_border),
        ],
    },
}
