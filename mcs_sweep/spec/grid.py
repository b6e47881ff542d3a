"""A sweep's parameters, the order of its axes, and the numbering of its cells."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcs_sweep.configuration.settings import SETTING_AXES, SHARED_SETTING
from mcs_sweep.model.parameters import INSTANCE_PARAMETERS
from mcs_sweep.spec.axes import check_size, is_named
from mcs_sweep.trials.choices import role_of

POINT_PARAMETERS = ("alpha", *INSTANCE_PARAMETERS)  # the numbers that are no part of a Model
_FIRST_AXES = ("rank_ratio", "rho", "rho_v", "delta", "aspect")
_MOST_CORNERS = 4096
_MOST_DIMENSIONS = 64  # NumPy's limit. A spec may have fewer axes, but a store that has this many must open

Cells = NDArray[np.int64]  # positions in an array, counted in C order
Mask = NDArray[np.bool_]


def is_method_key(name: str) -> bool:
    """Whether a key chooses or sets up the signal, the ensemble or the solver."""
    role = role_of(name)
    if role is not None:
        return role.concerns != "model"
    return name in SETTING_AXES and name != SHARED_SETTING


def is_solver_key(name: str) -> bool:
    """Whether a key belongs to the solver runs, and not to the model."""
    return name in INSTANCE_PARAMETERS or is_method_key(name)


def is_model_key(name: str) -> bool:
    """Whether a key belongs to the model, which theory and the solver runs share."""
    return name != "alpha" and not is_solver_key(name)


def _axis_order(name: str) -> tuple[int, int, str]:
    """Sort the model's axes first, then α, the classes of a run, its settings, and the instance's numbers.

    Stores lay out their arrays in this order, so it never changes.
    """
    if name in _FIRST_AXES:
        return 0, _FIRST_AXES.index(name), name
    if is_model_key(name):
        return 1, 0, name
    if name == "alpha":
        return 2, 0, name
    if is_method_key(name):
        is_setting = name in SETTING_AXES and name != "solver"
        return 3, is_setting, name
    return 4, POINT_PARAMETERS.index(name), name


@dataclass(frozen=True)
class Grid:
    """Fixed parameters, and axes in the order that they have in a store."""

    fixed: dict[str, Any]
    axes: dict[str, list[Any]]
    # The axes beyond the model's along which theory differs.
    theory_axes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        """Put the axes in order, and refuse a grid that is too large."""
        ordered = {name: self.axes[name] for name in sorted(self.axes, key=_axis_order)}
        object.__setattr__(self, "axes", ordered)  # the dataclass is frozen
        check_size({name: len(values) for name, values in self.axes.items()}, _MOST_DIMENSIONS)

    @cached_property
    def model_dims(self) -> tuple[str, ...]:
        """The axes of the model."""
        return tuple(filter(is_model_key, self.axes))

    def dims(self, part: str) -> tuple[str, ...]:
        """The dimensions of a part's variables: all axes for "amp", and for "se" those of theory, with α last."""
        if part == "amp":
            return tuple(self.axes)
        alpha = ["alpha"] if "alpha" in self.axes else []
        return *self.model_dims, *self.theory_axes, *alpha

    def configuration_dims(self, part: str) -> tuple[str, ...]:
        """The dimensions along which a part's configuration can differ: all but α and the seed."""
        return tuple(name for name in self.dims(part) if name not in ("alpha", "seed"))

    def length(self, name: str) -> int:
        """The number of values of a key, which is 1 if it is no axis."""
        return len(self.axes[name]) if name in self.axes else 1

    def shape(self, dims: Sequence[str]) -> tuple[int, ...]:
        """The shape of an array with these dimensions."""
        return tuple(self.length(name) for name in dims)

    def count(self, dims: Sequence[str]) -> int:
        """The number of cells of an array with these dimensions."""
        return math.prod(self.shape(dims))

    def coordinates(self, dims: Sequence[str], cell: int) -> dict[str, Any]:
        """The value of each of these dimensions at one cell."""
        indices = np.unravel_index(cell, self.shape(dims))
        return {name: self.axes[name][index] for name, index in zip(dims, indices, strict=True)}

    def parameters(self, dims: Sequence[str], cell: int) -> dict[str, Any]:
        """The fixed parameters, and the coordinates of one cell."""
        return self.fixed | self.coordinates(dims, cell)

    def combinations(self, dims: Sequence[str]) -> Iterator[dict[str, Any]]:
        """Yield the coordinates of every cell of these dimensions, in order."""
        for values in product(*(self.axes[name] for name in dims)):
            yield dict(zip(dims, values, strict=True))

    def sample(self, dims: Sequence[str], most: int) -> list[int]:
        """Return all cells if there are at most `most`. Otherwise return the corners, and that many random cells."""
        total = self.count(dims)
        if total <= most:
            return list(range(total))
        # Names have no order, so each of them counts as an end of its axis.
        ends = [range(self.length(name)) if is_named(self.axes[name]) else {0, self.length(name) - 1} for name in dims]
        corners = list(islice(product(*ends), _MOST_CORNERS))
        corner_cells = np.ravel_multi_index(np.transpose(corners), self.shape(dims))
        random_cells = np.random.default_rng(0).integers(total, size=most)
        return np.union1d(corner_cells, random_cells).tolist()


def describe_point(coordinates: dict[str, Any]) -> str:
    """Name a cell in a message, as in "rho = 0.3, alpha = 0.8"."""
    return ", ".join(f"{name} = {value}" for name, value in coordinates.items()) or "the only point"
