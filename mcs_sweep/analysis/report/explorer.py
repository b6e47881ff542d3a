"""The numbers behind the report's interactive diagram, in the form that `explorer.js` reads."""

import math

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex
from matplotlib.ticker import LogLocator, MaxNLocator

from mcs_sweep.analysis.figures.scales import is_logarithmic
from mcs_sweep.analysis.figures.slicing import spread, thinned
from mcs_sweep.analysis.figures.style import ERROR_COLOURS, LEAST_ERROR, PHASE_COLOURS, WORST_GUESS
from mcs_sweep.analysis.reading.configurations import settings, values_of
from mcs_sweep.analysis.reading.models import known_model, lacks_theory, transition_changes
from mcs_sweep.analysis.reading.selection import PHASES, cells, has_rank_ratio, is_numeric, varying
from mcs_sweep.analysis.reading.tidy import THEORY_VARIABLES
from mcs_sweep.analysis.reading.wording import axis_title, symbol, value_name, written
from mcs_sweep.analysis.report.fields import fields

_MOST_CELLS = 100_000  # beyond this, the page would be too large to mail
_MOST_MODELS = 2000  # to solve; with more, the stored borders alone tell where the lines break
_MOST_TICKS = 12


def explorer_data(dataset: xr.Dataset, lines: xr.Dataset) -> dict[str, object]:
    """The axes, each field as a flat list, and the colours. `lines` holds the boundaries."""
    shown = fields(dataset, lines)
    used = {dim for field in shown for dim in field.values.dims}
    dims = [dim for dim in dict.fromkeys([*varying(dataset), *map(str, dataset.dims)]) if dim in used]
    indices = thinned(dataset, dims, _MOST_CELLS)
    kept = dataset.isel(indices)
    cuts = [
        f"{kept.sizes[dim]:,} of {dataset.sizes[dim]:,} {dim}" for dim in dims if kept[dim].size < dataset[dim].size
    ]
    return {
        "axes": [_axis(kept[dim], dataset[dim].values.tolist()) for dim in dims],
        "breaks": _breaks(kept),
        "fields": [field._asdict() | _flat(field.values.isel(indices, missing_dims="ignore")) for field in shown],
        "withoutTheory": _flat(lacks_theory(kept)),
        "ofTheory": [*THEORY_VARIABLES, "alpha_easy_grid", "alpha_it_grid", "nuclear_line"],
        "undrawn": [] if _shows_nuclear_line(dataset) else ["nuclear_line"],
        "leastError": LEAST_ERROR,
        "worstGuess": WORST_GUESS,
        "phaseColours": dict(zip(PHASES, PHASE_COLOURS, strict=True)),
        "ramp": [to_hex(colour) for colour in ERROR_COLOURS(np.linspace(0, 1, 64))],
        "note": f"To keep the page small, this diagram holds {' and '.join(cuts)}." if cuts else "",
    }


def _shows_nuclear_line(dataset: xr.Dataset) -> bool:
    """As in the figures, the line is of interest at a high rank, or beside the solver `nuclear`."""
    solvers = [*values_of(dataset, "solver"), settings(dataset).get("solver")]
    return has_rank_ratio(dataset) or "nuclear" in solvers


def _flat(array: xr.DataArray) -> dict[str, object]:
    """An array's dimensions, and its values in one list."""
    return {"dims": array.dims, "values": [_number(value) for value in array.values.astype(float).ravel().tolist()]}


def _number(value: float) -> float | str | None:
    """A whole number, or six digits of another. JSON has no NaN and no infinity, so those become null and text."""
    if math.isnan(value):
        return None
    if math.isinf(value):
        return str(value).replace("inf", "Infinity")
    return int(value) if value.is_integer() and abs(value) < 1e15 else float(f"{value:.6g}")


def _breaks(dataset: xr.Dataset) -> list[dict[str, object]]:
    """For each axis of the model, an array that is 1 where the lines belong to another transition than just before."""
    if "alpha_it" not in dataset:
        return []
    borders = dataset.get("nmse_border", dataset.alpha_it * np.nan)
    models = xr.full_like(borders, None, dtype=object)
    if models.size <= _MOST_MODELS:
        for index, one in cells(dataset, models.dims):
            models.values[index] = known_model(one)

    breaks = []
    for dim in models.dims:
        is_new = xr.apply_ufunc(
            _begins_transition,
            models,
            borders,
            input_core_dims=[[dim], [dim]],
            output_core_dims=[[dim]],
            vectorize=True,
        )
        breaks.append({"name": dim} | _flat(is_new))
    return breaks


def _begins_transition(models: list, borders: list) -> np.ndarray:
    """For each model of a row, whether its lines belong to another transition than those of the one before."""
    return np.append(False, transition_changes(models, borders))


def _axis(coordinate: xr.DataArray, all_values: list) -> dict[str, object]:
    """An axis's names, values and ticks. A tick is a place, counted in cells, and a text.

    The values are written as in the tables, which have `all_values` even where the diagram is thinned.
    """
    name = str(coordinate.name)
    values = coordinate.values.tolist()
    texts = [value_name(name, value, all_values) for value in values]
    has_numbers = is_numeric(coordinate) and np.isfinite(values).all()
    if has_numbers and len(values) > _MOST_TICKS:
        ticks = _round_ticks(name, coordinate.values)
    else:
        ticks = [(k + 0.5, texts[k]) for k in spread(len(values), _MOST_TICKS)]
    return {
        "name": name,
        "label": axis_title(name),
        "symbol": symbol(name),
        "values": values if has_numbers else list(map(written, values)),
        "texts": texts,
        "ticks": ticks,
    }


def _round_ticks(name: str, values: np.ndarray) -> list[tuple[float, str]]:
    """Ticks at round numbers, which need not be values of the grid."""
    is_log = is_logarithmic(name, values) and values[0] > 0
    locator = LogLocator(numticks=8) if is_log else MaxNLocator(8, steps=[1, 2, 5, 10])
    candidates = [float(f"{tick:.10g}") for tick in locator.tick_values(values[0], values[-1])]
    ticks = [tick for tick in candidates if values[0] <= tick <= values[-1]]
    scale = np.log if is_log else np.array
    places = np.interp(scale(ticks), scale(values), np.arange(values.size) + 0.5)
    return [(place, written(tick, ticks)) for place, tick in zip(places.tolist(), ticks, strict=True)]
