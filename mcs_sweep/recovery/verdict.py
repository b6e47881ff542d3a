"""From a finished search to a status and its reason."""

import math
from typing import Literal

import numpy as np

from mcs_sweep.recovery.propagation import LEAST_NOISE
from mcs_sweep.recovery.search import Fit, Search

Verdict = Literal["recovered", "approximate", "not recovered", "unsuitable operator", "step limit", "diverged"]

# These were chosen with `benchmarks/recovery.py` in view. They trade false claims against refused right answers.
_SLACK = 3  # the bound on the error of a recovered matrix may be this many times the tolerance
_UNSEEN_SPREAD = 20  # the unseen error rests on the prior alone, and a single row can hold this many times its share
_USEFUL_FROM_MAGNITUDES = 0.05  # the signs of magnitudes are free, so a wrong matrix can come close to them
_MORE_UNKNOWNS, _EXTRA_UNKNOWNS = 1.1, 3  # a fit with more than this is less likely, however close it comes to y
_EQUAL_FIT, _EXACT_FIT = 10, 1e-3 * LEAST_NOISE  # misfits within this many noise variances in all, or rounding, tie
_UNSEEN_ROW = 1e-6  # of the mean squared norm of the Jacobian's columns
_EMPTY, _LEAST_EMPTY = 10, 1e-12  # a component below this many expected errors, or this share of ‖X‖², is unused
_SPARSE = 0.8  # with a smaller ρ, a component could lie wholly in entries that A never sees


def judge(search: Search, tolerance: float, is_rank_open: bool) -> tuple[Verdict, str]:
    fit = search.best
    if fit is None:
        return _failure(search)
    evidence = fit.evidence
    if cause := _why_unidentifiable(search, fit, tolerance, is_rank_open):
        return "unsuitable operator", f"The fit is good, but {cause}. Add measurements of another kind."
    if _is_contradicted(search, fit, tolerance):
        return "not recovered", "Two quite different matrices fit about equally well: add measurements."
    error, bound = evidence.whole_error, evidence.optimism * evidence.bound + _UNSEEN_SPREAD * evidence.unseen
    margin, caveat = 1.0, ""
    if evidence.unexplained > 0 and not evidence.is_at_floor:
        margin += math.sqrt(2 / evidence.spare)  # one standard error of the residual's variance
        caveat = f" That counts the residual as a part of X. If it is all noise, the error is {evidence.error:.1e}"
    if margin * error <= tolerance and bound <= _SLACK * tolerance:
        spare = f"{evidence.spare:.0f} more than the fit needs"
        return "recovered", f"The measurements, {spare}, fix X to an error of {error:.1e}.{caveat and caveat + '.'}"
    if fit.data.magnitudes and evidence.bound > _USEFUL_FROM_MAGNITUDES:
        return _failure(search)
    caveat += caveat and ": give delta if you know it, or try a higher rank."
    return "approximate", f"The expected error is {error:.2g}, and it could be {max(bound, error):.2g}.{caveat}"


def _competing_fits(search: Search, fit: Fit) -> list[Fit]:
    most_used = _MORE_UNKNOWNS * fit.posterior.leverage.sum() + _EXTRA_UNKNOWNS
    return [other for other in search.fits if other.posterior.leverage.sum() <= most_used]


def _is_ambiguous(search: Search, fit: Fit, tolerance: float) -> bool:
    """Whether a matrix that is further from the estimate than its evidence allows fits y as well."""
    data, evidence = fit.data, fit.evidence
    near = max(2 * evidence.bound + _UNSEEN_SPREAD * evidence.unseen, tolerance)
    others = [*search.ambiguities, *(other.factors for other in _competing_fits(search, fit))]
    allowed = data.misfit(fit.factors) * (1 + _EQUAL_FIT / evidence.spare) + _EXACT_FIT * data.power
    return any(data.distance(fit.factors, other) > near and data.misfit(other) <= allowed for other in others)


def _is_contradicted(search: Search, fit: Fit, tolerance: float) -> bool:
    """Whether another fit has about as good a claim, and lies too far away for both claims to hold."""
    near = max(2 * (1 + _SLACK) * fit.evidence.bound + _UNSEEN_SPREAD * fit.evidence.unseen, tolerance)
    close = (other for other in _competing_fits(search, fit) if other.evidence.bound <= _SLACK * fit.evidence.bound)
    return any(fit.data.distance(fit.factors, other.factors) > near for other in close)


def _failure(search: Search) -> tuple[Verdict, str]:
    if not search.attempts:
        return "diverged", "Every start blew up or shrank to zero: check that y belongs to A."
    count, unknowns = len(search.data.y), search.data.layout.count_unknowns(search.rank)
    if all(each.candidate.is_cut_short for each in search.attempts):
        return "step limit", "No start settled: try more iterations, starts or measurements."
    if count <= unknowns:
        return "not recovered", (
            f"X has {unknowns} degrees of freedom at rank {search.rank}, and no sparse factors were found that the "
            f"{count} measurements could confirm: add measurements."
        )
    return "not recovered", (
        "No fit predicts held-out measurements: too few independent measurements, too much noise, or too low a rank."
    )


def _why_unidentifiable(search: Search, fit: Fit, tolerance: float, is_rank_open: bool) -> str | None:
    """Why a good fit leaves X open, if it does."""
    posterior, layout = fit.posterior, fit.data.layout
    if _UNSEEN_SPREAD * fit.evidence.unseen > _SLACK * tolerance:
        norms = posterior.system.norms.reshape(posterior.factors.shape)
        is_unseen = np.vstack([norms[side] < _UNSEEN_ROW * norms[side].mean(axis=0) for side in layout.sides])
        unseen = int(is_unseen.any(axis=1).sum())
        what = f"{unseen} of X's rows and columns" if unseen else "some combination of X's rows or columns"
        return f"A hardly sees {what}, which leaves about {fit.evidence.unseen:.1g} of ‖X‖² open"
    if _is_ambiguous(search, fit, tolerance):
        return "a quite different matrix fits as well, as when A sees X's entries only in fixed sums"
    has_room = is_rank_open or layout.strengths(fit.factors)[-1] <= max(_EMPTY * fit.evidence.error, _LEAST_EMPTY)
    # Under a larger error, heavy tails pass for zeros, and `error` allows for a part of X that the fit lacks.
    if has_room and max(posterior.rho) < _SPARSE and fit.evidence.unexplained <= tolerance:
        (back,) = search.data.sensing.adjoint(np.random.default_rng(0).standard_normal((1, len(search.data.y))))
        if not (back + back.T if layout.symmetric else back).all():
            return "X is sparse, and the rank leaves room for a component in entries that A never sees"
    return None
