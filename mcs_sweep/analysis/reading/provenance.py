"""What made one success curve: which code, and which spec."""

import numpy as np
import xarray as xr

from mcs_sweep.analysis.reading.configurations import manifest_of
from mcs_sweep.model.classes import is_users_code
from mcs_sweep.store import versions

MIXED_VERSIONS = "runs of several versions of your code are mixed; amp_version tells them apart"


def mixes_versions(curve: xr.Dataset) -> bool:
    """Whether the curve's runs were made by several versions of one of a user's classes.

    Our own code gives the same results as long as its numerics version stands, and a metric changes no success.
    """
    manifest = manifest_of(curve)
    if manifest is None or versions.VARIABLE not in curve or "amp_success" not in curve:
        return False
    used = np.unique(curve.variables[versions.VARIABLE].where(curve.variables["amp_success"].notnull()))
    entries = [entry for number, entry in enumerate(manifest.versions.get(versions.ENTRIES, [])) if number in used]
    digests = versions.with_entries({}, entries)
    classes = [name for name in digests if is_users_code(name) and name not in manifest.spec.metrics]
    return any(len(digests[name]) > 1 for name in classes)


def wanted_interval(curve: xr.Dataset) -> float | None:
    """The interval that `[refine]` asks for, in the last of the store's refined specs that has this curve."""
    manifest = manifest_of(curve)
    requests = manifest.requests if manifest else ()
    point = {str(name): value.item() for name, value in curve.coords.items() if value.ndim == 0}
    for request in reversed(requests):
        spec = request.spec
        has_curve = all(point[name] in spec.values[name] for name in point.keys() & spec.values.keys())
        if "refine" in spec.tables and has_curve:
            return spec.settings("refine").interval
    return None
