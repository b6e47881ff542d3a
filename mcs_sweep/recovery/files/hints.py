"""What the command's options say of the files."""

from dataclasses import dataclass
from typing import ClassVar

from mcs_sweep.errors import InputError


@dataclass(frozen=True)
class Hints:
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
    missing: str | None = None

    def __post_init__(self) -> None:
        choices = {"axis": self.AXES, "decimal": ".,", "layout": self.LAYOUTS, "labels": self.LABELS}
        for name, (*most, last) in choices.items():
            if (given := getattr(self, name)) not in (None, *most, last):
                raise InputError(f"--{name} must be {', '.join(most)} or {last} and not {given!r}.")
