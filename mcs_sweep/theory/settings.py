"""The `[se]` table of a spec."""

from pydantic import BaseModel, ConfigDict, Field


class SeSettings(BaseModel):
    """How state evolution is solved; docs/theory.md explains every key."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    informed_nmse: float = Field(default=0.9, gt=0, lt=1)
    threshold: float | None = Field(default=None, gt=0, lt=1)
    # Specs and stores may name it, but no theory reads it: the results are those of the limit of slow damping.
    damping: float = Field(default=0.5, gt=0, le=1)
    max_iterations: int = Field(default=20_000, ge=1, le=10_000_000)
