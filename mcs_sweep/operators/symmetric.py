"""The symmetric part of an operator, (A_l + A_lᵀ)/2. It is all of A that a symmetric X shows in its measurements."""

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.dense import DenseOperator
from mcs_sweep.operators.interface import Operator


def symmetric_part(operator: Operator) -> Operator:
    """The symmetric part of a square operator. A stored one is changed in place, since it may fill the memory."""
    if operator.is_symmetric:
        return operator
    if not isinstance(operator, DenseOperator):
        return SymmetricPart(operator)
    for matrix in operator.matrix.reshape(operator.shape):
        # Through single precision, so that the operator is the same one in either type.
        matrix[:] = ((matrix + matrix.T) / 2).astype(np.float32)
    operator.is_symmetric = True
    return operator


class SymmetricPart(Operator):
    """The symmetric part of an operator that is not stored. With u = v, a product costs no more than one of that."""

    is_symmetric = True

    def __init__(self, drawn: Operator) -> None:
        self._drawn = drawn
        self.shape = drawn.shape
        self.rounding = drawn.rounding
        self.is_lazy = drawn.is_lazy
        if drawn.indices is not None:
            self.indices = drawn.indices
            self.scale = drawn.scale
        # The solver that uses these has u = v and adds the two gradients, so it sees only the symmetric part.
        self.passes = drawn.passes

    def forward(self, u: Array, v: Array) -> Array:
        if np.array_equal(u, v):
            return self._drawn.forward(u, v)
        return self._drawn.forward(*_both_orders(u, v)) / 2

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        if np.array_equal(u, v):
            back_u, back_v = self._drawn.backward(g, u, v)
            mean = (back_u + back_v) / 2
            return mean, mean.copy()
        # Each factor stands once on the left and once on the right, and gets a gradient in both places.
        left, right = self._drawn.backward(g, *_both_orders(u, v))
        left_u, left_v = np.split(left, 2, axis=1)
        right_v, right_u = np.split(right, 2, axis=1)
        return (left_u + right_u) / 2, (left_v + right_v) / 2

    def apply(self, x: Array) -> Array:
        return self._drawn.apply((x + x.T) / 2)

    def adjoint(self, g: Array) -> Array:
        w = self._drawn.adjoint(g)
        return (w + w.T) / 2

    def measure(self, u: Array, v: Array) -> Array:
        return self._drawn.measure(u, v) if np.array_equal(u, v) else super().measure(u, v)

    def tensor(self) -> Array:
        tensor = self._drawn.tensor()
        for matrix in tensor:
            matrix[:] = (matrix + matrix.T) / 2
        return tensor


def _both_orders(u: Array, v: Array) -> tuple[Array, Array]:
    """The factors of uvᵀ + vuᵀ, for stacks of transposed factors."""
    return np.concatenate([u, v], axis=1), np.concatenate([v, u], axis=1)
