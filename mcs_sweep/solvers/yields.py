"""What a `Solver` yields after an iteration: checking it, and measuring it without forming X."""

from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

from mcs_sweep.model.arrays import Array

# Either (u, v) or (x,).
Iterate = tuple[Array, ...]
Reports = dict[str, float]


class SolverFault(Exception):
    """A `Solver` has raised, or has yielded something that is no estimate."""


def read_yield(yielded: object, shape: tuple[int, int], declared: Collection[str]) -> tuple[Iterate, Reports]:
    """A copy of the estimate, since the solver may go on to change its arrays in place, and the reports."""
    parts: list[Any] = list(yielded) if isinstance(yielded, tuple | list) else [yielded]
    reports = parts.pop() if parts and isinstance(parts[-1], dict) else {}
    for name in reports:
        if name not in declared:
            raise SolverFault(f"reported {name!r}, which it does not declare: add it to the class's `reports`")
    arrays = [np.asarray(part) for part in parts]
    shapes = [array.shape for array in arrays]
    if len(shapes) == 2 and len(shapes[0]) == 2 and shapes == [(length, shapes[0][1]) for length in shape]:
        # Thresholding may leave no column.
        arrays = arrays if shapes[0][1] else [np.zeros((length, 1)) for length in shape]
    elif shapes != [shape]:
        given = f"the shapes {' and '.join(map(str, shapes))}" if any(shapes) and len(shapes) < 4 else "no estimate"
        raise SolverFault(f"yielded {given}, not the pair u, v of ({shape[0]}, K) and ({shape[1]}, K), or x of {shape}")
    if any(array.dtype.kind == "c" for array in arrays):
        raise SolverFault("yielded complex numbers")
    numbers = {name: real_number(value, f"its report {name!r}") for name, value in reports.items()}
    return tuple(array.astype(float) for array in arrays), numbers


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
        width = new[0].shape[1]
        left, right = (np.linalg.qr(np.hstack(pair)).R for pair in zip(new, old, strict=True))
        x, before = left[:, :width] @ right[:, :width].T, left[:, width:] @ right[:, width:].T
    else:
        x, before = (each[0] if len(each) == 1 else each[0] @ each[1].T for each in (new, old))
    return float(np.sum(x**2)), float(np.sum((x - before) ** 2))
