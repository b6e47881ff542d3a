"""One start of belief propagation: its iterations, the prior that it learns, and the test for its end."""

import math

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.belief_propagation.graph import Graph
from mcs_sweep.solvers.belief_propagation.sweep import Beliefs, sweep

# Floors for numbers at unit scale. The first leaves the last changes of an exact fit above their rounding.
_LEAST_NOISE = 1e-23
_LEAST_PRIOR_VARIANCE = 1e-9
# No variance of the prior exceeds what y allows by more than this factor, so that wild rows cannot feed on it.
_MOST_PRIOR_EXCESS = 4.0
# Up to this surprise the prior is widened. Of the held-out error beyond it, this share counts as noise.
_MOST_SURPRISE = 2.0
_NOISE_SHARE = 0.3

# An iteration is stationary if it changes the held-out errors by less than this share of their variance,
_TOLERANCE = 1e-6
# and if neither the confidence in them nor any component's power grows by this factor.
_GROWTH = 1.01
_ROUNDING_OF_A_POWER = 1e-14
# A start ends after this many stationary iterations in a row.
_STATIONARY_ITERATIONS = 3


class Propagation:
    """The state of one start. y is scaled so that factors with entries of unit power would give it its power."""

    def __init__(self, graph: Graph, mean: Array, variance: float, delta: float) -> None:
        """Begin with a row of `mean` at each node, and one variance for all of their entries."""
        self._graph = graph
        self._delta = delta + _LEAST_NOISE

        nodes, rank = mean.shape
        covariance = variance * np.eye(rank)
        messages = np.column_stack([mean, np.full(nodes, rank * variance)])
        self._beliefs = Beliefs(
            mean.copy(),
            second_moment=covariance + mean[:, :, None] * mean[:, None, :],
            total_covariance=nodes * covariance,
            widest_variance=np.ones(nodes),
            inbox=messages[graph.far_node],
            held_out_error=np.zeros(len(graph.y)),
        )

        # As `sweep` defines them.
        self._surprise = 1.0
        self._confidence = 1 / rank
        # The power of each component of the means, from the weakest.
        self._powers = np.zeros(rank)
        self._stationary_iterations = 0

    @property
    def mean(self) -> Array:
        """The posterior mean of each node's row. The next iteration overwrites it."""
        return self._beliefs.mean

    @property
    def has_converged(self) -> bool:
        """Whether the messages are at a fixed point from which no component is about to emerge."""
        return self._stationary_iterations >= _STATIONARY_ITERATIONS

    def iterate(self) -> None:
        """Learn the prior, and update every node once."""
        nodes, rank = self.mean.shape
        gram = self.mean.T @ self.mean / nodes
        prior_precision = self._learn_prior(gram)
        delta = self._delta + self._missing_noise()
        axes = tuple(range(rank))
        self._surprise, change, confidence = sweep(self._graph, self._beliefs, prior_precision, delta, axes)

        # A component that is still tiny does not show in the held-out errors.
        powers = np.linalg.eigvalsh(gram)
        is_emerging = np.any(powers > _GROWTH * self._powers + _ROUNDING_OF_A_POWER)
        is_stationary = change < _TOLERANCE and confidence < _GROWTH * self._confidence and not is_emerging
        self._stationary_iterations = self._stationary_iterations + 1 if is_stationary else 0
        self._confidence = confidence
        self._powers = powers

    def _missing_noise(self) -> float:
        """Return the noise to add to Δ where the held-out errors are far larger than predicted.

        Under too low an assumed Δ or rank, the beliefs would otherwise grow ever surer, and fit y with wild factors.
        """
        excess = max(self._surprise - _MOST_SURPRISE, 0.0)
        return _NOISE_SHARE * excess / self._confidence

    def _learn_prior(self, gram: Array) -> Array:
        """Return the precision of the prior, whose covariance holds X's singular values. `gram` is that of the means.

        U and V share it. Any X has such factors, and with a prior each they could drift apart in scale without end.

        Expectation-maximisation would take the nodes' mean second moment. But then a component that has not emerged
        keeps the power that it began with, and its uncertainty drowns a far weaker one for ever. So the uncertain part
        is rescaled until the held-out errors are as large as predicted, which is a surprise of 1.
        """
        uncertain_part = self._beliefs.total_covariance / len(self.mean)
        # The variance of y holds that part twice, once for each factor.
        correction = math.sqrt(min(self._surprise, _MOST_SURPRISE))
        variances, directions = np.linalg.eigh(gram + correction * uncertain_part)
        # A component that held all of y's power would have the variance √R.
        variances = np.clip(variances, _LEAST_PRIOR_VARIANCE, _MOST_PRIOR_EXCESS * math.sqrt(len(gram)))
        return directions / variances @ directions.T
