"""Finding values on an axis, whatever their last digits."""

import bisect
from typing import Any

from mcs_sweep.spec.axes import is_same_value


class Places:
    """An index of the values of one axis."""

    def __init__(self, axis: list[Any]) -> None:
        self._axis = axis
        self._exact = {value: index for index, value in enumerate(axis)}
        self._floats = sorted(value for value in axis if isinstance(value, float))

    def find(self, value: object) -> int:
        """Return the position of a value on the axis, or -1 if it is not there."""
        if isinstance(value, list | dict):  # no axis holds these
            return -1
        if value in self._exact or not isinstance(value, float):
            return self._exact.get(value, -1)
        above = bisect.bisect(self._floats, value)
        for neighbour in self._floats[max(above - 1, 0) : above + 1]:
            if is_same_value(neighbour, value):
                return self._exact[neighbour]
        return -1

    def align(self, value: Any) -> Any:
        """Return the axis's own form of a value. One that is not on the axis stays as it is."""
        index = self.find(value)
        return value if index < 0 else self._axis[index]
