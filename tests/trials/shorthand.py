"""Shorthand for the solver's tests."""

import numpy as np

from mcs_sweep.configuration.settings import SETTING_AXES, as_axis_value
from mcs_sweep.model.parameters import build_problem
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.trials.trial import run_trial

# The built-in solvers that take only one ensemble.
_ONLY_ENSEMBLE = {"belief-propagation": "entries", "rank-one-amp": "rank-one"}


def ensemble_for(solver, wanted="gaussian"):
    """The wanted ensemble, or else the only one that the solver takes."""
    return _ONLY_ENSEMBLE.get(solver, wanted)


def trials(count, settings=None, **parameters):
    chosen = AmpSettings(**settings or {})
    return [run_trial(build_problem({**parameters, "seed": seed}), chosen) for seed in range(count)]


def values(results, name):
    return np.array([getattr(result, name) for result in results])


def recovered(count, settings=None, **parameters):
    return values(trials(count, settings, **parameters), "success").mean()


def stored_point(parameters, settings):
    """A point as a rule of the migrations gets it: the parameters, and every setting by its name as an axis."""
    table = AmpSettings(**{"threshold": 1e-6} | settings).model_dump()
    return {axis: as_axis_value(table[key]) for axis, key in SETTING_AXES.items()} | parameters
