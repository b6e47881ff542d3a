"""Linear algebra on the factors of a matrix, which is never formed itself.

Except in `split_evenly` and `balance`, factors are transposed: u is (R, M), v is (R, P), and the matrix is uᵀv.
"""

import numpy as np

from mcs_sweep.model.arrays import Array

# A direction that is weaker than the strongest by this factor is only rounding.
_NEGLIGIBLE = 1e-12


def split_evenly(matrix: Array) -> tuple[Array, Array]:
    """Write a matrix as uvᵀ, by giving each factor the roots of its singular values."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left * np.sqrt(values), right.T * np.sqrt(values)


def balance(u: Array, v: Array) -> tuple[Array, Array]:
    """Return factors of the same uvᵀ that share one diagonal Gram matrix. The strongest component comes first."""
    basis_u, triangle_u = np.linalg.qr(u)
    basis_v, triangle_v = np.linalg.qr(v)
    left, right = split_evenly(triangle_u @ triangle_v.T)
    return basis_u @ left, basis_v @ right


def are_finite(u: Array, v: Array) -> bool:
    return bool(np.isfinite(u).all() and np.isfinite(v).all())


@np.errstate(all="ignore")
def square_norm(u: Array, v: Array) -> float:
    """‖uᵀv‖², from the two Gram matrices unless those would be larger than the factors."""
    if len(u) > u.shape[1] + v.shape[1]:
        return float(np.sum((u.T @ v) ** 2))
    return float(np.sum((u @ u.T) * (v @ v.T)))


def strongest_components(u: Array, v: Array, count: int) -> tuple[Array, Array]:
    """Keep the `count` strongest rows of both factors, in their own order. Zeros make up for those that are lacking."""
    strengths = np.sum(u**2, axis=1) * np.sum(v**2, axis=1)
    strongest_first = np.argsort(-strengths, kind="stable")
    kept = np.sort(strongest_first[:count])
    padding = [(0, count - len(kept)), (0, 0)]
    return np.pad(u[kept], padding), np.pad(v[kept], padding)


def leading_vectors(u: Array, v: Array, count: int) -> tuple[Array, Array]:
    """Return factors that span the first `count` singular vectors of uᵀv."""
    if len(u) <= count or not are_finite(u, v):
        return u[:count], v[:count]
    # Unit size keeps a diverged estimate from overflowing.
    left, right = balance(u.T / np.abs(u).max(), v.T / np.abs(v).max())
    return left.T[:count], right.T[:count]


def subspace_errors(truth: Array, estimate: Array) -> tuple[float, float]:
    """Compare the spans of two factors: 1 − cos² and 1 − |cos|, averaged over their principal angles.

    A direction that the estimate lacks counts as a right angle.
    """
    true_basis = _orthonormal_basis(truth)
    basis = _orthonormal_basis(estimate)
    if len(basis) == 0:
        return 1.0, 1.0
    # Work with the sines, which keep their digits where the cosines round to 1.
    missed = true_basis - (true_basis @ basis.T) @ basis
    sines = np.linalg.svd(missed, compute_uv=False)
    squared_sines = np.minimum(sines**2, 1.0)
    one_minus_cosines = squared_sines / (1 + np.sqrt(1 - squared_sines))
    return float(squared_sines.mean()), float(one_minus_cosines.mean())


def _orthonormal_basis(rows: Array) -> Array:
    """Orthonormal rows with the same span. There are none if the given ones are all zero, or not finite."""
    largest = np.abs(rows).max(initial=0)
    if not 0 < largest < np.inf:
        return rows[:0]
    _, values, basis = np.linalg.svd(rows / largest, full_matrices=False)
    return basis[values > _NEGLIGIBLE * values[0]]


@np.errstate(over="ignore")
def matrix_error(true_u: Array, true_v: Array, u: Array, v: Array, *, either_sign: bool = False) -> float:
    """‖X − X̂‖²/‖X‖². With `either_sign`, −X̂ may stand for X̂. An estimate that is not finite counts as X̂ = 0."""
    if not are_finite(u, v):
        return 1.0
    # Write both matrices in orthonormal bases of their joint columns and rows, in which they are small.
    left = np.asarray(np.linalg.qr(np.concatenate([true_u, u]).T, mode="r"))
    right = np.asarray(np.linalg.qr(np.concatenate([true_v, v]).T, mode="r"))
    rank = len(true_u)
    x = left[:, :rank] @ right[:, :rank].T
    estimate = left[:, rank:] @ right[:, rank:].T
    error = np.sum((x - estimate) ** 2)
    if either_sign:
        error = min(error, np.sum((x + estimate) ** 2))
    return float(error / np.sum(x**2))
