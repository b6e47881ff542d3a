"""The compiled heart of belief propagation: nodes in turn form their beliefs, and send their cavities.

To a node with the row u, an edge is a linear measurement y = u·v + noise. Here v is the mean of the far node's cavity,
and the noise is the channel's plus that from the cavity's covariance. So a belief is a Bayesian linear regression, and
a cavity is that regression with one measurement left out. Those take R³ and R² operations.
"""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.compilation.kernels import REORDER, kernel, subroutine
from mcs_sweep.compilation.prefetch import prefetch
from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.belief_propagation.graph import Graph

# The weight of a new message. Undamped ones are a little quicker, but recover less, above all of a symmetric X.
STEP = 0.8
# No edge's noise is below this share of its node's widest variance. A node with too few edges is unsure in some
# directions, and those would be lost in the rounding of the others.
_MOST_CONTRAST = 1e-12
# A difference below this share of its terms is only rounding.
_ROUNDING = 1e-15
# Memory that lies at a far node is fetched this many ends before it is needed.
_LOOK_AHEAD = 12

# The numbers 0 to R − 1. A tuple's length is part of its type, so each rank is compiled with its loops unrolled.
Axes = tuple[int, ...]

_part = subroutine(fastmath=REORDER, forceinline=True)


class Beliefs(NamedTuple):
    """All that an iteration changes."""

    # For each node: the mean of its row u, its covariance, and the expected uuᵀ.
    mean: Array
    covariance: Array
    second_moment: Array
    # For each node, about the largest variance that its belief or any of its cavities has in any direction.
    widest_variance: Array
    # For each end, what the far node has sent: the R numbers of v, then the variance that its doubt adds to y.
    inbox: Array
    # For each end, y less its prediction from the two cavities, neither of which has seen that y.
    held_out_error: Array


@kernel(fastmath=REORDER)
def sweep(
    graph: Graph, beliefs: Beliefs, prior_precision: Array, delta: float, axes: Axes
) -> tuple[float, float, float]:
    """Update every node. The prior has a mean of zero. The channel's variance is `delta`.

    The beliefs predict the variance of each held-out error. Return three sums over the ends, each term divided by that
    variance: of the squared error, of its squared change since the last sweep, and of 1.
    """
    rank = len(axes)
    precision = np.empty((rank, rank))
    root = np.zeros((rank, rank))
    gradient = np.empty(rank)
    move = np.empty(rank)
    mean = np.empty(rank)
    covariance = np.empty((rank, rank))
    v = np.empty(rank)
    whitened = np.empty(rank)
    pull = np.empty(rank)
    inbox = beliefs.inbox
    last_end = len(inbox) - 1

    surprise = 0.0
    change = 0.0
    confidence = 0.0
    for node in range(len(beliefs.mean)):
        ends = range(graph.first_end[node], graph.first_end[node + 1])
        least_noise = delta + _MOST_CONTRAST * beliefs.widest_variance[node]

        # The normal equations of the regression. They are for the mean's move, whose rounding shrinks with it.
        for r in range(rank):
            mean[r] = beliefs.mean[node, r]
            gradient[r] = 0.0
            for s in range(rank):
                precision[r, s] = prior_precision[r, s]
                gradient[r] -= prior_precision[r, s] * beliefs.mean[node, s]
        for end in ends:
            weight = 1 / (inbox[end, rank] + least_noise)
            residual = graph.y[end]
            for r in range(rank):
                residual -= mean[r] * inbox[end, r]
            for r in range(rank):
                weighted = weight * inbox[end, r]
                gradient[r] += weighted * residual
                for s in range(r + 1):
                    precision[r, s] += weighted * inbox[end, s]

        # The belief.
        _invert_cholesky(precision, root, axes)
        _solve(root, gradient, whitened, move, axes)
        for r in range(rank):
            mean[r] += move[r]
        widest_variance = 0.0
        for r in range(rank):
            beliefs.mean[node, r] = mean[r]
            for s in range(rank):
                total = 0.0
                for k in range(rank):
                    total += root[k, r] * root[k, s]
                covariance[r, s] = total
                beliefs.covariance[node, r, s] = total
                beliefs.second_moment[node, r, s] = total + mean[r] * mean[s]
            widest_variance = max(widest_variance, covariance[r, r])

        # The cavities, by the formula of Sherman and Morrison.
        for end in ends:
            ahead = min(end + _LOOK_AHEAD, last_end)
            prefetch(inbox, graph.far_end[ahead] * (rank + 1), rank + 1)
            prefetch(beliefs.second_moment, graph.far_node[ahead] * rank**2, rank**2)

            noise = inbox[end, rank] + least_noise
            residual = graph.y[end]
            for r in range(rank):
                v[r] = inbox[end, r]
                residual -= mean[r] * v[r]
            fit_variance = _solve(root, v, whitened, pull, axes)
            gain = 1 / max(noise - fit_variance, _ROUNDING * noise)
            widest_variance = max(widest_variance, gain * noise * fit_variance)

            far_end = graph.far_end[end]
            far_node = graph.far_node[end]
            added_variance = 0.0
            for r in range(rank):
                cavity_mean = mean[r] - gain * residual * pull[r]
                inbox[far_end, r] += STEP * (cavity_mean - inbox[far_end, r])
                for s in range(rank):
                    cavity_covariance = covariance[r, s] + gain * pull[r] * pull[s]
                    added_variance += cavity_covariance * beliefs.second_moment[far_node, r, s]
            inbox[far_end, rank] += STEP * (max(added_variance, 0.0) - inbox[far_end, rank])

            error = gain * noise * residual
            error_precision = 1 / (gain * noise**2)
            surprise += error_precision * error**2
            change += error_precision * (error - beliefs.held_out_error[end]) ** 2
            confidence += error_precision
            beliefs.held_out_error[end] = error
        beliefs.widest_variance[node] = widest_variance
    return surprise, change, confidence


@_part
def _invert_cholesky(precision: Array, root: Array, axes: Axes) -> None:
    """Fill `root` with the lower triangle T for which TᵀT is the covariance. This uses up the precision's lower half.

    Products with T keep their digits where those with the covariance itself would not.
    """
    rank = len(axes)
    for r in range(rank):
        # Row r of the Cholesky factor replaces that of the precision.
        pivot = precision[r, r]
        for s in range(r):
            total = precision[r, s]
            for k in range(s):
                total -= precision[r, k] * precision[s, k]
            precision[r, s] = total * root[s, s]
            pivot -= precision[r, s] ** 2
        root[r, r] = 1 / math.sqrt(max(pivot, _ROUNDING * precision[r, r]))

        # Row r of its inverse.
        for s in range(r):
            total = 0.0
            for k in range(s, r):
                total -= precision[r, k] * root[k, s]
            root[r, s] = total * root[r, r]


@_part
def _solve(root: Array, x: Array, whitened: Array, product: Array, axes: Axes) -> float:
    """With the covariance C = TᵀT, fill `whitened` with Tx and `product` with Cx. Return xᵀCx."""
    rank = len(axes)
    square = 0.0
    for r in range(rank):
        total = 0.0
        for s in range(r + 1):
            total += root[r, s] * x[s]
        whitened[r] = total
        square += total**2
    for s in range(rank):
        total = 0.0
        for r in range(s, rank):
            total += root[r, s] * whitened[r]
        product[s] = total
    return square
