"""A user's classes with fields of many types. Each says what it got by failing with it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING

import mcs_sweep
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.priors import Gaussian

if TYPE_CHECKING:
    from decimal import Decimal


class Mode(Enum):
    FAST = "fast"
    SLOW = "slow"


@dataclass(frozen=True)
class Schedule:
    mode: Mode = Mode.SLOW
    steps: tuple[int, ...] = ()


@dataclass(frozen=True)
class Fields:
    mode: Mode = Mode.SLOW
    folder: Path = Path("a")
    schedule: Schedule = field(default_factory=Schedule)
    clip: float | None = None
    floor: float | None = 0.5
    bound: float = math.inf
    patience: int = math.inf
    word: str | None = None
    unresolved: Decimal = 2


@dataclass(frozen=True)
class Telling(mcs_sweep.Solver):
    def iterate(self, observation, rng):
        raise RuntimeError(" ".join(f"{name}={value!s}" for name, value in vars(self).items()))


@dataclass(frozen=True)
class Typed(Fields, Telling):
    pass


@dataclass(frozen=True)
class Whole(Telling):
    k: int = 1


@dataclass(frozen=True)
class Real(Telling):
    k: float = 1.0


@dataclass(frozen=True)
class Fussy(Whole):
    def __post_init__(self):
        assert self.k < 2, "k is too large"


@dataclass(frozen=True)
class TypedPrior(Fields, Gaussian):
    pass


@dataclass(frozen=True)
class TypedChannel(Fields, GaussianChannel):
    pass


@dataclass(frozen=True)
class TypedEnsemble(Fields, mcs_sweep.Ensemble):
    def sample(self, rng, shape):
        return rng.standard_normal(shape)


@dataclass(frozen=True)
class TypedSignal(Fields, mcs_sweep.Signal):
    def sample(self, rng, u, v):
        return u, v
