"""Theory's lines along an axis of the model, broken wherever they pass from one transition to another."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.models import (
    exact_lines,
    is_slow,
    known_model,
    marks_of,
    model_with,
    optimal_model,
    transition_changes,
)
from mcs_sweep.analysis.selection import MARKS, is_numeric, shares_theory
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.problem import Model
from mcs_sweep.spec.grid import SHARED_SETTING
from mcs_sweep.theory.catalog import theory_of

ALL_RHO = (0.001, 0.999)  # at ρ = 1 the hard phase closes, and the lines end
_SMOOTH_POINTS = 100
_QUICK_SECONDS = 0.02


@dataclass(frozen=True)
class Lines:
    """Each line's α at `places`. At each of `breaks`, which lie between places, no line may be joined."""

    places: Array
    values: dict[str, Array]
    breaks: Array = field(default_factory=lambda: np.empty(0))
    # Whether they hold between the places too, so that the phases can be shaded from them.
    is_dense: bool = True

    def broken(self, places: Array, values: Array) -> tuple[Array, Array]:
        """Any line along the same axis, with a gap at each break."""
        gaps = np.searchsorted(places, self.breaks)
        return np.insert(places.astype(float), gaps, self.breaks), np.insert(values.astype(float), gaps, np.nan)

    def divider(self, name: str) -> Array:
        """The α at which a phase begins: a line, or else the crossover."""
        return np.where(np.isnan(self.values[name]), self.values["alpha_crossover"], self.values[name])


def lines_along(ax: Axes, one: xr.Dataset, x: str, left: float, right: float) -> Lines:
    """Computed between the grid's values where that is quick, and otherwise at those values alone."""
    xs, first = one[x].values, one.isel({x: 0}, drop=x == style.NO_AXIS)
    if x == style.NO_AXIS or shares_theory(one, x):
        return _steps([left, right], [exact_lines(first)])
    if not is_numeric(one[x]):
        return _steps(np.arange(xs.size + 1) - 0.5, [exact_lines(one.isel({x: k})) for k in range(xs.size)])

    ends = [optimal_model(first), optimal_model(one.isel({x: -1}))]
    is_quick = all(model is not None and theory_of(model).estimate_seconds(1) < _QUICK_SECONDS for model in ends)
    if is_quick and x != SHARED_SETTING and (xs.dtype.kind == "f" or x == "rho"):
        if (lines := _computed(first, x, _smooth_places(ax, x, xs, left, right))) is not None:
            return lines
        if xs.size > 1 and (lines := _computed(first, x, _smooth_places(ax, x, xs, xs[0], xs[-1]))) is not None:
            return lines
    if xs.size == 1:
        return _steps([left, right], [exact_lines(first)])
    return _on_the_grid(one, x)


def _on_the_grid(one: xr.Dataset, x: str) -> Lines:
    xs, columns = one[x].values, [one.isel({x: k}) for k in range(one.sizes[x])]
    models = [known_model(column) for column in columns]
    if "alpha_it" not in one and any(model is not None and is_slow(model) for model in models):
        return Lines(xs, dict.fromkeys(MARKS, xs * np.nan))
    rows = [exact_lines(column) for column in columns]
    values = {name: np.array([row[name] for row in rows]) for name in MARKS}
    changes = transition_changes(models, values["nmse_border"].tolist())
    if "phase" in one and np.isfinite(values["alpha_onset"]).sum() == 1:  # one matched model among mismatched ones
        values = dict.fromkeys(MARKS, xs * np.nan)
    return Lines(xs, values, (xs[1:] + xs[:-1])[changes] / 2, is_dense=False)


def _steps(edges: Array | list[float], rows: list[dict[str, float]]) -> Lines:
    """A level stretch for each model."""
    places, inner = np.repeat(np.asarray(edges, float), 2)[1:-1], np.asarray(edges[1:-1], float)
    places[1:-1] += np.tile([-1e-9, 1e-9], inner.size)
    return Lines(places, {name: np.repeat([row[name] for row in rows], 2) for name in MARKS}, inner)


def _computed(first: xr.Dataset, x: str, places: Array) -> Lines | None:
    def matched(changes: dict[str, float]) -> list[Model]:
        models = (model_with(first, {x: place} | changes) for place in places.tolist())
        return [model for model in models if model is not None and model.bayes_optimal]

    if len(models := matched({})) < places.size:
        return None
    rows = [marks_of(model, first) for model in models]
    values = {name: np.array([row[name] for row in rows]) for name in MARKS}
    changes = transition_changes(models, values["nmse_border"].tolist())
    channel = models[0].true.channel
    is_noisy = x == "rho" and isinstance(channel, GaussianChannel) and channel.delta > 0
    if is_noisy and len(noiseless := matched({"delta": 0.0})) == places.size:
        values["noiseless"] = np.array([marks_of(model, first)["alpha_it"] for model in noiseless])
    return Lines(places, values, (places[1:] + places[:-1])[changes] / 2)


def _smooth_places(ax: Axes, x: str, xs: Array, left: float, right: float) -> Array:
    ends = max(left, xs[0] / 100), right
    if x == "rho":
        ends = ALL_RHO if xs.size < 3 else (ends[0], min(right, ALL_RHO[1]))
    scale = ax.xaxis.get_transform()
    first, last = scale.transform(np.array(ends))
    places = scale.inverted().transform(np.linspace(first, last, _SMOOTH_POINTS))
    places[[0, -1]] = ends
    return places
