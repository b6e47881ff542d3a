"""The model that theory studies, and the finite problem that the solver is given."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from mcs_sweep.model.channels import Channel
from mcs_sweep.model.priors import MixtureFamily, Prior


@dataclass(frozen=True)
class Laws:
    """How the factors and the measurements arise, in truth or in the inference's belief."""

    prior_u: Prior
    prior_v: Prior
    channel: Channel


@dataclass(frozen=True)
class Model:
    """All that theory depends on, except α."""

    true: Laws
    assumed: Laws
    aspect: float = 1.0
    known_u: bool = False
    # R / min(M, P), where the rank grows with the size. None stands for a rank far below it.
    rank_ratio: float | None = None

    @property
    def is_extensive(self) -> bool:
        """Whether only X can be inferred: the factors of a rank that grows with the size cannot be identified."""
        return self.rank_ratio is not None and not self.known_u

    @property
    def bayes_optimal(self) -> bool:
        true, assumed = self.true, self.assumed
        if true is assumed:
            return True
        pairs = [(true.prior_v, assumed.prior_v), *([] if self.known_u else [(true.prior_u, assumed.prior_u)])]
        return true.channel == assumed.channel and all(_same_law(*pair) for pair in pairs)


def _same_law(first: Prior, second: Prior) -> bool:
    if isinstance(first, MixtureFamily) and isinstance(second, MixtureFamily):
        return sorted(first.components.T.tolist()) == sorted(second.components.T.tolist())
    return first == second


class Choice(NamedTuple):
    """A class by its name, and values for those of its fields that it has."""

    name: str
    fields: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def of(cls, name: str, values: Mapping[str, object]) -> "Choice":
        hashable = ((field, tuple(value) if isinstance(value, list) else value) for field, value in values.items())
        return cls(name, tuple(sorted(hashable)))

    @classmethod
    def among(cls, parameters: Mapping[str, Any], role: str, default: str) -> "Choice":
        prefix = f"{role}_"
        values = {key.removeprefix(prefix): value for key, value in parameters.items() if key.startswith(prefix)}
        return cls.of(parameters.get(role, default), values)


@dataclass(frozen=True)
class Problem:
    """One point of a sweep. Equal problems give equal results."""

    model: Model
    alpha: float
    size: int = 50
    rank: int = 1
    seed: int = 0
    ensemble: Choice = Choice("gaussian")  # noqa: RUF009  (a tuple)
    signal: Choice = Choice("independent")  # noqa: RUF009
    assumed_rank: int | None = None

    @property
    def solver_rank(self) -> int:
        """The rank that a solver is told. A known U shows the true one."""
        return self.rank if self.assumed_rank is None or self.model.known_u else self.assumed_rank

    @property
    def is_standard(self) -> bool:
        """Whether its factors are independent and of a known rank, as theory takes them to be."""
        return self.signal.name == Problem.signal.name and self.solver_rank == self.rank

    def __post_init__(self) -> None:
        if self.model.rank_ratio is not None:
            object.__setattr__(self, "rank", max(round(self.model.rank_ratio * min(self.shape[1:])), 1))

    @property
    def shape(self) -> tuple[int, int, int]:
        """L, M and P, each rounded to a whole number."""
        columns = round(self.size / self.model.aspect)
        unknowns = self.rank * (columns if self.model.known_u else self.size + columns)
        return round(self.alpha * unknowns), self.size, columns
