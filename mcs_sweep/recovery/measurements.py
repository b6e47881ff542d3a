"""Checking a user's operator and measurements, and bringing them to unit scale."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Literal, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import issparse
from scipy.sparse.linalg import ArpackError, LinearOperator, aslinearoperator, eigsh

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import LEAST_VARIANCE, Array
from mcs_sweep.recovery.factors import Layout
from mcs_sweep.recovery.memory import require_memory
from mcs_sweep.recovery.sensing import ArraySensing, Matrix, Sensing, SparseSensing

Order = Literal["C", "F"]

_PROBES, _TEST_MATRICES = 4, 16  # random products that gauge A's size, and its rows: time against precision
_ADJOINT_TOLERANCE = 1e-3  # far above single precision's rounding, and far below a wrong scale or order
_SMALL = 2**21  # a sparse matrix or a LinearOperator with at most this many entries is faster as an array
_BLOCK = 2**16  # entries that are worked on at once, to bound the temporary arrays
_COPIES_OF_X = 8  # that the memory must have room for
_START_ACCURACY = 1e-2  # of an eigenvector that is only a start
_LEAST_SQUARE = 0.2  # of y's power; a smaller y² would get a weight that swamps the others


@dataclass(frozen=True)
class Measurements:
    """y ≈ A(X), or its magnitude. `noise` is the variance that the user gave, if any."""

    sensing: Sensing
    layout: Layout
    y: Array
    noise: float | None = None
    magnitudes: bool = False

    @cached_property
    def power(self) -> float:
        return max(float(np.mean(self.y**2)), LEAST_VARIANCE)

    @cached_property
    def responses(self) -> Array:
        """The measurements of some random matrices with entries of unit size, one in each row."""
        rng, (count, rows, columns) = np.random.default_rng(1), self.sensing.shape
        if rows * columns > _SMALL and not self.layout.symmetric:  # products of signs need not be written out
            return np.array(
                [self.predict(each) for each in rng.choice([-1.0, 1.0], (_TEST_MATRICES, rows + columns, 1))]
            )
        responses = np.empty((_TEST_MATRICES, count))
        for part in np.array_split(responses, min(1 + rows * columns // _BLOCK, _TEST_MATRICES)):
            x = rng.choice([-1.0, 1.0], (len(part), rows, columns))
            part[:] = self.sensing.apply((x + x.mT) / math.sqrt(2) if self.layout.symmetric else x)
        return responses

    @cached_property
    def back_projection(self) -> Matrix:
        """A matrix that leans towards X, at any scale."""
        if not self.magnitudes or self.layout.rows * self.layout.columns == 1:
            return self.sensing.back_project(self.y)
        (back,) = self.sensing.adjoint(self.y[None])
        # X is the direction that is seen strongly where y is large, and weakly where y is small.
        weights = 1 - 1 / np.maximum(self.y**2 / self.power, _LEAST_SQUARE)

        def product(x: Array) -> Array:
            return self.sensing.adjoint(weights * self.sensing.apply(x.reshape(1, *back.shape))).ravel()

        operator = LinearOperator((back.size, back.size), product, dtype=float)
        try:
            _, vector = eigsh(operator, 1, which="LA", v0=back.ravel(), tol=_START_ACCURACY)
        except ArpackError:  # no direction stands out, as when all of y is equal
            return back
        return vector.reshape(back.shape)

    def predict(self, factors: Array) -> Array:
        return self.sensing.measure(*self.layout.split(factors))

    def residual(self, z: Array) -> Array:
        return (np.copysign(self.y, z) if self.magnitudes else self.y) - z

    def misfit(self, factors: Array) -> float:
        return float(np.mean(self.residual(self.predict(factors)) ** 2))

    def distance(self, factors: Array, other: Array) -> float:
        """Between their matrices, as a share of ‖X‖². Magnitudes cannot tell X from −X."""
        signs = (1, -1) if self.magnitudes else (1,)
        return min(self.layout.size(factors, other, sign) for sign in signs) / self.layout.size(factors)

    def jacobian(self, factors: Array) -> Matrix:
        jacobian = self.sensing.jacobian(*self.layout.split(factors))
        if not self.layout.symmetric:
            return jacobian
        twice = sparse.vstack([sparse.eye_array(factors.size)] * 2, format="csr")
        return jacobian @ (aslinearoperator(twice) if isinstance(jacobian, LinearOperator) else twice)


def read_y(y: ArrayLike | None) -> Array:
    values = real_array("y", y).astype(float)
    if values.ndim == 0 or values.size == 0 or values.size != max(values.shape):
        raise InputError(f"y must be a vector with one entry for each measurement, not of shape {values.shape}.")
    return values.ravel()


def read_order(order: object) -> Order:
    if not isinstance(order, str) or order.upper() not in ("C", "F"):
        raise InputError(f"order must be 'C' (rows of X end to end) or 'F' (columns, as in MATLAB), not {order!r}.")
    return "C" if order.upper() == "C" else "F"


def read_operator(operator: Matrix, count: int, shape: ArrayLike | None, order: Order) -> tuple[Sensing, float]:
    """The operator at unit scale, and the factor by which the user's is greater."""
    if isinstance(operator, list | tuple | np.ndarray) and np.iterable(operator) and any(map(issparse, operator)):
        operator = _stacked([sparse.coo_array(each) for each in operator], is_flat=shape is not None)
    if issparse(operator):
        return _read_sparse(operator, _full_shape(operator.shape, count, shape), order if operator.ndim == 2 else "C")
    if hasattr(operator, "matvec"):
        return _read_products(aslinearoperator(operator), _full_shape(operator.shape, count, shape), order)
    source = real_array("A", operator)
    _, rows, columns = full_shape = _full_shape(source.shape, count, shape)
    if source.ndim == 2:
        source = source.reshape(full_shape) if order == "C" else source.reshape(-1, columns, rows).mT
    gain = size_of("A", source) * math.sqrt(rows * columns)
    dtype = np.dtype(np.float32 if source.dtype == np.float32 else np.float64)
    require_memory(source.size * dtype.itemsize, f"A copy of A, of shape {full_shape},")
    tensor = np.empty(full_shape, dtype)
    np.divide(source, np.float64(gain), out=tensor, casting="same_kind")
    return ArraySensing(tensor), gain


def _stacked(matrices: list[sparse.coo_array], is_flat: bool) -> sparse.coo_array:
    """One for each measurement. Given a shape, vectors are the rows of a flat A."""
    if len({each.shape for each in matrices}) > 1:
        raise InputError("A's matrices differ in shape: each must have that of X.")
    flat, sides = sparse.vstack([each.reshape(1, -1) for each in matrices], format="coo"), matrices[0].shape
    return flat if is_flat and max(sides) == flat.shape[1] else flat.reshape(len(matrices), *sides)


def _read_sparse(operator: sparse.sparray, shape: tuple[int, int, int], order: Order) -> tuple[Sensing, float]:
    count, rows, columns = shape
    entries = sparse.coo_array(sparse.csr_array(operator.reshape(count, rows * columns)))
    values, places = real_array("A", entries.data).astype(float), entries.col.astype(np.int64)
    gain = size_of("A", np.append(values, 0)) * math.sqrt((len(values) + 1) / count)
    if order == "F":
        places = places % rows * columns + places // rows
    matrix = sparse.csr_array((values / gain, (entries.row, places)), shape=entries.shape)
    if math.prod(shape) <= _SMALL and matrix.nnz > count:  # single entries are faster as they are
        return ArraySensing(matrix.toarray().reshape(shape)), gain
    return SparseSensing(matrix, shape), gain


def _read_products(source: LinearOperator, shape: tuple[int, int, int], order: Order) -> tuple[Sensing, float]:
    gain = _probe(source) * math.sqrt(shape[1] * shape[2])
    by_rows = LinearOperator(
        source.shape,
        lambda x: source.matvec(x.reshape(shape[1:]).flatten(order)).astype(float) / gain,
        lambda g: source.rmatvec(g.flatten()).reshape(shape[1:], order=order).astype(float).ravel() / gain,
        dtype=float,
    )
    sensing = Sensing(by_rows, shape)
    if math.prod(shape) <= _SMALL and shape[0] ** 2 <= _SMALL:
        return ArraySensing(real_array("A", sensing.adjoint(np.eye(shape[0])))), gain
    return sensing, gain


def real_array(name: str, given: ArrayLike | sparse.sparray, with_holes: bool = False) -> Array:
    """With holes, what is masked or missing becomes NaN."""
    try:
        array = np.asarray(cast(sparse.sparray, given).toarray() if issparse(given) else given)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths: give a rectangular array.") from None
    if array.dtype.kind == "O":  # as from pandas' nullable types, or a list with None
        array = np.where(pd.isna(array), np.nan, array)
        if odd := [each for each in array.flat if not isinstance(each, Real | np.bool_)][:1]:
            cure = " Labels belong in a DataFrame's index: see its set_index and pivot." if with_holes else ""
            raise InputError(f"{name} must be an array of real numbers, but holds {odd[0]!r:.40}.{cure}")
        array = array.astype(float)
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex. If X is real, give real and imaginary parts as separate measurements.")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be an array of real numbers, not of type {array.dtype}.")
    if np.ma.is_masked(given):
        array = np.where(np.ma.getmaskarray(np.ma.asarray(given)), np.nan, array)
    if with_holes and np.isinf(array).any():
        raise InputError(f"{name} holds infinite values: mark them as holes, with NaN.")
    if not (with_holes or np.isfinite(array).all()):
        raise InputError(f"{name} holds NaN, infinite or masked values: leave those measurements out of A and y.")
    return array


def size_of(name: str, array: Array) -> float:
    """The root mean square, without overflow."""
    largest = max(abs(float(array.max())), abs(float(array.min())))
    if largest == 0:
        raise InputError(f"{name} is all zeros, so there is nothing to recover.")
    blocks = np.array_split(array, min(len(array), 1 + array.size // _BLOCK))
    return largest * math.hypot(*(np.linalg.norm(block / np.float64(largest)) for block in blocks)) / array.size**0.5


def _full_shape(found: tuple[int, ...], count: int, shape: ArrayLike | None) -> tuple[int, int, int]:
    if len(found) not in (2, 3):
        raise InputError(f"A must have the shape (L, M, P) or (L, M·P), not {found}.")
    if found[0] != count:
        raise InputError(f"A has the shape {found} and y has {count} entries: A's first axis must be the measurements.")
    if shape is None and len(found) == 2:
        raise InputError(f"A has the shape {found}, which does not tell the shape of X: give the shape, M and P.")
    sides = np.ravel(found[1:] if shape is None else shape)
    if not (sides.size == 2 and sides.dtype.kind in "iuf" and all(n >= 1 and float(n).is_integer() for n in sides)):
        raise InputError(f"The shape of X must be two whole numbers above 0, M and P, not {sides.tolist()}.")
    rows, columns = int(sides[0]), int(sides[1])
    if found[1:] not in ((rows, columns), (rows * columns,)):
        wanted = f"{(count, rows, columns)} or {(count, rows * columns)}"
        raise InputError(f"A has the shape {found}, but for a {rows} × {columns} matrix it must be {wanted}.")
    require_room_for(rows, columns)
    return count, rows, columns


def require_room_for(rows: int, columns: int) -> None:
    require_memory(_COPIES_OF_X * 8 * rows * columns, f"Work on a {rows} × {columns} matrix")


def _probe(source: LinearOperator) -> float:
    """The typical size of an entry, and a check that the two products belong together."""
    rng = np.random.default_rng(0)
    x, gs = rng.standard_normal(source.shape[1]), rng.choice([-1.0, 1.0], (_PROBES, source.shape[0]))
    try:
        # An operator may write each result into the same array, or over its argument.
        z = real_array("A", source.matvec(x.copy())).copy()
        backs = real_array("A", [source.rmatvec(g.copy()).copy() for g in gs])
    except NotImplementedError:
        raise InputError("The LinearOperator A needs rmatvec, its transposed product, as well as matvec.") from None
    size = size_of("A", backs)
    if np.abs(gs @ (z / size) - (backs / size) @ x).max() > _ADJOINT_TOLERANCE * np.linalg.norm(x):
        raise InputError("A's rmatvec is not the transpose of its matvec: check its scale and its order of entries.")
    return size / math.sqrt(source.shape[0])
