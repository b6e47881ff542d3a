"""The search at one rank: which method starts where, on which form of the measurements, and when to stop.

Unless a comment says otherwise, the numbers here trade time against missed solutions.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.random import Generator

from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.evidence.errors import USEFUL, Evidence, assess
from mcs_sweep.recovery.evidence.posterior import Posterior
from mcs_sweep.recovery.evidence.sites import LEAST_NOISE
from mcs_sweep.recovery.methods.gauss_newton import Candidate, gauss_newton, reweighted
from mcs_sweep.recovery.methods.message_passing import MessagePassing
from mcs_sweep.recovery.methods.preconditioning import View, Views
from mcs_sweep.recovery.methods.sparsity import sparsest
from mcs_sweep.recovery.methods.starts import random_start, spectral_start, widened
from mcs_sweep.recovery.problem.assumed_model import DENSE, AssumedModel
from mcs_sweep.recovery.problem.measurements import mean_square
from mcs_sweep.recovery.progress import Progress
from mcs_sweep.solvers.linearised import MANY_UNKNOWNS

Method = Literal["Gauss-Newton", "P-BiG-AMP", "reweighted Gauss-Newton"]

# With this many measurements for each degree of freedom, a search needs no sparsity.
_AMPLE = 4


class Attempt(NamedTuple):
    """Where one method ended, on one view of the measurements."""

    candidate: Candidate
    method: Method
    view: View

    @property
    def relative_misfit(self) -> float:
        """The misfit beyond the given noise, as a share of y's power."""
        data = self.view.data
        return max(self.candidate.misfit - data.noise, 0) / data.power


class Fit(NamedTuple):
    """An attempt that has been refined, and that explains y. It may yet leave X open."""

    attempt: Attempt
    factors: Array
    posterior: Posterior
    evidence: Evidence

    @property
    def is_all_seen(self) -> bool:
        """Whether the measurements see so nearly all of X that sparsity has nothing to add."""
        return self.evidence.unseen < 1e-8


class Search:
    """In each start, the methods that apply are tried in turn until one fits y down to the noise."""

    starts = 0
    best: Fit | None = None
    is_finished = False  # no fit could be better than `best`

    def __init__(self, views: Views, model: AssumedModel, rank: int, rng: Generator, progress: Progress) -> None:
        self.views = views
        self.model = model
        self.rank = rank
        self.rng = rng
        self.data = views.given.data
        self.unknowns = self.data.layout.degrees_of_freedom(rank)
        self.attempts: list[Attempt] = []
        self.fits: list[Fit] = []
        self._oversampling = self.data.count / self.unknowns
        self._progress = progress
        self._message_passing: dict[str, MessagePassing] = {}  # for each view, by its name

    @property
    def best_attempt(self) -> Attempt:
        """The source of the best fit, or else the attempt with the least misfit. There must be one."""
        if self.best:
            return self.best.attempt
        # Factors with this mean square, far beyond what y suggests, have grown where A does not see. They come last.
        runaway = 30 * math.sqrt(self.rank * self.data.power)
        sound = [each for each in self.attempts if mean_square(each.candidate.factors) <= runaway]
        return min(sound or self.attempts, key=lambda each: each.relative_misfit)

    @property
    def factors(self) -> Array | None:
        """The best factors so far, even if they are poor."""
        if self.best:
            return self.best.factors
        return self.best_attempt.candidate.factors if self.attempts else None

    def run(self, starts: int, first: Array | None = None) -> None:
        """Go on until this many starts are made in all. `first` holds factors to begin from, perhaps of lower rank."""
        # With few measurements, a weak component may take several starts to find.
        is_hard = self.rank > 1 and self._oversampling < 1.5
        patience = 4 if is_hard else 2
        unimproved = 0
        while self.starts < starts and unimproved < patience and not self.is_finished:
            self._progress.begin_start(self.rank, self.starts, starts)
            before = self.best
            for method, view in self._methods():
                self.attempt(method, view, None if view.bases else first)
                if self.is_finished:
                    break
            self.starts += 1
            first = None
            if self.best and self._is_clear(self.best):
                return
            has_stalled = before and self.best and self.best.evidence.bound > 0.7 * before.evidence.bound
            unimproved = unimproved + 1 if has_stalled else 0

    def _is_clear(self, fit: Fit) -> bool:
        """Whether X is large and amply measured, and even its weakest component stands far above all that is left."""
        if self._oversampling < _AMPLE or self.unknowns <= MANY_UNKNOWNS:
            return False
        # A component that a start has got wrong is no stronger than the error that it leaves.
        return self.data.layout.strengths(fit.factors)[-1] > 3 * fit.evidence.whole_error

    def _methods(self) -> Iterator[tuple[Method, View]]:
        """The methods of one start. Each is chosen after the one before it has run."""
        views = self.views
        model = self.model
        # Whitening amplifies the noise in weak measurements, so every third start does without.
        view = views.given if self.starts % 3 == 2 else views.white_rows
        if self._oversampling > 1:
            yield "Gauss-Newton", view
            if not self.best and views.white_sides:
                yield "Gauss-Newton", views.white_sides
                if self._oversampling < 2 and not self.best and not model.has_fixed_priors:
                    yield "P-BiG-AMP", views.white_sides

        # The other methods draw on the priors, and so have nothing to add to dense factors.
        if self.best and self.best.posterior.is_dense:
            return
        is_ample = self._oversampling >= _AMPLE
        if not (is_ample and (model.is_linear or self.best)):
            yield "P-BiG-AMP", views.white_rows
        needs_no_sparsity = is_ample and self.best and self.best.is_all_seen
        if model.rho != DENSE and not needs_no_sparsity:
            yield "reweighted Gauss-Newton", view

    def attempt(self, method: Method, view: View, start: Array | None, is_brief: bool = False) -> None:
        """Run one method, and refine its result if that is promising. Without a `start`, it takes its own."""
        layout = self.data.layout
        if start is not None and start.shape[1] < self.rank:
            start = widened(view.data, start, self.rank, self.rng)
        if method == "P-BiG-AMP":
            candidate = self._message_passing_on(view).run(start, self.rng)
        else:
            if start is None:
                start = self._own_start(view)
            if method == "Gauss-Newton":
                candidate = gauss_newton(view.data, start, self._progress, is_brief)
            else:
                candidate = reweighted(view.data, start, self._progress)

        factors = candidate.factors
        if not (np.isfinite(factors).all() and layout.squared_norm(factors) > 0):
            return
        if view.bases:
            left, right = view.bases
            u, v = layout.split(factors)
            candidate = candidate._replace(factors=layout.balanced(layout.join(left @ u, right @ v)))
        attempt = Attempt(candidate, method, view)
        self.attempts.append(attempt)
        if self._is_promising(attempt):
            self.refine(attempt)

    def _message_passing_on(self, view: View) -> MessagePassing:
        """P-BiG-AMP on this view, which goes on from its earlier starts."""
        # In other bases, the factors are not sparse.
        model = replace(self.model, rho=DENSE) if view.bases else self.model
        fresh = MessagePassing(view.data, model, self.rank, self._progress)
        return self._message_passing.setdefault(view.preconditioning, fresh)

    def _own_start(self, view: View) -> Array:
        """First a spectral start. Then, in turn, the best factors with one column redrawn, and random ones."""
        if self.starts == 0:
            return spectral_start(view.data, self.rank, self.rng)
        factors = self.factors
        if self.starts % 2 and self.rank > 1 and not view.bases and factors is not None:
            # It is mostly the weakest component that is wrong.
            stronger = self.data.layout.balanced(factors)[:, :-1]
            return widened(view.data, stronger, self.rank, self.rng)
        return random_start(view.data, self.rank, self.rng)

    def _is_promising(self, attempt: Attempt) -> bool:
        """Whether an attempt is worth the time of refining it."""
        best = self.best
        misfit = attempt.relative_misfit
        if not self.model.is_least_squares:  # the misfit is only a rough guide there
            return misfit < 0.95 and not (best and self.starts > 1)
        if not best:
            return misfit < 0.5
        # The small terms allow for rounding.
        is_new = self.data.distance(best.factors, attempt.candidate.factors) > best.evidence.error / 2 + 1e-16
        can_compete = misfit < 10 * best.evidence.bound + 1e-9
        return is_new and can_compete

    def refine(self, attempt: Attempt) -> None:
        """Find the posterior near an attempt, and keep it as a fit if it explains y."""
        model = self.model
        factors = attempt.candidate.factors
        if model.rho != DENSE:
            factors = sparsest(self.data.layout, factors, self.rng)
        can_do_without_prior = attempt.method == "Gauss-Newton" and model.is_least_squares

        # Whitened rows suit noise that grows with a row's size; the rows as given suit noise of one size.
        for data in [self.data] if self.views.has_white_rows else [self.views.white_rows.data, self.data]:
            candidate = Candidate(factors, attempt.candidate.misfit * data.power / attempt.view.data.power)
            posterior = Posterior(data, model, candidate)
            self._add_fit(attempt, posterior)
            # A refinement that triples the misfit has been misled by the prior.
            has_kept_fit = mean_square(posterior.residual) < 3 * candidate.misfit + LEAST_NOISE * data.power
            if can_do_without_prior and not has_kept_fit:
                dense = replace(model, has_fixed_priors=False, rho=DENSE)
                self._add_fit(attempt, Posterior(data, dense, candidate))
            if self.is_finished and not data.noise:
                return

    def _add_fit(self, attempt: Attempt, posterior: Posterior) -> None:
        """Converge and assess a posterior, and keep it if it explains y."""
        posterior.converge(self._progress)
        evidence = assess(posterior, self.rng)
        if not (evidence and evidence.explains_y):
            return
        # On whitened rows, amplified noise can pass for X. So a fit must hold on the given rows too.
        data = self.data
        if posterior.data is data or data.misfit(posterior.factors) <= USEFUL * data.power + data.noise:
            self.fits.append(Fit(attempt, posterior.factors, posterior, evidence))
            self.best = min(self.fits, key=lambda fit: fit.evidence.bound + fit.evidence.unseen)
            self.is_finished = self.best.evidence.is_at_noise_floor and self.best.is_all_seen
