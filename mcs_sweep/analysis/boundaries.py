"""The phase lines: exact, read off the grid, and measured with the solver."""

import dataclasses
import math

import numpy as np
import xarray as xr

from mcs_sweep.analysis.fitting.any_axis import crossing_along
from mcs_sweep.analysis.fitting.crossing import ABOVE_GRID, Crossing, fit_outcomes, interpolate_rates
from mcs_sweep.analysis.provenance import MIXED_VERSIONS, mixes_versions, wanted_interval
from mcs_sweep.analysis.selection import (
    BORDER,
    LINES,
    PHASES,
    cells,
    is_averaged,
    is_numeric,
    outcomes,
    require,
    varying,
)
from mcs_sweep.analysis.thresholds import MIXED_ERRORS, Threshold, early_stops, mixes_errors, prepared
from mcs_sweep.analysis.validity import floor_reason
from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.interface import Status

_NO_ALPHA = "the selection has dropped alpha"
_CROSSING_VARIABLES = {
    "alpha_amp": "α of 50% success",
    "alpha_amp_low": "lower end of the 95% interval of alpha_amp",
    "alpha_amp_high": "upper end of the 95% interval of alpha_amp",
    "alpha_amp_width": "distance in α from 25% to 75% success",
    "alpha_amp_width_low": "lower end of the 95% interval of the width",
    "alpha_amp_width_high": "upper end of the 95% interval of the width",
    "alpha_amp_reason": "why alpha_amp is missing or needs care",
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
    """Every boundary that the selection's variables allow, over its dimensions other than `along` and seed."""
    has_alpha, dataset = "alpha" in dataset.dims, prepared(dataset, threshold, on)
    if along != "alpha":
        require(dataset, "amp_success", f"A boundary along {along}")
        if along not in (choices := [name for name in varying(dataset) if is_numeric(dataset[name])]):
            listed = ", ".join(choices) or "none"
            raise InputError(f"No boundary can lie along {along!r:.40}. The axes with several numbers: {listed}.")
        return solver_line(dataset if has_alpha else dataset.squeeze("alpha"), along)
    parts = [dataset[[name for name in LINES if name in dataset]]]
    if "phase" in dataset:
        parts += [grid_line(dataset, "alpha_easy", "easy"), grid_line(dataset, "alpha_it", "hard")]
    if "amp_success" in dataset:
        parts.append(solver_line(dataset))
    parts.append(dataset[[name for name in (*BORDER, "alpha_nuclear", "se_estimated") if name in dataset]])
    found = xr.merge(parts, compat="override", join="exact", combine_attrs="override")
    if "alpha_crossover" in found and "alpha_onset" in found:  # a mismatched model stores that of its true laws
        found["alpha_crossover"] = found.alpha_crossover.where(found.alpha_onset.notnull())
    if not found.data_vars:
        raise InputError("Boundaries need phase, amp_success or an exact line, and the selection has none of them.")
    return found.drop_vars(["alpha", "seed"], errors="ignore").drop_attrs(deep=False)


def grid_line(dataset: xr.Dataset, line: str, phase: str) -> xr.Dataset:
    """Where `phase`, or an easier one, begins for good. Cells without a phase widen the bracket."""
    codes = dataset.phase.broadcast_like(dataset.alpha).transpose(..., "alpha")
    alphas, place = dataset.alpha.values, np.arange(dataset.sizes["alpha"])
    reached = codes.values >= PHASES.index(phase)
    short = (codes.values >= 0) & ~reached
    last_short = np.where(short, place, -1).max(axis=-1)
    beyond = reached & (place > last_short[..., None])
    reasons = {
        _NO_ALPHA: np.full(last_short.shape, np.isnan(alphas).any()),
        "no cell has a phase": ~(reached | short).any(axis=-1),
        "below the grid": last_short < 0,
        "above the grid": ~beyond.any(axis=-1),
    }
    missing = np.any(list(reasons.values()), axis=0)
    low, high = (np.where(missing, np.nan, alphas[end]) for end in (last_short, beyond.argmax(axis=-1)))
    reasons["the phase changes more than once; this is the last change"] = (reached & ~beyond).any(axis=-1)
    variables = {
        f"{line}_grid": (np.round((low + high) / 2, 12), f"{line} read off the phase grid: the middle of its bracket"),
        f"{line}_grid_low": (low, f"last α of the grid below {line}"),
        f"{line}_grid_high": (high, f"first α of the grid above {line}"),
        f"{line}_grid_reason": (
            np.select(list(reasons.values()), list(reasons), ""),
            f"why {line}_grid is missing or needs care",
        ),
    }
    return described(variables, codes.isel(alpha=0, drop=True))


def solver_line(dataset: xr.Dataset, along: str = "alpha") -> xr.Dataset:
    """The 50% point of each success curve."""
    success = outcomes(dataset).broadcast_like(dataset[along]).transpose(..., along, "seed")
    template, curves = success.isel({along: 0, "seed": 0}, drop=True), success.values.astype(float)
    crossings = [_with_notes(one, along, curves[place]) for place, one in cells(dataset, template.dims)]
    columns = (np.reshape(column, template.shape) for column in zip(*map(dataclasses.astuple, crossings), strict=True))
    variables = {name: (next(columns), long_name) for name, long_name in _CROSSING_VARIABLES.items()}
    runs = [-1 if is_averaged(curve) else np.isfinite(curve).sum() for curve in curves.reshape(-1, *curves.shape[-2:])]
    variables["amp_runs"] = (np.reshape(runs, template.shape), "finished runs behind alpha_amp")
    if along != "alpha":
        variables = {
            name.replace("alpha", along): (values, text.replace("alpha", along).replace("α", along))
            for name, (values, text) in variables.items()
        }
    return described(variables, template)


def _crossing(alphas: Array, success: Array, may_be_paired: bool = False) -> Crossing:
    if math.isnan(alphas[0]):
        return Crossing(reason=_NO_ALPHA)
    if ((success < 0) | (success > 1)).any():
        raise InputError("amp_success holds values outside 0 to 1. Select runs without summing or filling them.")
    return interpolate_rates(alphas, success) if is_averaged(success) else fit_outcomes(alphas, success, may_be_paired)


def notes_on_runs(one: xr.Dataset) -> list[str]:
    """Why some runs of one solver are left out, count as failures or do not belong together."""
    counts = early_stops(one) | {
        note: int(np.sum(one.get("amp_status") == code)) for code, note in _STATUS_NOTES.items()
    }
    return [f"{why} ({count})" for why, count in counts.items() if count] + [MIXED_VERSIONS] * mixes_versions(one)


def _with_notes(one: xr.Dataset, along: str, success: Array) -> Crossing:
    """One curve's crossing, with what the threshold, the ends of the runs and the refinement say about it."""
    values = one[along].values
    found = _crossing(values, success) if along == "alpha" else crossing_along(along, values, success, _crossing)
    if found.reason == ABOVE_GRID and (reason := floor_reason(one)):
        found = Crossing(reason=reason)
    notes = [found.reason, *notes_on_runs(one), MIXED_ERRORS * mixes_errors(one)]
    goal = wanted_interval(one) if along == "alpha" else None
    if isinstance(goal, float) and found.high - found.low > goal:
        notes.append(f"the interval is longer than the {goal:g} that [refine] asks for")
    return dataclasses.replace(found, reason="; ".join(filter(None, notes)))


def described(variables: dict[str, tuple[Array, str]], like: xr.DataArray) -> xr.Dataset:
    """A Dataset of (values, long name) pairs on the dimensions of `like`."""
    arrays = {name: (like.dims, values, {"long_name": text}) for name, (values, text) in variables.items()}
    return xr.Dataset(arrays, like.coords)
