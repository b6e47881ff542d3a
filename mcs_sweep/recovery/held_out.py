"""Cross-validation of a completed table, so that it is never worse than its columns' means.

The search takes all entries to be in one unit, with one level of noise. The columns of a real table seldom are. So its
fit competes with the means, and with principal components of the standardised columns, in predicting entries that were
held out. An entry's loss is its squared error over its column's variance, so that every column counts alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.evidence.errors import USEFUL
from mcs_sweep.recovery.methods.standardised import fit_standardised
from mcs_sweep.recovery.problem.layout import choose_layout
from mcs_sweep.recovery.problem.sample import Sample
from mcs_sweep.recovery.progress import Progress
from mcs_sweep.recovery.result import Recovery

Fitter = Callable[[Sample], tuple[Array, Array]]  # from some entries to the factors u and v

_FOLDS = 10
_ENOUGH = 2000  # held-out entries: a large table needs only some of the folds
_LARGE = 10_000  # entries
_RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 48, 64)
_WILD = 6  # standard deviations of a column


def needs_validation(found: Recovery, sample: Sample) -> bool:
    """Whether the search's fit leaves any doubt. An exact one does not, nor a close one of a large, even table."""
    unexplained = _mean_loss(found.x, sample)
    unknowns = choose_layout(sample.shape, sample.is_symmetric).degrees_of_freedom(found.rank)
    count = len(sample.values)
    if unexplained < 1e-12:
        # Too few entries are fitted exactly whatever they are, and a part that they leave open may have run away.
        is_bounded = np.nanmax(np.abs(sample.without_gaps(found.x))) < 10 * sample.unit
        return not (found.success or (count > unknowns and is_bounded))

    # A column in much larger units is fitted closely whatever its noise, which the claimed error then misses.
    powers = np.bincount(sample.columns, (sample.values / sample.unit) ** 2)
    is_even = powers.max() < 0.1 * powers.sum()
    is_ample = count > max(_LARGE, 4 * unknowns)
    return not (math.isfinite(found.error) and unexplained < 0.01 and is_even and is_ample)


@dataclass
class Validation:
    """Chooses among the fits of one table. `noise` is the variance that the user gave as delta, or 0."""

    sample: Sample
    noise: float
    tolerance: float
    rng: Generator
    progress: Progress

    def __post_init__(self) -> None:
        self._folds = _draw_folds(self.sample, self.rng)
        self._held_out = self.sample.take(np.concatenate(self._folds))

    def best_result(self, found: Recovery, search: Fitter, most_rank: int) -> Recovery:
        """The search's result if held-out entries support it, and otherwise the simplest fit that they do support."""
        losses = self._losses_by_rank(most_rank)
        least = min(losses.values(), key=np.sum)
        rank = min(rank for rank in losses if not _is_worse(losses[rank], least))
        u, v = self._fitter(rank)(self.sample)

        distance = np.abs(self.sample.without_gaps(found.x - u @ v.T)) / self.sample.spreads
        is_tame = np.nanmax(distance) < _WILD
        has_fit = found.status in ("recovered", "approximate", "unsuitable operator")
        # The search is slow, so it is repeated only for as long as it can come near the least loss.
        limit = 1.5 * least.sum()
        if is_tame and has_fit and _mean_loss(found.x, self.sample) * len(least) < limit:
            own = self._losses(search, limit)
            # The search's fit is the one that was asked for, so it may be a tenth worse.
            if not _is_worse(own, 1.1 * least) and _is_worse(losses[0], own):
                return self._confirmed(found, own, losses[0])

        method = "the columns' means"
        if rank:
            method += f" and rank {rank} on standardised columns"
        # Held-out entries tell the errors of X, but not those of its factors.
        other = replace(found, u=u, v=v, x=u @ v.T, u_variance=u * np.nan, v_variance=v * np.nan)
        other = replace(other, rank=rank, method=method, rho=1.0, rho_v=1.0)
        other = self._with_held_out_error(other, losses[rank], losses[0])
        if rank:
            return other
        message = "No fit predicts held-out entries better than the columns' means, so the holes are filled with those."
        return replace(other, status="not recovered", message=message, error=math.nan)

    def _fitter(self, rank: int) -> Fitter:
        """What fits the means and so many components."""
        return partial(fit_standardised, rank=rank, rng=self.rng, progress=self.progress)

    def _losses(self, fit: Fitter, limit: float = math.inf) -> Array:
        """The loss of each held-out entry, under a fit without its fold. All are infinite once they sum to `limit`."""
        sample = self.sample
        losses = np.empty(0)
        for fold in self._folds:
            u, v = fit(sample.take(np.delete(np.arange(len(sample.values)), fold)))
            held_out = sample.take(fold)
            errors = np.sum(u[held_out.rows] * v[held_out.columns], axis=1) - held_out.values
            losses = np.append(losses, (errors / sample.spreads[held_out.columns]) ** 2)
            if not losses.sum() < limit:
                return np.full(len(self._held_out.values), math.inf)
        return losses

    def _losses_by_rank(self, most_rank: int) -> dict[int, Array]:
        """The losses of the means, as rank 0, and of rising ranks until four in turn gain less than 1%."""
        most_rank = min(most_rank, min(self.sample.shape) - 1)
        ranks = sorted({min(rank, most_rank) for rank in _RANKS} - {0})
        losses = {0: self._losses(self._fitter(0))}
        without_gain = 0
        for rank in ranks:
            least = min(map(np.sum, losses.values()))
            losses[rank] = self._losses(self._fitter(rank))
            without_gain = 0 if losses[rank].sum() < 0.99 * least else without_gain + 1
            if without_gain == 4:
                break
        return losses

    def _confirmed(self, found: Recovery, losses: Array, of_means: Array) -> Recovery:
        """The search's result, with the held-out error if its own claim is clearly lower."""
        tested = self._with_held_out_error(found, losses, of_means)
        # Held-out entries cannot show an error that is far below the given noise.
        is_too_low = tested.x_variance.mean() > 1.5 * found.x_variance.mean() + self.noise / 4
        return tested if is_too_low and math.isfinite(found.error) else found

    def _hole_variances(self, losses: Array) -> Array:
        """The mean squared error of a hole in each column, in the sample's unit."""
        columns = self._held_out.columns
        variances = (self.sample.spreads / self.sample.unit) ** 2
        # One further entry with a typical loss steadies a column that has few. Narrow columns may have huge losses,
        # so they must count for little in it.
        typical_loss = np.average(losses, weights=variances[columns]) if len(losses) else 1.0
        totals = np.bincount(columns, losses, len(variances)) + typical_loss
        counts = np.bincount(columns, minlength=len(variances)) + 1
        return totals / counts * variances

    def _with_held_out_error(self, found: Recovery, losses: Array, of_means: Array) -> Recovery:
        """The result with the errors that its residual and these losses show, and the verdict that follows."""
        unit = self.sample.unit
        cells = self.sample.with_mirror_images()
        residual = (found.x[cells.rows, cells.columns] - cells.values) / unit
        variance = np.tile(self._hole_variances(losses), (cells.shape[0], 1))
        noise = self.noise / unit / unit
        if noise:
            # The given noise is no part of X. What is left of the variance is known only to about a tenth of it.
            variance = np.maximum(variance - noise, variance / 10)
        else:
            variance[cells.rows, cells.columns] = cells.column_means(residual**2)[cells.columns]
        error = float(variance.sum() / np.sum((found.x / unit) ** 2))

        message = (
            f"Took {found.method}. On held-out entries, its squared error is {losses.sum() / of_means.sum():.2g} "
            f"times that of the columns' means. The expected error is {error:.2g}."
        )
        delta = self.noise or float(np.mean(residual**2)) * unit * unit
        found = replace(found, x_variance=variance * unit * unit, message=message, error=error, delta=delta)
        if error > USEFUL:
            return replace(found, status="not recovered", error=math.nan)
        # The claim may be too low by a factor of 2.
        return replace(found, status="recovered" if 2 * error <= self.tolerance else "approximate")


def _mean_loss(x: Array, sample: Sample) -> float:
    """The mean loss of a matrix in the known entries."""
    residual = x[sample.rows, sample.columns] - sample.values
    return float(np.mean((residual / sample.spreads[sample.columns]) ** 2))


def _draw_folds(sample: Sample, rng: Generator) -> list[Array]:
    """The indices of the entries to hold out in turn. One entry of each row and of each column is in no fold."""
    order = rng.permutation(len(sample.values))
    _, first_of_rows = np.unique(sample.rows[order], return_index=True)
    _, first_of_columns = np.unique(sample.columns[order], return_index=True)
    spare = np.delete(order, np.union1d(first_of_rows, first_of_columns))
    folds = np.array_split(rng.permutation(spare), _FOLDS)
    return folds[: math.ceil(_ENOUGH / max(len(folds[0]), 1))]


def _is_worse(losses: Array, others: Array) -> bool:
    """Whether the losses exceed the others, of the same entries, by more than one standard error."""
    if len(losses) < 2:
        return False
    excess = losses - others
    return not excess.mean() <= excess.std(ddof=1) / math.sqrt(len(excess))  # true also for infinite losses
