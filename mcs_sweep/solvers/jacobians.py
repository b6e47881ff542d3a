"""The Jacobian of z = A(uvᵀ) in the factors. It has a column for each entry of u and then of v, row by row."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from mcs_sweep.model.arrays import Array

Matrix: TypeAlias = Array | sparse.sparray | LinearOperator


def product(left: Matrix, right: Matrix) -> Matrix:
    """left · right, which is a LinearOperator if either of them is one."""
    if isinstance(left, LinearOperator) or isinstance(right, LinearOperator):
        return aslinearoperator(left) @ aslinearoperator(right)
    return left @ right


def jacobian_of_tensor(tensor: Array, u: Array, v: Array) -> Array:
    """Write out the Jacobian of an (L, M, P) tensor."""
    count = len(tensor)
    by_u = tensor.reshape(-1, len(v)) @ v
    by_v = (u.T @ tensor).mT
    return np.hstack([by_u.reshape(count, -1), by_v.reshape(count, -1)], dtype=float)


def jacobian_of_products(
    forward: Callable[[Array, Array], Array],
    backward: Callable[[Array, Array, Array], tuple[Array, Array]],
    count: int,
    u: Array,
    v: Array,
) -> LinearOperator:
    """Return the Jacobian of `count` measurements as an operator. Each use of it is one product with A.

    `forward(u, v)` is A(uvᵀ), and `backward(g, u, v)` gives the gradients of g·A(uvᵀ) in u and in v.
    """

    def times(move: Array) -> Array:
        move = move.reshape(-1, u.shape[1])
        move_u = move[: len(u)]
        move_v = move[len(u) :]
        return forward(np.hstack([move_u, u]), np.hstack([v, move_v]))  # A(move_u·vᵀ + u·move_vᵀ)

    def transposed_times(g: Array) -> Array:
        return np.vstack(backward(g.ravel(), u, v)).ravel()

    return LinearOperator((count, u.size + v.size), times, transposed_times, dtype=float)


def by_shared_factor(jacobian: Matrix) -> Matrix:
    """Turn a Jacobian in u and v into that in u alone, where v is u itself."""
    identity = sparse.eye_array(jacobian.shape[1] // 2)
    move_both = sparse.vstack([identity, identity], format="csr")
    return product(jacobian, move_both)


def by_v_alone(jacobian: Matrix, u_size: int) -> Matrix:
    """Turn a Jacobian in u and v into that in v alone, where the `u_size` entries of u are known."""
    size = jacobian.shape[1]
    move_v = sparse.eye_array(size, size - u_size, k=-u_size, format="csr")
    return product(jacobian, move_v)
