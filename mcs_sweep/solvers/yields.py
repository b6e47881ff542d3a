"""What a `Solver` yields after an iteration: checking it, and measuring it without forming X."""

from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

from mcs_sweep.model.arrays import Array

# Either (u, v) or (x,).
Iterate = tuple[Array, ...]
Reports = dict[str, float]
# A sum that is below this share of its terms has lost half of its digits.
_CANCELLED = 1e-8


class SolverFault(Exception):
    """A `Solver` has raised, or has yielded something that is no estimate."""


def read_yield(yielded: object, shape: tuple[int, int], declared: Collection[str]) -> tuple[Iterate, Reports]:
    """A copy of the estimate, since the solver may go on to change its arrays in place, and the reports."""
    parts: list[Any] = list(yielded) if isinstance(yielded, (tuple, list)) else [yielded]
    reports: Reports = {}
    for name, value in parts.pop().items() if parts and isinstance(parts[-1], dict) else ():
        if name not in declared:
            raise SolverFault(f"reported {name!r}, which it does not declare: add it to the class's `reports`")
        reports[name] = real_number(value, f"its report {name!r}")
    arrays = tuple(map(_real_copy, parts))
    match [array.shape for array in arrays]:
        case [(rows, width), (columns, width_v)] if (rows, columns) == shape and width == width_v:
            # Thresholding may leave no column.
            return arrays if width else (np.zeros((rows, 1)), np.zeros((columns, 1))), reports
        case [only] if only == shape:
            return arrays, reports
    given = " and ".join(str(array.shape) for array in arrays[:3]) or "nothing"
    raise SolverFault(f"yielded {given}, not the pair u, v of ({shape[0]}, K) and ({shape[1]}, K), or x of {shape}")


def _real_copy(part: object) -> Array:
    array = np.asarray(part)
    if array.dtype.kind not in "biuf":
        kind = "complex numbers" if array.dtype.kind == "c" else type(part).__name__
        raise SolverFault(f"yielded {kind} in place of an array of real numbers")
    return array.astype(float)


def real_number(value: object, what: str) -> float:
    if isinstance(value, Real):
        return float(value)
    if (array := np.asarray(value)).size != 1 or array.dtype.kind not in "biuf":
        raise SolverFault(f"gave {type(value).__name__} as {what}, which must be one real number")
    return float(array.item())


def as_factors(iterate: Iterate) -> tuple[Array, Array]:
    if len(iterate) == 2:
        return iterate[0], iterate[1]
    left, values, right = np.linalg.svd(iterate[0], full_matrices=False)
    return left * np.sqrt(values), right.T * np.sqrt(values)


def balance(u: Array, v: Array) -> tuple[Array, Array]:
    """The same uvᵀ, from factors with one diagonal Gram matrix. The strongest component comes first."""
    (basis_u, triangle_u), (basis_v, triangle_v) = np.linalg.qr(u), np.linalg.qr(v)
    left, right = as_factors((triangle_u @ triangle_v.T,))
    return basis_u @ left, basis_v @ right


@np.errstate(over="ignore", invalid="ignore")
def size_and_change(new: Iterate, old: Iterate) -> tuple[float, float]:
    """‖X‖² of the new estimate, and of its difference from the old one."""
    if len(new) == len(old) == 2:
        (u, v), (old_u, old_v), width = new, old, new[0].shape[1]
        if u.shape == old_u.shape:
            left, right = np.concatenate((u, u - old_u), axis=1), np.concatenate((v - old_v, old_v), axis=1)
            terms = (left.T @ left) * (right.T @ right)
            # The terms cancel where the factors turn and their product stays. Only then is the slower way needed.
            if (change := float(terms.sum())) >= _CANCELLED * terms.trace():
                return float(np.vdot(u.T @ u, v.T @ v)), change
        left, right = (np.linalg.qr(np.hstack(pair)).R for pair in zip(new, old, strict=True))
        x, before = left[:, :width] @ right[:, :width].T, left[:, width:] @ right[:, width:].T
    else:
        x, before = (each[0] if len(each) == 1 else each[0] @ each[1].T for each in (new, old))
    return float(np.sum(x**2)), float(np.sum((x - before) ** 2))
