"""Factors as `recover` holds them: one array with the rows of U above those of V, or U alone if X = UUᵀ."""

import math
from dataclasses import dataclass

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.sensing import Matrix
from mcs_sweep.solvers.yields import balance

TINY, _TINY_NORM = 1e-300, 1e-150  # keep a square, and a norm, above zero
_OVERSAMPLING, _POWER_STEPS = 8, 5  # of the subspace iteration: time against the precision of a mere start
_SPARSE_STARTS = 8  # for each column: time against the chance to miss a sparse combination
_SMOOTHING = np.geomspace(0.3, 1e-6, 25)  # of the weights in each step; a slower fall fixes the zeros later
_INDEPENDENT = 0.1  # the least singular value of the combinations; with less, unmixing amplifies errors
_NEAR_ZERO = 1e-3  # a square below this share of its column's mean counts as zero
_GAUSSIAN_DENSITY = -1.19  # the mean `_density` of a Gaussian entry
_FREE_ZERO, _CHANCE = 1.5 * math.log(_NEAR_ZERO), 4  # margins against taking dense factors for sparse ones
_LEAST_GAIN = 0.1  # in `_density`, as from 2% of zeros: less is not worth columns that slow conjugate gradients


@dataclass(frozen=True)
class Layout:
    """X is `rows` × `columns`."""

    rows: int
    columns: int
    symmetric: bool = False

    @property
    def sides(self) -> list[slice]:
        """Where each distinct factor lies."""
        return [slice(0, self.rows)] if self.symmetric else [slice(0, self.rows), slice(self.rows, self.length)]

    @property
    def length(self) -> int:
        return self.rows if self.symmetric else self.rows + self.columns

    def count_unknowns(self, rank: int) -> int:
        """The degrees of freedom of X."""
        return rank * self.length - (rank * (rank - 1) // 2 if self.symmetric else rank**2)

    def split(self, factors: Array) -> tuple[Array, Array]:
        """u and v, also of a stack."""
        return factors[..., self.sides[0], :], factors[..., self.sides[-1], :]

    def join(self, u: Array, v: Array) -> Array:
        """Each column of u gets the length of its partner in v."""
        gain = np.sqrt((np.linalg.norm(v, axis=0) + _TINY_NORM) / (np.linalg.norm(u, axis=0) + _TINY_NORM))
        return u * gain if self.symmetric else np.vstack([u * gain, v / gain])

    def product(self, factors: Array) -> Array:
        u, v = self.split(factors)
        return u @ v.T

    def size(self, factors: Array, less: Array | None = None, sign: int = 1) -> float:
        """‖X‖², or ‖X − sign · X′‖² with the factors of X′, without forming either and with all its digits."""
        (u, v), (other_u, other_v) = self.split(factors), self.split(factors[:, :0] if less is None else less)
        left, right = (np.array(np.linalg.qr(np.hstack(each), "r")) for each in ([u, other_u], [v, -sign * other_v]))
        return float(np.sum((left @ right.T) ** 2))

    def strengths(self, factors: Array) -> Array:
        """Each component's share of ‖X‖², the strongest first."""
        squares = np.sum(self.balanced(factors) ** 2, axis=0) ** 2
        return squares / squares.sum()

    def balanced(self, factors: Array) -> Array:
        """The same X from orthogonal columns, the strongest first."""
        if self.symmetric:
            return factors @ np.linalg.svd(factors, full_matrices=False).Vh.T
        return self.join(*self.split(factors)) if factors.shape[1] == 1 else np.vstack(balance(*self.split(factors)))

    def leading(self, matrix: Matrix, rank: int, rng: np.random.Generator) -> Array:
        """The factors of about the nearest matrix of this rank, by subspace iteration."""
        if self.symmetric:
            matrix = (matrix + matrix.T) / 2
        basis = rng.standard_normal((self.columns, rank + _OVERSAMPLING))
        for _ in range(_POWER_STEPS):
            basis = np.linalg.qr(matrix.T @ (matrix @ basis)).Q
        if self.symmetric:
            values, vectors = np.linalg.eigh(basis.T @ (matrix @ basis))
            return (basis @ vectors * np.sqrt(np.abs(values)))[:, ::-1][:, :rank]
        left, values, right = np.linalg.svd(matrix @ basis, full_matrices=False)
        return (np.vstack([left, basis @ right.T]) * np.sqrt(values))[:, :rank]

    def gauge_moves(self, factors: Array) -> Array:
        """The gauge freedom: moves that rescale or mix the columns and leave X as it is, one in each row."""
        (u, v), rank = self.split(factors), factors.shape[1]
        units = np.eye(rank**2).reshape(-1, rank, rank)
        moves = u @ (units - units.mT) if self.symmetric else np.concatenate([u @ units, -v @ units.mT], axis=1)
        return moves.reshape(len(moves), -1)

    def size_of_moves(self, factors: Array, moves: Array, *, ignore_scale: bool) -> Array:
        """‖dX‖²/‖X‖² for each of a stack of moves of the factors, to first order."""
        (u, v), (move_u, move_v) = self.split(factors), self.split(moves)
        own = (move_u.mT @ move_u) * (v.T @ v) + (move_v.mT @ move_v) * (u.T @ u)
        size = np.sum((u.T @ u) * (v.T @ v))
        total = np.sum(own + 2 * (move_u.mT @ u) * (v.T @ move_v), axis=(1, 2)) / size
        along_x = np.sum((move_u.mT @ u) * (v.T @ v) + (move_v.mT @ v) * (u.T @ u), axis=(1, 2)) / size
        return np.abs(total - along_x**2 if ignore_scale else total)

    def sparsest(self, factors: Array, rng: np.random.Generator) -> Array:
        """The same X, with its columns mixed so that as many entries as can be found are near zero."""
        if factors.shape[1] == 1:
            return factors
        choices, (u, v) = [factors], self.split(factors)
        for own, other in [(u, v)] if self.symmetric else [(u, v), (v, u)]:
            basis, triangle = np.linalg.qr(own)
            if (directions := _sparse_directions(basis, rng)) is None:
                continue
            if self.symmetric:
                left, _, right = np.linalg.svd(np.linalg.lstsq(triangle, directions)[0])
                choices.append(factors @ left @ right)
            else:
                sparse, partner = basis @ directions, other @ np.linalg.solve(directions, triangle).T
                choices.append(self.join(sparse, partner) if own is u else self.join(partner, sparse))
        densities = [sum(_density(choice[side]).sum() for side in self.sides) for choice in choices]
        # Mixing can put R − 1 zeros into each column of any factor, so those are no sign of sparsity.
        free_zeros = factors.shape[1] * (factors.shape[1] - 1)
        margin = max(_CHANCE * factors.size**0.5, _LEAST_GAIN * factors.size)
        by_chance = _GAUSSIAN_DENSITY * factors.size + _FREE_ZERO * free_zeros - margin
        return choices[np.argmin(densities)] if min(densities) < by_chance else factors


def _density(columns: Array) -> Array:
    """Lower for a column with more entries near zero."""
    return np.log(columns**2 / (np.mean(columns**2, axis=0) + _TINY_NORM) + _NEAR_ZERO).sum(axis=0)


def _sparse_directions(basis: Array, rng: np.random.Generator) -> Array | None:
    """Independent combinations of the orthonormal columns that are sparse, by reweighted least squares."""
    length, rank = basis.shape
    # A row with a single non-zero points along the combination that holds it.
    directions = np.hstack([basis[rng.permutation(length)[: _SPARSE_STARTS * rank]].T, np.eye(rank)])
    directions /= np.linalg.norm(directions, axis=0) + _TINY_NORM
    for smoothing in _SMOOTHING / length:
        weights = 1 / ((basis @ directions) ** 2 + smoothing)
        directions = np.linalg.eigh((basis.T * weights.T[:, None, :]) @ basis).eigenvectors[:, :, 0].T
    chosen = directions[:, :0]
    for index in np.argsort(_density(basis @ directions)):
        wider = np.column_stack([chosen, directions[:, index]])
        if np.linalg.svd(wider, compute_uv=False)[-1] > _INDEPENDENT:
            chosen = wider
        if chosen.shape[1] == rank:
            return chosen
    return None
