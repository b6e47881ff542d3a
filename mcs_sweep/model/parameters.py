"""From a spec's flat parameter names to a Model or a Problem.

What a spec leaves out is inherited: V takes U's prior, and the assumed model takes the true one. A key that another
inherits from is called its *lender*.
"""

import re
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from mcs_sweep.errors import InputError
from mcs_sweep.model.channels import CHANNELS, Channel
from mcs_sweep.model.checks import DENSITY, NON_NEGATIVE, POSITIVE, SHARE, Domain
from mcs_sweep.model.classes import Role
from mcs_sweep.model.faults import refusing
from mcs_sweep.model.priors import PRIORS, Gaussian, Prior
from mcs_sweep.model.problem import Choice, Distributions, Model, Problem, field_keys, high_rank_ratio
from mcs_sweep.model.structure import is_key_of_v, structure_of

# Theory does not depend on these. Each is a field of Problem, and this is their order as axes: the seed is last.
INSTANCE_PARAMETERS = {
    "size": Domain(whole=True, low=1, high=10**9),
    "rank": Domain(whole=True, low=1, high=1000),
    "assumed_rank": Domain(whole=True, low=1, high=1000),
    "seed": Domain(whole=True, low=0, high=2**63 - 1),
}
_MODEL_NUMBERS = {
    "rho": DENSITY,
    "delta": NON_NEGATIVE,
    "aspect": Domain(low=1e-15, high=1e15),  # as far as theory reaches
    "rank_ratio": SHARE,
    "rho_v": DENSITY,
    "assumed_rho": DENSITY,
    "assumed_rho_v": DENSITY,
    "assumed_delta": NON_NEGATIVE,
}
NUMBERS = {"alpha": Domain(low=0, high=10**9, low_allowed=False), **INSTANCE_PARAMETERS, **_MODEL_NUMBERS}
DEFAULT_RHO = 1.0
DEFAULT_DELTA = 1e-12

# The keys that name a distribution: the three true ones, and then the three assumed ones.
DISTRIBUTION_ROLES = (
    Role("prior", Prior, PRIORS, "bernoulli-gauss", "model", {"rho": "rho"}),
    Role("prior_v", Prior, PRIORS, "bernoulli-gauss", "model", {"rho": "rho_v"}),
    Role("channel", Channel, CHANNELS, "gaussian", "model", {"delta": "delta"}),
    Role("assumed_prior", Prior, PRIORS, "bernoulli-gauss", "model", {"rho": "assumed_rho"}),
    Role("assumed_prior_v", Prior, PRIORS, "bernoulli-gauss", "model", {"rho": "assumed_rho_v"}),
    Role("assumed_channel", Channel, CHANNELS, "gaussian", "model", {"delta": "assumed_delta"}),
)

# The lenders of each key that has any, the nearest first.
_LENDERS = {
    "prior_v": ["prior"],
    "assumed_prior": ["prior"],
    "assumed_prior_v": ["assumed_prior", "prior_v", "prior"],
    "assumed_channel": ["channel"],
}


def build_problem(parameters: Mapping[str, Any]) -> Problem:
    """Build the point that these parameters name."""
    return problem_in(build_model(parameters), parameters)


def problem_in(model: Model, parameters: Mapping[str, Any]) -> Problem:
    """Build a point whose model is at hand. Each other field of Problem is set by the key of its name."""
    values: dict[str, Any] = {}
    for field in fields(Problem):
        key = field.name
        if isinstance(field.default, Choice):
            values[key] = Choice.among(parameters, key, field.default.name)
        elif key in NUMBERS and key in parameters:
            values[key] = NUMBERS[key].check(key, parameters[key])
    return Problem(model, **values)


def build_model(parameters: Mapping[str, Any], *, imports: bool = True) -> Model:
    """Build the model that these parameters name. Pass `imports=False` for names read from a store."""
    checked = {key: domain.check(key, parameters[key]) for key, domain in _MODEL_NUMBERS.items() if key in parameters}
    numbers = model_numbers(checked)
    structure = structure_of(parameters)
    if "rank_ratio" in parameters and "rank" in parameters:
        raise InputError("rank_ratio sets the rank at each size, so rank cannot stand beside it. Keep one.")
    if structure.is_symmetric:
        for key in parameters:
            if is_key_of_v(key):
                raise InputError(f"symmetric = true makes V the same as U, so {key} cannot stand beside it. Keep one.")

    true = [_build_distribution(role, parameters, numbers, imports) for role in DISTRIBUTION_ROLES[:3]]
    true_model = assumed_model = Distributions(*true)
    has_assumptions = any(key.startswith("assumed_") and key not in INSTANCE_PARAMETERS for key in parameters)
    if has_assumptions:
        assumed = [
            _build_distribution(role, parameters, numbers, imports, truth)
            for role, truth in zip(DISTRIBUTION_ROLES[3:], true, strict=True)
        ]
        assumed_model = Distributions(*assumed)
    return Model(true_model, assumed_model, numbers["aspect"], structure, numbers.get("rank_ratio"))


def build_theory_model(parameters: Mapping[str, Any], *, imports: bool = True) -> Model:
    """Build the `Problem.theory_model` of the point that these parameters name, at any α."""
    return problem_in(build_model(parameters, imports=imports), {**parameters, "alpha": 1.0}).theory_model


def model_numbers(parameters: Mapping[str, Any]) -> dict[str, float]:
    """Return the model's numbers, with those that are left out filled in: by a default, or by inheritance."""
    numbers = {"rho": DEFAULT_RHO, "delta": DEFAULT_DELTA, "aspect": 1.0}
    numbers |= {key: parameters[key] for key in _MODEL_NUMBERS if key in parameters}
    numbers.setdefault("assumed_delta", numbers["delta"])
    numbers.setdefault("assumed_rho", numbers["rho"])
    # What is assumed of U is assumed of V too, unless V has a ρ of its own.
    numbers.setdefault("assumed_rho_v", numbers.get("rho_v", numbers["assumed_rho"]))
    numbers.setdefault("rho_v", numbers["rho"])
    return numbers


def theory_rank_ratio(parameters: Mapping[str, Any]) -> float | None:
    """Return the `rank_ratio` whose theory a point gets. None stands for the paper's theory of a low rank."""
    if "rank_ratio" in parameters:
        return float(parameters["rank_ratio"])
    rank = parameters.get("rank", Problem.rank)
    size = parameters.get("size", Problem.size)
    return high_rank_ratio(rank, size, parameters.get("aspect", 1.0))


def distributions_of(model: Model) -> dict[str, Prior | Channel]:
    """The model's six distributions, each by the key that names it."""
    return {
        "prior": model.true.prior_u,
        "prior_v": model.true.prior_v,
        "channel": model.true.channel,
        "assumed_prior": model.assumed.prior_u,
        "assumed_prior_v": model.assumed.prior_v,
        "assumed_channel": model.assumed.channel,
    }


def lenders(role: Role, parameters: Mapping[str, Any]) -> dict[str, str]:
    """The role's key and then its lenders, the nearest first, each with the class that it names or inherits."""
    keys = [role.key, *_LENDERS.get(role.key, [])]
    # What is assumed of U is assumed of V too, unless V has a prior of its own.
    if role.key == "assumed_prior_v" and "prior_v" in parameters:
        keys.remove("assumed_prior")

    names = {}
    name = role.default
    for key in reversed(keys):
        if parameters.get(key) is not None:
            name = parameters[key]
        names[key] = name
    return dict(reversed(names.items()))


def distribution_choice(role: Role, parameters: Mapping[str, Any], numbers: Mapping[str, float]) -> Choice:
    """Return the class in one role, and the values that its fields are given or inherit.

    `numbers` are the `model_numbers` of the parameters, and supply ρ or Δ.
    """
    names = lenders(role, parameters)
    values = {field: parameters[key] for field, key in _keys_of_fields(names, parameters).items()}
    values |= {field: numbers[key] for field, key in role.shared.items()}
    return Choice.of(names[role.key], values)


def _keys_of_fields(names: dict[str, str], parameters: Mapping[str, Any]) -> dict[str, str]:
    """Return the key that sets each field of a class, from the `lenders` of its role.

    The nearest lender wins, and only those that name the same class count.
    """
    own_name = next(iter(names.values()))
    keys: dict[str, str] = {}
    for lender in reversed(names):
        if names[lender] == own_name:
            keys |= field_keys(parameters, lender)
    return keys


def _build_distribution(
    role: Role, parameters: Mapping[str, Any], numbers: Mapping[str, float], imports: bool, truth: object = None
) -> Any:
    """Build the prior or the channel in one role. An assumed one is also given the `truth` that it stands for."""
    name, given = distribution_choice(role, parameters, numbers)
    values = dict(given)
    if isinstance(truth, Prior) and role.find(name, imports) is Gaussian:
        values.setdefault("variance", truth.power)

    try:
        distribution = role.build(Choice.of(name, values), imports)
    except InputError as error:
        # A class calls its field `prior_<field>` or `channel_<field>`. Name the key that the user wrote instead.
        names = lenders(role, parameters)
        keys = _keys_of_fields(names, parameters)
        base_key = list(names)[-1]
        message = re.sub(rf"\b{base_key}_(\w+)", lambda match: keys.get(match[1], match[0]), str(error))
        raise InputError(message) from None
    if isinstance(distribution, Prior):
        with refusing(f"{name!r} has no power"):
            POSITIVE.check(f"The power of {name!r}", distribution.power)
    return distribution
