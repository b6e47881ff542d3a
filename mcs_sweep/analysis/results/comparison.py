"""Each pair of values of one axis, such as two solvers, compared on the instances that both ran."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mcs_sweep.analysis.reading.configurations import claimed_spec, for_each_cell, is_described
from mcs_sweep.analysis.reading.selection import is_averaged, solver_variable, varying
from mcs_sweep.analysis.reading.thresholds import MIXED_ERRORS, Threshold, mixes_errors, prepared, shape_model
from mcs_sweep.analysis.results.boundaries import described, notes_on_runs
from mcs_sweep.configuration.resolve import Configuration, computation_of
from mcs_sweep.configuration.settings import JUDGING_SETTINGS, SETTING_AXES
from mcs_sweep.errors import InputError
from mcs_sweep.fitting.paired import difference_of_rates, median_difference
from mcs_sweep.model.parameters import build_model, problem_in
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.trials.choices import role_of
from mcs_sweep.trials.instance import stream_key

_LAZY = 'a lazy operator gives each run its own A, so only X is shared: amp.operator = "dense" shares both'


class _Pair(NamedTuple):
    """The comparison of one value of the axis with another. Each field becomes a variable."""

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
    """Compare each pair of an axis's values. The result lies along `axis` and `<axis>_other`; all else is pooled."""
    dataset = prepared(dataset, threshold, on)
    values = solver_variable(dataset, variable, "A comparison")
    variable = str(values.name)
    choices = [name for name in varying(dataset) if name in values.dims]
    if axis not in choices:
        listed = ", ".join(choices) or "none"
        raise InputError(f"Cannot compare along {axis!r:.40}. The axes with several values: {listed}.")
    if "amp_success" in dataset and is_averaged(dataset.amp_success):
        raise InputError("A comparison pairs single runs, and these are averaged. Keep the seed dimension.")

    is_paired, caveats = _pairing(dataset, axis)
    if variable == "amp_success" and mixes_errors(dataset):
        caveats.append(MIXED_ERRORS)
    dataset = dataset.assign({variable: values, "draw": _draws(dataset, values)})
    sides = [dataset.isel({axis: position}) for position in range(dataset.sizes[axis])]
    pairs = [_compare_pair(one, other, variable) for one in sides for other in sides]
    pairs = [pair._replace(reason="; ".join(filter(None, [*caveats, pair.reason]))) for pair in pairs]

    labels = dataset[axis].values
    template = xr.DataArray(coords=[(axis, labels), (f"{axis}_other", labels)])
    variables = {name: ([getattr(pair, name) for pair in pairs], text) for name, text in _long_names(variable).items()}
    found = described(variables, template)
    return found.assign(paired=((), is_paired, {"long_name": "whether both runs of a pair have the same factors"}))


def _long_names(variable: str) -> dict[str, str]:
    """Say what each field of a `_Pair` means when this variable is compared."""
    long_names = {
        "wins": f"pairs in which this one has the higher {variable}",
        "pairs": "pairs of runs",
        "instances": "independent draws among them",
        "difference": f"median of {variable} less the other's",
        "difference_low": "lower end of the 95% interval of difference",
        "difference_high": "upper end of the 95% interval of difference",
        "p_value": "exact two-sided test of no difference",
        "reason": "why the comparison needs care",
    }
    if variable == "amp_success":
        long_names["wins"] = "pairs in which this one alone succeeds"
        long_names["difference"] = "share recovered, less the other's"
    return long_names


def _pairing(dataset: xr.Dataset, axis: str) -> tuple[bool, list[str]]:
    """Whether the runs along an axis have the same factors, and the caveats that go with that."""
    role = role_of(axis)
    part_of = role.key if role else None
    changes_only_the_solver = axis in SETTING_AXES or axis.startswith("assumed_") or part_of == "solver"
    if changes_only_the_solver and is_described(dataset):
        return True, []
    if changes_only_the_solver:
        return True, ["no spec describes all of these runs: check that their models agree"]
    if part_of in ("channel", "ensemble", "signal"):
        return True, [f"a pair shares the factors drawn from the priors, but {axis} changes the measurements"]
    return False, [f"not paired: the instances may differ along {axis}, so runs are matched by their seed alone"]


def _draws(dataset: xr.Dataset, runs: xr.DataArray) -> xr.DataArray:
    """Number the runs. Those that share random numbers, as they do along Δ or a setting, get the same number."""
    try:
        streams = for_each_cell(dataset, "amp", _stream)
    except InputError:  # to be safe, all runs with one α and one seed count as dependent
        streams = xr.DataArray(0)
    _, numbers = np.unique(streams, return_inverse=True)
    draws = streams.copy(data=numbers.reshape(streams.shape))
    for dim in ("alpha", "seed"):
        if dim in runs.dims:
            draws = draws * runs.sizes[dim] + xr.DataArray(np.arange(runs.sizes[dim]), dims=dim)
    return draws.broadcast_like(runs)


def _stream(configuration: Configuration) -> int:
    """A number that is equal for configurations which, at one α and seed, draw the same random numbers."""
    try:
        model = build_model(configuration, imports=False)
    except InputError:  # without a user's distributions, more runs count as dependent than are
        model = shape_model(configuration)
    return hash(stream_key(problem_in(model, configuration | {"alpha": 1.0})))


def _repeating_dims(side: xr.Dataset, variable: str) -> set[str]:
    """The dimensions along which every cell holds the same run, because its solver ignores that setting."""
    if not is_described(side):
        return set()
    classes = claimed_spec(side).classes
    try:
        computations = for_each_cell(side, "amp", lambda configuration: computation_of("amp", configuration, classes))
    except InputError:
        return set()
    differing = {"alpha", "seed", *computations.dims}
    if variable == "amp_success":  # one run gets a verdict for each threshold
        differing.update(JUDGING_SETTINGS)
    return set(map(str, side.dims)) - differing


def _compare_pair(one: xr.Dataset, other: xr.Dataset, variable: str) -> _Pair:
    """Compare two selections of the same shape, cell by cell. Runs that share random numbers count as one instance."""
    first_only = dict.fromkeys(_repeating_dims(one, variable) & _repeating_dims(other, variable), 0)
    one = one.isel(first_only)
    other = other.isel(first_only)

    ours = one[variable].values.astype(float)
    theirs = other[variable].values.astype(float)
    both_ran = np.isfinite(ours) & np.isfinite(theirs)
    if not both_ran.any():
        return _Pair()
    differences = ours[both_ran] - theirs[both_ran]
    dims = one[variable].dims
    draws, other_draws = (side.draw.transpose(*dims).values[both_ran] for side in (one, other))
    instances = _instances(draws, other_draws)
    totals = np.bincount(instances, differences)
    sizes = np.bincount(instances)
    found = difference_of_rates(totals, sizes) if variable == "amp_success" else median_difference(totals / sizes)

    notes = notes_on_runs(one) + notes_on_runs(other)
    if any(np.any(side.get("amp_operator") == OperatorKind.LAZY) for side in (one, other)):
        notes.append(_LAZY)
    wins = int(np.sum(differences > 0))
    return _Pair(wins, differences.size, sizes.size, *found, reason="; ".join(dict.fromkeys(notes)))


def _instances(draws: np.ndarray, other_draws: np.ndarray) -> np.ndarray:
    """Number the independent groups of pairs from 0. A chain of shared draws links the pairs of a group."""
    count = max(draws.max(), other_draws.max()) + 1
    links = coo_array((np.ones(draws.size), (draws, other_draws)), (count, count))
    _, components = connected_components(links, directed=False)
    _, instances = np.unique(components[draws], return_inverse=True)
    return instances
