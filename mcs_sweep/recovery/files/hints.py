"""What the command's options say about the files."""

from dataclasses import dataclass
from typing import ClassVar

import pandas as pd

from mcs_sweep.errors import InputError


@dataclass(frozen=True)
class Hints:
    """The options that settle how a file is read. Each field has the name of its option, and is None if not given."""

    AXES: ClassVar = {"first": 0, "middle": 1, "last": -1}
    LAYOUTS: ClassVar = "table", "from-0", "from-1", "labels"
    LABELS: ClassVar = "none", "rows", "columns", "both"

    a: str | None = None
    y: str | None = None
    shape: tuple[int, int] | None = None
    rank: int | str | None = None
    order: str | None = None
    axis: str | None = None
    decimal: str | None = None
    symmetric: bool = False
    layout: str | None = None
    labels: str | None = None
    summaries: str | None = None
    missing: str | None = None
    columns: tuple[str, str, str] | None = None

    def __post_init__(self) -> None:
        choices = {"axis": self.AXES, "decimal": ".,", "layout": self.LAYOUTS, "labels": self.LABELS}
        choices["summaries"] = "keep", "drop"
        for option, allowed in choices.items():
            given = getattr(self, option)
            if given not in (None, *allowed):
                raise InputError(f"--{option} must be {' or '.join(allowed)} and not {given!r}.")
        if self.columns and self.layout == "table":
            raise InputError("--columns is for a list, and --layout table for a table: give one of them.")

    @property
    def missing_number(self) -> float:
        """The number that marks a hole, or NaN."""
        return float(pd.to_numeric(self.missing or "", errors="coerce"))

    @property
    def asks_for_list(self) -> bool:
        """Whether the user has said that the file lists (row, column, value)."""
        return bool(self.columns) or self.layout not in (None, "table")
