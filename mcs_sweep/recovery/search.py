"""The search at one rank: which method starts where, on which form of the measurements, and when to stop."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.ambiguities import find_ambiguities
from mcs_sweep.recovery.beliefs import DENSE, Beliefs
from mcs_sweep.recovery.descent import Candidate, gauss_newton, reweighted
from mcs_sweep.recovery.evidence import USEFUL, Evidence, assess
from mcs_sweep.recovery.linearised import MANY_UNKNOWNS
from mcs_sweep.recovery.measurements import Measurements
from mcs_sweep.recovery.message_passing import MessagePassing
from mcs_sweep.recovery.preconditioning import View, Views
from mcs_sweep.recovery.progress import Progress
from mcs_sweep.recovery.propagation import LEAST_NOISE, Posterior

Method = Literal["Gauss-Newton", "P-BiG-AMP", "reweighted Gauss-Newton"]

# Unless a comment says otherwise, these trade time against missed solutions.
_MOST_STEPS, _MOST_REFINEMENTS = 150, 25  # of Gauss-Newton, and of expectation propagation
_SCARCE, _MODERATE, _AMPLE = 1.5, 2, 4  # measurements for each unknown; with ample ones a search needs no sparsity
_PATIENCE, _PROGRESS = 2, 0.7  # the search ends when this many starts fail to cut the error's bound to this share
_UNWHITENED_EVERY = 3  # whitening amplifies the noise in weak measurements, so one start in this many does without
_MOST_AMBIGUITIES, _RANDOM_RESTARTS = 3, 2  # tried in the search for other solutions
_PROMISING, _PROMISING_IF_NON_LINEAR = 0.5, 0.95  # the greatest relative misfit that is worth refining
_FAR, _LEAST_FAR = 10, 1e-6  # another solution lies this many error bounds away, and at least this share of ‖X‖²
_NEW, _LEAST_NEW = 0.5, 1e-16  # within this many expected errors, plus rounding, a candidate is the best fit again
_WORSE, _LEAST_WORSE = 10, 1e-9  # a relative misfit of this many error bounds, plus rounding, cannot compete
_LOST_FIT = 3  # a refinement that multiplies the misfit by this has been misled by the prior
_CLEAR = 3  # a component that a start has got wrong is no stronger than the error that it leaves
_ALL_SEEN = 1e-8  # with a smaller unseen error, sparsity has nothing to add
_RUNAWAY = 30  # factors of this many times the mean square that y suggests have grown where A does not see
_JITTER = 1e-3  # moves a start off exact zeros and symmetries; more would spoil a good one


class Attempt(NamedTuple):
    """Where one method ended, on one view of the measurements."""

    candidate: Candidate
    method: Method
    view: View

    @property
    def relative_misfit(self) -> float:
        """Beyond the given noise, as a share of y's power."""
        return max(self.candidate.misfit - (self.view.data.noise or 0), 0) / self.view.data.power


@dataclass(frozen=True)
class Fit:
    """An attempt that has been refined and assessed on `data`."""

    attempt: Attempt
    data: Measurements
    posterior: Posterior
    evidence: Evidence

    @property
    def factors(self) -> Array:
        return self.posterior.factors


class Search:
    """In each start, the methods that apply are tried in turn until one fits y down to the noise."""

    def __init__(
        self, views: Views, beliefs: Beliefs, rank: int, iterations: int, rng: np.random.Generator, progress: Progress
    ) -> None:
        self.rank, self.starts, self.data = rank, 0, views.given.data
        self.attempts: list[Attempt] = []
        self.fits: list[Fit] = []  # those that explain y; they may yet leave X open
        self.ambiguities: list[Array] = []  # far rearrangements of the best factors that nearly fit y
        self._views, self._beliefs, self._iterations = views, beliefs, iterations
        self._rng, self._progress = rng, progress
        self._unknowns = self.data.layout.count_unknowns(rank)
        self._passing: dict[str, MessagePassing] = {}

    @property
    def best(self) -> Fit | None:
        return min(self.fits, key=lambda fit: fit.evidence.bound + fit.evidence.unseen, default=None)

    @property
    def is_finished(self) -> bool:
        return bool(self.best and self.best.evidence.is_at_floor and self._is_all_seen)

    @property
    def _is_clear(self) -> bool:
        """Whether X is large and amply measured, and even its weakest component stands far above all that is left."""
        if not (self.best and len(self.data.y) >= _AMPLE * self._unknowns > _AMPLE * MANY_UNKNOWNS):
            return False
        return bool(self.data.layout.strengths(self.best.factors)[-1] > _CLEAR * self.best.evidence.whole_error)

    @property
    def _is_all_seen(self) -> bool:
        return bool(self.best and self.best.evidence.unseen < _ALL_SEEN)

    @property
    def nearest(self) -> Array | None:
        """The best factors so far, even if they are poor."""
        if self.best:
            return self.best.posterior.factors
        return self._best_attempt.candidate.factors if self.attempts else None

    @property
    def risk(self) -> float:
        """The share of a new y that the best factors might fail to predict."""
        if self.best:
            return self.best.evidence.bound
        return self._best_attempt.relative_misfit if self.attempts else math.inf

    @property
    def _best_attempt(self) -> Attempt:
        size = _RUNAWAY * math.sqrt(self.rank * self.data.power)
        return min(self.attempts, key=lambda each: (np.mean(each.candidate.factors**2) > size, each.relative_misfit))

    def describe(self) -> str:
        """How the best factors were found."""
        if not self.attempts:
            return ""
        source = self.best.attempt if self.best else self._best_attempt
        basis = f" on {source.view.preconditioning}" if source.view.preconditioning else ""
        return source.method + basis + (", then polished" if self.best else "")

    def run(self, starts: int, first: Array | None = None) -> None:
        """Go on until this many starts are made in all. `first` holds factors to begin from, perhaps of lower rank."""
        # With few measurements, a weak component may take several starts to find.
        is_hard = self.rank > 1 and len(self.data.y) < _SCARCE * self._unknowns
        unimproved, patience = 0, 2 * _PATIENCE if is_hard else _PATIENCE
        while self.starts < starts and unimproved < patience and not self.is_finished:
            self._progress.begin_start(self.rank, self.starts, starts)
            before = self.best.evidence.bound if self.best else math.inf
            for method, view in self._methods():
                self._attempt(method, view, first if view.bases is None else None)
                if self.is_finished:
                    break
            self.starts, first = self.starts + 1, None
            if self._is_clear:
                return
            unimproved = unimproved + 1 if self.best and self.best.evidence.bound > _PROGRESS * before else 0

    def seek_other_solutions(self) -> None:
        """Search away from the best estimate, in case another matrix fits as well, or better."""
        for _ in range(self.rank + 1):
            if not (best := self.best):
                return
            view, far = self._views.white, max(_FAR * best.evidence.bound, _LEAST_FAR)
            for candidate in find_ambiguities(view.data, best.posterior.factors)[:_MOST_AMBIGUITIES]:
                if self.data.distance(best.factors, candidate.factors) > far:
                    self.ambiguities.append(candidate.factors)
                    self._refine(Attempt(candidate, best.attempt.method, view))
            if self.best is best:
                break
        if (best := self.best) and (best.attempt.method == "Gauss-Newton" or not self._views.is_plain):
            self._start_away_from(best)

    def _start_away_from(self, best: Fit) -> None:
        view, layout = best.attempt.view if best.attempt.view.bases is None else self._views.white, self.data.layout
        left, right = (np.linalg.qr(factor).Q for factor in layout.split(best.posterior.factors))
        back = aslinearoperator(view.data.back_projection)
        back -= aslinearoperator(left) @ aslinearoperator(left.T) @ back
        back -= back @ aslinearoperator(right) @ aslinearoperator(right.T)
        away = layout.leading(back, self.rank, self._rng)
        starts = [self._sized(view, away)] if away.any() else []
        if view is not self._views.given:
            starts += [self._random(view) for _ in range(_RANDOM_RESTARTS)]
        for start in starts:
            self._attempt(best.attempt.method, view, start, is_brief=self._views.is_plain)

    def _methods(self) -> Iterator[tuple[Method, View]]:
        views, beliefs, count = self._views, self._beliefs, len(self.data.y)
        view = views.white if (self.starts + 1) % _UNWHITENED_EVERY else views.given
        if count > self._unknowns:
            yield "Gauss-Newton", view
            if not self.best and (sides := views.white_sides):
                yield "Gauss-Newton", sides
                if count < _MODERATE * self._unknowns and not self.best and not beliefs.has_fixed_priors:
                    yield "P-BiG-AMP", sides
        if self.best and min(self.best.posterior.rho) == 1 and not beliefs.has_fixed_priors:
            return
        is_ample = count >= _AMPLE * self._unknowns
        if not (is_ample and (beliefs.is_linear or self.best)):
            yield "P-BiG-AMP", views.white
        if not beliefs.is_dense and not (is_ample and self._is_all_seen):
            yield "reweighted Gauss-Newton", view

    def _own_start(self, view: View) -> Array:
        layout = self.data.layout
        if self.starts == 0:
            return self._sized(view, layout.leading(view.data.back_projection, self.rank, self._rng))
        if self.starts % 2 and self.rank > 1 and view.bases is None and (nearest := self.nearest) is not None:
            # It is mostly the weakest component that is wrong.
            return self._completed(view, layout.balanced(nearest)[:, :-1])
        return self._random(view)

    def _random(self, view: View) -> Array:
        return self._sized(view, self._rng.standard_normal((self.data.layout.length, self.rank)))

    def _sized(self, view: View, factors: Array) -> Array:
        """With columns of one length, and the power of y."""
        factors = factors + _JITTER * (np.abs(factors).mean() or 1.0) * self._rng.standard_normal(factors.shape)
        return factors / np.sqrt(np.mean(factors**2, axis=0)) * (view.data.power / self.rank) ** 0.25

    def _completed(self, view: View, factors: Array) -> Array:
        """With random columns for what these leave unexplained."""
        missed = view.data.misfit(factors) / view.data.power
        return np.hstack([factors, min(missed, 1) ** 0.25 * self._random(view)[:, factors.shape[1] :]])

    def _attempt(self, method: Method, view: View, start: Array | None, is_brief: bool = False) -> None:
        """Without a `start`, the method makes its own."""
        progress, layout, steps = self._progress, self.data.layout, min(self._iterations, _MOST_STEPS)
        if start is not None and start.shape[1] < self.rank:
            start = self._completed(view, start)
        if method == "P-BiG-AMP":
            beliefs = self._beliefs if view.bases is None else replace(self._beliefs, rho=DENSE)
            passing = MessagePassing(view.data, beliefs, self.rank, self._iterations, progress)
            candidate = self._passing.setdefault(view.preconditioning, passing).run(start, self._rng)
        else:
            descend = partial(gauss_newton, is_brief=is_brief) if method == "Gauss-Newton" else reweighted
            candidate = descend(view.data, self._own_start(view) if start is None else start, steps, progress.tick)
        if not (np.isfinite(candidate.factors).all() and layout.size(candidate.factors) > 0):
            return
        if view.bases is not None:
            (left, right), (u, v) = view.bases, layout.split(candidate.factors)
            candidate = candidate._replace(factors=layout.balanced(layout.join(left @ u, right @ v)))
        self.attempts.append(attempt := Attempt(candidate, method, view))
        if self._is_promising(attempt):
            self._refine(attempt)

    def _is_promising(self, attempt: Attempt) -> bool:
        if not self._beliefs.is_least_squares:
            return attempt.relative_misfit < _PROMISING_IF_NON_LINEAR and not (self.best and self.starts > 1)
        if not self.best:
            return attempt.relative_misfit < _PROMISING
        evidence = self.best.evidence
        is_new = self.data.distance(self.best.factors, attempt.candidate.factors) > _NEW * evidence.error + _LEAST_NEW
        return is_new and attempt.relative_misfit < _WORSE * evidence.bound + _LEAST_WORSE

    def _refine(self, attempt: Attempt) -> None:
        candidate, method, view = attempt
        if not self._beliefs.is_dense:
            candidate = candidate._replace(factors=self.data.layout.sparsest(candidate.factors, self._rng))
        # Whitened rows suit noise that grows with a row's size; the rows as given suit noise of one size.
        for data in [self.data] if self._views.is_plain else [self._views.white.data, self.data]:
            scaled = candidate._replace(misfit=candidate.misfit * data.power / view.data.power)
            posterior = Posterior(data, self._beliefs, scaled)
            self._add_fit(attempt, data, posterior)
            has_lost_fit = not np.mean(posterior.residual**2) < _LOST_FIT * scaled.misfit + LEAST_NOISE * data.power
            if has_lost_fit and method == "Gauss-Newton" and self._beliefs.is_least_squares:
                # The prior was at fault, and there are measurements enough to do without it.
                dense = replace(self._beliefs, has_fixed_priors=False, rho=DENSE)
                self._add_fit(attempt, data, Posterior(data, dense, scaled))
            if self.is_finished and not data.noise:
                return

    def _add_fit(self, attempt: Attempt, data: Measurements, posterior: Posterior) -> None:
        posterior.converge(min(self._iterations, _MOST_REFINEMENTS), self._progress.tick)
        if (evidence := assess(data, posterior, self._rng)) and evidence.explains_y:
            fit = Fit(attempt, data, posterior, evidence)
            # On whitened rows, amplified noise can pass for X.
            if data is self.data or self.data.misfit(fit.factors) <= USEFUL * self.data.power + (self.data.noise or 0):
                self.fits.append(fit)
