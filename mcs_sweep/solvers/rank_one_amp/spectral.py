"""The spectral start: the direction in which message passing would leave an estimate of zero.

Near zero a measurement's scores are G·h, where h holds its projections and the matrix G depends on y. That direction is
then the top eigenvector of Σ aᵀ G(G + 1)⁻¹ a. The Lanczos method finds it from products alone.
"""

import math
from collections.abc import Callable

import numpy as np

from mcs_sweep.compilation.kernels import kernel
from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.rank_one_amp.likelihood import Likelihood, score
from mcs_sweep.solvers.run import Run

# Each takes a product with the vectors and one with their transpose.
LANCZOS_STEPS = 30
_SMALL_MEAN = 1e-4
# The weights have a pole unless the root in `_weights` is above 1.
_LEAST_GROWTH = 1.1


def spectral_directions(run: Run, likelihood: Likelihood, vectors: tuple[Array, ...]) -> list[Array]:
    """From the vectors of each free factor, estimate it: transposed, and with entries of about unit power."""
    observation = run.observation
    lengths = [each.shape[1] for each in vectors]
    borders = np.cumsum(lengths)[:-1]
    weights = _weights(likelihood, lengths, observation.rank)

    def multiply(stacked: Array) -> Array:
        """Multiply rows, in which the free factors stand side by side, by the matrix. Single precision is enough."""
        run.check_cancelled()
        observation.tally.products += 2
        parts = np.split(stacked.astype(np.float32), borders, axis=1)
        projections = np.array([part @ each.T for part, each in zip(parts, vectors, strict=True)])
        scores = np.einsum("lfg,grl->frl", weights, projections)
        return np.hstack([part @ each for part, each in zip(scores, vectors, strict=True)])

    first = run.start_rng.standard_normal((observation.rank, sum(lengths)))
    eigenvectors = top_eigenvectors(multiply, first, LANCZOS_STEPS)
    return np.split(math.sqrt(sum(lengths)) * eigenvectors, borders, axis=1)


def _weights(likelihood: Likelihood, lengths: list[int], rank: int) -> Array:
    """Return the weights of each measurement: a matrix with a row and a column for each free factor."""
    count = len(lengths)
    measurements = len(likelihood.y)
    # All projections of one factor respond alike, so the first stands for them.
    response = np.empty((measurements, count, count))
    for index in range(count):
        means = np.zeros((count * rank, measurements))
        means[index * rank] = _SMALL_MEAN
        response[:, :, index] = scores_at(likelihood, means, np.ones(count * rank))[::rank].T / _SMALL_MEAN

    # This estimates α over the onset. With its root in place of the 1, the weights are bounded, and so no few
    # measurements can hold the eigenvector.
    growth = np.sum(response**2) / sum(lengths)
    root = math.sqrt(max(growth, _LEAST_GROWTH))
    weights = np.linalg.solve(response + root * np.eye(count), response)
    # The vectors themselves are not scaled to unit length.
    return (weights / np.sqrt(np.outer(lengths, lengths))).astype(np.float32)


@kernel
def scores_at(likelihood: Likelihood, means: Array, variances: Array) -> Array:
    """The compiled `likelihood.score`, for calls from Python."""
    scores = np.empty(means.shape)
    score(likelihood, 0, means, variances, scores, np.zeros((len(means), len(means))))
    return scores


def top_eigenvectors(multiply: Callable[[Array], Array], first: Array, steps: int) -> Array:
    """Approximate a symmetric matrix's top eigenvectors by the block Lanczos method: as many rows as `first` has."""
    count, length = first.shape
    basis = np.empty((0, length))
    images = np.empty((0, length))
    block = first
    for _ in range(min(steps, length // count)):
        for _ in range(2):  # once leaves rounding errors, which would grow
            block = block - (block @ basis.T) @ basis
            block = np.linalg.qr(block.T).Q.T
        basis = np.vstack([basis, block])
        block = multiply(block)
        images = np.vstack([images, block])
    _, coordinates = np.linalg.eigh(basis @ images.T)
    return coordinates[:, -count:].T @ basis
