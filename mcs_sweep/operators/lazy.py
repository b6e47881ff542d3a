"""A Gaussian operator that is drawn only along the directions that the solver asks about.

The tensor has three axes, for g, u and v. Each axis keeps an orthonormal basis of the vectors seen on it, and the
*core* is the tensor inside the three bases. A *question* to an axis contracts the two others, so it is a table of
weights over *cells*, the pairs of their basis vectors. Its answer is read from the core inside the axis's basis;
outside, it is what earlier answers imply, plus a fresh Gaussian vector for the part of the question that is new.
The answers have exactly the law of an i.i.d. tensor. This carries Y. M. Lu's Householder Dice over to order three.
"""

import math

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.dense import DenseOperator
from mcs_sweep.operators.interface import Operator, OutOfMemoryBudget, rounding_of
from mcs_sweep.operators.lazy_rows import BLOCK_ROWS, SLACK, Rows
from mcs_sweep.operators.normals import fill_normal

_OTHERS = ((1, 2), (0, 2), (0, 1))


class _Axis:
    def __init__(self, dtype: type[np.floating]) -> None:
        self.basis = Rows(dtype, lengthening=False)
        self.questions = Rows(dtype, lengthening=True)
        self.answers = Rows(dtype, lengthening=False)
        # Cells are numbered as they appear, so an old question is a prefix of a new one.
        self.cells = np.zeros((0, 0), np.intp)

    def flatten(self, table: Array) -> Array:
        flat = np.empty(self.cells.size, self.basis.dtype)
        flat[self.cells] = table
        return flat

    def add_cells(self, dimension: int) -> None:
        new = self.cells.size + np.arange(self.cells.shape[1 - dimension])
        self.cells = np.concatenate([self.cells, np.expand_dims(new, dimension)], axis=dimension)


class LazyOperator(Operator):
    """Grows with every question, and refuses a forward product once it holds more than `budget` bytes."""

    def __init__(
        self,
        shape: tuple[int, int, int],
        rank: int,
        rng: np.random.Generator,
        dtype: type[np.floating],
        *,
        budget: float = math.inf,
        known_u: bool = False,
    ) -> None:
        self.shape = shape
        self.scale = 1 / math.sqrt(rank * shape[1] * shape[2])
        self.rounding = rounding_of(dtype)
        self._rng, self._dtype, self._known_u = rng, dtype, known_u
        self._budget = budget
        self._axes = [_Axis(dtype) for _ in shape]
        # One row for each basis vector of the g axis, over that axis's cells.
        self._core = Rows(dtype, lengthening=True)
        self._recent: dict[int, tuple[Array, Array]] = {}
        # Once `tensor` has drawn all the rest, this answers instead.
        self._whole: DenseOperator | None = None

    @property
    def nbytes(self) -> int:
        parts = (rows for axis in self._axes for rows in (axis.basis, axis.questions, axis.answers))
        return self._core.nbytes + sum(rows.nbytes for rows in parts)

    def forward(self, u: Array, v: Array) -> Array:
        if self._whole:
            return self._whole.forward(u, v)
        z = np.empty((len(u), self.shape[0]))
        for start in range(len(u)):
            self._check_budget()
            z[start] = self._measured(self._coordinates(1, u[start]).T @ self._coordinates(2, v[start]))
        return self.scale * z

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        if self._whole:
            return self._whole.backward(g, u, v)
        back_u, back_v = np.zeros(u.shape), np.zeros(v.shape)
        for start in range(len(u)):
            along_u, along_v = self._coordinates(1, u[start]), self._coordinates(2, v[start])
            along_g, inside = self._weighted_core(g[start])
            for column, (cu, cv) in enumerate(zip(along_u, along_v, strict=True)):
                if not self._known_u:
                    back_u[start, column] = self._answer(1, np.outer(along_g, cv), inside @ cv)
                back_v[start, column] = self._answer(2, np.outer(along_g, cu), cu @ inside)
        return self.scale * back_u, self.scale * back_v

    def apply(self, x: Array) -> Array:
        if self._whole:
            return self._whole.apply(x)
        left, right = self._whole_bases()
        return self.scale * self._measured(left.T @ x @ right).astype(float)

    def adjoint(self, g: Array) -> Array:
        if self._whole:
            return self._whole.adjoint(g)
        left, right = self._whole_bases()
        return self.scale * (left @ self._weighted_core(g)[1] @ right.T).astype(float)

    def tensor(self) -> Array:
        """A Gaussian tensor that gives every answer so far, and all later ones."""
        self._whole = self._whole or DenseOperator(self._completed(), self.scale)
        return self._whole.tensor()

    def _completed(self) -> Array:
        """Fresh entries, moved along what has been fixed: each axis's answers outside its basis, and the core."""
        tensor = fill_normal(self._rng, np.empty(math.prod(self.shape))).reshape(self.shape)
        bases = [axis.basis.array(length) for axis, length in zip(self._axes, self.shape, strict=True)]
        for number, (axis, basis) in enumerate(zip(self._axes, bases, strict=True)):
            slices, (first, second) = np.moveaxis(tensor, number, 0), (bases[other] for other in _OTHERS[number])
            tables = first @ slices @ second.T
            questions = axis.questions.array(axis.cells.size)[:, axis.cells]
            errors = axis.answers.array(len(slices)).T - np.tensordot(tables, questions, ((1, 2), (1, 2)))
            change = np.tensordot(errors - basis.T @ (basis @ errors), questions, 1)
            if number == 0:
                core = self._core.array(axis.cells.size)[:, axis.cells]
                change += np.tensordot(basis.T, core - np.tensordot(basis, tables, 1), 1)
            slices += first.T @ change @ second
        return tensor

    def _check_budget(self) -> None:
        if self.nbytes > self._budget:
            raise OutOfMemoryBudget('The lazy operator has used up amp.memory_gb: raise it, or use ensemble = "fast".')

    def _whole_bases(self) -> tuple[Array, Array]:
        """The unit vectors in the bases of u and v. Once those are whole, a product adds one row of M·P numbers."""
        self._check_budget()
        return self._coordinates(1, np.eye(self.shape[1])), self._coordinates(2, np.eye(self.shape[2]))

    def _measured(self, table: Array) -> Array:
        return self._answer(0, table, self._core.dot(self._axes[0].flatten(table)))

    def _weighted_core(self, g: Array) -> tuple[Array, Array]:
        """g in its basis, and Σ g_l A_l inside the two others."""
        (along_g,), cells = self._coordinates(0, g[None]), self._axes[0].cells
        return along_g, self._core.combine(along_g, np.zeros(cells.size, self._dtype))[cells]

    def _coordinates(self, axis: int, vectors: Array) -> Array:
        """The vectors in the axis's basis, which grows to hold them."""
        if axis in self._recent and np.array_equal(self._recent[axis][0], vectors):
            return self._recent[axis][1]
        found = []
        for vector in vectors:
            coordinates, direction = self._axes[axis].basis.absorb(vector)
            found.append(coordinates)
            if direction is not None:
                self._extend_core(axis, direction)
        table = np.zeros((len(vectors), len(found[-1])), self._dtype)
        for row, coordinates in zip(table, found, strict=True):
            row[: len(coordinates)] = coordinates
        self._recent[axis] = vectors.copy(), table
        return table

    def _extend_core(self, axis: int, direction: Array) -> None:
        """Draw the core's slab for a new basis vector, in agreement with the answers already given."""
        own = self._axes[axis]
        slab = self._fresh_slab(axis, direction)
        own.questions.impose(own.answers.dot(direction), slab)
        if axis == 0:
            self._core.append(slab)
        else:
            self._core.append_columns(self._axes[0].cells.size, slab[own.cells])
        for other in _OTHERS[axis]:
            self._axes[other].add_cells(_OTHERS[other].index(axis))

    def _answer(self, axis: int, table: Array, inside: Array) -> Array:
        own = self._axes[axis]
        weights, novel = own.questions.absorb(own.flatten(table))
        if novel is not None:
            own.answers.append(self._fresh_answer(axis, novel))
        answer = own.answers.combine(weights, np.zeros(self.shape[axis], self._dtype))
        own.basis.impose(inside, answer)
        return answer

    def _fresh_slab(self, axis: int, direction: Array) -> Array:
        return fill_normal(self._rng, np.empty(self._axes[axis].cells.size, self._dtype))

    def _fresh_answer(self, axis: int, question: Array) -> Array:
        return fill_normal(self._rng, np.empty(self.shape[axis], self._dtype))


def lazy_bytes(shape: tuple[int, int, int], rank: int, known_u: bool, itemsize: int, iterations: int) -> int:
    """An upper bound on what a LazyOperator holds after this many iterations."""
    products = iterations + 1
    vectors = (products, rank * (1 if known_u else products), rank * products)
    asked = (products, 0 if known_u else rank * products, rank * products)
    basis = [min(count, length) for count, length in zip(vectors, shape, strict=True)]

    def padded(count: float) -> int:
        return BLOCK_ROWS * math.ceil(count / BLOCK_ROWS)

    total = SLACK * padded(basis[0]) * basis[1] * basis[2]
    for axis, others in enumerate(_OTHERS):
        rows = padded(min(asked[axis], basis[others[0]] * basis[others[1]]))
        total += (padded(basis[axis]) + rows) * shape[axis]
        # Each block of questions is as wide as the cells were when its last one was asked.
        elapsed = np.minimum((np.arange(BLOCK_ROWS, rows + 1, BLOCK_ROWS) + 2 * rank) / max(asked[axis], 1), 1)
        first, second = (
            basis[other] if other == 1 and known_u else np.minimum(elapsed * vectors[other] + rank, basis[other])
            for other in others
        )
        total += SLACK * BLOCK_ROWS * float(np.sum(first * second))
    blocks = 2 * (rank * products // BLOCK_ROWS + 2)  # each rounds its width up
    return math.ceil((total + 2 * BLOCK_ROWS * blocks) * itemsize)
