"""The result of `recover`, and how it is made from a finished search."""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.problem.layout import Layout
from mcs_sweep.recovery.search.one_rank import Search
from mcs_sweep.recovery.verdict import Status


@dataclass(frozen=True)
class Recovery:
    """What `recover` found, in the units of A and y.

    Attributes
    ----------
    u, v, x : ndarray
        The posterior means, of shapes (M, R), (P, R) and (M, P). `x` is `u @ v.T`. For a table that was fitted with
        its columns' means, `u` and `v` have further columns, and NaN for their variances.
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
    status: Status
    message: str
    error: float
    rho: float
    rho_v: float
    delta: float
    starts: int
    iterations: int
    rank: int
    method: str
    table: pd.DataFrame | None = field(default=None, repr=False)

    @property
    def success(self) -> bool:
        return self.status == "recovered"


def result_of(search: Search, status: Status, message: str, iterations: int) -> Recovery:
    """The best factors of a search, with their variances, in the user's units."""
    data = search.data
    model = search.model
    layout = data.layout
    factors = search.factors
    if factors is None:
        factors = np.zeros((layout.length, search.rank))

    noise = data.misfit(factors)
    if search.best:
        posterior = search.best.posterior
        evidence = search.best.evidence
        variance = posterior.variance
        rho = posterior.rho
        error = evidence.whole_error
        error_within_rank = evidence.error
        noise *= data.count / max(data.count - posterior.unknowns, 1)
    else:
        variance = np.ones_like(factors)
        rho = [given or 1.0 for given in model.rho]
        error = error_within_rank = 1.0

    unit = model.x_unit
    size = layout.squared_norm(factors)
    variance, x_variance = _calibrated(layout, factors, variance, min(error_within_rank, 1) * size)
    x_variance += (error - error_within_rank) * size / x_variance.size  # the rest of X may lie in any entry
    x_variance *= unit  # twice, since its square may overflow
    x_variance *= unit
    u, v = layout.split(math.sqrt(unit) * factors)
    u_variance, v_variance = layout.split(unit * variance)

    delta = model.delta or 0
    if model.delta is None and model.is_least_squares:
        delta = noise * model.z_unit * model.z_unit
    if status not in ("recovered", "approximate"):
        error = math.nan
    elif model.is_scale_free:
        message += " y does not tell the size of X, so the prior has set it."
    return Recovery(
        u=u.copy(),  # of a symmetric X, u and v would be one array
        v=v,
        x=u @ v.T,
        u_variance=u_variance.copy(),
        v_variance=v_variance,
        x_variance=x_variance,
        status=status,
        message=message,
        error=float(error),
        rho=float(rho[0]),
        rho_v=float(rho[-1]),  # a symmetric X has one factor
        delta=float(delta),
        starts=search.starts,
        iterations=iterations,
        rank=search.rank,
        method=_describe_method(search),
    )


def _calibrated(layout: Layout, factors: Array, variance: Array, squared_error: float) -> tuple[Array, Array]:
    """The variances of the factors and of X, scaled so that those of X add up to the expected squared error.

    The entries' own variances leave out their correlations, which that error includes.
    """
    u, v = layout.split(factors)
    u_variance, v_variance = layout.split(variance)
    # To first order, X has the variances u_variance·(v²)ᵀ + u²·v_varianceᵀ, which is left·rightᵀ.
    left = np.hstack([u_variance, u**2])
    right = np.hstack([v**2, v_variance])
    total = left.sum(axis=0) @ right.sum(axis=0)
    gain = squared_error / total if total else 1.0
    return gain * variance, gain * left @ right.T


def _describe_method(search: Search) -> str:
    """Words for how the best factors were found."""
    if not search.attempts:
        return ""
    attempt = search.best_attempt
    words: str = attempt.method
    if attempt.view.preconditioning:
        words += f" on {attempt.view.preconditioning}"
    if search.best:
        words += ", then polished"
    return words
