"""The `[amp]` table of a spec."""

from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PrivateAttr, field_validator

from mcs_sweep.model.problem import Choice

Learnable = Literal["delta", "power", "rho"]
# What tolerance = "auto" stands for. A user's solver must then also have fitted the measurements.
AUTO_TOLERANCE = 1e-6
# Under max_iterations = "auto": what every start may use, and the most for one that keeps improving.
USUAL_ITERATIONS = 1000
MOST_AUTO_ITERATIONS = 100_000
# Under it, P-BiG-AMP leaves out the rest of a slow descent, unless the threshold is below the usual one. It does
# so only in a long start: most have reached the noise sooner.
USUAL_THRESHOLD = 1e-6
LONG_START = 400
# Each target adds six variables to a store.
MOST_TARGETS = 40


class IgnoredSetting(NamedTuple):
    """A setting that has no effect at some point, or one item of a setting that is a list."""

    key: str
    # The message, should the setting have no effect anywhere in a spec.
    refusal: str
    item: str | None = None


class AmpSettings(BaseModel):
    """How each instance is solved; docs/solver.md explains every key."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    method: str = "memory"
    starts: int = Field(default=1, ge=1, le=1000)
    select: Literal["residual", "truth"] = "residual"
    max_iterations: Annotated[int, Field(ge=1, le=1_000_000)] | Literal["auto"] = "auto"
    tolerance: Annotated[float, Field(ge=0, lt=1)] | Literal["auto"] = "auto"
    stop_below: float = Field(default=0.0, ge=0, lt=1)
    threshold: Annotated[float, Field(gt=0, lt=1)] | Literal["auto", "theory"] = "auto"
    success_on: Literal["auto", "factors", "x"] = "auto"
    operator: Literal["auto", "dense", "lazy"] = "auto"
    precision: Literal["auto", "single", "double"] = "auto"
    memory_gb: float = Field(default=2.0, gt=0, le=1e5)
    init: Literal["random", "spectral", "informed"] = "random"
    informed_nmse: float = Field(default=0.9, gt=0, lt=1)
    step: Annotated[float, Field(ge=0.05, le=1)] | Literal["auto"] = "auto"
    restless: bool = True
    give_up: bool = False
    rotate: bool = False
    adaptive_damping: bool = False
    calibrate: bool | Literal["auto"] = "auto"
    learn: tuple[Learnable, ...] = ()
    metrics: tuple[str, ...] = ()
    targets: Annotated[tuple[Annotated[float, Field(gt=0, lt=1)], ...], Field(max_length=MOST_TARGETS)] = ()
    timeout: Annotated[float, Field(gt=0)] | None = None
    # The spec's `solver_<field>` keys, which stand in [model] or [grid].
    _solver_fields: tuple[tuple[str, Any], ...] = PrivateAttr(default=())

    @property
    def solver(self) -> Choice:
        """The name of the solver, and the fields that are set."""
        return Choice(self.method, self._solver_fields)

    @property
    def numeric_tolerance(self) -> float:
        """`tolerance` as a number."""
        return AUTO_TOLERANCE if self.tolerance == "auto" else self.tolerance

    @property
    def usual_iterations(self) -> int:
        """The iterations that a start may use whether or not it is improving."""
        return USUAL_ITERATIONS if self.max_iterations == "auto" else self.max_iterations

    @property
    def most_iterations(self) -> int:
        """The iterations that no start exceeds."""
        return MOST_AUTO_ITERATIONS if self.max_iterations == "auto" else self.max_iterations

    def with_solver(self, solver: Choice) -> "AmpSettings":
        """Return a copy with another solver, or other fields of it."""
        changed = self.model_copy(update={"method": solver.name})
        changed._solver_fields = solver.fields
        return changed

    @field_validator("learn")
    @classmethod
    def _in_one_order(cls, names: tuple[Learnable, ...]) -> tuple[Learnable, ...]:
        """Sort the names, so that equal sets make equal settings."""
        return tuple(sorted(set(names)))

    @field_validator("targets", mode="before")
    @classmethod
    def _as_list(cls, given: object) -> object:
        """Take one number, or an array, for a list."""
        return np.ravel(given).tolist() if isinstance(given, float | np.ndarray) else given

    @field_validator("targets")
    @classmethod
    def _rounded(cls, targets: tuple[float, ...]) -> tuple[float, ...]:
        """Sort the targets, and round them, so that the 9.999999999999999e-06 of `np.logspace` is 1e-5."""
        return tuple(sorted({float(f"{target:.12g}") for target in targets}))


DEFAULTS = {key: field.default for key, field in AmpSettings.model_fields.items()}
# These change no finished result, so they are no axes, and a store accepts other values of them.
INCIDENTAL_SETTINGS = ("metrics", "targets", "timeout")
# Every solver may be given these. Each names the others that it reads in its `settings_used`.
COMMON_SETTINGS = frozenset(
    {"method", "starts", "select", "max_iterations", "tolerance", "threshold", "memory_gb", "informed_nmse"}
    | {"success_on", *INCIDENTAL_SETTINGS}
)
