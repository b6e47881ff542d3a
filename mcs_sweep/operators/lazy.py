"""A Gaussian operator that is drawn only along the directions that the solver asks about.

The tensor has three axes, for g, u and v. Each axis keeps an orthonormal basis of the vectors seen on it, and the
*core* is the tensor inside the three bases. A *question* to an axis contracts the two others, so it is a table of
weights over *cells*, the pairs of their basis vectors. Its answer is read from the core inside the axis's basis;
outside, it is what earlier answers imply, plus a fresh Gaussian vector for the part of the question that is new.
The answers have exactly the distribution of those of an i.i.d. tensor. This carries Y. M. Lu's Householder Dice over
to order three.
"""

import math

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.structure import TWO_FREE_FACTORS, Structure
from mcs_sweep.operators.dense import DenseOperator
from mcs_sweep.operators.interface import Operator, OutOfMemoryBudget, Shape, entry_scale, rounding_of
from mcs_sweep.operators.lazy_rows import BLOCK_ROWS, SLACK, Rows
from mcs_sweep.operators.normals import standard_normals

# The numbers of the axes, and the two other axes of each.
_G, _U, _V = range(3)
_OTHERS = {_G: (_U, _V), _U: (_G, _V), _V: (_G, _U)}


class _Axis:
    """What is known along one axis: its basis, an orthonormal basis of its questions, and the answers to those."""

    def __init__(self, dtype: type[np.floating]) -> None:
        self.basis = Rows(dtype, lengthening=False)
        self.questions = Rows(dtype, lengthening=True)
        self.answers = Rows(dtype, lengthening=False)
        # The number of each cell. Cells are numbered as they appear, so an old question is a prefix of a new one.
        self.cells = np.zeros((0, 0), np.intp)

    def flatten(self, table: Array) -> Array:
        """Put a table over the cells into the order of their numbers. Indexing with `cells` undoes that."""
        flat = np.empty(self.cells.size, self.basis.dtype)
        flat[self.cells] = table
        return flat

    def add_cells(self, dimension: int) -> None:
        """Add a row of cells (dimension 0) or a column (dimension 1), for a new basis vector of another axis."""
        new = self.cells.size + np.arange(self.cells.shape[1 - dimension])
        self.cells = np.concatenate([self.cells, np.expand_dims(new, dimension)], axis=dimension)


class LazyOperator(Operator):
    """The lazily drawn operator. It grows with every product, and refuses to go on beyond `budget` bytes.

    `backward` leaves the gradient in U at zero unless U is a free factor of `structure`.
    """

    is_lazy = True

    def __init__(
        self,
        shape: Shape,
        rank: int,
        rng: np.random.Generator,
        dtype: type[np.floating],
        *,
        budget: float = math.inf,
        structure: Structure = TWO_FREE_FACTORS,
    ) -> None:
        self.shape = shape
        self.scale = entry_scale(shape, rank)
        self.rounding = rounding_of(dtype)
        self._rng = rng
        self._dtype = dtype
        self._budget = budget
        self._structure = structure
        self._axes = [_Axis(dtype) for _ in shape]
        # One row for each basis vector of the g axis, over that axis's cells.
        self._core = Rows(dtype, lengthening=True)
        # The latest vectors of each axis and their coordinates: `backward` gets the factors that `forward` just had.
        self._latest: dict[int, tuple[Array, Array]] = {}
        # Once `tensor` has drawn all that was left, this answers instead.
        self._whole: DenseOperator | None = None

    @property
    def nbytes(self) -> int:
        """The memory that the operator holds."""
        total = self._core.nbytes
        for axis in self._axes:
            total += axis.basis.nbytes + axis.questions.nbytes + axis.answers.nbytes
        return total

    def forward(self, u: Array, v: Array) -> Array:
        if self._whole:
            return self._whole.forward(u, v)
        z = np.empty((len(u), self.shape[_G]))
        for start in range(len(u)):
            along_u, along_v = self._coordinates_within_budget(u[start], v[start])
            z[start] = self._measured(along_u.T @ along_v)
        return self.scale * z

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        if self._whole:
            return self._whole.backward(g, u, v)
        back_u = np.zeros(u.shape)
        back_v = np.zeros(v.shape)
        for start in range(len(u)):
            along_u = self._coordinates(_U, u[start])
            along_v = self._coordinates(_V, v[start])
            along_g, inside = self._weighted_core(g[start])
            for r in range(len(along_u)):
                if "u" in self._structure.free_factors:
                    back_u[start, r] = self._answer(_U, np.outer(along_g, along_v[r]), inside @ along_v[r])
                back_v[start, r] = self._answer(_V, np.outer(along_g, along_u[r]), along_u[r] @ inside)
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
        _, inside = self._weighted_core(g)
        return self.scale * (left @ inside @ right.T).astype(float)

    def tensor(self) -> Array:
        """A Gaussian tensor that gives every answer so far, and all later ones."""
        if not self._whole:
            self._whole = DenseOperator(self._completed(), self.scale)
        return self._whole.tensor()

    def _completed(self) -> Array:
        """Draw a whole tensor, and move it as little as possible until it agrees with the answers and the core."""
        tensor = standard_normals(self._rng, self.shape, np.float64)
        bases = [axis.basis.array(length) for axis, length in zip(self._axes, self.shape, strict=True)]
        for number, axis in enumerate(self._axes):
            basis = bases[number]
            left, right = (bases[other] for other in _OTHERS[number])
            slices = np.moveaxis(tensor, number, 0)  # a view
            tables = left @ slices @ right.T

            # The answers fix the tensor outside this axis's basis.
            questions = axis.questions.array(axis.cells.size)[:, axis.cells]
            drawn_answers = np.tensordot(tables, questions, ((1, 2), (1, 2)))
            errors = axis.answers.array(len(slices)).T - drawn_answers
            errors_outside = errors - basis.T @ (basis @ errors)
            change = np.tensordot(errors_outside, questions, 1)

            # The core fixes it inside all three bases.
            if number == _G:
                core = self._core.array(axis.cells.size)[:, axis.cells]
                drawn_core = np.tensordot(basis, tables, 1)
                change += np.tensordot(basis.T, core - drawn_core, 1)
            slices += left.T @ change @ right
        return tensor

    def _coordinates_within_budget(self, u: Array, v: Array) -> tuple[Array, Array]:
        """The coordinates of both factors. Raise OutOfMemoryBudget if the operator may not grow any more."""
        if self.nbytes > self._budget:
            raise OutOfMemoryBudget('The lazy operator has used up amp.memory_gb: raise it, or use ensemble = "fast".')
        return self._coordinates(_U, u), self._coordinates(_V, v)

    def _whole_bases(self) -> tuple[Array, Array]:
        """The unit vectors in the bases of u and v. Once those are whole, a product adds one row of M·P numbers."""
        return self._coordinates_within_budget(np.eye(self.shape[_U]), np.eye(self.shape[_V]))

    def _measured(self, table: Array) -> Array:
        """The measurements of a matrix that is given in the bases of u and v, without `scale`."""
        inside = self._core.dot(self._axes[_G].flatten(table))
        return self._answer(_G, table, inside)

    def _weighted_core(self, g: Array) -> tuple[Array, Array]:
        """The coordinates of g, and Σ g_l A_l in the bases of u and v."""
        along_g = self._coordinates(_G, g[None])[0]
        cells = self._axes[_G].cells
        return along_g, self._core.combine(along_g, cells.size)[cells]

    def _coordinates(self, axis: int, vectors: Array) -> Array:
        """The coordinates of the vectors in the axis's basis, which grows to hold them."""
        if axis in self._latest:
            latest_vectors, table = self._latest[axis]
            if np.array_equal(latest_vectors, vectors):
                return table
        basis = self._axes[axis].basis
        table = np.zeros((len(vectors), basis.count + len(vectors)), self._dtype)
        for row, vector in zip(table, vectors, strict=True):
            coordinates, new_direction = basis.absorb(vector)
            row[: len(coordinates)] = coordinates
            if new_direction is not None:
                self._extend_core(axis, new_direction)
        table = table[:, : basis.count].copy()
        self._latest[axis] = vectors.copy(), table
        return table

    def _extend_core(self, axis: int, direction: Array) -> None:
        """Draw the core's slab for a new basis vector, in agreement with the answers already given."""
        own = self._axes[axis]
        slab = self._fresh_slab(axis, direction)
        own.questions.impose(own.answers.dot(direction), slab)
        if axis == _G:
            self._core.append(slab)
        else:
            self._core.append_columns(self._axes[_G].cells.size, slab[own.cells])
        for other in _OTHERS[axis]:
            self._axes[other].add_cells(_OTHERS[other].index(axis))

    def _answer(self, axis: int, question: Array, inside: Array) -> Array:
        """Answer a question to an axis. `inside` holds the answer's coordinates in that axis's basis, from the core."""
        own = self._axes[axis]
        weights, new_part = own.questions.absorb(own.flatten(question))
        if new_part is not None:
            own.answers.append(self._fresh_answer(axis, new_part))
        answer = own.answers.combine(weights, self.shape[axis])
        own.basis.impose(inside, answer)
        return answer

    # These two make all the draws of a product. A subclass can read them from a given tensor instead.

    def _fresh_slab(self, axis: int, direction: Array) -> Array:
        """Draw the tensor along a new direction of an axis, over that axis's cells."""
        return standard_normals(self._rng, (self._axes[axis].cells.size,), self._dtype)

    def _fresh_answer(self, axis: int, question: Array) -> Array:
        """Draw the answer to a question that is orthogonal to all earlier ones."""
        return standard_normals(self._rng, (self.shape[axis],), self._dtype)


def lazy_bytes(shape: Shape, rank: int, structure: Structure, itemsize: int, iterations: int) -> int:
    """An upper bound on the memory that a LazyOperator holds after this many iterations."""
    products = iterations + 1  # the first one makes the measurements
    # For each axis: the vectors that it has seen, the questions that it was asked, and the size of its basis.
    seen = [products, rank * products, rank * products]
    asked = seen.copy()
    if "u" not in structure.free_factors:
        seen[_U] = rank
        asked[_U] = 0
    basis = [min(count, length) for count, length in zip(seen, shape, strict=True)]

    numbers = SLACK * _in_whole_blocks(basis[_G]) * basis[_U] * basis[_V]  # the core
    for axis, (first, second) in _OTHERS.items():
        answers = _in_whole_blocks(min(asked[axis], basis[first] * basis[second]))
        numbers += (_in_whole_blocks(basis[axis]) + answers) * shape[axis]
        # Each block of questions is as wide as the cells were when its last one was asked.
        block_ends = np.arange(BLOCK_ROWS, answers + 1, BLOCK_ROWS)
        share_of_run = (block_ends + 2 * rank) / max(asked[axis], 1)
        first_basis = np.minimum(share_of_run * seen[first] + rank, basis[first])
        second_basis = np.minimum(share_of_run * seen[second] + rank, basis[second])
        numbers += SLACK * BLOCK_ROWS * float(np.sum(first_basis * second_basis))
    blocks = 2 * (rank * products // BLOCK_ROWS + 2)
    numbers += 2 * BLOCK_ROWS * blocks  # each block rounds its width up
    return math.ceil(numbers * itemsize)


def _in_whole_blocks(rows: int) -> int:
    return BLOCK_ROWS * math.ceil(rows / BLOCK_ROWS)
