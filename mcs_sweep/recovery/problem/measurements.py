"""The measurements at unit scale, and how well some factors fit them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from mcs_sweep.model.arrays import LEAST_VARIANCE, Array
from mcs_sweep.recovery.problem.layout import Layout, SymmetricLayout, squared_norm_of_product
from mcs_sweep.recovery.problem.sensing import Sensing
from mcs_sweep.solvers.jacobians import Matrix


@dataclass(frozen=True)
class Measurements:
    """y ≈ A(X), or its magnitude. `noise` is the variance that the user gave, or else 0."""

    sensing: Sensing
    layout: Layout
    y: Array
    noise: float
    are_magnitudes: bool

    @property
    def count(self) -> int:
        return len(self.y)

    @cached_property
    def power(self) -> float:
        """The mean square of y."""
        return max(mean_square(self.y), LEAST_VARIANCE)

    def predict(self, factors: Array) -> Array:
        """z = A(X)."""
        return self.sensing.measure(*self.layout.split(factors))

    def residual(self, z: Array) -> Array:
        """y − z. A magnitude takes the sign of its z."""
        if self.are_magnitudes:
            return np.copysign(self.y, z) - z
        return self.y - z

    def misfit(self, factors: Array) -> float:
        """The mean square of the residual."""
        return mean_square(self.residual(self.predict(factors)))

    def jacobian(self, factors: Array) -> Matrix:
        """The derivative of z in the entries of `factors`."""
        return self.layout.jacobian(self.sensing.jacobian(*self.layout.split(factors)))

    def distance(self, factors: Array, other: Array) -> float:
        """‖X − X′‖²/‖X‖² of two matrices of one rank. Magnitudes cannot tell X′ from −X′, so the nearer one counts."""
        # With the columns of both side by side, uvᵀ is X + X′. Negating the later columns of v gives X − X′.
        u, v = self.layout.split(np.hstack([factors, other]))
        signs = np.repeat([1, -1], factors.shape[1])
        distance = squared_norm_of_product(u, v * signs)
        if self.are_magnitudes:
            distance = min(distance, squared_norm_of_product(u, v))
        return distance / self.layout.squared_norm(factors)

    @cached_property
    def responses(self) -> Array:
        """The measurements of 16 matrices of random signs, one in each row. They show how A treats a typical X."""
        layout = self.layout
        rng = np.random.default_rng(1)
        size = layout.rows * layout.columns
        # A large matrix of rank 1 need not be written out. But uuᵀ would not do: its diagonal is not random.
        if size > 2**21 and not isinstance(layout, SymmetricLayout):
            return np.array([self.predict(signs) for signs in rng.choice([-1.0, 1.0], (16, layout.length, 1))])
        responses = np.empty((16, self.count))
        for batch in np.array_split(responses, min(1 + size // 2**16, 16)):  # batches bound the memory
            signs = rng.choice([-1.0, 1.0], (len(batch), layout.rows, layout.columns))
            batch[:] = self.sensing.apply(layout.symmetrised(signs))
        return responses

    @cached_property
    def back_projection(self) -> Matrix:
        """A matrix that leans towards X, at any scale: the source of a spectral start."""
        sensing = self.sensing
        if not self.are_magnitudes:
            return sensing.back_project(self.y)
        back = sensing.adjoint(self.y)
        if back.size == 1:
            return back
        # X is the direction that is seen strongly where y is large, and weakly where y is small.
        # Without the floor, the smallest y would get weights that swamp the others.
        weights = 1 - 1 / np.maximum(self.y**2 / self.power, 0.2)

        def weighted_gram(x: Array) -> Array:
            return sensing.adjoint(weights * sensing.apply(x.reshape(back.shape))).ravel()

        operator = LinearOperator((back.size, back.size), weighted_gram, dtype=float)
        try:
            _, vector = eigsh(operator, 1, which="LA", v0=back.ravel(), tol=1e-2)  # precise enough for a start
        except ArpackError:  # no direction stands out, as when all of y is equal
            return back
        return vector.reshape(back.shape)


def mean_square(values: Array) -> float:
    return float(np.mean(values**2))
