"""From a spec's flat parameter names to a Model or a Problem."""

import re
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from mcs_sweep.errors import InputError
from mcs_sweep.model.channels import CHANNELS, Channel
from mcs_sweep.model.checks import DENSITY, NON_NEGATIVE, Domain, positive
from mcs_sweep.model.classes import Role
from mcs_sweep.model.faults import refusing
from mcs_sweep.model.priors import PRIORS, Gaussian, Prior
from mcs_sweep.model.problem import Choice, Laws, Model, Problem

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
    "rank_ratio": Domain(low=0, high=1, low_allowed=False),
    "rho_v": DENSITY,
    "assumed_rho": DENSITY,
    "assumed_rho_v": DENSITY,
    "assumed_delta": NON_NEGATIVE,
}
NUMBERS = {"alpha": Domain(low=0, high=10**9, low_allowed=False), **INSTANCE_PARAMETERS, **_MODEL_NUMBERS}
DEFAULT_RHO, DEFAULT_DELTA = 1.0, 1e-12

LAW_ROLES = (
    Role("prior", Prior, PRIORS, "bernoulli-gauss", "model", {"rho": "rho"}),
    Role("prior_v", Prior, PRIORS, "bernoulli-gauss", "model", {"rho": "rho_v"}),
    Role("channel", Channel, CHANNELS, "gaussian", "model", {"delta": "delta"}),
    Role("assumed_prior", Prior, PRIORS, "bernoulli-gauss", "model", {"rho": "assumed_rho"}),
    Role("assumed_prior_v", Prior, PRIORS, "bernoulli-gauss", "model", {"rho": "assumed_rho_v"}),
    Role("assumed_channel", Channel, CHANNELS, "gaussian", "model", {"delta": "assumed_delta"}),
)


def build_problem(parameters: Mapping[str, Any]) -> Problem:
    """The point that these parameters name."""
    return problem_in(build_model(parameters), parameters)


def problem_in(model: Model, parameters: Mapping[str, Any]) -> Problem:
    """`build_problem`, where the model is at hand. Each field of Problem is set by the key of its name."""
    values: dict[str, Any] = {}
    for field in fields(Problem):
        if isinstance(field.default, Choice):
            values[field.name] = Choice.among(parameters, field.name, field.default.name)
        elif field.name in NUMBERS and field.name in parameters:
            values[field.name] = NUMBERS[field.name].check(field.name, parameters[field.name])
    return Problem(model, **values)


def build_model(parameters: Mapping[str, Any], *, imports: bool = True) -> Model:
    """The model that these parameters name. Pass `imports=False` for names read from a store."""
    numbers = {key: domain.check(key, parameters[key]) for key, domain in _MODEL_NUMBERS.items() if key in parameters}
    if (known := parameters.get("known")) not in (None, "none", "u"):
        raise InputError(f"known must be 'u' or left out, not {known!r}.")
    if "rank_ratio" in parameters and "rank" in parameters:
        raise InputError("rank_ratio sets the rank at each size, so rank cannot stand beside it. Keep one.")
    get, (u, v, channel, assumed_u, assumed_v, assumed_channel) = numbers.get, LAW_ROLES
    rho, delta = get("rho", DEFAULT_RHO), get("delta", DEFAULT_DELTA)
    rho_v, assumed_rho = get("rho_v", rho), get("assumed_rho", rho)
    assumed_rho_v = get("assumed_rho_v", get("rho_v", assumed_rho))

    def law(role: Role, number: float, truth: Prior | None = None) -> Any:
        return _build_law(role, parameters, number, truth, imports)

    true = assumed = Laws(law(u, rho), law(v, rho_v), law(channel, delta))
    if any(key.startswith("assumed_") and key not in INSTANCE_PARAMETERS for key in parameters):
        assumed = Laws(
            law(assumed_u, assumed_rho, true.prior_u),
            law(assumed_v, assumed_rho_v, true.prior_v),
            law(assumed_channel, get("assumed_delta", delta)),
        )
    return Model(true, assumed, get("aspect", 1.0), known == "u", get("rank_ratio"))


def laws_of(model: Model) -> dict[str, Prior | Channel]:
    """The object in each role."""
    laws = [law for side in (model.true, model.assumed) for law in (side.prior_u, side.prior_v, side.channel)]
    return {role.key: law for role, law in zip(LAW_ROLES, laws, strict=True)}


def lenders(role: Role, parameters: Mapping[str, Any]) -> dict[str, str]:
    """The role's key, then those that it inherits from, each with the class that it names or inherits."""
    keys = [role.key, *(["channel" if role.base is Channel else "prior"] if role.concerns == "model" else [])]
    if role.key == "assumed_prior_v":
        # What is believed of U is believed of V too, unless V has a prior of its own.
        keys[1:1] = ["prior_v"] if "prior_v" in parameters else ["assumed_prior", "prior_v"]
    given = [parameters.get(key) for key in keys]
    return {key: next((name for name in given[i:] if name is not None), role.default) for i, key in enumerate(keys)}


def _build_law(role: Role, parameters: Mapping[str, Any], number: float, truth: Prior | None, imports: bool) -> Any:
    """`number` is its ρ or Δ. A lender lends its fields only if its class is the same."""
    names = lenders(role, parameters)
    name, root = names[role.key], list(names)[-1]
    keys = {
        key.removeprefix(f"{lender}_"): key
        for lender in reversed(names)
        for key in parameters
        if names[lender] == name and key.startswith(f"{lender}_")
    }
    values = {"variance": truth.power} if truth is not None and role.find(name, imports) is Gaussian else {}
    values |= {field: parameters[key] for field, key in keys.items()} | dict.fromkeys(role.shared, number)
    try:
        law = role.build(Choice.of(name, values), imports)
    except InputError as error:  # a class knows its key only as `prior_<field>` or `channel_<field>`
        raise InputError(re.sub(rf"\b{root}_(\w+)", lambda key: keys.get(key[1], key[0]), str(error))) from None
    if isinstance(law, Prior):
        with refusing(f"{name!r} has no power"):
            positive(f"The power of {name!r}", law.power)
    return law
