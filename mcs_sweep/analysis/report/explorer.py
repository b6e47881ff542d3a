"""The numbers behind the report's interactive diagram."""

import math
import warnings

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.ticker import LogLocator, MaxNLocator

from mcs_sweep.analysis.figures.sheet import spread
from mcs_sweep.analysis.figures.style import LEAST_ERROR, PHASE_COLOURS, is_logarithmic
from mcs_sweep.analysis.models import known_model, transition_changes
from mcs_sweep.analysis.selection import (
    PHASES,
    cells,
    error_name,
    has_rank_ratio,
    is_averaged,
    is_numeric,
    median_error,
    outcomes,
    varying,
    with_shown_errors,
)
from mcs_sweep.analysis.wording import axis_title, written

# Beyond this, the page would be too large to mail.
_MOST_CELLS = 100_000
_MOST_MODELS, _MOST_TICKS = 2000, 12
_LINES = {
    "alpha_easy": "easy above α",
    "alpha_informed": "an informed start succeeds above α",
    "alpha_it": "possible above α",
    "alpha_spinodal": "a low error exists above α",
    "alpha_onset": "the error leaves 1 at α",
    "alpha_crossover": "crossover (no transition) at α",
    "alpha_nuclear": "the nuclear norm recovers X above α",
    "alpha_easy_grid": "easy above α, on the grid",
    "alpha_it_grid": "possible above α, on the grid",
    "alpha_amp": "50% recovered at α",
    "alpha_amp_low": "its 95% interval, from",
    "alpha_amp_high": "its 95% interval, to",
}
_THEORY_ERRORS = {
    "se_nmse": "theory's nMSE, uninformed start",
    "se_nmse_informed": "theory's nMSE, informed start",
    "se_nmse_optimal": "theory's best possible nMSE",
}


def explorer_data(dataset: xr.Dataset, found: xr.Dataset) -> dict[str, object]:
    """Each field and line as a flat list, with the axes that index it. `found` holds the boundaries."""
    fields = _fields(with_shown_errors(dataset))
    lines = {name: found[name] for name in _LINES if name in found and found[name].notnull().any()}
    if not has_rank_ratio(dataset):
        lines.pop("alpha_nuclear", None)
    used = {dim for values in [*(field for _, _, field in fields.values()), *lines.values()] for dim in values.dims}
    names = [name for name in dict.fromkeys([*varying(dataset), *dataset.dims]) if name in used]
    kept = {name: dataset.sizes[name] for name in names}
    while math.prod(kept.values()) > _MOST_CELLS:
        longest = max(kept, key=kept.__getitem__)
        kept[longest] = kept[longest] * 9 // 10
    thinning = {name: spread(dataset.sizes[name], count) for name, count in kept.items()}
    thinned = [
        f"{kept[name]:,} of {dataset.sizes[name]:,} {name}" for name in names if kept[name] < dataset.sizes[name]
    ]

    def packed(name: str, values: xr.DataArray, thin: bool = True) -> dict[str, object]:
        flat = values.isel(thinning if thin else {}, missing_dims="ignore").values.astype(float).ravel().tolist()
        return {"name": name, "dims": values.dims, "values": [_number(value) for value in flat]}

    return {
        "axes": [_axis(dataset[name][thinning[name]]) for name in names],
        "breaks": [packed(name, values, thin=False) for name, values in _breaks(dataset.isel(thinning)).items()],
        "fields": [
            packed(name, values) | {"label": label.replace("nMSE", error_name(dataset)), "scale": scale}
            for name, (label, scale, values) in fields.items()
        ],
        "lines": [packed(name, values) | {"label": _LINES[name]} for name, values in lines.items()],
        "leastError": LEAST_ERROR,
        "phases": [{"name": name, "colour": colour} for name, colour in zip(PHASES, PHASE_COLOURS, strict=True)],
        "ramp": [to_hex(colour) for colour in colormaps["cividis"](np.linspace(0, 1, 64))],
        "note": f"To keep the page small, this diagram holds {' and '.join(thinned)}." if thinned else "",
    }


def _fields(dataset: xr.Dataset) -> dict[str, tuple[str, str, xr.DataArray]]:
    """By name: a label, a colour scale and the values."""
    fields = {}
    if "phase" in dataset:
        fields["phase"] = "phase", "phase", dataset.phase.where(dataset.phase >= 0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # cells without runs
        if "amp_success" in dataset:
            success = outcomes(dataset)
            fields["amp_success"] = "share of instances recovered", "share", success.mean("seed")
            if not is_averaged(success):
                fields["amp_runs"] = "finished runs", "count", success.count("seed")
        if "amp_nmse" in dataset:
            fields["amp_nmse"] = "solver's nMSE, median", "error", median_error(dataset)
        if "amp_nmse_x" in dataset and np.any(dataset.get("amp_on_x", False)):
            fields["amp_nmse_x"] = "solver's nMSE of X, median", "error", outcomes(dataset, "amp_nmse_x").median("seed")
        if "amp_iterations" in dataset:
            steps = outcomes(dataset, "amp_iterations")
            fields["amp_iterations"] = "iterations, mean", "count", steps.where(steps >= 0).mean("seed")
    names = [name for name in _THEORY_ERRORS if name in dataset and dataset[name].notnull().any()]
    return fields | {name: (_THEORY_ERRORS[name], "error", dataset[name]) for name in names}


def _breaks(dataset: xr.Dataset) -> dict[str, xr.DataArray]:
    """For each axis of the model, the places where the lines belong to another transition than just before."""
    if "alpha_it" not in dataset:
        return {}
    like = dataset.alpha_it
    borders, models = dataset.get("nmse_border", like * np.nan).transpose(*like.dims).values, np.full(like.shape, None)
    if like.size <= _MOST_MODELS:
        for place, one in cells(dataset, like.dims):
            models[place] = known_model(one)
    found = {str(dim): like.copy(data=np.zeros(like.shape, bool)) for dim in like.dims}
    for axis, changes in enumerate(found.values()):
        rows, model_rows, border_rows = (np.moveaxis(each, axis, -1) for each in (changes.values, models, borders))
        for place in np.ndindex(rows.shape[:-1]):
            rows[place][1:] = transition_changes(model_rows[place], border_rows[place])
    return found


def _number(value: float) -> float | str | None:
    """Six digits, in a form that JSON can hold."""
    if not math.isfinite(value):
        return None if math.isnan(value) else "Infinity"
    return int(value) if value.is_integer() and abs(value) < 1e15 else float(f"{value:.6g}")


def _axis(coordinate: xr.DataArray) -> dict[str, object]:
    """`ticks` are round numbers, each with its place counted in cells."""
    name, values = str(coordinate.name), coordinate.values.tolist()
    has_numbers = is_numeric(coordinate) and bool(np.isfinite(values).all())
    texts = [written(value, values) for value in values]
    ticks = [(k + 0.5, texts[k]) for k in spread(len(values), _MOST_TICKS)]
    if has_numbers and len(values) > _MOST_TICKS:
        is_log = is_logarithmic(name, coordinate.values) and values[0] > 0
        locator = LogLocator(numticks=8) if is_log else MaxNLocator(8, steps=[1, 2, 5, 10])
        candidates = (float(f"{tick:.10g}") for tick in locator.tick_values(values[0], values[-1]))
        rounds, scale = [tick for tick in candidates if values[0] <= tick <= values[-1]], np.log if is_log else np.array
        places = np.interp(scale(rounds), scale(values), np.arange(len(values)) + 0.5).tolist()
        ticks = [(place, written(tick, rounds)) for place, tick in zip(places, rounds, strict=True)]
    return {
        "name": name,
        "label": axis_title(name),
        "values": values if has_numbers else texts,
        "texts": texts,
        "ticks": ticks,
    }
