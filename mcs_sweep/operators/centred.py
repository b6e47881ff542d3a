"""An operator less the mean of its matrices A_l."""

from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.interface import Operator


class CentredOperator(Operator):
    """Measures z less its mean over the measurements. It loses one of them, and with it the outsize singular value."""

    def __init__(self, uncentred: Operator) -> None:
        self._uncentred = uncentred
        self.shape = uncentred.shape
        self.rounding = uncentred.rounding
        self.is_symmetric = uncentred.is_symmetric

    def forward(self, u: Array, v: Array) -> Array:
        return centre(self._uncentred.forward(u, v))

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        return self._uncentred.backward(centre(g), u, v)

    def apply(self, x: Array) -> Array:
        return centre(self._uncentred.apply(x))

    def adjoint(self, g: Array) -> Array:
        return self._uncentred.adjoint(centre(g))

    def tensor(self) -> Array:
        tensor = self._uncentred.tensor()
        tensor -= tensor.mean(axis=0)
        return tensor


def centre(values: Array) -> Array:
    """Subtract the mean over the measurements, which lie along the last axis."""
    return values - values.mean(axis=-1, keepdims=True)
