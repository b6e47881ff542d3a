"""`recover`: a low-rank matrix from a user's own measurements, with a verdict on the result."""

from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import AbsChannel, Channel
from mcs_sweep.model.checks import SHARE, check_whole_number
from mcs_sweep.model.priors import Prior
from mcs_sweep.recovery.completion import Completion
from mcs_sweep.recovery.held_out import Validation, needs_validation
from mcs_sweep.recovery.methods.preconditioning import Views
from mcs_sweep.recovery.problem.assumed_model import AssumedModel, read_model, with_units
from mcs_sweep.recovery.problem.entries import Entries, read_entries
from mcs_sweep.recovery.problem.guess import read_guess
from mcs_sweep.recovery.problem.inputs import read_order, read_y
from mcs_sweep.recovery.problem.layout import choose_layout
from mcs_sweep.recovery.problem.measurements import Measurements
from mcs_sweep.recovery.problem.operators import read_operator
from mcs_sweep.recovery.problem.sample import Sample
from mcs_sweep.recovery.progress import Progress
from mcs_sweep.recovery.result import Recovery, result_of
from mcs_sweep.recovery.search.one_rank import Search
from mcs_sweep.recovery.search.other_solutions import seek_other_solutions
from mcs_sweep.recovery.search.rank import find_rank
from mcs_sweep.recovery.verdict import judge
from mcs_sweep.solvers.jacobians import Matrix
from mcs_sweep.spec.keywords import spelled_freely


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
    start: ArrayLike | tuple[ArrayLike, ArrayLike] | Recovery | None = None,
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
        Of X. "auto" raises it for as long as that predicts y better. A table may get its columns' means and at
        most so many components instead, if that predicts held-out entries better.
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
    is_rank_open = str(rank).strip().lower() == "auto"
    least_rank = 1 if is_rank_open else check_whole_number('rank, unless it is "auto",', rank, 1, 1_000_000)
    starts = check_whole_number("starts", starts, 1, 1_000_000)
    max_iterations = check_whole_number("max_iterations", max_iterations, 1, 1_000_000)
    seed = check_whole_number("seed", seed, 0, 2**63)
    SHARE.check("tolerance", tolerance)
    if isinstance(start, Recovery):
        start = start.u, start.v

    keywords = dict(fields, rho=rho, delta=delta, prior=prior, channel=channel)
    rng = np.random.default_rng([seed, 0x5EED])  # not the stream that made a user's test matrix
    bar = Progress(progress, max_iterations)
    task = _Task(least_rank, is_rank_open, symmetric, read_order(order), starts, tolerance, rng, bar)
    with closing(bar):
        if y is not None:
            return task.solve(A, read_model(read_y(y), keywords), shape, start)
        completion = Completion(read_entries(A, symmetric), shape, symmetric)
        model = read_model(read_y(completion.y), keywords)
        return completion.whole(task.complete(completion.sample, model, completion.measured_part(start)))


@dataclass(frozen=True)
class _Task:
    """The checked options of one call of `recover`."""

    rank: int  # the least one, if it is open
    is_rank_open: bool
    is_symmetric: bool
    order: Any
    starts: int
    tolerance: float
    rng: Generator
    bar: Progress

    def solve(self, A: Any, model: AssumedModel, shape: tuple[int, int] | None = None, start: Any = None) -> Recovery:
        """Search for the factors that explain the model's y, and judge them."""
        # Check the problem, and bring it to unit scale.
        sensing, gain = read_operator(A, len(model.y), shape, self.order)
        layout = choose_layout(sensing.shape[1:], self.is_symmetric)
        if self.rank > layout.full_rank:
            raise InputError(f"rank = {self.rank} does not fit a {layout.rows} × {layout.columns} matrix: lower it.")
        model = with_units(model, gain, self.rank)
        noise = (model.delta or 0) / model.z_unit / model.z_unit  # twice, since its square may overflow
        data = Measurements(sensing, layout, model.linear_y(), noise, are_magnitudes=type(model.channel) is AbsChannel)
        guess = None if start is None else read_guess(start, layout, model.x_unit)
        views = Views(data, model.is_linear)  # the measurements as given, and whitened

        def search_at(rank: int, starts: int, first: Array | None = None) -> Search:
            """Run a search at one rank. A guess takes the place of the `first` factors."""
            search = Search(views, model, rank, self.rng, self.bar)
            search.run(starts, guess.at_rank(rank, self.rng) if guess else first)
            return search

        # A start that blows up is dropped, so NumPy need not warn of it.
        with np.errstate(all="ignore"):
            search = find_rank(search_at, self.starts) if self.is_rank_open else search_at(self.rank, self.starts)
            if not search.best:  # choosing the rank has used only a few of the starts
                search.run(self.starts)
            rearranged = seek_other_solutions(search)
            status, message = judge(search, rearranged, self.tolerance, self.is_rank_open)
            return result_of(search, status, message, self.bar.iterations)

    def complete(self, sample: Sample, model: AssumedModel, start: Any) -> Recovery:
        """Solve for a table's entries, and test the fit on held-out ones."""
        found = self.solve(sample.operator(), model, start=start)
        one_start = replace(self, rank=found.rank, is_rank_open=False, starts=1)

        def search(part: Sample) -> tuple[Array, Array]:
            """The factors that the search finds at the same rank, from only some of the entries."""
            if not part.values.any():
                return 0 * found.u, 0 * found.v
            again = one_start.solve(part.operator(), replace(model, y=part.values))
            return again.u, again.v

        with np.errstate(all="ignore"):
            # Under another channel the entries are not those of X, so their means are no estimate of it.
            if not (model.is_linear and needs_validation(found, sample)):
                return found
            validation = Validation(sample, model.delta or 0, self.tolerance, self.rng, self.bar)
            best = validation.best_result(found, search, min(sample.shape) if self.is_rank_open else self.rank)
        return replace(best, iterations=self.bar.iterations)
