"""`amp.rotate`: looking for the sparse basis of a high rank directly.

X is the same for every rotation of the columns of U and V, and only the prior prefers one. At a high rank the solver
fits the prior to the noise in some wrong rotation, and is held there. A softer prior lets go of it, and independent
component analysis of the fields then turns the whole state towards the right one.
"""

from dataclasses import replace

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.priors import Mixture, MixtureFamily, Prior, kurtosis
from mcs_sweep.model.problem import Laws
from mcs_sweep.solvers.memory.state import Rules, State

# In iterations. Each cycle begins with the true prior, which a very sparse problem cannot do without. Turning more
# often, or with more steps of FastICA, costs time. `python -m benchmarks ranks` measures what these values recover.
ROTATE_EVERY, _CYCLE, _TRUE_PRIOR_ITERATIONS, _ICA_STEPS = 20, 300, 80, 10
# Below this share of the power, the variance of z shows that the basis has been found. A wrong one leaves it far above.
_FOUND = 0.04
# The search ends after this share of the iterations, so that the start can settle under the true prior.
_SEARCH_SHARE = 0.8


class BasisSearch:
    """It steers one start at a time, so `s` is 0."""

    def __init__(self, laws: Laws) -> None:
        self._soft = replace(laws, prior_u=_softened(laws.prior_u), prior_v=_softened(laws.prior_v))
        # Whether a factor's entries are more peaked than a Gaussian's, less so, or give no hint.
        self._signs = [np.sign(round(kurtosis(prior) - 3, 2)) for prior in (laws.prior_u, laws.prior_v)]

    def is_on(self, state: State, rules: Rules) -> bool:
        is_found = 0 < state.z_variance[0] < _FOUND * rules.power
        return any(self._signs) and state.iterations[0] < _SEARCH_SHARE * rules.max_iterations and not is_found

    def soft_laws(self, state: State) -> Laws | None:
        return self._soft if state.iterations[0] % _CYCLE >= _TRUE_PRIOR_ITERATIONS else None

    def rotate(self, state: State) -> None:
        factors = state.u, state.v
        non_gaussian = [(factor, sign) for factor, sign in zip(factors, self._signs, strict=True) if sign]
        with np.errstate(all="ignore"):
            seen = [factor.field[0] / factor.precision[0][:, None] for factor, _ in non_gaussian]
            samples = np.hstack([each / np.sqrt(np.mean(each**2)) for each in seen])
        if not np.isfinite(samples).all():
            return
        signs = np.concatenate([np.full(factor.mean.shape[2], sign) for factor, sign in non_gaussian])
        turn = _independent_basis(samples, signs)
        for factor in factors:
            for vectors in (factor.mean, factor.field, factor.past):
                vectors[0] = turn @ vectors[0]
            for numbers in (factor.variance, factor.precision):
                numbers[0] = turn**2 @ numbers[0]


def _softened(prior: Prior) -> Prior:
    """Half of the prior, and half of a Gaussian of its power."""
    if not isinstance(prior, MixtureFamily) or prior.components.shape[1] >= 64:  # the most that a mixture may have
        return prior
    weights, means, variances = prior.components.tolist()
    return Mixture((*(weight / 2 for weight in weights), 0.5), (*means, 0.0), (*variances, prior.power))


def _independent_basis(samples: Array, signs: Array) -> Array:
    """Damped FastICA steps from the present basis. Its tanh contrast works where fourth moments are too noisy."""
    values, vectors = np.linalg.eigh(samples @ samples.T / len(signs))
    white = (vectors / np.sqrt(np.maximum(values, 1e-9 * values[-1]))) @ vectors.T @ samples
    turn = np.eye(len(samples))
    for _ in range(_ICA_STEPS):
        contrast = np.tanh(2 * turn @ white)
        inertia = np.mean(2 * (1 - contrast**2) * (signs + 0.5), axis=1)
        left, _, right = np.linalg.svd(inertia[:, None] * turn - (signs * contrast) @ white.T / len(signs))
        turn = left @ right
    return turn
