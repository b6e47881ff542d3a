"""How y depends on the projections, in units in which every entry of a factor has a power of 1."""

import math
from typing import Protocol

from mcs_sweep.compilation.kernels import method
from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.rank_one_amp.product import Product
from mcs_sweep.solvers.rank_one_amp.squared_length import SquaredLength, sphere_table

# Rounding alone leaves this much noise.
_LEAST_DELTA = 1e-30


class Likelihood(Protocol):
    """The measurements, as a named tuple whose methods Numba compiles into the solver.

    Each measurement has K projections, which are taken to be independent Gaussians. `means` has K rows, and all
    measurements share the K `variances`.
    """

    @property
    def y(self) -> Array: ...

    @property
    def delta(self) -> float: ...

    def predict(self, means: Array, variances: Array, z: Array) -> tuple[float, float, float]:
        """Fill `z` with its values at the means, and return what the variances add to each.

        Also return the two terms of z's average variance: that linear in the variances, and that quadratic in them.
        """

    def score(self, begin: int, means: Array, variances: Array, scores: Array, curvature: Array) -> None:
        """Differentiate the log likelihood of each y in its means, for a block of measurements from `begin` on.

        `scores` receives the slopes. Minus the second derivatives are added to `curvature`, which is K × K.
        """


# Compiled code cannot write `likelihood.score(...)`. It writes `score(likelihood, ...)` instead.
predict = method("predict")
score = method("score")


def unit_of_y(observation: Observation) -> float:
    """Return the z of a measurement whose projections have a product, or a squared length, of 1."""
    rows, columns = observation.shape
    assumed = observation.laws
    return observation.operator.scale * math.sqrt(rows * assumed.prior_u.power * columns * assumed.prior_v.power)


def likelihood_of(observation: Observation, delta: float) -> Likelihood:
    """Return the likelihood of an observation with noise of this variance."""
    unit = unit_of_y(observation)
    y = observation.y / unit
    delta = max(delta / unit**2, _LEAST_DELTA)
    if observation.symmetric:
        return SquaredLength(y, delta, sphere_table(observation.rank))
    return Product(y, delta)
