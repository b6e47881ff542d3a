"""`amp.rotate`: looking for the sparse basis of a high rank directly.

X is the same for every rotation of the columns of U and V, and only the prior prefers one. At a high rank the solver
fits the prior to the noise in some wrong rotation, and is held there. A softer prior lets go of it, and independent
component analysis of the fields then turns the whole state towards the right one.
"""

from dataclasses import replace

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.priors import Mixture, MixtureFamily, Prior, kurtosis
from mcs_sweep.model.problem import Distributions
from mcs_sweep.solvers.pbigamp.rules import Rules
from mcs_sweep.solvers.pbigamp.state import State, distinct_factors

# These lengths are in iterations. `python -m benchmarks ranks` measures what they recover. Rotating more often, or
# with more steps of FastICA, costs time.
ROTATE_EVERY = 20
_ICA_STEPS = 10
# Each cycle begins with the assumed prior itself, which a very sparse problem cannot do without.
_CYCLE = 300
_UNSOFTENED_ITERATIONS = 80
# Below this share of the power, the variance of z shows that the basis has been found. A wrong one leaves it far above.
_FOUND = 0.04
# The search ends after this share of the iterations, so that the start can settle under the assumed prior.
_SEARCH_SHARE = 0.8


class BasisSearch:
    """Decides when the priors are softened, and rotates the state. It steers one start at a time, at position 0."""

    def __init__(self, assumed: Distributions) -> None:
        self.softened = replace(assumed, prior_u=_softened(assumed.prior_u), prior_v=_softened(assumed.prior_v))
        # For U and for V: 1 if its entries are more peaked than a Gaussian's, −1 if less so, 0 if they give no hint.
        self._signs = [np.sign(round(kurtosis(prior) - 3, 2)) for prior in (assumed.prior_u, assumed.prior_v)]

    def is_on(self, state: State, rules: Rules) -> bool:
        """Whether the search goes on."""
        is_found = 0 < state.z_variance[0] < _FOUND * rules.power
        has_time = state.iterations[0] < _SEARCH_SHARE * rules.max_iterations
        return any(self._signs) and has_time and not is_found

    def softens(self, state: State) -> bool:
        """Whether the next iteration uses the softened priors."""
        return state.iterations[0] % _CYCLE >= _UNSOFTENED_ITERATIONS

    def rotate(self, state: State) -> None:
        """Rotate both factors, with their fields and their past, to the basis that the fields suggest."""
        samples, signs = [], []
        for factor, sign in zip((state.u, state.v), self._signs, strict=True):
            if sign:
                with np.errstate(all="ignore"):
                    noisy_factor = factor.field[0] / factor.precision[0][:, None]
                    samples.append(noisy_factor / np.sqrt(np.mean(noisy_factor**2)))
                signs.append(np.full(noisy_factor.shape[1], sign))
        all_samples = np.hstack(samples)
        if not np.isfinite(all_samples).all():
            return

        rotation = _independent_basis(all_samples, np.concatenate(signs))
        for factor in distinct_factors(state):
            for vectors in (factor.mean, factor.field, factor.past):
                vectors[0] = rotation @ vectors[0]
            for numbers in (factor.variance, factor.precision):
                numbers[0] = rotation**2 @ numbers[0]


def _softened(prior: Prior) -> Prior:
    """Return a mixture of half of the prior, and half of a Gaussian of its power."""
    if not isinstance(prior, MixtureFamily) or prior.components.shape[1] >= 64:  # the most that a mixture may have
        return prior
    weights, means, variances = prior.components.tolist()
    halved_weights = [weight / 2 for weight in weights]
    return Mixture((*halved_weights, 0.5), (*means, 0.0), (*variances, prior.power))


def _independent_basis(samples: Array, signs: Array) -> Array:
    """Return a rotation that makes the rows of `samples` more independent, by damped FastICA from the identity.

    `signs` says for each column whether it is from a peaked or a flat distribution. The tanh contrast works where
    fourth moments are too noisy.
    """
    count = len(signs)
    values, vectors = np.linalg.eigh(samples @ samples.T / count)
    deviations = np.sqrt(np.maximum(values, 1e-9 * values[-1]))
    whitened = (vectors / deviations) @ vectors.T @ samples
    rotation = np.eye(len(samples))
    for _ in range(_ICA_STEPS):
        contrast = np.tanh(2 * rotation @ whitened)
        # The contrast's mean slope. The 0.5 damps the step.
        inertia = np.mean(2 * (1 - contrast**2) * (signs + 0.5), axis=1)
        moved = inertia[:, None] * rotation - (signs * contrast) @ whitened.T / count
        # The nearest orthogonal matrix.
        left, _, right = np.linalg.svd(moved)
        rotation = left @ right
    return rotation
