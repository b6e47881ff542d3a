"""What `Solver.iterate` yields after an iteration: checking it, and measuring it without forming X."""

from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.factors import split_evenly

# An estimate of X: either (u, v) or (x,).
Iterate = tuple[Array, ...]
Reports = dict[str, float]
# The kinds of NumPy type that hold real numbers: booleans, integers of both sorts, and floats.
_REAL_KINDS = "biuf"
# A sum that is below this share of its terms has lost half of its digits.
_CANCELLED = 1e-8


class SolverFault(Exception):
    """A `Solver` has raised, or has yielded something that is no estimate."""


def read_yield(yielded: object, shape: tuple[int, int], declared: Collection[str]) -> tuple[Iterate, Reports]:
    """Check a yield, and return its estimate and its reports.

    The estimate is a copy, since the solver may go on to change its arrays in place.
    """
    parts: list[Any] = list(yielded) if isinstance(yielded, (tuple, list)) else [yielded]
    reports: Reports = {}
    if parts and isinstance(parts[-1], dict):
        for name, value in parts.pop().items():
            if name not in declared:
                raise SolverFault(f"reported {name!r}, which it does not declare: add it to the class's `reports`")
            reports[name] = real_number(value, f"its report {name!r}")

    arrays = tuple(map(_real_copy, parts))
    shapes = [array.shape for array in arrays]
    rows, columns = shape
    if shapes == [(rows, 0), (columns, 0)]:  # thresholding may leave no column
        return (np.zeros((rows, 1)), np.zeros((columns, 1))), reports
    match shapes:
        case [(length_u, width_u), (length_v, width_v)] if (length_u, length_v) == shape and width_u == width_v:
            return arrays, reports
        case [shape_x] if shape_x == shape:
            return arrays, reports
    given = " and ".join(map(str, shapes[:3])) or "nothing"
    raise SolverFault(f"yielded {given}, not the pair u, v of ({rows}, K) and ({columns}, K), or x of {shape}")


def _as_array(value: Any) -> np.ndarray:
    """Read a value as an array. A tensor of PyTorch's must first leave its gradient and its device."""
    if hasattr(value, "detach"):
        value = value.detach()
    if hasattr(value, "cpu"):
        value = value.cpu()
    return np.asarray(value)


def _real_copy(part: object) -> Array:
    """Copy one part of a yield as an array of floats, or raise SolverFault."""
    array = _as_array(part)
    if array.dtype.kind not in _REAL_KINDS:
        kind = "complex numbers" if array.dtype.kind == "c" else type(part).__name__
        raise SolverFault(f"yielded {kind} in place of an array of real numbers")
    return array.astype(float)


def real_number(value: object, what: str) -> float:
    """Read a number, or an array of one number, that a user's code gave as `what`. Raises SolverFault otherwise."""
    if isinstance(value, Real):
        return float(value)
    array = _as_array(value)
    if array.size != 1 or array.dtype.kind not in _REAL_KINDS:
        raise SolverFault(f"gave {type(value).__name__} as {what}, which must be one real number")
    return float(array.item())


def as_factors(estimate: Iterate) -> tuple[Array, Array]:
    """Return u and v. A matrix is split evenly by its SVD."""
    if len(estimate) == 2:
        return estimate
    return split_evenly(estimate[0])


@np.errstate(over="ignore", invalid="ignore")
def size_and_change(new: Iterate, old: Iterate) -> tuple[float, float]:
    """Return ‖X‖² of the new estimate, and of its difference from the old one."""
    if _is_smaller_as_factors(new) and _is_smaller_as_factors(old):
        u, v = new
        old_u, old_v = old
        if u.shape == old_u.shape:
            # The difference is u(v − old v)ᵀ + (u − old u)(old v)ᵀ, and ‖left·rightᵀ‖² comes from two Gram matrices.
            left = np.concatenate((u, u - old_u), axis=1)
            right = np.concatenate((v - old_v, old_v), axis=1)
            terms = (left.T @ left) * (right.T @ right)
            change = float(terms.sum())
            # The terms cancel where the factors rotate and their product stays. Only then is the slower way needed.
            if change >= _CANCELLED * terms.trace():
                return float(np.vdot(u.T @ u, v.T @ v)), change
        # In orthonormal bases of both estimates' columns, they are small matrices with the same norms.
        left = np.linalg.qr(np.hstack((u, old_u))).R
        right = np.linalg.qr(np.hstack((v, old_v))).R
        width = u.shape[1]
        new = (left[:, :width], right[:, :width])
        old = (left[:, width:], right[:, width:])
    x = _as_matrix(new)
    return float(np.sum(x**2)), float(np.sum((x - _as_matrix(old)) ** 2))


def _is_smaller_as_factors(estimate: Iterate) -> bool:
    """Whether an estimate is a pair of factors whose Gram matrices are no larger than the pair itself."""
    if len(estimate) != 2:
        return False
    u, v = estimate
    return u.shape[1] <= len(u) + len(v)


def _as_matrix(estimate: Iterate) -> Array:
    return estimate[0] if len(estimate) == 1 else estimate[0] @ estimate[1].T
