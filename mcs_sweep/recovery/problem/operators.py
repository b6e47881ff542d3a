"""Reading a user's operator A, in any of its forms, into a `Sensing` at unit scale."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.memory import require_memory, require_room_for
from mcs_sweep.recovery.problem.inputs import Order, real_array, root_mean_square
from mcs_sweep.recovery.problem.sensing import ArraySensing, Sensing, Shape, SparseSensing

# A sparse matrix or a LinearOperator with at most this many entries is faster as an array.
_SMALL = 2**21

# The operator at unit scale, and its gain: the factor by which the user's is greater.
Scaled = tuple[Sensing, float]


def read_operator(operator: Any, count: int, x_shape: Any, order: Order) -> Scaled:
    """Check A against the number of measurements and the shape of X, and scale it."""
    is_sequence = isinstance(operator, list | tuple | np.ndarray) and np.iterable(operator)
    if is_sequence and any(map(sparse.issparse, operator)):
        operator = _stacked([sparse.coo_array(each) for each in operator], x_shape)

    if sparse.issparse(operator):
        read = _read_sparse
    elif hasattr(operator, "matvec"):
        read = _read_products
    else:
        operator = real_array("A", operator)
        read = _read_array
    if len(operator.shape) == 3:
        order = "C"  # only a flat A can read X in two ways
    return read(operator, _full_shape(operator.shape, count, x_shape), order)


def _stacked(matrices: list[sparse.coo_array], x_shape: Any) -> sparse.coo_array:
    """One sparse array from a list that has a matrix, or a row of a flat A, for each measurement."""
    sides = matrices[0].shape
    if any(each.shape != sides for each in matrices):
        raise InputError("A's matrices differ in shape: each must have that of X.")
    flat = sparse.vstack([each.reshape(1, -1) for each in matrices], format="coo")
    are_flat_rows = x_shape is not None and flat.shape[1] in sides
    return flat if are_flat_rows else flat.reshape(-1, *sides)


def _full_shape(a_shape: tuple, count: int, x_shape: Any) -> Shape:
    """(L, M, P), if the shapes of A, y and X fit together."""
    if x_shape is None:
        if len(a_shape) != 3:
            raise InputError(f"A's shape {a_shape} is not (L, M, P). If A is flat, give the shape of X, M and P.")
        x_shape = a_shape[1:]
    sides = np.ravel(x_shape)
    is_pair = sides.size == 2 and sides.dtype.kind in "iuf"
    if not (is_pair and all(side >= 1 and side.is_integer() for side in sides)):
        raise InputError(f"The shape of X must be two whole numbers above 0, M and P, not {sides.tolist()}.")

    rows, columns = map(int, sides)
    full = count, rows, columns
    flat = count, rows * columns
    if a_shape not in (full, flat):
        raise InputError(
            f"A has the shape {a_shape}, but it must be (L, M, P) = {full} or (L, M·P) = {flat}, "
            "with one measurement of y at each place along its first axis."
        )
    require_room_for(rows, columns)
    return full


def _read_array(source: Any, shape: Shape, order: Order) -> Scaled:
    """Copy an array once. Single precision stays so, to save memory."""
    dtype = source.dtype if source.dtype == np.float32 else np.dtype(float)
    require_memory(source.size * dtype.itemsize, f"A copy of A, of shape {shape},")
    source = source.reshape(shape, order=order)
    gain = root_mean_square("A", source) * math.sqrt(source[0].size)
    tensor = source.astype(dtype, order="C")
    tensor /= np.float64(gain)
    return ArraySensing(tensor), gain


def _read_sparse(source: Any, shape: Shape, order: Order) -> Scaled:
    """Bring a sparse matrix to the flat form that reads X row by row."""
    count, rows, columns = shape
    entries = sparse.csr_array(source.reshape(count, -1)).tocoo()  # this adds up repeated entries
    values = real_array("A", entries.data).astype(float)
    padded = np.append(values, 0)  # there may be no values at all
    gain = root_mean_square("A", padded) * math.sqrt(len(padded) / count)
    places = np.ravel_multi_index(np.unravel_index(entries.col, (rows, columns), order), (rows, columns))
    matrix = sparse.csr_array((values / gain, (entries.row, places)), entries.shape)

    samples_entries = matrix.nnz <= count  # that is faster as it is, at any size
    if math.prod(shape) <= _SMALL and not samples_entries:
        return ArraySensing(matrix.toarray().reshape(shape)), gain
    return SparseSensing(matrix, shape), gain


def _read_products(source: Any, shape: Shape, order: Order) -> Scaled:
    """Wrap the two products of a LinearOperator, so that they read X row by row."""
    count, rows, columns = shape
    source = aslinearoperator(source)
    gain = _entry_size(source) * math.sqrt(rows * columns)

    def forward(x: Array) -> Array:
        return source.matvec(x.reshape(rows, columns).flatten(order)).astype(float) / gain

    def backward(g: Array) -> Array:
        back = source.rmatvec(g.flatten()).astype(float) / gain
        return back.reshape(rows, columns, order=order).ravel()

    sensing = Sensing(LinearOperator(source.shape, forward, backward, dtype=float), shape)
    if count * max(rows * columns, count) <= _SMALL:
        return ArraySensing(real_array("A", sensing.adjoint(np.eye(count)))), gain
    return sensing, gain


def _entry_size(source: LinearOperator) -> float:
    """The root mean square of the entries, from four random products. They also test the transpose."""
    count, length = source.shape
    rng = np.random.default_rng(0)
    x = rng.standard_normal(length)
    probes = rng.choice([-1.0, 1.0], (4, count))
    try:
        # An operator may write each result into the same array, or over its argument.
        z = real_array("A", source.matvec(x.copy())).copy()
        backs = real_array("A", [source.rmatvec(g.copy()).copy() for g in probes])
    except NotImplementedError:
        raise InputError("The LinearOperator A needs rmatvec, its transposed product, as well as matvec.") from None
    size = root_mean_square("A", backs)

    # g·Ax equals Aᵀg·x. The limit is far above single precision's rounding, and far below a wrong scale or order.
    mismatch = (probes @ z - backs @ x) / size
    if np.abs(mismatch).max() > 1e-3 * np.linalg.norm(x):
        raise InputError("A's rmatvec is not the transpose of its matvec: check its scale and its order of entries.")
    return size / math.sqrt(count)
