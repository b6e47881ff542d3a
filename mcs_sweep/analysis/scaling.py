"""Finite-size scaling: the solver's transition against M, and its limit."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mcs_sweep.analysis.boundaries import CUT_SHORT, TIMED_OUT, described, solver_line
from mcs_sweep.analysis.fitting.extrapolation import Estimate, Extrapolation, fit_power
from mcs_sweep.analysis.models import exact_lines
from mcs_sweep.analysis.selection import cells, parameters, require
from mcs_sweep.analysis.thresholds import STOPPED_EARLY, Threshold, prepared
from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array

_LEAST_SIZES = 3  # for a limit
_NO_ESTIMATE = (math.nan,) * 3
_ESTIMATES = {
    "alpha_amp_limit": "alpha_amp extrapolated to infinite size",
    "shift_exponent": "θ in alpha_amp − limit ∝ M^(−θ)",
    "width_exponent": "ν in width ∝ M^(−ν)",
}


@dataclass(frozen=True)
class Scaling:
    """The fits for one model."""

    shift: Extrapolation | None
    width_exponent: Estimate
    width_factor: float
    reason: str

    @classmethod
    def fit(cls, line: xr.Dataset) -> "Scaling":
        """`line` is the solver's line along `size`."""
        sizes = line["size"].values.astype(float)
        value, low, high = _estimates(line, "alpha_amp")
        usable = np.isfinite(high - low)
        shift, notes = None, []
        if usable.sum() < _LEAST_SIZES:
            notes.append(f"needs {_LEAST_SIZES} sizes with a closed interval for alpha_amp, and has {usable.sum()}")
        else:
            shift = Extrapolation.fit(sizes[usable], value[usable], _errors(low[usable], high[usable]))
            if not usable.all():
                notes.append("no closed interval at M = " + ", ".join(f"{size:.0f}" for size in sizes[~usable]))
            notes += [note for note in (CUT_SHORT, TIMED_OUT) if line.alpha_amp_reason.str.contains(note).any()]
            if shift.scattered:
                notes.append("the sizes follow no smooth law, so the interval was widened")
            if sizes[usable].max() < 10 * sizes[usable].min():
                notes.append("the sizes span less than a factor of 10")
        if line.alpha_amp_reason.str.contains(STOPPED_EARLY).any():
            notes.append(f"a stopping rule such as stop_below {STOPPED_EARLY}")

        width, low, high = _estimates(line, "alpha_amp_width")
        usable = np.isfinite(high) & (low < high)
        if usable.sum() < 2:
            return cls(shift, _NO_ESTIMATE, math.nan, "; ".join(notes))
        return cls(shift, *fit_power(sizes[usable], width[usable], np.log(high / low)[usable] / 3.92), "; ".join(notes))

    def estimates(self) -> list[Estimate]:
        """In the order of `_ESTIMATES`."""
        if self.shift is None:
            return [_NO_ESTIMATE, _NO_ESTIMATE, self.width_exponent]
        return [self.shift.at(math.inf), self.shift.exponent(), self.width_exponent]


def _estimates(line: xr.Dataset, name: str) -> list[Array]:
    return [line[name + end].values for end in ("", "_low", "_high")]


def _errors(low: Array, high: Array) -> Array:
    """Standard errors. Sizes that the α grid confines to one bracket share its error, and do not average it away."""
    sharing = np.sum((low == low[:, None]) & (high == high[:, None]), axis=1)
    return (high - low) / 3.92 * np.sqrt(sharing)


def has_enough_sizes(dataset: xr.Dataset) -> bool:
    return "amp_success" in dataset and dataset.sizes.get("size", 1) >= _LEAST_SIZES


def along_size(dataset: xr.Dataset) -> xr.Dataset:
    """A tidy selection, with `size` as a dimension even if it has one value."""
    require(dataset, "amp_success", "Finite-size scaling")
    if "size" in dataset.amp_success.dims:
        return dataset
    if "size" not in parameters(dataset):
        raise InputError("Finite-size scaling needs size as an axis. Put several values of size in [grid].")
    size = parameters(dataset)["size"]
    dataset = dataset.drop_vars("size", errors="ignore")
    return dataset.assign(amp_success=dataset.amp_success.expand_dims(size=[size]))


def scaling(dataset: xr.Dataset, threshold: Threshold = None, on: str | None = None) -> xr.Dataset:
    """`alpha_amp` and the width at each size; for each model, their laws and `alpha_easy`."""
    dataset = along_size(prepared(dataset, threshold, on))
    line = solver_line(dataset)
    template = line.alpha_amp.isel(size=0, drop=True)
    fits = [Scaling.fit(one) for _, one in cells(line, template.dims)]
    numbers = np.reshape([fit.estimates() for fit in fits], (*template.shape, len(_ESTIMATES), 3))
    easy = [exact_lines(one)["alpha_easy"] for _, one in cells(dataset, template.dims)]
    variables = {"alpha_easy": (np.reshape(easy, template.shape), "α above which state evolution succeeds")}
    for k, (name, long_name) in enumerate(_ESTIMATES.items()):
        variables[name] = numbers[..., k, 0], long_name
        variables[f"{name}_low"] = numbers[..., k, 1], f"lower end of the 95% interval of {name}"
        variables[f"{name}_high"] = numbers[..., k, 2], f"upper end of the 95% interval of {name}"
    reasons = np.reshape([fit.reason for fit in fits], template.shape)
    variables["alpha_amp_limit_reason"] = reasons, "why the limit is missing or needs care"
    return line.merge(described(variables, template), compat="override", join="exact")
