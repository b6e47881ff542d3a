"""From a finished search to a status and its reason.

The thresholds were chosen with `benchmarks/recovery.py` in view. They trade false claims against refused right answers.
"""

import math
from typing import Literal

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.evidence.posterior import Posterior
from mcs_sweep.recovery.evidence.sites import LEAST_NOISE
from mcs_sweep.recovery.search.one_rank import Fit, Search

Status = Literal["recovered", "approximate", "not recovered", "unsuitable operator", "step limit", "diverged"]
Verdict = tuple[Status, str]

# The bound on the error of a recovered matrix may be this many times the tolerance.
_SLACK = 3
# The unseen error rests on the prior alone, and a single row can hold this many times its share.
_UNSEEN_SPREAD = 20
# Where the prior takes an unseen entry for a zero, the error is mostly none, and now and then far above its mean. By
# Markov's inequality, this is then the greatest chance of an error beyond the bound.
_UNSEEN_RISK = 0.01


def judge(search: Search, rearranged: list[Array], tolerance: float, is_rank_open: bool) -> Verdict:
    """The status of the best fit, and the message. `rearranged` holds other factors that nearly fit y."""
    fit = search.best
    if fit is None:
        return _failure(search)
    evidence = fit.evidence
    # A fit with clearly more unknowns is less likely, however close it comes to y.
    others = [other for other in search.fits if other.posterior.unknowns <= 1.1 * fit.posterior.unknowns + 3]

    if evidence.unseen > _UNSEEN_RISK * _SLACK * tolerance:
        return _unsuitable(
            f"A hardly sees {_unseen_part(fit.posterior)}, which leaves about {evidence.unseen:.1g} of ‖X‖² open"
        )
    if _is_ambiguous(fit, rearranged + [other.factors for other in others], tolerance):
        return _unsuitable("a quite different matrix fits as well, as when A sees X's entries only in fixed sums")
    if _may_hide_a_component(fit, tolerance, is_rank_open) and _misses_entries(search):
        return _unsuitable("X is sparse, and the rank leaves room for a component in entries that A never sees")
    if any(_contradicts(other, fit, tolerance) for other in others):
        return "not recovered", "Two quite different matrices fit about equally well: add measurements."

    error = evidence.whole_error
    bound = evidence.optimism * evidence.bound + _UNSEEN_SPREAD * evidence.unseen
    spare = fit.posterior.spare
    counts_residual = evidence.unexplained > 0 and not evidence.is_at_noise_floor
    caveat = f" That counts the residual as a part of X. If it is all noise, the error is {evidence.error:.1e}"
    standard_error = error * math.sqrt(2 / spare) if counts_residual else 0

    if error + standard_error <= tolerance and bound <= _SLACK * tolerance:
        message = f"The measurements, {spare:.0f} more than the fit needs, fix X to an error of {error:.1e}."
        if counts_residual:
            message += f"{caveat}."
        return "recovered", message
    # The signs of magnitudes are free, so a wrong matrix can come close to them.
    if search.data.are_magnitudes and evidence.bound > 0.05:
        return _failure(search)
    message = f"The expected error is {error:.2g}, and it could be {max(bound, error):.2g}."
    if counts_residual:
        message += f"{caveat}: give delta if you know it, or try a higher rank."
    return "approximate", message


def _failure(search: Search) -> Verdict:
    """Why there is no useful fit."""
    if not search.attempts:
        return "diverged", "Every start blew up or shrank to zero: check that y belongs to A."
    if all(each.candidate.is_cut_short for each in search.attempts):
        return "step limit", "No start converged: try more iterations, starts or measurements."
    if search.data.count <= search.unknowns:
        return "not recovered", (
            f"X has {search.unknowns} degrees of freedom at rank {search.rank}, and no sparse factors were found that "
            f"the {search.data.count} measurements could confirm: add measurements."
        )
    return "not recovered", (
        "No fit predicts held-out measurements: too few independent measurements, too much noise, or too low a rank."
    )


def _unsuitable(cause: str) -> Verdict:
    return "unsuitable operator", f"The fit is good, but {cause}. Add measurements of another kind."


def _unseen_part(posterior: Posterior) -> str:
    """Words for what A does not see: whole rows and columns, if the Jacobian has nearly empty columns for some."""
    norms = posterior.system.norms.reshape(posterior.factors.shape)
    count = 0
    for side in posterior.data.layout.sides:
        is_unseen = norms[side] < 1e-6 * norms[side].mean(axis=0)
        count += is_unseen.any(axis=1).sum()
    return f"{count} of X's rows and columns" if count else "some combination of X's rows or columns"


def _is_ambiguous(fit: Fit, others: list[Array], tolerance: float) -> bool:
    """Whether any of the other factors fit y as well, though they are further away than the evidence allows."""
    data = fit.posterior.data
    near = max(2 * fit.evidence.bound + _UNSEEN_SPREAD * fit.evidence.unseen, tolerance)
    # Two misfits tie if they differ by rounding, or by ten noise variances in all.
    tie = data.misfit(fit.factors) * (1 + 10 / fit.posterior.spare) + 1e-3 * LEAST_NOISE * data.power
    return any(data.distance(fit.factors, other) > near and data.misfit(other) <= tie for other in others)


def _contradicts(other: Fit, fit: Fit, tolerance: float) -> bool:
    """Whether the other fit has about as good a claim, and lies too far away for both claims to hold."""
    bound = fit.evidence.bound
    near = max(2 * (1 + _SLACK) * bound + _UNSEEN_SPREAD * fit.evidence.unseen, tolerance)
    return other.evidence.bound <= _SLACK * bound and fit.posterior.data.distance(fit.factors, other.factors) > near


def _may_hide_a_component(fit: Fit, tolerance: float, is_rank_open: bool) -> bool:
    """Whether the rank has room for one more component, and that could be so sparse as to lie in a few entries."""
    # Under a larger error, heavy tails pass for zeros, and the stated error allows for a part that the fit lacks.
    is_sparse = max(fit.posterior.rho) < 0.8 and fit.evidence.unexplained <= tolerance
    if not is_sparse:
        return False
    weakest = fit.posterior.data.layout.strengths(fit.factors)[-1]
    return is_rank_open or weakest <= max(10 * fit.evidence.error, 1e-12)


def _misses_entries(search: Search) -> bool:
    """Whether X has an entry that no measurement touches."""
    data = search.data
    back = data.sensing.adjoint(np.random.default_rng(0).standard_normal(data.count))
    return not data.layout.symmetrised(back).all()
