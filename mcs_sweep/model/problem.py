"""The model that theory studies, and the finite problem that the solver is given."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from mcs_sweep.model.channels import Channel
from mcs_sweep.model.priors import MixtureFamily, Prior
from mcs_sweep.model.structure import TWO_FREE_FACTORS, Structure


@dataclass(frozen=True)
class Distributions:
    """The distributions of the factors and of the measurements: the true ones, or those that the inference assumes."""

    prior_u: Prior
    prior_v: Prior
    channel: Channel


@dataclass(frozen=True)
class Model:
    """All that theory depends on, except α."""

    true: Distributions
    assumed: Distributions
    # M/P.
    aspect: float = 1.0
    structure: Structure = TWO_FREE_FACTORS
    # R / min(M, P), where the rank grows with the size. None stands for a rank far below it.
    rank_ratio: float | None = None
    # The operator, and R. Both keep these values wherever the Gaussian operator's theory is taken, which needs no R.
    operator: Literal["gaussian", "rank-one"] = "gaussian"
    rank: int = 1

    @property
    def has_equal_factors(self) -> bool:
        """Whether U and V have the same size and the same true prior."""
        return self.aspect == 1 and self.true.prior_u == self.true.prior_v

    @property
    def share_of_mean(self) -> float:
        """The share of ‖X‖² that lies in X's mean. Only UUᵀ at a high rank has one, along the identity."""
        r = self.rank_ratio or 0.0
        return r / (1 + r) if self.structure.is_symmetric else 0.0

    @property
    def power_z(self) -> float:
        """The variance of a measurement before its noise is added, Q_z."""
        return self.true.prior_u.power * self.true.prior_v.power / (1 - self.share_of_mean)

    @property
    def is_extensive(self) -> bool:
        """Whether only X can be inferred: the factors of a rank that grows with the size cannot be identified."""
        return self.rank_ratio is not None and self.structure.is_bilinear

    @property
    def bayes_optimal(self) -> bool:
        """Whether the inference assumes the true channel, and the true prior of each free factor."""
        true = self.true
        assumed = self.assumed
        if true is assumed:
            return True
        priors = self.structure.of_free_factors((true.prior_u, assumed.prior_u), (true.prior_v, assumed.prior_v))
        return true.channel == assumed.channel and all(_is_same_prior(*pair) for pair in priors)


def _is_same_prior(first: Prior, second: Prior) -> bool:
    """Whether two priors are one distribution, as Bernoulli-Gauss at ρ = 1 and a Gaussian are."""
    if isinstance(first, MixtureFamily) and isinstance(second, MixtureFamily):
        return sorted(first.components.T.tolist()) == sorted(second.components.T.tolist())
    return first == second


class Choice(NamedTuple):
    """The name of a class, and values for its fields. Values for fields that the class lacks are ignored."""

    name: str
    fields: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def of(cls, name: str, values: Mapping[str, object]) -> "Choice":
        """Make a choice that can be hashed, and that does not depend on the order of the values."""
        fields = []
        for field, value in sorted(values.items()):
            hashable = tuple(value) if isinstance(value, list) else value
            fields.append((field, hashable))
        return cls(name, tuple(fields))

    @classmethod
    def among(cls, parameters: Mapping[str, Any], role: str, default: str) -> "Choice":
        """Read a choice from a spec's keys: the name from `<role>`, and each field from `<role>_<field>`."""
        values = {field: parameters[key] for field, key in field_keys(parameters, role).items()}
        return cls.of(parameters.get(role, default), values)


def field_keys(parameters: Mapping[str, Any], role: str) -> dict[str, str]:
    """Find the keys of the form `<role>_<field>`, and return each by the name of its field."""
    prefix = f"{role}_"
    return {key.removeprefix(prefix): key for key in parameters if key.startswith(prefix)}


def high_rank_ratio(rank: int, size: int, aspect: float) -> float | None:
    """R/n, where n is X's shorter side, or None if the rank is low enough for the paper's theory.

    Runs leave that theory near a tenth of the side, and sparse ones near its square root: docs/studies/rank.md.
    """
    side = max(min(size, round(size / aspect)), 1)
    is_low = rank == 1 or rank <= min(side / 10, math.sqrt(side / 2))
    return None if is_low else min(rank / side, 1.0)


@dataclass(frozen=True)
class Problem:
    """One point of a sweep. Equal problems give equal results."""

    model: Model
    alpha: float
    # M, the number of rows of X.
    size: int = 50
    rank: int = 1
    seed: int = 0
    ensemble: Choice = Choice("gaussian")  # noqa: RUF009  (a tuple)
    signal: Choice = Choice("independent")  # noqa: RUF009
    assumed_rank: int | None = None

    def __post_init__(self) -> None:
        """Derive the rank from the size, if the model has a `rank_ratio`."""
        if self.model.rank_ratio is not None:
            _, rows, columns = self.shape
            rank = round(self.model.rank_ratio * min(rows, columns))
            object.__setattr__(self, "rank", max(rank, 1))  # the dataclass is frozen

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of measurements, rows and columns: L, M and P."""
        columns = round(self.size / self.model.aspect)
        unknowns = self.model.structure.unknowns(self.size, columns, self.rank)
        return round(self.alpha * unknowns), self.size, columns

    @property
    def theory_model(self) -> Model:
        """The model whose theory this point gets. A high `rank` gets that of the same `rank_ratio`.

        Where no theory is for this instance, it is the model with a Gaussian operator and independent factors.
        """
        ratio = self.model.rank_ratio or high_rank_ratio(self.rank, self.size, self.model.aspect)
        model = replace(self.model, rank_ratio=ratio)
        has_fitting_shape = model.structure.is_symmetric or (model.structure.is_bilinear and self.rank == 1)
        has_fitting_factors = self.has_plain_factors and self.solver_rank == self.rank
        if self.ensemble.name == "rank-one" and ratio is None and has_fitting_shape and has_fitting_factors:
            return replace(model, operator="rank-one", rank=self.rank)
        return model

    @property
    def has_plain_factors(self) -> bool:
        """Whether the signal is a built-in one that leaves the factors as they were drawn."""
        if self.signal.name != "conditioned":
            return self.signal.name == "independent"
        has_one_component = self.model.rank_ratio is None and self.rank == 1
        return has_one_component or dict(self.signal.fields).get("condition") == 1

    @property
    def solver_rank(self) -> int:
        """The rank that a solver is told. A factor that is known shows the true one."""
        if self.assumed_rank is None or not self.model.structure.is_bilinear:
            return self.rank
        return self.assumed_rank

    @property
    def is_standard(self) -> bool:
        """Whether the factors are independent and of a known rank, as theory takes them to be."""
        return self.signal.name == "independent" and self.solver_rank == self.rank
