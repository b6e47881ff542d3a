"""Finite-size scaling: the solver's transition against M, and its limit."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mcs_sweep.analysis.reading.configurations import values_of
from mcs_sweep.analysis.reading.models import exact_lines
from mcs_sweep.analysis.reading.selection import cells, require
from mcs_sweep.analysis.reading.thresholds import STOPPED_EARLY, Threshold, prepared
from mcs_sweep.analysis.results.boundaries import CUT_SHORT, TIMED_OUT, described, solver_line
from mcs_sweep.errors import InputError
from mcs_sweep.fitting.extrapolation import Estimate, Extrapolation, fit_power
from mcs_sweep.model.arrays import Array

_LEAST_SIZES = 3  # for a limit
_ERRORS_IN_INTERVAL = 3.92  # the length of a 95% interval, in standard errors
_NO_ESTIMATE = (math.nan, math.nan, math.nan)
_THEORY_LINES = {
    "alpha_easy": "α above which state evolution succeeds",
    "alpha_crossover": "α at which an error with no jump falls most steeply",
}
_LONG_NAMES = {
    "alpha_amp_limit": "alpha_amp extrapolated to infinite size",
    "shift_exponent": "θ in alpha_amp − limit ∝ M^(−θ)",
    "width_exponent": "ν in width ∝ M^(−ν)",
}


@dataclass(frozen=True)
class Scaling:
    """The fits for one model: of the transition's place against the size, and of its width."""

    shift: Extrapolation | None
    width_exponent: Estimate
    width_factor: float
    reason: str

    @classmethod
    def fit(cls, line: xr.Dataset) -> "Scaling":
        """Fit the solver's line along `size`."""
        shift, notes = _fit_shift(line)
        if line.alpha_amp_reason.str.contains(STOPPED_EARLY).any():
            notes.append(f"a stopping rule such as stop_below {STOPPED_EARLY}")
        exponent, factor = _fit_width(line)
        return cls(shift, exponent, factor, "; ".join(notes))

    def estimates(self) -> dict[str, Estimate]:
        """The limit and the two exponents, by the names of their variables."""
        return {
            "alpha_amp_limit": self.shift.at(math.inf) if self.shift else _NO_ESTIMATE,
            "shift_exponent": self.shift.exponent() if self.shift else _NO_ESTIMATE,
            "width_exponent": self.width_exponent,
        }


def _fit_shift(line: xr.Dataset) -> tuple[Extrapolation | None, list[str]]:
    """Extrapolate `alpha_amp` to infinite size, and say why that is impossible or needs care."""
    is_closed = np.isfinite(line.alpha_amp_high.values - line.alpha_amp_low.values)
    usable = line.isel(size=is_closed)
    sizes = usable["size"].values.astype(float)
    if sizes.size < _LEAST_SIZES:
        return None, [f"needs {_LEAST_SIZES} sizes with a closed interval for alpha_amp, and has {sizes.size}"]
    errors = _standard_errors(usable.alpha_amp_low.values, usable.alpha_amp_high.values)
    shift = Extrapolation.fit(sizes, usable.alpha_amp.values, errors)

    notes = []
    if not is_closed.all():
        notes.append(
            "no closed interval at M = " + ", ".join(f"{size:.0f}" for size in line["size"].values[~is_closed])
        )
    notes += [note for note in (CUT_SHORT, TIMED_OUT) if line.alpha_amp_reason.str.contains(note).any()]
    if shift.scattered:
        notes.append("the sizes follow no smooth law, so the interval was widened")
    if sizes.max() < 10 * sizes.min():
        notes.append("the sizes span less than a factor of 10")
    return shift, notes


def _standard_errors(low: Array, high: Array) -> Array:
    """Turn intervals into errors. Sizes that the α grid confines to one bracket share its error, which stays whole."""
    sharing = np.sum((low == low[:, None]) & (high == high[:, None]), axis=1)
    return (high - low) / _ERRORS_IN_INTERVAL * np.sqrt(sharing)


def _fit_width(line: xr.Dataset) -> tuple[Estimate, float]:
    """Fit a power law to the transition's width, and return its exponent and its factor."""
    low = line.alpha_amp_width_low.values
    high = line.alpha_amp_width_high.values
    is_usable = np.isfinite(high) & (low < high)
    if is_usable.sum() < 2:
        return _NO_ESTIMATE, math.nan
    log_errors = np.log(high[is_usable] / low[is_usable]) / _ERRORS_IN_INTERVAL
    usable = line.isel(size=is_usable)
    return fit_power(usable["size"].values.astype(float), usable.alpha_amp_width.values, log_errors)


def has_enough_sizes(dataset: xr.Dataset) -> bool:
    """Whether the selection has runs at enough sizes for a limit."""
    return "amp_success" in dataset and dataset.sizes.get("size", 1) >= _LEAST_SIZES


def along_size(dataset: xr.Dataset) -> xr.Dataset:
    """Give a tidy selection the dimension `size`, even if it has one value."""
    require(dataset, "amp_success", "Finite-size scaling")
    if "size" in dataset.amp_success.dims:
        return dataset
    sizes = values_of(dataset, "size")
    if len(sizes) != 1:
        raise InputError("Finite-size scaling needs size as an axis. Put several values of size in [grid].")
    dataset = dataset.drop_vars("size", errors="ignore")
    return dataset.assign(amp_success=dataset.amp_success.expand_dims(size=sizes))


def lines_at_largest_size(one: xr.Dataset) -> dict[str, float]:
    """One model's lines. Where a rank is high for the smaller sizes, the largest is nearest to the limit."""
    return exact_lines(one.isel(size=-1, missing_dims="ignore"))


def scaling(dataset: xr.Dataset, threshold: Threshold = None, on: str | None = None) -> xr.Dataset:
    """Fit `alpha_amp` and the width at each size, and for each model their power laws, beside `alpha_easy`."""
    dataset = along_size(prepared(dataset, threshold, on))
    line = solver_line(dataset)
    template = line.alpha_amp.isel(size=0, drop=True)
    fits = [Scaling.fit(one) for _, one in cells(line, template.dims)]
    estimates = [fit.estimates() for fit in fits]

    lines = [lines_at_largest_size(one) for _, one in cells(dataset, template.dims)]
    variables: dict[str, tuple[ArrayLike, str]] = {}
    for name, long_name in _THEORY_LINES.items():
        variables[name] = [each[name] for each in lines], long_name
    for name, long_name in _LONG_NAMES.items():
        values, low, high = np.transpose([each[name] for each in estimates])
        variables[name] = values, long_name
        variables[f"{name}_low"] = low, f"lower end of the 95% interval of {name}"
        variables[f"{name}_high"] = high, f"upper end of the 95% interval of {name}"
    variables["alpha_amp_limit_reason"] = [fit.reason for fit in fits], "why the limit is missing or needs care"
    return line.merge(described(variables, template), compat="override", join="exact")
