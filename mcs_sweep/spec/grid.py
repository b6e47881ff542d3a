"""A sweep's parameters, and the numbering of its cells."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcs_sweep.model.parameters import INSTANCE_PARAMETERS
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.solvers.settings import DEFAULTS, INCIDENTAL_SETTINGS
from mcs_sweep.spec.axes import check_size, is_named
from mcs_sweep.trials.choices import role_of

POINT_PARAMETERS = ("alpha", *INSTANCE_PARAMETERS)  # the numbers that are no part of a Model
# The [amp] key behind each axis of settings. `method` and `tolerance` are keywords of xarray's `sel`.
RENAMED_SETTINGS = {"method": "solver", "tolerance": "amp_tolerance"}
SETTING_AXES = {RENAMED_SETTINGS.get(key, key): key for key in DEFAULTS if key not in INCIDENTAL_SETTINGS}
# Theory takes this setting too, so it stands among the model's axes.
SHARED_SETTING = "informed_nmse"
_FIRST_AXES = ("rank_ratio", "rho", "rho_v", "delta", "aspect")
_MOST_CORNERS = 4096

Cells = NDArray[np.int64]  # positions in an array, counted in C order
Mask = NDArray[np.bool_]


def is_method_key(name: str) -> bool:
    """Whether it chooses or sets up a class that is no part of the model, such as the ensemble or the solver."""
    role = role_of(name)
    return role.concerns != "model" if role else name in SETTING_AXES and name != SHARED_SETTING


def is_solver_key(name: str) -> bool:
    """Whether the solver's results depend on it and theory does not."""
    return name in INSTANCE_PARAMETERS or is_method_key(name)


def is_model_key(name: str) -> bool:
    return name != "alpha" and not is_solver_key(name)


def _axis_order(name: str) -> tuple[int, int, str]:
    if name in POINT_PARAMETERS:
        return 2 if name == "alpha" else 4, POINT_PARAMETERS.index(name), name
    if is_method_key(name):
        return 3, name in SETTING_AXES and name != "solver", name
    return (0, _FIRST_AXES.index(name), name) if name in _FIRST_AXES else (1, 0, name)


@dataclass(frozen=True)
class Grid:
    """Fixed parameters and axes. The model's come first, then α, the method's and the instance's, as in the store."""

    fixed: dict[str, Any]
    axes: dict[str, list[Any]]

    def __post_init__(self) -> None:
        object.__setattr__(self, "axes", {name: self.axes[name] for name in sorted(self.axes, key=_axis_order)})
        check_size({name: len(values) for name, values in self.axes.items()})

    @cached_property
    def model_dims(self) -> tuple[str, ...]:
        return tuple(filter(is_model_key, self.axes))

    @cached_property
    def method_dims(self) -> tuple[str, ...]:
        return tuple(filter(is_method_key, self.axes))

    def dims(self, part: str) -> tuple[str, ...]:
        """The axes that a part depends on."""
        return tuple(name for name in self.axes if PARTS[part].draws_instances or not is_solver_key(name))

    def length(self, name: str) -> int:
        return len(self.axes[name]) if name in self.axes else 1

    def shape(self, dims: Sequence[str]) -> tuple[int, ...]:
        return tuple(self.length(name) for name in dims)

    def count(self, dims: Sequence[str]) -> int:
        return math.prod(self.shape(dims))

    def coordinates(self, dims: Sequence[str], cell: int) -> dict[str, Any]:
        backwards = []
        for name in reversed(dims):
            cell, index = divmod(cell, len(self.axes[name]))
            backwards.append((name, self.axes[name][index]))
        return dict(reversed(backwards))

    def parameters(self, dims: Sequence[str], cell: int) -> dict[str, Any]:
        return self.fixed | self.coordinates(dims, cell)

    def combinations(self, dims: Sequence[str]) -> Iterator[dict[str, Any]]:
        """The parameters at every cell of these axes, in order."""
        for values in product(*(self.axes[name] for name in dims)):
            yield self.fixed | dict(zip(dims, values, strict=True))

    def sample(self, dims: Sequence[str], most: int) -> list[int]:
        """Every cell if there are few; otherwise the corners, for each name, and cells scattered between them."""
        total = self.count(dims)
        if total <= most:
            return list(range(total))
        ends = [range(n) if is_named(self.axes[name]) else {0, n - 1} for name in dims if (n := self.length(name))]
        corners = islice(product(*ends), _MOST_CORNERS)
        cells = {int(np.ravel_multi_index(corner, self.shape(dims))) for corner in corners}
        return sorted(cells | set(np.random.default_rng(0).integers(total, size=most).tolist()))


def describe_point(coordinates: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in coordinates.items()) or "the only point"
