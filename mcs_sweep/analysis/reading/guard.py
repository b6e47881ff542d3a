"""The check that a Dataset's attributes describe its cells.

`xr.concat` keeps the attributes of its first part alone. Titles, theory and thresholds that were taken from those
would be false for the other parts.
"""

import json

import pandas as pd
import xarray as xr

from mcs_sweep.analysis.reading.configurations import DOUBTED, NotDescribed, is_described, labelling, values_in_spec
from mcs_sweep.analysis.reading.models import model_of
from mcs_sweep.analysis.reading.selection import ends_of_grid
from mcs_sweep.errors import InputError


def checked(dataset: xr.Dataset) -> xr.Dataset:
    """Return the selection, marked as doubted unless its spec has all of its points and gives its stored lines."""
    if not is_described(dataset) or (_is_on_the_grid(dataset) and _gives_stored_lines(dataset)):
        return dataset
    return dataset.assign_attrs({DOUBTED: 1})


def _is_on_the_grid(dataset: xr.Dataset) -> bool:
    """Whether the spec has every label of the selection."""
    for name in labelling(dataset):
        values = values_in_spec(dataset).get(name, [])
        as_text = map(json.dumps, values)  # as a coordinate holds numbers beside names
        found = pd.Series(dataset[name].values.ravel().tolist(), dtype=object).dropna()
        if not found.isin([*values, *as_text]).all():
            return False
    return True


def _gives_stored_lines(dataset: xr.Dataset) -> bool:
    """Whether the spec's models agree with the stored lines, at both ends of the grid."""
    try:
        for one in ends_of_grid(dataset):
            model_of(one)
    except InputError as error:
        # A model that cannot be built, as with a user's prior that is not imported, contradicts nothing.
        return not isinstance(error, NotDescribed)
    return True
