"""The compiled heart of belief propagation: nodes in turn form their beliefs, and send their cavities.

To a node with the row u, an edge is a linear measurement y = u·v + noise. Here v is the mean of the far node's cavity,
and the noise is the channel's plus that from the cavity's covariance. So a belief is a Bayesian linear regression, and
a cavity is that regression with one measurement left out. Those take R³ and R² operations.
"""

from typing import NamedTuple

import numpy as np

from mcs_sweep.compilation.kernels import inlined, kernel
from mcs_sweep.compilation.prefetch import prefetch
from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.belief_propagation.cholesky import ROUNDING, Axes, apply_covariance, invert_cholesky
from mcs_sweep.solvers.belief_propagation.graph import Graph

# The weight of a new message. Undamped ones are a little quicker, but recover less near the counting bound.
STEP = 0.8
# No edge's noise is below this share of its node's widest variance. A node with too few edges is unsure in some
# directions, and those would be lost in the rounding of the others.
_MOST_CONTRAST = 1e-12
# Memory that lies at a far node is fetched this many ends before it is needed.
_LOOK_AHEAD = 12


class Beliefs(NamedTuple):
    """All that an iteration changes."""

    # For each node: the mean of its row u, and the expected uuᵀ.
    mean: Array
    second_moment: Array
    # The sum of all nodes' covariances.
    total_covariance: Array
    # For each node, about the largest variance that its belief or any of its cavities has in any direction.
    widest_variance: Array
    # For each end, what the far node has sent: the R numbers of v, then the variance that its doubt adds to y.
    inbox: Array
    # For each end, y less its prediction from the two cavities, neither of which has seen that y.
    held_out_error: Array


class _Work(NamedTuple):
    """Room for the node in hand."""

    # Its regression: the lower half of the precision, and the gradient of the log posterior at the old mean.
    precision: Array
    gradient: Array
    # Its belief. `root` is as `invert_cholesky` leaves it.
    mean: Array
    covariance: Array
    root: Array
    # The v of one edge, and the two results of `apply_covariance`.
    v: Array
    whitened: Array
    pull: Array


@kernel(fastmath={"contract"})
def sweep(graph: Graph, beliefs: Beliefs, prior_precision: Array, delta: float, axes: Axes) -> Array:
    """Update every node. The prior has a mean of zero, and the channel the variance `delta`.

    The beliefs predict the variance of each held-out error. Return three means over the ends, each term divided by that
    variance: the *surprise*, of the squared error; of its squared change in this sweep; and the *confidence*, of 1.
    """
    rank = len(axes)
    work = _Work(
        precision=np.empty((rank, rank)),
        gradient=np.empty(rank),
        mean=np.empty(rank),
        covariance=np.empty((rank, rank)),
        root=np.zeros((rank, rank)),
        v=np.empty(rank),
        whitened=np.empty(rank),
        pull=np.empty(rank),
    )
    sums = np.zeros(3)
    beliefs.total_covariance[:] = 0.0
    for node in range(len(beliefs.mean)):
        least_noise = delta + _MOST_CONTRAST * beliefs.widest_variance[node]
        _set_up_regression(graph, beliefs, node, prior_precision, least_noise, work, axes)
        _form_belief(beliefs, node, work, axes)
        _send_cavities(graph, beliefs, node, least_noise, work, sums, axes)
    for k in range(len(sums)):
        sums[k] /= len(graph.y)
    return sums


@inlined
def _set_up_regression(
    graph: Graph, beliefs: Beliefs, node: int, prior_precision: Array, least_noise: float, work: _Work, axes: Axes
) -> None:
    """Sum the normal equations. They are for the mean's move, whose rounding error shrinks as it does."""
    rank = len(axes)
    inbox = beliefs.inbox
    for r in range(rank):
        work.mean[r] = beliefs.mean[node, r]
        work.gradient[r] = 0.0
        for s in range(rank):
            work.precision[r, s] = prior_precision[r, s]
            work.gradient[r] -= prior_precision[r, s] * beliefs.mean[node, s]

    for end in range(graph.first_end[node], graph.first_end[node + 1]):
        weight = 1 / (inbox[end, rank] + least_noise)
        residual = graph.y[end]
        for r in range(rank):
            residual -= work.mean[r] * inbox[end, r]
        for r in range(rank):
            weighted = weight * inbox[end, r]
            work.gradient[r] += weighted * residual
            for s in range(r + 1):
                work.precision[r, s] += weighted * inbox[end, s]


@inlined
def _form_belief(beliefs: Beliefs, node: int, work: _Work, axes: Axes) -> None:
    """Solve the regression, and record its mean and its covariance."""
    rank = len(axes)
    invert_cholesky(work.precision, work.root, axes)
    apply_covariance(work.root, work.gradient, work.whitened, work.pull, axes)
    for r in range(rank):
        work.mean[r] += work.pull[r]
        beliefs.mean[node, r] = work.mean[r]

    widest_variance = 0.0
    for r in range(rank):
        for s in range(rank):
            covariance = 0.0
            for k in range(rank):
                covariance += work.root[k, r] * work.root[k, s]
            work.covariance[r, s] = covariance
            beliefs.total_covariance[r, s] += covariance
            beliefs.second_moment[node, r, s] = covariance + work.mean[r] * work.mean[s]
        widest_variance = max(widest_variance, work.covariance[r, r])
    beliefs.widest_variance[node] = widest_variance


@inlined
def _send_cavities(
    graph: Graph, beliefs: Beliefs, node: int, least_noise: float, work: _Work, sums: Array, axes: Axes
) -> None:
    """Take each edge out of the belief, by the formula of Sherman and Morrison, and add its terms to the three sums."""
    rank = len(axes)
    inbox = beliefs.inbox
    for end in range(graph.first_end[node], graph.first_end[node + 1]):
        ahead = min(end + _LOOK_AHEAD, len(inbox) - 1)
        prefetch(inbox, graph.far_end[ahead] * (rank + 1), rank + 1)
        prefetch(beliefs.second_moment, graph.far_node[ahead] * rank**2, rank**2)

        noise = inbox[end, rank] + least_noise
        residual = graph.y[end]
        for r in range(rank):
            work.v[r] = inbox[end, r]
            residual -= work.mean[r] * work.v[r]
        # `pull` becomes the direction in which this edge has moved the mean.
        fit_variance = apply_covariance(work.root, work.v, work.whitened, work.pull, axes)
        gain = 1 / max(noise - fit_variance, ROUNDING * noise)
        beliefs.widest_variance[node] = max(beliefs.widest_variance[node], gain * noise * fit_variance)

        far_end = graph.far_end[end]
        far_node = graph.far_node[end]
        added_variance = 0.0
        for r in range(rank):
            cavity_mean = work.mean[r] - gain * residual * work.pull[r]
            inbox[far_end, r] += STEP * (cavity_mean - inbox[far_end, r])
            for s in range(r + 1):
                cavity_covariance = work.covariance[r, s] + gain * work.pull[r] * work.pull[s]
                copies = 1 if s == r else 2  # both matrices are symmetric
                added_variance += copies * cavity_covariance * beliefs.second_moment[far_node, r, s]
        inbox[far_end, rank] += STEP * (max(added_variance, 0.0) - inbox[far_end, rank])

        error = gain * noise * residual
        error_precision = 1 / (gain * noise**2)
        sums[0] += error_precision * error**2
        sums[1] += error_precision * (error - beliefs.held_out_error[end]) ** 2
        sums[2] += error_precision
        beliefs.held_out_error[end] = error
