"""How a variable of the Dataset is declared. Names, types and codes are stored, so they never change."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

# Neither has a result. An outdated point had one, which an upgrade has taken away so that it is computed again.
PENDING, OUTDATED = -1, -2
# The attribute of a variable that `load` has left blank, because the store is older than it.
NOT_STORED = "not_stored"


@dataclass(frozen=True)
class Variable:
    name: str
    long_name: str
    dtype: str = "float64"
    extra_attrs: dict[str, Any] = field(default_factory=dict)
    # It has one value for each model, and no α.
    is_line: bool = False
    # Two computations of one point agree on it, as they do not on a time.
    is_repeatable: bool = True
    # Only a spec with a key that begins so has it. By default all do.
    only_with: tuple[str, ...] = ("",)
    # Its value from a row's parameters, so that an older store gains it with nothing computed again.
    derive: Callable[[Mapping[str, Any]], float] | None = None

    @property
    def attrs(self) -> dict[str, Any]:
        return {"long_name": self.long_name, **self.extra_attrs}

    @property
    def fill(self) -> float | str:
        """What stands where nothing is computed."""
        return "" if self.dtype == "str" else {"float64": np.nan, "bool": False}.get(self.dtype, PENDING)

    def blank(self, count: int) -> np.ndarray:
        return np.full(count, self.fill, self.dtype)

    def is_blank(self, values: np.ndarray) -> np.ndarray:
        return np.isnan(values) if self.dtype == "float64" else values == self.fill


def flags(meanings: type[IntEnum], least: int = PENDING) -> dict[str, Any]:
    """The attributes that explain codes, in the CF convention."""
    codes = {int(meaning): meaning.name.lower() for meaning in meanings if meaning >= least}
    return {"flag_values": list(codes), "flag_meanings": " ".join(codes.values())}
