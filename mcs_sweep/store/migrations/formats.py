"""The attributes of each earlier format, turned into those of the next.

| Format | Release | What it added |
|---|---|---|
| 1 | b2927f0 | |
| 2 | 444fe63 | three variables, the fixed parameters as attributes, and axes of names |
| 3 | 93d0679 | the list of its variables, and each spec that was run |
| 4 | | the configurations, descriptions of a user's classes, and counts as floats |

Each step is a pure function, and changes no array. `results.py` brings the values up to date.
"""

import json
from collections.abc import Mapping
from typing import Any

from mcs_sweep.model.classes import is_users_code
from mcs_sweep.store.manifest import FORMAT_VERSION
from mcs_sweep.store.schema import DECLARED, listed
from mcs_sweep.trials.choices import ROLES

Attrs = dict[str, Any]

# Up to format 3 the counts had these types, with -1 where nothing was computed.
WHOLE_COUNTS = {"amp_starts": "int32", "amp_iterations": "int64"}

_THEORY_OF_FORMAT_1 = (
    *("alpha_onset", "alpha_easy", "alpha_informed", "alpha_spinodal", "alpha_it"),
    *("se_nmse", "se_nmse_informed", "se_nmse_optimal", "phase"),
)
_THEORY_OF_FORMAT_2 = (*_THEORY_OF_FORMAT_1, "alpha_crossover", "nmse_border", "se_nmse_x")
_RUNS_OF_FORMAT_2 = (
    *("amp_nmse", "amp_nmse_paper", "amp_nmse_x", "amp_success"),
    *("amp_starts", "amp_iterations", "amp_seconds", "amp_operator"),
)
# What a user's solver could depend on, up to format 3.
_SETTINGS_OF_OWN_SOLVERS = (
    *("method", "starts", "select", "max_iterations", "tolerance", "threshold", "success_on"),
    *("memory_gb", "init", "informed_nmse", "metrics", "timeout"),
)


def migrate_attrs(stored: Mapping[str, Any]) -> Attrs:
    """Return a store's attributes in today's format. Raises KeyError if no release wrote such a format."""
    attrs = dict(stored)
    while attrs["format_version"] != FORMAT_VERSION:
        attrs = _STEPS[attrs["format_version"]](attrs)
    return attrs


def _from_format_1(attrs: Attrs) -> Attrs:
    """Go straight to format 3. A store of format 2 would have three variables that this one lacks."""
    return _with_lists(attrs, _THEORY_OF_FORMAT_1)


def _from_format_2(attrs: Attrs) -> Attrs:
    """Go to format 3."""
    return _with_lists(attrs, _THEORY_OF_FORMAT_2)


def _with_lists(attrs: Attrs, theory: tuple[str, ...]) -> Attrs:
    """Add the lists that format 3 has: of the variables, and of the specs. Only one covering spec is known."""
    runs = listed(DECLARED[name] for name in _RUNS_OF_FORMAT_2)
    for entry in runs:
        entry["dtype"] = WHOLE_COUNTS.get(str(entry["name"]), entry["dtype"])
    added = {
        "stored_variables": {"se": listed(DECLARED[name] for name in theory), "amp": runs},
        "specs": [json.loads(attrs["spec"])],
        "covering_specs": [0],
        "class_keys": {},
        "spec_places": [],
    }
    return _with_added(attrs, added) | {"format_version": 3}


def _from_format_3(attrs: Attrs) -> Attrs:
    """Go to format 4. Where each spec's cells lie is no longer stored: it follows from their configurations."""
    attrs = {"covering_specs": "[]", "class_keys": "{}"} | attrs
    del attrs["spec_places"]
    class_keys = json.loads(attrs.pop("class_keys"))
    spec = json.loads(attrs["spec"])
    own_classes = _own_classes(spec)

    # These specs have every setting filled in, so a default cannot be told from a choice. All count as choices.
    chosen = []
    for each in json.loads(attrs["specs"]):
        chosen.append([f"{table}.{key}" for table in ("se", "amp", "refine") for key in each.get(table, {})])

    # The defaults of these settings have changed since, so a spec that leaves them out goes on with the store's.
    inherited = ["method", "threshold", "max_iterations"]
    if "solver" in own_classes.values() and json.loads(attrs["numerics"])["amp"] < 3:
        inherited.append("tolerance")  # its default was 1e-6, which for a user's solver is not "auto"

    if _has_exact_steps(spec):
        inherited.append("solver_step_accuracy")
        attrs["spec"] = json.dumps(_with_exact_steps(spec))
        attrs["specs"] = json.dumps([_with_exact_steps(each) for each in json.loads(attrs["specs"])])

    added = {
        "classes": {name: _describe(class_keys.get(name)) for name in own_classes},
        "chosen_settings": chosen,
        "inherited_settings": inherited,
        "theory_axes": [],
    }
    return _with_added(attrs, added) | {"format_version": 4}


def _values(spec: dict[str, Any]) -> dict[str, list[Any]]:
    """Return the values of a stored spec's parameters and of its solver, whether or not they are axes."""
    fixed = spec["model"] | {"solver": spec.get("amp", {}).get("method", "")}
    return {key: [value] for key, value in fixed.items()} | spec["grid"]


def _own_classes(spec: dict[str, Any]) -> dict[str, str]:
    """Return the user's classes that a stored spec names, each with its role."""
    values = _values(spec)
    return {name: role for role in ROLES for name in values.get(role, []) if is_users_code(name)}


def _has_exact_steps(spec: dict[str, Any]) -> bool:
    """Whether a stored spec ran Gauss-Newton where its steps, which were exact, are now rough by default."""
    values = _values(spec)
    return "gauss-newton" in values["solver"] and not {"entries", "rank-one"}.isdisjoint(values.get("ensemble", []))


def _with_exact_steps(spec: dict[str, Any]) -> dict[str, Any]:
    """Make a stored spec ask for those exact steps, so that its runs keep their meaning."""
    if not _has_exact_steps(spec):
        return spec
    return spec | {"model": spec["model"] | {"solver_step_accuracy": 0.0}}


def _describe(class_keys: list[str] | None) -> dict[str, Any]:
    """Describe a user's class as far as the store knows it. Format 3 knows its fields, and no format its defaults.

    `own_code.py` completes the description once the class is loaded.
    """
    fields = None if class_keys is None else [key for key in class_keys if not key.startswith("amp.")]
    return {"fields": fields, "settings": _SETTINGS_OF_OWN_SOLVERS}


def _with_added(attrs: Attrs, added: dict[str, Any]) -> Attrs:
    """Add attributes as JSON text. One that a user had given such a name is renamed to `user_<name>`."""
    renamed = {f"user_{name}" if name in added else name: value for name, value in attrs.items()}
    return renamed | {name: json.dumps(value) for name, value in added.items()}


_STEPS = {1: _from_format_1, 2: _from_format_2, 3: _from_format_3}
