"""The configuration of each cell of a selection: its model, its solver and settings, and how its runs are judged.

The attributes give the sweep's spec, and the coordinates say where in that spec a cell lies. This is the only file of
analysis that reads the spec from the attributes. Whether they belong to the cells at all is for `guard.py` to say.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr

from mcs_sweep.configuration.resolve import Configuration
from mcs_sweep.configuration.settings import AUTOMATIC_SOLVER, RENAMED_SETTINGS
from mcs_sweep.errors import InputError
from mcs_sweep.spec.grid import is_model_key
from mcs_sweep.spec.spec import Spec, make_spec
from mcs_sweep.store.coordinates import labels
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.root import MALFORMED, manifest_from_attrs

# The attribute with which the guard marks a selection whose other attributes do not describe all of its cells.
DOUBTED = "spec_is_doubted"


class NotDescribed(InputError):
    """The attributes are missing or damaged, or are those of another sweep."""

    def __init__(self) -> None:
        super().__init__(
            "The Dataset has lost the attributes that describe these results, as it does in xr.concat. "
            "Use one store at a time, and keep its attributes."
        )


def manifest_of(dataset: xr.Dataset) -> Manifest | None:
    """Read what the attributes say of the sweep, even if they are doubted. None if they are lost or damaged."""
    hashable = tuple(item for item in dataset.attrs.items() if isinstance(item[1], str | int | np.integer))
    return _read_manifest(hashable)


@lru_cache(maxsize=8)
def _read_manifest(attributes: tuple[tuple[Any, Any], ...]) -> Manifest | None:
    """Read the attributes. A spec without `[se]` gains it, since figures draw theory beside any runs."""
    try:
        manifest = manifest_from_attrs(dict(attributes))
    except MALFORMED:
        return None
    spec = manifest.spec
    if "se" not in spec.tables:
        with suppress(*MALFORMED):  # a model that this version does not know
            spec = make_spec(spec.grid.fixed, spec.grid.axes, spec.tables | {"se": {}}, spec.classes)
    return replace(manifest, spec=spec)


def claimed_spec(dataset: xr.Dataset) -> Spec:
    """The spec in the attributes, even if they are doubted. Raises NotDescribed if there is none."""
    manifest = manifest_of(dataset)
    if manifest is None:
        raise NotDescribed
    return manifest.spec


def is_described(dataset: xr.Dataset) -> bool:
    """Whether the selection has a spec, and the guard has found nothing against it."""
    return DOUBTED not in dataset.attrs and manifest_of(dataset) is not None


def for_each_cell(
    dataset: xr.Dataset, part: str, rule: Callable[[Configuration], object], **changes: object
) -> xr.DataArray:
    """Apply a rule to each cell's configuration of theory (`part` is "se") or of the solver ("amp").

    `changes` replace keys of each point before it is resolved. The result holds objects, and has only the dimensions
    along which they differ. Raises InputError if they differ along an axis that the selection has dropped.

    The spec is taken at its word. Ask `is_described` before you show the result as a fact.
    """
    spec = claimed_spec(dataset)
    keys = _locating_keys(dataset, spec, spec.grid.configuration_dims(part), part)

    def at(coordinates: dict[str, Any]) -> object:
        try:
            configuration = spec.configuration(part, coordinates | changes)
        except MALFORMED:
            raise InputError("The spec or a coordinate holds a name or a value that mcs-sweep does not know.") from None
        return rule(configuration)

    return _evaluate(at, dataset, spec, keys)


def configuration_of(one: xr.Dataset, part: str, **changes: object) -> Configuration:
    """The configuration of a selection whose cells all have the same one. Raises InputError if they do not."""
    configurations = for_each_cell(one, part, dict, **changes)
    if configurations.dims:
        raise InputError(f"The selection's points differ along {configurations.dims[0]}. Select one value of it.")
    return configurations.item()


def run_of(one: xr.Dataset) -> Configuration:
    """All that the solver run in a selection of one cell needs: its configuration, α, the seed and the metrics."""
    spec = claimed_spec(one)
    if not spec.runs_solver:
        raise InputError("This sweep has no solver runs to replay. Add [amp] to the spec and run it.")
    keys = _locating_keys(one, spec, [*spec.grid.axes, *one.coords.keys() & {"alpha", "seed"}], "amp")
    return _evaluate(spec.run_at, one, spec, keys).item()


def _locating_keys(dataset: xr.Dataset, spec: Spec, axes: Iterable[Any], part: str) -> list[str]:
    """Add to some axes of the spec the labels that it lacks. After `concat`, those stand for what it holds fixed."""
    others = [name for name in labelling(dataset) if name not in (*spec.grid.axes, "alpha", "seed")]
    if part == "se":  # some of the solver's settings have the same names as theory's
        others = list(filter(is_model_key, others))
    return [*axes, *others]


def labelling(dataset: xr.Dataset) -> list[str]:
    """The names of the coordinates that label a dimension, or did so until one value was selected."""
    return [str(name) for name, coordinate in dataset.coords.variables.items() if coordinate.dims in ((), (name,))]


def _evaluate(
    function: Callable[[dict[str, Any]], object], dataset: xr.Dataset, spec: Spec, keys: list[str]
) -> xr.DataArray:
    """Call a function with the values that these keys have in each cell, and keep the dimensions that matter."""
    coordinates = {key: _values_of_key(dataset, spec, key) for key in keys}
    sizes = {dim: size for coordinate in coordinates.values() for dim, size in coordinate.sizes.items()}
    broadcast = {key: coordinate.set_dims(sizes).values for key, coordinate in coordinates.items()}

    results = xr.Variable(sizes, np.empty(tuple(sizes.values()), object))
    for index in np.ndindex(results.shape):
        results.values[index] = function({key: values[index] for key, values in broadcast.items()})

    for dim in sizes:
        first = results.isel({dim: 0})
        if (results == first).all():
            results = first
        elif dim not in dataset.dims:
            raise InputError(f"The selection does not say which {dim} it holds. Select one, without dropping it.")
    return xr.DataArray(results)


def _values_of_key(dataset: xr.Dataset, spec: Spec, key: str) -> xr.Variable:
    """A coordinate as the spec holds its values. An axis that was dropped could have any of them, so it gets all."""
    axis = spec.grid.axes.get(key, [])
    if key not in dataset.coords:
        return xr.Variable(key, np.array(axis, object))
    # Beside names, as in ["auto", 0.5], a coordinate holds numbers as text.
    by_label = dict(zip(labels(axis).tolist(), axis, strict=True))
    coordinate = dataset.variables[key]
    as_in_spec = np.vectorize(lambda label: by_label.get(label, label), otypes=[object])
    return xr.Variable(coordinate.dims, as_in_spec(coordinate.values.astype(object)))


def values_in_spec(dataset: xr.Dataset) -> Mapping[str, list[Any]]:
    """The values of each parameter and solver setting in the whole sweep. Empty unless the selection is described."""
    return claimed_spec(dataset).values if is_described(dataset) else {}


def theory_axes(dataset: xr.Dataset) -> tuple[str, ...]:
    """The axes beyond the model's along which the sweep's theory differs."""
    return claimed_spec(dataset).grid.theory_axes if is_described(dataset) else ()


def values_of(dataset: xr.Dataset, name: str) -> list[Any]:
    """The values that a parameter or a setting takes in the selection. None at all if they are not known."""
    if name in dataset.coords:
        return dataset[name].values.ravel().tolist()
    values = values_in_spec(dataset).get(name, [])
    return values if len(values) == 1 else []


def parameters(dataset: xr.Dataset) -> dict[str, Any]:
    """The parameters that the spec or a coordinate gives, and that have one value throughout the selection."""
    found = {}
    if is_described(dataset):
        grid = claimed_spec(dataset).grid
        found = grid.fixed | {name: values[0] for name, values in grid.axes.items() if len(values) == 1}
    for name, coordinate in dataset.coords.variables.items():
        if coordinate.size == 1:
            found[str(name)] = coordinate.values.item()
        else:
            found.pop(str(name), None)
    return found


def settings(dataset: xr.Dataset) -> dict[str, Any]:
    """The settings of `[amp]` that are no axes, by the names that they would have as axes.

    Where the spec leaves the solver to each point, it is the one that the cells got, if they all got the same.
    """
    table = claimed_spec(dataset).tables.get("amp", {}) if is_described(dataset) else {}
    found = {RENAMED_SETTINGS.get(key, key): value for key, value in table.items()}
    if found.get("solver") == AUTOMATIC_SOLVER:
        del found["solver"]
        with suppress(ValueError):  # there are several
            found["solver"] = for_each_cell(dataset, "amp", itemgetter("solver")).item()
    return found
