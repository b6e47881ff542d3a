"""`recover`: a low-rank matrix from a user's own measurements, with a verdict on the result."""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import AbsChannel, Channel
from mcs_sweep.model.checks import share, whole
from mcs_sweep.model.priors import Prior
from mcs_sweep.recovery.beliefs import Beliefs, read_beliefs, with_units
from mcs_sweep.recovery.completion import Completion, Entries, read_entries
from mcs_sweep.recovery.factors import Layout
from mcs_sweep.recovery.measurements import Measurements, read_operator, read_order, read_y, real_array
from mcs_sweep.recovery.preconditioning import Views
from mcs_sweep.recovery.progress import Progress
from mcs_sweep.recovery.search import Search
from mcs_sweep.recovery.sensing import Matrix
from mcs_sweep.recovery.verdict import Verdict, judge
from mcs_sweep.spec.keywords import spelled_freely

_STARTS_FOR_A_RANK = 3  # while the rank is sought: time against stopping at too low a rank
_MOST_OVERFIT = 0.2  # caps the gain that is put down to noise, so that few measurements can still raise the rank
_LOW_RANK, _UNKNOWNS_IF_SPARSE = 4, 2.5  # a low rank is raised up to this many unknowns for each measurement
_SMALLEST_START, _LARGEST_START = 1e-50, 1e50  # at unit scale; their powers must stay within a float's range
_EMPTY_COLUMN = 1e-6  # a start's column below this share of the longest is drawn anew


@dataclass(frozen=True)
class Recovery:
    """What `recover` found, in the units of A and y.

    Attributes
    ----------
    u, v, x : ndarray
        The posterior means, of shapes (M, R), (P, R) and (M, P). `x` is `u @ v.T`.
    u_variance, v_variance, x_variance : ndarray
        Each entry's posterior variance. Trust them only with the first two statuses.
    status : {"recovered", "approximate", "not recovered", "unsuitable operator", "step limit", "diverged"}
        The verdict; docs/recover.md explains each.
    success : bool
        Whether the status is "recovered".
    message, method : str
        The reason for the status, and what found the estimate.
    error : float
        The expected ‖X − x‖²/‖X‖², with the part of X beyond the rank. Only noise that is given as `delta` is not
        counted as such a part. NaN unless the status is one of the first two.
    rho, rho_v, delta : float
        The share of non-zeros in U and in V, and the noise variance, as learned or as given.
    starts, iterations, rank : int
        The starts and iterations made, and the rank as found or as given.
    table : DataFrame or None
        If one table was given: that table, with its labels, and its holes filled from `x`.
    """

    u: Array = field(repr=False)
    v: Array = field(repr=False)
    x: Array = field(repr=False)
    u_variance: Array = field(repr=False)
    v_variance: Array = field(repr=False)
    x_variance: Array = field(repr=False)
    status: Verdict
    message: str
    error: float
    rho: float
    rho_v: float
    delta: float
    starts: int
    iterations: int
    rank: int = 1
    method: str = ""
    table: pd.DataFrame | None = field(default=None, repr=False)

    @property
    def success(self) -> bool:
        return self.status == "recovered"


Guess = ArrayLike | tuple[ArrayLike, ArrayLike] | None


@spelled_freely
def recover(
    A: ArrayLike | Matrix | Entries,
    y: ArrayLike | None = None,
    shape: tuple[int, int] | None = None,
    rank: int | Literal["auto"] = 1,
    *,
    rho: float | None = None,
    delta: float | None = None,
    order: str = "C",
    starts: int = 12,
    max_iterations: int = 1000,
    seed: int = 0,
    symmetric: bool = False,
    prior: str | type[Prior] | Prior | None = None,
    channel: str | type[Channel] | Channel | None = None,
    tolerance: float = 1e-3,
    start: Guess | Recovery = None,
    progress: bool | None = None,
    **fields: Any,
) -> Recovery:
    """Estimate an M × P matrix X = UVᵀ of low rank, whose factors may be sparse, from y = A(X) + noise.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator
        Real, of shape (L, M, P) or (L, M·P). A LinearOperator needs `rmatvec`. Without `y`, it is one table to
        complete: an array or DataFrame whose holes are NaN or masked, or a sparse matrix of the known entries.
    y : array_like, optional
        The L real measurements.
    shape : (int, int), optional
        M and P; needed if A is flat.
    rank : int or "auto"
        Of X. "auto" raises it for as long as that predicts y better.
    rho, delta : float, optional
        The factors' share of non-zeros, and the noise variance in the units of y². Each is learned unless given.
    order : {"C", "F"}
        How a flat A reads X: row by row, or column by column.
    starts, max_iterations : int
        The most starts, and the most iterations of one method in one start.
    seed : int
        Of both the search and the verdict.
    symmetric : bool
        Whether X = UUᵀ, symmetric and positive semidefinite.
    prior, channel : str, class or object, optional
        As in a spec; by default Bernoulli-Gauss and Gaussian.
    tolerance : float
        The greatest ‖X − X̂‖²/‖X‖² that counts as recovered. It does not limit the estimate's precision.
    start : array_like, (u, v) or Recovery, optional
        A guess of X or of its factors, where the first start begins.
    progress : bool, optional
        Whether to show a bar. By default one appears after two seconds, on a terminal or in a notebook.
    **fields
        Parameters of the prior and the channel, as in a spec, such as `channel_levels=4`.

    Returns
    -------
    Recovery
        The estimate and its verdict. Check `status` before using it.
    """
    is_rank_open = isinstance(rank, str) and rank.strip().lower() == "auto"
    if not is_rank_open:
        whole('rank, unless it is "auto",', rank, 1, 1_000_000)
    whole("starts", starts, 1, 1_000_000)
    whole("max_iterations", max_iterations, 1, 1_000_000)
    whole("seed", seed, 0, 2**63)
    share("tolerance", tolerance)
    if isinstance(start, Recovery):
        start = start.u, start.v
    if completion := Completion(read_entries(A), shape, symmetric) if y is None else None:
        A, y, shape, order = completion.operator, completion.y, completion.shape, "C"
        start = completion.measured_part(start)
    least_rank, values = 1 if is_rank_open else int(rank), read_y(y)
    beliefs = read_beliefs(values, {"rho": rho, "delta": delta, "prior": prior, "channel": channel, **fields})
    sensing, gain = read_operator(A, len(values), shape, read_order(order))
    layout = _layout(*sensing.shape[1:], least_rank, symmetric)
    beliefs = with_units(beliefs, gain, least_rank)
    noise = None if beliefs.delta is None else beliefs.delta / beliefs.z_unit / beliefs.z_unit
    magnitudes = type(beliefs.laws.channel) is AbsChannel
    data = Measurements(sensing, layout, beliefs.linear_y(), noise, magnitudes)
    rng = np.random.default_rng([int(seed), 0x5EED])  # not the stream that made a user's test matrix
    views, first = Views(data, beliefs.is_linear), _read_start(start, layout, beliefs.x_unit)

    # A start that blows up is dropped, so NumPy need not warn of it.
    with closing(Progress(progress)) as bar, np.errstate(all="ignore"):

        def search_at(rank: int, most: int, before: Array | None = None) -> Search:
            search = Search(views, beliefs, rank, int(max_iterations), rng, bar)
            search.run(most, before if first is None else first(rank, rng))
            return search

        few = min(int(starts), _STARTS_FOR_A_RANK)
        search = _find_rank(search_at, few) if is_rank_open else search_at(least_rank, int(starts))
        if not search.best:
            search.run(int(starts))
        search.seek_other_solutions()
        result = _result(search, beliefs, *judge(search, tolerance, is_rank_open), bar.iterations)
    return Recovery(**completion.whole(vars(result))) if completion else result


def _layout(rows: int, columns: int, rank: int, symmetric: bool) -> Layout:
    if rank > min(rows, columns):
        raise InputError(f"rank = {rank} does not fit a {rows} × {columns} matrix: lower it.")
    if symmetric not in (True, False):
        raise InputError(f"symmetric must be True or False, not {symmetric!r}.")
    if symmetric and rows != columns:
        raise InputError(f"A {rows} × {columns} matrix cannot be symmetric: check the shape.")
    return Layout(rows, columns, bool(symmetric))


def _read_start(start: Guess, layout: Layout, x_unit: float) -> Callable[[int, np.random.Generator], Array] | None:
    """A function that gives the start's factors, of at most a given rank."""
    if start is None:
        return None
    shape, factors = (layout.rows, layout.columns), None
    if isinstance(start, tuple | list) and len(start) == 2 and (layout.rows != 2 or isinstance(start, tuple)):
        u, v = (np.atleast_2d(real_array("start", factor).T).T / math.sqrt(x_unit) for factor in start)
        if u.ndim == v.ndim == 2 and (len(u), len(v)) == shape and u.shape[1] == v.shape[1]:
            factors = layout.join(u, v)
        x = None if factors is None else layout.product(factors)
    else:
        x = real_array("start", start) / x_unit
    if x is None or x.shape != shape or not _SMALLEST_START < np.abs(x).max() < _LARGEST_START:
        raise InputError(
            f"start must be a guess of X, of shape {shape}, or a pair of factors, ({shape[0]}, R) and ({shape[1]}, R). "
            "It must be in X's units, and not all zeros."
        )

    def at_rank(rank: int, rng: np.random.Generator) -> Array:
        chosen = factors if factors is not None and factors.shape[1] <= rank else layout.leading(x, rank, rng)
        lengths = np.linalg.norm(chosen, axis=0)
        return chosen[:, lengths > _EMPTY_COLUMN * lengths.max()]

    return at_rank


def _find_rank(search_at: Callable[..., Search], starts: int) -> Search:
    """The rank rises for as long as that predicts y better, or until the measurements cannot tell."""
    best = search = search_at(1, starts)
    layout, count = search.data.layout, len(search.data.y)
    # A component that only fits the noise seems to gain about this much.
    gain = 1 - min(layout.length / count, _MOST_OVERFIT)
    while search.rank < min(layout.rows, layout.columns) and not best.is_finished:
        if best.best and search.rank > best.rank:
            break
        # Beyond this only very sparse factors could be found, and the fits so far show no sign of them.
        if layout.count_unknowns(search.rank) > count * (_UNKNOWNS_IF_SPARSE if search.rank < _LOW_RANK else 1):
            break
        search = search_at(search.rank + 1, starts, search.nearest)
        if (not search.best, search.risk) < (not best.best, gain * best.risk):
            best = search
    return best


def _result(search: Search, beliefs: Beliefs, status: Verdict, message: str, iterations: int) -> Recovery:
    data, layout, unit = search.data, search.data.layout, beliefs.x_unit
    has_estimate, fit = status in ("recovered", "approximate"), search.best
    factors = np.zeros((layout.length, search.rank)) if search.nearest is None else search.nearest
    squares = float(np.sum(data.residual(data.predict(factors)) ** 2))
    if fit:
        variance, shares = fit.posterior.variance, fit.posterior.rho
        error, within_rank = fit.evidence.whole_error, fit.evidence.error
        noise = squares / max(len(data.y) - fit.posterior.leverage.sum(), 1)
    else:
        variance, shares, error, within_rank = np.ones_like(factors), [rho or 1.0 for rho in beliefs.rho], 1.0, 1.0
        noise = squares / len(data.y)
    (u, v), (variance_u, variance_v) = layout.split(factors), layout.split(variance)
    left, right, size = np.hstack([variance_u, u**2]), np.hstack([v**2, variance_v]), layout.size(factors)
    # The entries' variances leave out their correlations, which the error includes.
    gain = min(within_rank, 1) * size / total if (total := left.sum(axis=0) @ right.sum(axis=0)) else 1.0
    variance_x = unit * gain * left @ right.T
    variance_x += unit * (error - within_rank) * size / variance_x.size  # the rest of X may lie in any entry
    variance_x *= unit
    if beliefs.is_scale_free and has_estimate:
        message += " y does not tell the size of X, so the prior has set it."
    is_delta_learned = beliefs.delta is None and beliefs.is_least_squares
    return Recovery(
        u=math.sqrt(unit) * u,
        v=math.sqrt(unit) * v,
        x=unit * u @ v.T,
        u_variance=unit * gain * variance_u,
        v_variance=unit * gain * variance_v,
        x_variance=variance_x,
        status=status,
        message=message,
        error=float(error) if has_estimate else math.nan,
        rho=float(shares[0]),
        rho_v=float(shares[-1]),  # a symmetric X has one factor
        delta=float(noise * beliefs.z_unit * beliefs.z_unit if is_delta_learned else beliefs.delta or 0),
        starts=search.starts,
        iterations=iterations,
        rank=search.rank,
        method=search.describe(),
    )
