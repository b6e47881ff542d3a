"""The numbers behind the report's interactive diagram."""

import math

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex
from matplotlib.ticker import LogLocator, MaxNLocator

from mcs_sweep.analysis.figures.sheet import spread
from mcs_sweep.analysis.figures.style import ERROR_COLOURS, LEAST_ERROR, PHASE_COLOURS, is_logarithmic
from mcs_sweep.analysis.models import known_model, transition_changes
from mcs_sweep.analysis.report.fields import fields
from mcs_sweep.analysis.selection import PHASES, cells, has_rank_ratio, is_numeric, varying
from mcs_sweep.analysis.wording import axis_title, symbol, value_name, written

# Beyond this, the page would be too large to mail.
_MOST_CELLS = 100_000
_MOST_MODELS, _MOST_TICKS = 2000, 12


def explorer_data(dataset: xr.Dataset, found: xr.Dataset) -> dict[str, object]:
    """Each field as a flat list, with the axes that index it. `found` holds the boundaries."""
    shown = fields(dataset, found)
    used = {dim for field in shown for dim in field.values.dims}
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
        "fields": [field._asdict() | packed(field.name, field.values) for field in shown],
        "undrawn": [] if has_rank_ratio(dataset) else ["alpha_nuclear"],
        "leastError": LEAST_ERROR,
        "phaseColours": dict(zip(PHASES, PHASE_COLOURS, strict=True)),
        "ramp": [to_hex(colour) for colour in ERROR_COLOURS(np.linspace(0, 1, 64))],
        "note": f"To keep the page small, this diagram holds {' and '.join(thinned)}." if thinned else "",
    }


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
        return None if math.isnan(value) else str(value).replace("inf", "Infinity")
    return int(value) if value.is_integer() and abs(value) < 1e15 else float(f"{value:.6g}")


def _axis(coordinate: xr.DataArray) -> dict[str, object]:
    """`ticks` are round numbers, each with its place counted in cells."""
    name, values = str(coordinate.name), coordinate.values.tolist()
    has_numbers = is_numeric(coordinate) and bool(np.isfinite(values).all())
    texts = [value_name(name, value, values) for value in values]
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
        "symbol": symbol(name),
        "values": values if has_numbers else list(map(written, values)),
        "texts": texts,
        "ticks": ticks,
    }
