"""The instance at one point of a sweep, which keywords name."""

from dataclasses import replace
from typing import Any

import numpy as np

from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.parts.solver import trial_of
from mcs_sweep.solvers.interface import GivenStart
from mcs_sweep.solvers.settings import DEFAULTS
from mcs_sweep.spec.keywords import spelled_freely
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.spec.spelling import respelled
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
    amp = {key: value for key, value in parameters.items() if key in DEFAULTS}
    model = {key: value for key, value in parameters.items() if key not in DEFAULTS}
    spec = read_spec({"model": model, "amp": amp})
    problem, settings = trial_of(spec.run_at({}))
    check_trial(problem, settings)

    storage = choose_storage(problem, settings)
    if storage.kind is not OperatorKind.LAZY:
        storage = storage._replace(dtype=np.float64)  # the same entries, and exact products
    drawn = draw_instance(problem, storage)
    observation = drawn.observation
    if settings.init != "random":
        start = named_start(drawn, problem, settings, generator(problem, Stream.STARTS), lambda: False)
        observation = replace(observation, given_start=GivenStart(start.u.T, start.v.T))
    return as_drawn(replace(drawn, observation=observation))
