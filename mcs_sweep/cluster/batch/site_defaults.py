"""A site's jobqueue.yaml: it fills in what a description leaves out, and never overrules it."""

import re
from typing import Any

import dask

from mcs_sweep.cluster.batch.interface import OVERRULING_SETTINGS, unquoted
from mcs_sweep.cluster.batch.systems import SYSTEMS
from mcs_sweep.cluster.kinds import BatchSystem
from mcs_sweep.terminal.messages import say

# For each key of a description, the settings that can stand in for it. The later names are dask-jobqueue's older ones.
_INHERITED = {
    "queue": ("queue",),
    "account": ("account", "project"),
    "setup": ("job-script-prologue", "env-extra"),
    "directives": ("job-extra-directives", "job-extra"),
}


def site_defaults(description: BatchSystem) -> dict[str, Any]:
    """Return the site's values for the keys that a description leaves empty. Say what is taken, and what is not."""
    inherited: dict[str, Any] = {}
    unused = [name for name in OVERRULING_SETTINGS if _setting(description, name)]
    for key, names in _INHERITED.items():
        name = next((name for name in names if _setting(description, name)), None)
        if name is None:
            continue
        value = _setting(description, name)
        if getattr(description, key):
            unused.append(name)
        elif key == "directives":
            inherited[key] = [line for line in value if not _is_decided(description, line)]
            unused += [line for line in value if _is_decided(description, line)]
        else:
            inherited[key] = value if isinstance(value, list) else str(value)

    if inherited:
        say("Note: taken from jobqueue.yaml: " + ", ".join(f"{key} = {value!r}" for key, value in inherited.items()))
    if unused:
        say("Note: the description overrules these of jobqueue.yaml: " + ", ".join(unused))
    return inherited


def _setting(description: BatchSystem, name: str) -> Any:
    """The value of a setting for the description's batch system, or None."""
    return dask.config.get(f"jobqueue.{description.kind}.{name}", None)


def _is_decided(description: BatchSystem, directive: str) -> bool:
    """Whether a directive concerns something for which the description has a value."""
    options = unquoted([directive])
    patterns = SYSTEMS[description.kind].options_of_keys
    return any(getattr(description, key) and re.search(pattern, options) for key, pattern in patterns.items())
