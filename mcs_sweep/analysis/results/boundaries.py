"""The phase lines: exact, read off the grid, and measured with the solver."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mcs_sweep.analysis.reading.models import lacks_theory
from mcs_sweep.analysis.reading.provenance import MIXED_VERSIONS, mixes_versions, wanted_interval
from mcs_sweep.analysis.reading.selection import (
    BORDER,
    LINES,
    PHASES,
    as_array,
    cells,
    is_averaged,
    is_numeric,
    require,
    varying,
)
from mcs_sweep.analysis.reading.thresholds import (
    MIXED_ERRORS,
    Threshold,
    early_stops,
    mixes_errors,
    prepared,
    stops_at_step_limit,
)
from mcs_sweep.analysis.reading.validity import floor_reason
from mcs_sweep.errors import InputError
from mcs_sweep.fitting.any_axis import crossing_along
from mcs_sweep.fitting.crossing import ABOVE_GRID, Crossing, fit_outcomes, interpolate_rates
from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.interface import Status

_NO_ALPHA = "the selection has dropped alpha"
# The variable for each field of a Crossing, with its long name.
_CROSSING_VARIABLES = {
    "alpha": ("alpha_amp", "α of 50% success"),
    "low": ("alpha_amp_low", "lower end of the 95% interval of alpha_amp"),
    "high": ("alpha_amp_high", "upper end of the 95% interval of alpha_amp"),
    "width": ("alpha_amp_width", "distance in α from 25% to 75% success"),
    "width_low": ("alpha_amp_width_low", "lower end of the 95% interval of the width"),
    "width_high": ("alpha_amp_width_high", "upper end of the 95% interval of the width"),
    "reason": ("alpha_amp_reason", "why alpha_amp is missing or needs care"),
}
CUT_SHORT = "runs cut short by the memory budget count as they stood"
TIMED_OUT = "runs that hit the time limit count as they stood"
_STATUS_NOTES = {
    Status.ERROR: "runs that raised an error are left out",
    Status.MEMORY_LIMIT: CUT_SHORT,
    Status.TIME_LIMIT: TIMED_OUT,
}


def boundaries(
    dataset: xr.Dataset, threshold: Threshold = None, on: str | None = None, along: str = "alpha"
) -> xr.Dataset:
    """Find every boundary that the selection's variables allow, over its dimensions other than `along` and seed."""
    has_alpha_axis = "alpha" in dataset.dims
    dataset = prepared(dataset, threshold, on)
    if along != "alpha":
        return _boundary_along(dataset if has_alpha_axis else dataset.squeeze("alpha"), along)

    parts = [dataset[[name for name in LINES if name in dataset]]]
    if "phase" in dataset:
        parts += [grid_line(dataset, "alpha_easy", "easy"), grid_line(dataset, "alpha_it", "hard")]
    if "amp_success" in dataset:
        parts.append(solver_line(dataset))
    parts.append(dataset[[name for name in (*BORDER, "alpha_nuclear", "se_estimated") if name in dataset]])
    found = xr.merge(parts, compat="override", join="exact", combine_attrs="override")
    if not found.data_vars:
        raise InputError("Boundaries need phase, amp_success or an exact line, and the selection has none of them.")

    if "alpha_crossover" in found and "alpha_onset" in found:
        # A mismatched model has no onset, and stores the crossover of its true distributions.
        found["alpha_crossover"] = found.alpha_crossover.where(found.alpha_onset.notnull())
    return found.drop_vars(["alpha", "seed"], errors="ignore").drop_attrs(deep=False)


def _boundary_along(dataset: xr.Dataset, along: str) -> xr.Dataset:
    """Find the solver's line along another axis than α. Theory has no lines there."""
    require(dataset, "amp_success", f"A boundary along {along}")
    choices = [name for name in varying(dataset) if is_numeric(dataset[name])]
    if along not in choices:
        listed = ", ".join(choices) or "none"
        raise InputError(f"No boundary can lie along {along!r:.40}. The axes with several numbers: {listed}.")
    return solver_line(dataset, along)


def grid_line(dataset: xr.Dataset, line: str, phase: str) -> xr.Dataset:
    """Bracket the α from which every cell has this phase or an easier one. Cells without a phase widen the bracket."""
    codes = dataset.phase.broadcast_like(dataset.alpha).transpose(..., "alpha")
    alphas = dataset.alpha.values
    positions = np.arange(alphas.size)

    has_phase = codes.values >= 0
    is_reached = codes.values >= PHASES.index(phase)
    last_below = np.where(has_phase & ~is_reached, positions, -1).max(axis=-1)
    is_above = is_reached & (positions > last_below[..., None])

    lacking = lacks_theory(dataset).broadcast_like(codes)
    reasons = {
        _NO_ALPHA: np.full(last_below.shape, np.isnan(alphas).any()),
        "no theory describes these points": lacking.all("alpha").values,
        "no cell has a phase": ~has_phase.any(axis=-1),
        "below the grid": last_below < 0,
        "above the grid": ~is_above.any(axis=-1),
    }
    is_missing = np.any(list(reasons.values()), axis=0)
    low = np.where(is_missing, np.nan, alphas[last_below])
    high = np.where(is_missing, np.nan, alphas[is_above.argmax(axis=-1)])
    reasons["the phase changes more than once; this is the last change"] = (is_reached & ~is_above).any(axis=-1)
    first_reason = np.select(list(reasons.values()), list(reasons), "")

    variables = {
        f"{line}_grid": (np.round((low + high) / 2, 12), f"{line} read off the phase grid: the middle of its bracket"),
        f"{line}_grid_low": (low, f"last α of the grid below {line}"),
        f"{line}_grid_high": (high, f"first α of the grid above {line}"),
        f"{line}_grid_reason": (first_reason, f"why {line}_grid is missing or needs care"),
    }
    return described(variables, codes.isel(alpha=0, drop=True))


def solver_line(dataset: xr.Dataset, along: str = "alpha", notes: bool = True) -> xr.Dataset:
    """Fit the 50% point of each success curve. Without `notes`, the reason tells only of the fit, which is quicker."""
    dims = [str(dim) for dim in dataset.amp_success.dims if dim not in (along, "seed")]
    success = as_array(dataset, "amp_success", *dims, along, "seed").astype(float)
    template = dataset.amp_success.isel({along: 0, "seed": 0}, drop=True, missing_dims="ignore")
    template = template.drop_vars("seed", errors="ignore")
    crossings = []
    run_counts = []
    for index, one in cells(dataset, template.dims):
        curve = success[index]
        crossing = _crossing_of(one, along, curve)
        crossings.append(_with_notes(crossing, one, along) if notes else crossing)
        run_counts.append(math.nan if is_averaged(curve) else np.isfinite(curve).sum())

    variables = {}
    for field, (name, long_name) in _CROSSING_VARIABLES.items():
        if along != "alpha":
            name = name.replace("alpha", along)
            long_name = long_name.replace("alpha", along).replace("α", along)
        variables[name] = [getattr(crossing, field) for crossing in crossings], long_name
    variables["amp_runs"] = run_counts, f"finished runs behind {along}_amp"
    return described(variables, template)


def _crossing(alphas: Array, success: Array, may_be_paired: bool = False) -> Crossing:
    """Fit one curve of outcomes, which has a row for each α. Rates can only be interpolated."""
    if math.isnan(alphas[0]):
        return Crossing(reason=_NO_ALPHA)
    if ((success < 0) | (success > 1)).any():
        raise InputError("amp_success holds values outside 0 to 1. Select runs without summing or filling them.")
    return interpolate_rates(alphas, success) if is_averaged(success) else fit_outcomes(alphas, success, may_be_paired)


def _crossing_of(one: xr.Dataset, along: str, success: Array) -> Crossing:
    """Fit one curve along any axis. If it stays low because of the noise, the reason says so."""
    if along == "alpha":
        found = _crossing(one.alpha.values, success)
    else:
        found = crossing_along(along, one[along].values, success, _crossing)
    noise_reason = floor_reason(one) if found.reason == ABOVE_GRID else ""
    return Crossing(reason=noise_reason) if noise_reason else found


def _with_notes(found: Crossing, one: xr.Dataset, along: str) -> Crossing:
    """Add what the threshold, the ends of the runs and the refinement say about the fit of one curve."""
    goal = wanted_interval(one) if along == "alpha" else None
    notes = [found.reason, *notes_on_runs(one)]
    if mixes_errors(one):
        notes.append(MIXED_ERRORS)
    if goal and found.high - found.low > goal:
        notes.append(f"the interval is longer than the {goal:g} that [refine] asks for")
    return dataclasses.replace(found, reason="; ".join(filter(None, notes)))


def notes_on_runs(one: xr.Dataset) -> list[str]:
    """Say why some runs of one solver are left out, count as failures or do not belong together."""
    counts = early_stops(one) | stops_at_step_limit(one)
    for status, note in _STATUS_NOTES.items():
        counts[note] = int(np.sum(one.get("amp_status") == status))
    notes = [f"{note} ({count})" for note, count in counts.items() if count]
    if mixes_versions(one):
        notes.append(MIXED_VERSIONS)
    return notes


def described(variables: Mapping[str, tuple[ArrayLike, str]], like: xr.DataArray) -> xr.Dataset:
    """Make a Dataset on the dimensions of `like`, from each variable's values, which may be flat, and its long name."""
    arrays = {}
    for name, (values, long_name) in variables.items():
        arrays[name] = like.dims, np.reshape(values, like.shape), {"long_name": long_name}
    return xr.Dataset(arrays, like.coords)
