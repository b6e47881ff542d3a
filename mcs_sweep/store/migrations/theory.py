"""Theory of the numerics versions up to 3, which gave a point that of its model, whatever its instance was.

Such a store is read with that meaning. When it is written, each result stays in the cells that it describes.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mcs_sweep.spec.grid import Cells, Mask
from mcs_sweep.spec.points import Points
from mcs_sweep.spec.spec import Spec

OF_ANOTHER_PROBLEM = "they were those of a Gaussian operator and a known, low rank, and the point has another"
_LAST_VERSION = 3


def as_computed(spec: Spec, numerics: Mapping[str, int]) -> Spec:
    """Return a store's spec with the meaning that its theory was computed with."""
    if "se" not in numerics or numerics["se"] > _LAST_VERSION:
        return spec
    return replace(spec, grid=replace(spec.grid, theory_axes=()), theory_ignores_instance=True)


def has_other_theory(then: Points, now: Points, cells: Cells) -> Mask:
    """Return which cells get another theory than they did. Both sets of points are of one grid."""
    differs = np.not_equal(then.configurations, now.configurations)
    groups = now.split(cells)[0]
    return differs[groups]


def is_misdescribed(spec: Spec) -> bool:
    """Whether a store's spec gives some point a theory that does not describe it."""
    if not spec.theory_ignores_instance or "se" not in spec.parts:
        return False
    now = spec.with_own_theory(spec.classes)
    then = replace(now, theory_ignores_instance=True)
    return then.points("se") != now.points("se")
