"""What made one success curve: which code, and which spec."""

import json
from contextlib import suppress

import numpy as np
import xarray as xr

from mcs_sweep.analysis.selection import spec_table, stored
from mcs_sweep.store import versions

MIXED_VERSIONS = "runs of several versions of your code are mixed; amp_version tells them apart"


def mixes_versions(curve: xr.Dataset) -> bool:
    """Of a user's code. Ours gives the same results as long as its numerics version stands."""
    if versions.VARIABLE not in curve or "amp_success" not in curve:
        return False
    entries = dict(enumerate(stored(curve, "versions").get(versions.ENTRIES, [])))
    numbers = np.unique(curve[versions.VARIABLE].where(curve.amp_success.notnull()))
    used = (versions.read_entry(str(entries.get(number, ""))) for number in numbers[~np.isnan(numbers)])
    metrics = spec_table(curve, "amp").get("metrics", ())  # they change no success
    return len({tuple(each[n] for n in each if versions.is_users(n) and n not in metrics) for each in used}) > 1


def wanted_interval(curve: xr.Dataset) -> float | None:
    """What `[refine]` asks for in the last of the store's refined specs that has this curve."""
    if "specs" not in curve.attrs:
        return spec_table(curve, "refine").get("interval")
    point = {name: value.item() for name, value in curve.coords.items() if not value.ndim}
    with suppress(ValueError, TypeError, KeyError, AttributeError):
        for spec in (spec for spec in json.loads(curve.attrs["specs"])[::-1] if "refine" in spec):
            fixed = spec["amp"] | {"solver": spec["amp"].get("method")} | spec["model"]
            values = {key: [value] for key, value in fixed.items()} | spec["grid"]
            if all(value in values.get(name, [value]) for name, value in point.items()):
                return spec["refine"]["interval"]
    return None
