"""Theory's lines along an axis of the model, broken wherever they pass from one transition to another."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from matplotlib.axis import Axis

from mcs_sweep.analysis.figures.panel import Curve
from mcs_sweep.analysis.figures.scales import NO_AXIS
from mcs_sweep.analysis.reading.configurations import claimed_spec, is_described, parameters, settings
from mcs_sweep.analysis.reading.models import (
    exact_lines,
    is_slow,
    known_model,
    marks_of_each,
    models_along,
    optimal_model,
    transition_changes,
)
from mcs_sweep.analysis.reading.nuclear import nuclear_alpha
from mcs_sweep.analysis.reading.selection import MARKS, cells, has_rank_ratio, is_numeric
from mcs_sweep.analysis.reading.tidy import shares_theory
from mcs_sweep.configuration.settings import SHARED_SETTING
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.catalog import theory_of
from mcs_sweep.theory.interface import Estimated

SHARES = ("rho", "rank_ratio")  # the axes that lie between 0 and 1
ALL_SHARES = (0.001, 0.999)  # at ρ = 1 the hard phase closes, and the lines end
_QUICK_SECONDS = 0.02  # to solve one model


@dataclass
class Lines:
    """The α of each line, by its name, at `places` along the horizontal axis."""

    places: Array
    values: dict[str, Array]
    breaks: Array = field(default_factory=lambda: np.empty(0))  # between places; no line may be joined across one
    is_coarse: bool = False  # whether they are known only at the grid's values
    estimated: Estimated = Estimated.NOTHING  # what theory only estimates at these places

    def broken(self, places: Array, values: Array) -> tuple[Array, Array]:
        """Put a gap into any line along the same axis at each break."""
        gaps = np.searchsorted(places, self.breaks)
        return np.insert(places.astype(float), gaps, self.breaks), np.insert(values.astype(float), gaps, np.nan)

    def border(self, name: str) -> Array:
        """The α at which a phase begins: the named line, or the crossover where there is no transition."""
        return np.where(np.isnan(self.values[name]), self.values["alpha_crossover"], self.values[name])

    @property
    def divide_phases(self) -> bool:
        """Whether they give any border. Those of a mismatched model do not."""
        return not np.isnan(self.border("alpha_it")).all()


def lines_along(axis: Axis, data: xr.Dataset, x: str, left: float, right: float) -> Lines:
    """Theory's lines from `left` to `right`: smooth where theory is quick to solve, and otherwise on the grid."""
    first = data.isel({x: 0})
    if x == NO_AXIS or shares_theory(data, x):
        return _level(first.drop_vars(NO_AXIS, errors="ignore"), left, right)
    if not is_numeric(data[x]):
        return _steps(data, x)

    xs = data[x].values
    if _can_be_smooth(data, x):
        lines = _computed(first, x, _smooth_places(axis, x, xs, left, right))
        if lines is None and xs.size > 1:  # the view reaches values that have no model, so end with the grid
            lines = _computed(first, x, _smooth_places(axis, x, xs, xs[0], xs[-1]))
        if lines:
            return lines
    return _on_the_grid(data, x) if xs.size > 1 else _level(first, left, right)


def _can_be_smooth(data: xr.Dataset, x: str) -> bool:
    """Whether the model is defined between the values of x, and theory gives its lines quickly."""
    is_continuous = x != SHARED_SETTING and (data[x].dtype.kind == "f" or x in SHARES)
    ends = [optimal_model(data.isel({x: end})) for end in (0, -1)]
    return is_continuous and all(model and theory_of(model).estimate_seconds(1) < _QUICK_SECONDS for model in ends)


def _smooth_places(axis: Axis, x: str, xs: Array, left: float, right: float) -> Array:
    """A hundred places that are evenly spaced as the axis shows them. With under three shares, they span all shares."""
    left = max(left, xs[0] / 100)
    if x in SHARES:
        right = min(right, ALL_SHARES[1])
        if xs.size < 3:
            left, right = ALL_SHARES
    scale = axis.get_transform()
    start, stop = scale.transform([left, right])
    places = scale.inverted().transform(np.linspace(start, stop, 100))
    places[[0, -1]] = left, right  # undo the rounding
    return places


def _level(one_model: xr.Dataset, left: float, right: float) -> Lines:
    """One model's lines, which run level across the view."""
    return Lines(np.array([left, right]), _by_name([exact_lines(one_model)] * 2))


def _steps(data: xr.Dataset, x: str) -> Lines:
    """Lines along an axis of names, which stand at 0, 1, 2 and so on: a level stretch for each name's model."""
    middles = np.arange(data.sizes[x])
    values = _by_name([exact_lines(data.isel({x: k})) for k in middles.repeat(2)])
    return Lines(np.add.outer(middles, [-0.499, 0.499]).ravel(), values, breaks=middles[1:] - 0.5)


def _on_the_grid(data: xr.Dataset, x: str) -> Lines:
    """The lines at the grid's own values of x."""
    xs = data[x].values
    no_lines = dict.fromkeys(MARKS, xs * np.nan)
    columns = [column for _, column in cells(data, [x])]
    models = [known_model(column) for column in columns]
    if "alpha_it" not in data and any(model and is_slow(model) for model in models):  # too slow to compute here
        return Lines(xs, no_lines)

    values = _by_name([exact_lines(column) for column in columns])
    breaks = _breaks(xs, models, values)
    # One matched model among mismatched ones makes no line. The stored phases say more.
    if "phase" in data and np.isfinite(values["alpha_onset"]).sum() == 1:
        values = no_lines
    return Lines(xs, values, breaks, is_coarse=True)


def _computed(first: xr.Dataset, x: str, places: Array) -> Lines | None:
    """Solve the model of `first` with x at each place. None unless all of those models have exact lines."""
    models = _matched_models(first, x, places)
    if not models:
        return None
    values = _by_name(marks_of_each(models, first))

    channel = models[0].true.channel
    if x == "rho" and isinstance(channel, GaussianChannel) and channel.delta > 0:
        noiseless = _matched_models(first, x, places, delta=0.0)
        if noiseless:
            values["noiseless"] = _by_name(marks_of_each(noiseless, first))["alpha_it"]
    estimated = max(theory_of(model).estimated for model in models)
    return Lines(places, values, _breaks(places, models, values), estimated=estimated)


def _matched_models(first: xr.Dataset, x: str, places: Array, **changes: float) -> list[Model]:
    """The model of `first` with x at each place. None at all, unless each exists and assumes the true model."""
    models = models_along(first, x, places, **changes)
    return models if all(model.bayes_optimal for model in models) else []


def _by_name(rows: list[dict[str, float]]) -> dict[str, Array]:
    """Turn the lines of each model into an array for each line."""
    return {name: np.array([row[name] for row in rows]) for name in MARKS}


def _breaks(places: Array, models: Sequence[Model | None], values: dict[str, Array]) -> Array:
    """The points halfway between neighbouring models whose lines belong to different transitions."""
    halfway = (places[1:] + places[:-1]) / 2
    return halfway[transition_changes(models, values["nmse_border"].tolist())]


def nuclear_line(curve: Curve, x: str, places: Array, always: bool = False) -> Array:
    """The α above which the least nuclear norm recovers X, at the curve's own rank and at each place along x.

    Unless `always`, it is NaN where it is of no interest: with neither the solver `nuclear` nor a high rank.
    """
    data = curve.data
    fixed = settings(data) | parameters(data)
    is_wanted = fixed.get("solver") == "nuclear" or (curve.draws_theory and (always or has_rank_ratio(data)))
    if not is_wanted or not is_described(data):
        return places * np.nan
    values = places
    if not is_numeric(data[x]):  # each place belongs to the nearest name
        values = data[x].values.take(places.round().astype(int), mode="clip")
    classes = claimed_spec(data).classes
    return np.array([nuclear_alpha(fixed | {x: value}, classes) for value in values.tolist()])
