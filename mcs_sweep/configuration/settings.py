"""The settings of `[amp]` and `[se]` as keys of a point, where they stand beside the parameters."""

from collections.abc import Mapping
from typing import Any

from mcs_sweep.model.problem import Choice
from mcs_sweep.solvers.settings import DEFAULTS, INCIDENTAL_SETTINGS, AmpSettings
from mcs_sweep.theory.settings import SeSettings

# These two have other names as axes, because `method` and `tolerance` are keywords of xarray's `sel`.
RENAMED_SETTINGS = {"method": "solver", "tolerance": "amp_tolerance"}
# Each setting of [amp] that can change a result: its name as an axis, and its key in the table.
SETTING_AXES = {RENAMED_SETTINGS.get(key, key): key for key in DEFAULTS if key not in INCIDENTAL_SETTINGS}
# Theory takes this setting too, so it stands among the model's axes.
SHARED_SETTING = "informed_nmse"
# These say what counts as recovery. Unless they steer a run, its stored errors can be judged again by other values.
JUDGING_SETTINGS = ("threshold", "success_on")
# The value of `amp.method` that leaves the choice of a solver to each point.
AUTOMATIC_SOLVER = "auto"

_EMPTY_LIST = "none"


def as_axis_value(setting: Any) -> Any:
    """Write a setting as one value, which a coordinate can hold: the list ["delta", "rho"] becomes "delta+rho"."""
    if isinstance(setting, list | tuple):
        return "+".join(setting) or _EMPTY_LIST
    return setting


def as_setting(key: str, value: object) -> object:
    """Undo `as_axis_value` for the setting `key`."""
    is_list = isinstance(DEFAULTS[key], tuple)
    if not (is_list and isinstance(value, str)):
        return value
    if value == _EMPTY_LIST:
        return ()
    return tuple(name.strip() for name in value.split("+"))


def solver_settings(keys: Mapping[str, Any]) -> AmpSettings:
    """Gather the solver and its settings from a point or a configuration. What is absent keeps its default."""
    table = {key: as_setting(key, keys[axis]) for axis, key in SETTING_AXES.items() if axis in keys}
    table |= {key: keys[key] for key in INCIDENTAL_SETTINGS if key in keys}
    solver = Choice.among(keys, "solver", DEFAULTS["method"])
    return AmpSettings.model_validate(table).with_solver(solver)


def theory_settings(keys: Mapping[str, Any]) -> SeSettings:
    """Gather theory's settings from a point or a configuration. What is absent keeps its default."""
    return SeSettings(**{key: keys[key] for key in SeSettings.model_fields if key in keys})
