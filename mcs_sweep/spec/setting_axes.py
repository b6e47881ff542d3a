"""Settings of `[amp]` as axes of the grid."""

from collections.abc import Mapping
from typing import Any

from mcs_sweep.model.checks import Domain
from mcs_sweep.solvers.settings import DEFAULTS, AmpSettings
from mcs_sweep.spec.axes import in_axis_order, is_named, listed, read_axes, unquoted
from mcs_sweep.spec.grid import SETTING_AXES
from mcs_sweep.spec.toml_reader import validated

_NOTHING = "none"


def read_setting_axis(name: str, given: object) -> list[Any]:
    key = SETTING_AXES[name]
    values = given if isinstance(given, Mapping) else [unquoted(value) for value in listed(f"grid.{name}", given)]
    is_numeric = not isinstance(DEFAULTS[key], bool | tuple) and key != "calibrate"
    if isinstance(values, Mapping) or (is_numeric and not is_named(values)):
        values = read_axes({name: values}, {name: Domain(whole=type(DEFAULTS[key]) is int)})[name]
    checked = (validated(AmpSettings, {key: as_setting(key, value)}, "[grid]", "grid.") for value in values)
    return in_axis_order(as_axis_value(getattr(settings, key)) for settings in checked)


def as_axis_value(setting: Any) -> Any:
    """A coordinate is one value, so a list of names, as in `learn`, becomes "delta+rho"."""
    return "+".join(setting) or _NOTHING if isinstance(setting, list | tuple) else setting


def as_setting(key: str, value: object) -> object:
    if isinstance(DEFAULTS[key], tuple) and isinstance(value, str):
        return () if value == _NOTHING else tuple(name.strip() for name in value.split("+"))
    return value
