"""Each pair of values of one axis, such as two solvers, compared on the instances that both ran."""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mcs_sweep.analysis.boundaries import described, notes_on_runs
from mcs_sweep.analysis.fitting.paired import difference_of_rates, median_difference
from mcs_sweep.analysis.models import with_spec
from mcs_sweep.analysis.selection import at_each_point, is_averaged, outcomes, parameters, solver_variable, varying
from mcs_sweep.analysis.thresholds import MIXED_ERRORS, Threshold, mixes_errors, prepared
from mcs_sweep.errors import InputError
from mcs_sweep.model.parameters import build_model, problem_in
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.spec.grid import SETTING_AXES, is_method_key
from mcs_sweep.trials.choices import role_of
from mcs_sweep.trials.instance import stream_key

_LAZY = 'a lazy operator gives each run its own A, so only X is shared: amp.operator = "dense" shares both'


class _Pair(NamedTuple):
    wins: int = 0
    pairs: int = 0
    instances: int = 0
    difference: float = math.nan
    difference_low: float = math.nan
    difference_high: float = math.nan
    p_value: float = math.nan
    reason: str = "no instance has both results"


def compare(
    dataset: xr.Dataset, axis: str, variable: str = "amp_success", threshold: Threshold = None, on: str | None = None
) -> xr.Dataset:
    """Along `axis` and `<axis>_other`, with every other dimension pooled."""
    dataset = prepared(dataset, threshold, on)
    values = solver_variable(dataset, variable, "A comparison")
    variable = str(values.name)
    if axis not in (choices := [name for name in varying(dataset) if name in values.dims]):
        raise InputError(
            f"Cannot compare along {axis!r:.40}. The axes with several values: {', '.join(choices) or 'none'}."
        )
    if is_averaged(dataset.get("amp_success", np.zeros(0))):
        raise InputError("A comparison pairs single runs, and these are averaged. Keep the seed dimension.")
    dataset = dataset.assign({variable: values, "draw": _draws(dataset, outcomes(dataset, variable))})
    sides = [dataset.isel({axis: k}) for k in range(dataset.sizes[axis])]
    is_paired, caveat = _pairing(dataset, axis)
    pairs = [_compare_pair(one, other, variable) for one in sides for other in sides]
    mixed = MIXED_ERRORS * (variable == "amp_success" and mixes_errors(dataset))
    pairs = [pair._replace(reason="; ".join(filter(None, [caveat, mixed, pair.reason]))) for pair in pairs]
    is_rate = variable == "amp_success"
    meanings = (
        _Pair._fields,
        (
            "pairs in which this one alone succeeds"
            if is_rate
            else f"pairs in which this one has the higher {variable}",
            "pairs of runs",
            "independent draws among them",
            "share recovered, less the other's" if is_rate else f"median of {variable} less the other's",
            "lower end of the 95% interval of difference",
            "upper end of the 95% interval of difference",
            "exact two-sided test of no difference",
            "why the comparison needs care",
        ),
    )
    labels = dataset[axis].values
    like = xr.DataArray(np.zeros((len(sides),) * 2), [(axis, labels), (f"{axis}_other", labels)])
    columns = (np.reshape(column, like.shape) for column in zip(*pairs, strict=True))
    found = described({name: (next(columns), text) for name, text in zip(*meanings, strict=True)}, like)
    return found.assign(paired=((), is_paired, {"long_name": "whether both runs of a pair have the same factors"}))


def _pairing(dataset: xr.Dataset, axis: str) -> tuple[bool, str]:
    """Whether the instances along an axis are paired, and what to say of that."""
    role = found.key if (found := role_of(axis)) else ""
    if axis in SETTING_AXES or axis.startswith("assumed_") or role == "solver":
        return (
            True,
            "" if "spec" in dataset.attrs else "no spec describes all of these runs: check that their models agree",
        )
    if role in ("channel", "ensemble", "signal"):
        return True, f"a pair shares the factors drawn from the priors, but {axis} changes the measurements"
    return False, f"not paired: the instances may differ along {axis}, so runs are matched by their seed alone"


def _draws(dataset: xr.Dataset, runs: xr.DataArray) -> xr.DataArray:
    """A number for each run. Runs that share random numbers, as they do along Δ or a setting, have the same."""

    def stream(point: dict[str, Any]) -> int:
        point = {"alpha": 1.0} | {key: value for key, value in point.items() if value == value}
        try:
            model = build_model(point, imports=False)
        except InputError:  # without a user's laws, more runs count as dependent than are
            model = build_model({key: point[key] for key in ("aspect", "known", "rank_ratio") if key in point})
        return hash(stream_key(problem_in(model, point)))

    dataset = with_spec(dataset)
    keys = [key for key in {*parameters(dataset), *map(str, dataset.coords)} - {"seed"} if not is_method_key(key)]
    streams, seeds = at_each_point(dataset, keys, stream), runs.sizes["seed"]
    numbered = streams.copy(data=np.unique(streams, return_inverse=True)[1].reshape(streams.shape))
    found = (numbered * seeds + xr.DataArray(np.arange(seeds), dims="seed")).broadcast_like(runs)
    return found if "seed" in dataset.dims else found.isel(seed=0, drop=True)


def _compare_pair(one: xr.Dataset, other: xr.Dataset, variable: str) -> _Pair:
    for dim in [dim for dim in one[variable].dims if is_method_key(str(dim)) and "amp_nmse" in one]:
        results = [side[name].variable for side in (one, other) for name in ("amp_nmse", variable)]
        if all(each.broadcast_equals(each.isel({dim: 0}, missing_dims="ignore")) for each in results):
            one, other = one.isel({dim: 0}), other.isel({dim: 0})  # both ignore this setting, and repeat their runs
    dims = one[variable].dims
    first, second, *draws = (side[name].transpose(*dims).values for name in (variable, "draw") for side in (one, other))
    ran = np.isfinite(first) & np.isfinite(second)
    if not ran.any():
        return _Pair()
    differences, links = first[ran].astype(float) - second[ran], (draws[0][ran], draws[1][ran])
    count = int(np.max(links)) + 1
    components = connected_components(coo_array((np.ones(ran.sum()), links), (count, count)), directed=False)[1]
    groups = np.unique(components[links[0]], return_inverse=True)[1]
    totals, sizes = np.bincount(groups, differences), np.bincount(groups)
    found = difference_of_rates(totals, sizes) if variable == "amp_success" else median_difference(totals / sizes)
    notes = [note for side in (one, other) for note in notes_on_runs(side)]
    notes += [_LAZY] * any(bool(np.any(side.get("amp_operator") == OperatorKind.LAZY)) for side in (one, other))
    return _Pair(int(np.sum(differences > 0)), int(ran.sum()), len(sizes), *found, "; ".join(dict.fromkeys(notes)))
