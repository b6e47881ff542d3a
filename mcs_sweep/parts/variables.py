"""How a variable of the Dataset is declared. Names and codes are stored, so they never change."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

# Two values of a status. Neither point has a result, but an outdated one had a result, and is to be computed again.
PENDING = -1
OUTDATED = -2
# The attribute of a variable that `load` has left blank, because the store is older than it.
NOT_STORED = "not_stored"

# What stands where nothing is computed. Whole-number types hold codes, and have PENDING there. Counts are floats, so
# that a mean skips those that are missing.
_FILLS = {"float64": np.nan, "str": "", "bool": False}


@dataclass(frozen=True)
class Variable:
    """The name, the meaning and the type of a variable or a coordinate."""

    name: str
    long_name: str
    dtype: str = "float64"
    extra_attrs: dict[str, Any] = field(default_factory=dict)
    # It has one value for each model, and no α.
    is_line: bool = False
    # Two computations of one point agree on it, as they do not on a time.
    is_repeatable: bool = True
    # Only a spec with a key that begins with one of these has the variable. Every key begins with "".
    only_with: tuple[str, ...] = ("",)
    # The variable that equals this one at all points of the other specs. A store that gains this one copies from it.
    otherwise: str | None = None

    @property
    def attrs(self) -> dict[str, Any]:
        """Its attributes in the Dataset."""
        return {"long_name": self.long_name, **self.extra_attrs}

    @property
    def fill(self) -> Any:
        """The value that stands where nothing is computed."""
        return _FILLS.get(self.dtype, PENDING)

    def blank(self, count: int) -> np.ndarray:
        """Return that many values that are not computed."""
        return np.full(count, self.fill, self.dtype)

    def is_blank(self, values: np.ndarray) -> np.ndarray:
        """Return which of these values are not computed."""
        return np.isnan(values) if self.dtype == "float64" else values == self.fill


def flags(meanings: type[IntEnum], least: int = PENDING) -> dict[str, Any]:
    """Return the attributes that explain the codes from `least` upwards, in the CF convention."""
    codes = {int(meaning): meaning.name.lower() for meaning in meanings if meaning >= least}
    return {"flag_values": list(codes), "flag_meanings": " ".join(codes.values())}
