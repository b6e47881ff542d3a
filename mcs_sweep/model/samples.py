"""The check of whatever a prior, a channel, an ensemble or a signal draws."""

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array


class SampleFault(InputError):
    """The method `sample` of the object `source` has returned something unusable."""

    def __init__(self, source: object, fault: str) -> None:
        kind = type(source)
        super().__init__(f"{kind.__module__}:{kind.__qualname__}.sample {fault}.")


def checked_sample(
    source: object, drawn: object, shape: tuple[int, ...], dtype: type[np.floating] = np.float64
) -> Array:
    """Check that `source` drew finite real numbers of this shape, and return them as a new array.

    Compiled code checks no index, and would turn a NaN into a failed run.
    """
    wanted = f"must return real numbers of shape {shape}"
    try:
        given = np.asarray(drawn)
    except ValueError:
        raise SampleFault(source, f"{wanted}, not rows of different lengths") from None
    is_real = given.dtype.kind in "biuf"  # boolean, integer, unsigned or float
    if given.shape != shape or not is_real:
        raise SampleFault(source, f"{wanted}, not {given.dtype} of {given.shape}")
    with np.errstate(over="ignore"):
        values = given.astype(dtype, order="C")
    if not np.isfinite(values).all():
        raise SampleFault(source, "must return finite numbers, not NaN or infinity")
    return values
