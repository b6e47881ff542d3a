"""One point of a sweep, named by keywords or by a selection, and its instance."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mcs_sweep.errors import InputError
from mcs_sweep.model.parameters import NUMBERS, build_problem
from mcs_sweep.model.problem import Problem
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.solvers.interface import GivenStart
from mcs_sweep.solvers.settings import DEFAULTS, AmpSettings
from mcs_sweep.spec.keys import NAMES
from mcs_sweep.spec.keywords import spelled_freely
from mcs_sweep.spec.spec import Spec, read_spec
from mcs_sweep.spec.spelling import respelled
from mcs_sweep.store.coordinates import labels
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.trials.choices import ROLES, class_for, solver_of, without
from mcs_sweep.trials.cost import check_trial, choose_storage
from mcs_sweep.trials.instance import Stream, draw_instance, generator
from mcs_sweep.trials.own_metrics import DrawnInstance, as_drawn
from mcs_sweep.trials.trial import named_start


@spelled_freely
def instance(**parameters: Any) -> DrawnInstance:
    """The very instance that a sweep draws at this point.

    Parameters
    ----------
    **parameters
        The keys of a spec's `[model]` and `[amp]`, such as `rho=0.3, alpha=0.8, size=50, seed=3`. `alpha` is required.

    Returns
    -------
    DrawnInstance
        The true `u` and `v`, and the `observation` that a solver gets. Where a sweep samples A lazily, U, V and y are
        the sweep's, and the rest of A depends on what is asked of it.
    """
    parameters = respelled(parameters, DEFAULTS, "the arguments")
    amp = {key: parameters.pop(key) for key in DEFAULTS if key in parameters}
    spec = read_spec({"model": parameters, "amp": amp})
    problem, settings = _trial_at(spec, spec.grid.fixed)
    storage = choose_storage(problem, settings)
    if storage.kind is not OperatorKind.LAZY:
        storage = storage._replace(dtype=np.float64)  # the same entries, and exact products
    drawn = draw_instance(problem, storage)
    observation = drawn.observation
    if settings.init != "random":
        start = named_start(drawn, problem, settings, generator(problem, Stream.STARTS), lambda: False)
        observation = replace(observation, given_start=GivenStart(start.u.T, start.v.T))
    return as_drawn(replace(drawn, observation=observation))


def stored_trial(dataset: xr.Dataset) -> tuple[Problem, AmpSettings]:
    """The run that a selection of one point holds. No class is imported on the store's word."""
    try:
        spec = Manifest.from_attrs(dataset.attrs).spec
    except (ValueError, KeyError):
        raise InputError(
            "The Dataset has lost the attributes that describe its sweep. Select from the whole."
        ) from None
    if not spec.runs_solver:
        raise InputError("This sweep has no solver runs to replay. Add [amp] to the spec and run it.")
    if several := [f"{name} ({dataset[name].size})" for name in dataset.dims if dataset[name].size != 1]:
        raise InputError(
            f"Replay takes one run, and the selection has several values of {', '.join(several)}. Select one."
        )
    parameters = dict(spec.grid.fixed)
    # After `concat`, a coordinate may stand for what the first sweep held fixed.
    parameters |= {str(k): dataset[k].item() for k in dataset.coords if k in (*NUMBERS, *NAMES, *spec.grid.fixed)}
    for name, values in spec.grid.axes.items():
        if name in dataset.coords:
            label = dataset[name].item()
            parameters[name] = dict(zip(labels(values).tolist(), values, strict=True)).get(label, label)
        elif len(values) == 1:
            parameters[name] = values[0]
        else:
            raise InputError(f"The selection does not say which {name} it holds. Select one, without dropping it.")
    names = {"solver": spec.tables["amp"].get("method", DEFAULTS["method"])} | parameters
    for role in ROLES.keys() & names.keys():
        class_for(role, names[role], imports=False)
    return _trial_at(spec, parameters)


def _trial_at(spec: Spec, parameters: dict[str, Any]) -> tuple[Problem, AmpSettings]:
    problem, given = build_problem(parameters), spec.settings_at("amp", parameters)
    settings = without(given, solver_of(given).ignored_settings(problem.model, given))
    check_trial(problem, settings)
    return problem, settings
