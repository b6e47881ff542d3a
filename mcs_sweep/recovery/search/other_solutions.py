"""Searching away from the best estimate, in case another matrix fits as well, or better."""

from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.methods.gauss_newton import Candidate
from mcs_sweep.recovery.methods.starts import random_start, start_away_from
from mcs_sweep.recovery.problem.measurements import Measurements
from mcs_sweep.recovery.search.one_rank import Attempt, Fit, Search


def seek_other_solutions(search: Search) -> list[Array]:
    """Add to the search what other fits can be found. Returns the far rearrangements that nearly fit y."""
    if not search.best:
        return []
    rearranged = []
    # A rearrangement may become the best fit, and be rearranged in its turn: once for each component.
    for _ in range(search.rank + 1):
        best = search.best
        rearranged += _refine_rearrangements(search, best)
        if search.best is best:
            break
    if search.best.attempt.method == "Gauss-Newton" or not search.views.has_white_rows:
        _restart_away_from(search, search.best)
    return rearranged


def _refine_rearrangements(search: Search, fit: Fit) -> list[Array]:
    """Refine the three closest-fitting rearrangements, and return them, except those within the fit's own error."""
    view = search.views.white_rows
    far = max(10 * fit.evidence.bound, 1e-6)
    refined = []
    for candidate in _nearly_fitting(view.data, fit.factors)[:3]:
        if search.data.distance(fit.factors, candidate.factors) > far:
            search.refine(Attempt(candidate, fit.attempt.method, view))
            refined.append(candidate.factors)
    return refined


def _nearly_fitting(data: Measurements, factors: Array) -> list[Candidate]:
    """The rearrangements of these factors that come so near to y that they may refine to a fit, the best first."""
    allowed = 2 * data.misfit(factors) + 0.02 * data.power
    candidates = [Candidate(other, data.misfit(other)) for other in data.layout.rearrangements(factors)]
    near = [each for each in candidates if each.misfit <= allowed]
    return sorted(near, key=lambda each: each.misfit)


def _restart_away_from(search: Search, fit: Fit) -> None:
    """Run the fit's method again from a start that is orthogonal to it. On whitened rows, add two random starts."""
    views = search.views
    view = views.white_rows if fit.attempt.view.bases else fit.attempt.view
    starts = [start_away_from(view.data, fit.factors, search.rng)]
    if view is not views.given:
        starts += [random_start(view.data, search.rank, search.rng) for _ in range(2)]
    for start in starts:
        if start is not None:
            search.attempt(fit.attempt.method, view, start, is_brief=views.has_white_rows)
