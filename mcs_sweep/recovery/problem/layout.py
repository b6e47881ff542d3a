"""How `recover` holds the factors of X in one array, and the linear algebra on them that needs no measurements."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.linalg import norm, qr, svd
from numpy.random import Generator

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.factors import balance
from mcs_sweep.solvers.jacobians import Matrix, by_shared_factor

# These keep a square, and a norm, above zero.
TINY = 1e-300
TINY_NORM = 1e-150


@dataclass(frozen=True)
class Layout:
    """X = UVᵀ is `rows` × `columns`. Its `factors` are one array of R columns, with the rows of U above those of V."""

    rows: int
    columns: int
    # How many entries of X share one value.
    copies = 1

    @cached_property
    def sides(self) -> list[slice]:
        """The rows of `factors` that each distinct factor takes."""
        return [slice(self.rows), slice(self.rows, None)]

    @property
    def length(self) -> int:
        """The number of rows of `factors`."""
        return self.rows + self.columns

    @property
    def full_rank(self) -> int:
        return min(self.rows, self.columns)

    def degrees_of_freedom(self, rank: int) -> int:
        """The entries of the factors, less the ways to mix their columns that leave X as it is."""
        return rank * (self.length - rank)

    def split(self, factors: Array) -> tuple[Array, Array]:
        """u and v, also of a stack."""
        return factors[..., self.sides[0], :], factors[..., self.sides[-1], :]

    def join(self, u: Array, v: Array, ratio: float = 1.0) -> Array:
        """The factors of uvᵀ, scaled so that each column of u is `ratio` times as long as its partner in v."""
        gain = np.sqrt(ratio * (norm(v, axis=0) + TINY_NORM) / (norm(u, axis=0) + TINY_NORM))
        return np.vstack([u * gain, v / gain])

    def balanced(self, factors: Array) -> Array:
        """The same X from orthogonal columns, the strongest first."""
        u, v = self.split(factors)
        if factors.shape[1] == 1:  # far quicker
            return self.join(u, v)
        return np.vstack(balance(u, v))

    def remixed(self, factors: Array, side: slice, directions: Array) -> Array:
        """The same X, with the columns of one side turned to these directions in the basis Q of that side's QR."""
        basis, triangle = qr(factors[side])
        mixed = factors @ np.linalg.solve(directions, triangle).T  # the other side makes up for it
        mixed[side] = basis @ directions
        return self.join(*self.split(mixed))

    def strengths(self, factors: Array) -> Array:
        """Each component's share of ‖X‖², the strongest first."""
        squares = np.sum(self.balanced(factors) ** 2, axis=0) ** 2
        return squares / squares.sum()

    def squared_norm(self, factors: Array) -> float:
        """‖X‖²."""
        return squared_norm_of_product(*self.split(factors))

    def leading(self, matrix: Matrix, rank: int, rng: Generator) -> Array:
        """The factors of about the nearest matrix of this rank."""
        basis = _leading_subspace(matrix, rank, rng)
        left, values, right = svd(matrix @ basis, full_matrices=False)
        factors = np.vstack([left, basis @ right.T]) * np.sqrt(values)
        return factors[:, :rank]

    def symmetrised(self, x: Array) -> Array:
        """Of random matrices, the part that X could have, with entries of the same size."""
        return x

    def jacobian(self, by_u_and_v: Matrix) -> Matrix:
        """The derivative in the entries of `factors`, from that in the entries of u and of v."""
        return by_u_and_v

    def gauge_moves(self, factors: Array) -> Array:
        """The gauge freedom: moves that rescale or mix the columns and leave X as it is, one in each row."""
        u, v = self.split(factors)
        mixings = _unit_matrices(factors)
        return np.hstack([u @ mixings, -v @ mixings.mT]).reshape(-1, factors.size)

    def errors_of_moves(self, factors: Array, moves: Array, ignore_scale: bool) -> Array:
        """‖dX‖²/‖X‖² for each of a stack of moves of the factors, to first order: dX = du·vᵀ + u·dvᵀ."""
        u, v = self.split(factors)
        du, dv = self.split(moves)
        # The inner product of abᵀ and cdᵀ is the sum of (aᵀc) * (bᵀd), so X is never formed.
        uu = u.T @ u
        vv = v.T @ v
        size = np.sum(uu * vv)
        squares = (du.mT @ du) * vv + (dv.mT @ dv) * uu
        cross_term = (du.mT @ u) * (v.T @ dv)
        errors = np.sum(squares + 2 * cross_term, axis=(1, 2)) / size
        if ignore_scale:
            along_x = (du.mT @ u) * vv + (dv.mT @ v) * uu
            errors -= (along_x.sum(axis=(1, 2)) / size) ** 2
        return np.abs(errors)

    def rearrangements(self, factors: Array) -> list[Array]:
        """X's shifts, mirror images and transposes, which convolutions and symmetric measurements do not see."""
        u, v = self.split(factors)
        shifts = [(1, -1), (-1, 1), (1, 1), (-1, -1)]
        pairs = [(np.roll(u, down, 0), np.roll(v, across, 0)) for down, across in shifts]
        mirrored_u = u[::-1]
        mirrored_v = v[::-1]
        pairs += [(mirrored_u, mirrored_v), (mirrored_u, v), (u, mirrored_v)]
        if self.rows == self.columns:
            pairs += [(v, u), (-v, u), (mirrored_v, mirrored_u)]
            rank = factors.shape[1]
            if rank > 1:  # each component can also be transposed alone
                pairs += [(np.where(one, v, u), np.where(one, u, v)) for one in np.eye(rank, dtype=bool)]
        return list(map(np.vstack, pairs))


class SymmetricLayout(Layout):
    """X = UUᵀ, and `factors` is U alone. `split` gives it as both u and v."""

    copies = 2

    @cached_property
    def sides(self) -> list[slice]:
        return [slice(None)]

    @property
    def length(self) -> int:
        return self.rows

    def degrees_of_freedom(self, rank: int) -> int:
        return rank * self.rows - math.comb(rank, 2)  # only rotations of the columns leave X as it is

    def join(self, u: Array, v: Array, ratio: float = 1.0) -> Array:
        return super().join(u, v)[: self.rows]

    def balanced(self, factors: Array) -> Array:
        return factors @ svd(factors, full_matrices=False).Vh.T

    def remixed(self, factors: Array, side: slice, directions: Array) -> Array:
        mixing = np.linalg.lstsq(qr(factors, "r"), directions)[0]
        left, _, right = svd(mixing)
        return factors @ left @ right  # the rotation that is nearest to it

    def leading(self, matrix: Matrix, rank: int, rng: Generator) -> Array:
        matrix = (matrix + matrix.T) / 2
        basis = _leading_subspace(matrix, rank, rng)
        values, vectors = np.linalg.eigh(basis.T @ (matrix @ basis))
        weakest_first = basis @ vectors * np.sqrt(np.abs(values))
        return np.fliplr(weakest_first)[:, :rank]

    def symmetrised(self, x: Array) -> Array:
        return (x + x.mT) / math.sqrt(2)

    def jacobian(self, by_u_and_v: Matrix) -> Matrix:
        return by_shared_factor(by_u_and_v)

    def gauge_moves(self, factors: Array) -> Array:
        mixings = _unit_matrices(factors)
        return (factors @ (mixings - mixings.mT)).reshape(-1, factors.size)

    def rearrangements(self, factors: Array) -> list[Array]:
        return [np.roll(factors, 1, 0), np.roll(factors, -1, 0), factors[::-1]]


def choose_layout(shape: tuple, symmetric: bool) -> Layout:
    """The layout of a general or of a symmetric X."""
    rows, columns = shape
    if symmetric not in (True, False):
        raise InputError(f"symmetric must be True or False, not {symmetric!r}.")
    if not symmetric:
        return Layout(rows, columns)
    if rows != columns:
        raise InputError(f"A {rows} × {columns} matrix cannot be symmetric: check the shape.")
    return SymmetricLayout(rows, columns)


def squared_norm_of_product(u: Array, v: Array) -> float:
    """‖uvᵀ‖² without forming uvᵀ. By QR, it keeps its digits even where the components nearly cancel."""
    core = np.inner(qr(u, "r"), qr(v, "r"))  # uvᵀ in orthonormal bases
    return float(np.sum(core**2))


def _leading_subspace(matrix: Matrix, rank: int, rng: Generator) -> Array:
    """An orthonormal basis that about holds the leading right singular vectors, by subspace iteration."""
    # Eight spare columns and five steps are precise enough for a start.
    basis = rng.standard_normal((matrix.shape[1], rank + 8))
    for _ in range(5):
        basis = qr(matrix.T @ (matrix @ basis)).Q
    return basis


def _unit_matrices(factors: Array) -> Array:
    """A stack of the R × R matrices that hold a single 1."""
    rank = factors.shape[1]
    return np.eye(rank**2).reshape(-1, rank, rank)
