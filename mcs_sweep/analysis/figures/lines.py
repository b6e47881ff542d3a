"""Theory's lines along an axis of the model, broken wherever they pass from one transition to another."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.figures.overlay import Curve
from mcs_sweep.analysis.models import (
    exact_lines,
    is_slow,
    known_model,
    marks_of,
    model_with,
    optimal_model,
    transition_changes,
)
from mcs_sweep.analysis.selection import MARKS, has_rank_ratio, is_numeric, parameters, settings, shares_theory
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.problem import Model, Problem
from mcs_sweep.spec.grid import SHARED_SETTING
from mcs_sweep.theory.catalog import theory_of
from mcs_sweep.theory.interface import Estimated
from mcs_sweep.theory.nuclear import alpha_nuclear

ALL_SHARES = (0.001, 0.999)  # of ρ or the rank ratio. At ρ = 1 the hard phase closes, and the lines end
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
    estimated: Estimated = Estimated.NOTHING  # among models that lie off the grid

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
    if is_quick and x != SHARED_SETTING and (xs.dtype.kind == "f" or x in ("rho", "rank_ratio")):
        if (lines := _computed(first, x, _smooth_places(ax, x, xs, left, right))) is not None:
            return lines
        if xs.size > 1 and (lines := _computed(first, x, _smooth_places(ax, x, xs, xs[0], xs[-1]))) is not None:
            return lines
    if xs.size == 1:
        return _steps([left, right], [exact_lines(first)])
    return _on_the_grid(one, x)


def nuclear_line(curve: Curve, x: str, places: Array, always: bool = False) -> Array:
    """`alpha_nuclear` at the curve's own rank. Unless `always`, it is NaN without `nuclear` or a `rank_ratio`."""
    one, line = curve.data, np.full(len(places), np.nan)
    point = settings(one) | parameters(one)
    is_wanted = point.get("solver") == "nuclear" or (curve.leads and (always or has_rank_ratio(one)))
    if "spec" not in one.attrs or not is_wanted:
        return line
    for k, place in enumerate(places.tolist()):
        at = point | {x: place if is_numeric(one[x]) else one[x].values[min(max(round(place), 0), one[x].size - 1)]}
        if at.get("known") != "u" and at.get("channel", "gaussian") == "gaussian":
            aspect = at.get("aspect", 1.0)
            own = at.get("rank", Problem.rank) / at.get("size", Problem.size) * max(aspect, 1)
            line[k] = alpha_nuclear(min(at.get("rank_ratio", own), 1), aspect)
    return line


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
    estimated = max(theory_of(model).estimated for model in models)
    return Lines(places, values, (places[1:] + places[:-1])[changes] / 2, estimated=estimated)


def _smooth_places(ax: Axes, x: str, xs: Array, left: float, right: float) -> Array:
    ends = max(left, xs[0] / 100), right
    if x in ("rho", "rank_ratio"):
        ends = ALL_SHARES if xs.size < 3 else (ends[0], min(right, ALL_SHARES[1]))
    scale = ax.xaxis.get_transform()
    first, last = scale.transform(np.array(ends))
    places = scale.inverted().transform(np.linspace(first, last, _SMOOTH_POINTS))
    places[[0, -1]] = ends
    return places
