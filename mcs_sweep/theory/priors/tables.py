"""The Bayes-optimal error of a prior at every noise, as a table.

An entry x of power Q is observed in Gaussian noise of precision γ. Its posterior mean has an overlap m with x, and a
mean square error MSE = Q − m. The tables are functions of the *position* s = log(γQ). They hold the *log odds*
log(m/MSE), from which both m and the MSE follow with all their digits, however small one of them is.
"""

import math
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.priors import BernoulliGauss, Prior
from mcs_sweep.theory.numerics.interpolation import (
    GAP,
    VANISHING,
    Asymptote,
    Function,
    Panels,
    antiderivative,
    evaluate,
    evaluate_all,
    fit_panels,
)
from mcs_sweep.theory.priors.bernoulli_gauss import bernoulli_gauss_log_odds
from mcs_sweep.theory.priors.composition import composition_of, widest_power
from mcs_sweep.theory.priors.mixtures import mixture_log_odds
from mcs_sweep.theory.priors.user_defined import moments_add_up, user_log_odds

# The first panels' edges, from the position at which the widest component is as strong as the noise.
_EDGE_OFFSETS = (-7, -2.5, -1, 0.5, 2.5, 6, 12, 24, 40)


class PriorTables(NamedTuple):
    """Bayes-optimal functions of the position s."""

    excess_odds: Array  # log(m / MSE) − s, which is 0 for a Gaussian
    information: Array  # the mutual information between an entry and its observation
    error: float  # of the interpolation


@lru_cache(maxsize=64)
def prior_tables(prior: Prior) -> PriorTables:
    """Tabulate a prior's error to about twelve digits, at every precision."""
    continuous_share, components, _ = composition_of(prior)
    is_mixture = components is not None
    if not is_mixture and not (continuous_share > 0 and moments_add_up(prior)):
        raise _unusable(prior)

    power = prior.power
    log_odds = _log_odds_function(prior)
    edges = _first_edges(prior)
    panels = fit_panels(lambda s: log_odds(np.exp(s) / power) - s, edges)
    if panels is None or not (is_mixture or _vanishes_like_the_precision(panels, edges[0])):
        raise _unusable(prior)
    if continuous_share == 0:
        # Between atoms the MSE falls exponentially in γ, so the log odds go on to grow like exp(s).
        return with_information(panels.continued(VANISHING, Asymptote(0, 0, rate=1)), panels.error)

    # At a small noise only the continuous entries have an error, each of 1/γ.
    table = panels.continued(VANISHING, Asymptote(-math.log(continuous_share), 0, rate=-0.5))
    if abs(table[-1, GAP]) > 1e-4:
        raise _unusable(prior, f" at a noise below {power * math.exp(-panels.end):.0e}")
    return with_information(table, panels.error)


def _log_odds_function(prior: Prior) -> Function:
    """The fastest function that gives this prior's log(m/MSE) at each of some precisions."""
    _, components, is_even = composition_of(prior)
    if components is None:
        return partial(user_log_odds, prior)
    if type(prior) is BernoulliGauss and prior.rho < 1:
        return partial(bernoulli_gauss_log_odds, float(prior.rho), float(prior.variance))
    return partial(mixture_log_odds, components, is_even=is_even)


def _first_edges(prior: Prior) -> list[float]:
    """Panel edges, from a noise that drowns the prior's widest part to one far below its narrowest."""
    power = prior.power
    widest = math.log(power / widest_power(prior))
    components = composition_of(prior).components
    if components is None:
        start = widest - 12
        end = widest + 56
    else:
        _, means, variances = components.tolist()
        gaussians = [variance for variance in variances if variance > 0]
        atoms = {mean for mean, variance in zip(means, variances, strict=True) if variance == 0}
        squared_gaps = [(right - left) ** 2 for left, right in pairwise(sorted(atoms))]
        # Between atoms the MSE falls like exp(−γ·gap²/8), and soon underflows. Between two Gaussians, rounding
        # in their posterior means adds 1e-32 to it, which would put false turns in the curve.
        depth = {0: 8.0, 1: 60.0}.get(len(gaussians), 46.0)
        start = widest - 18
        end = math.log(power / min(gaussians + squared_gaps)) + depth
    inner = [widest + offset for offset in _EDGE_OFFSETS if widest + offset < end - 1]
    return [start, *inner, end]


def _vanishes_like_the_precision(excess: Panels, start: float) -> bool:
    """Whether the excess odds fall like exp(s), or faster, towards a large noise. They do if the prior's mean is 0."""
    return abs(excess(start) - excess(start + 1) / math.e) <= 1e-6


def _unusable(prior: Prior, where: str = "") -> InputError:
    return InputError(
        f"Theory cannot integrate {prior!r}{where}: check that its mean is 0, that `power` and `atoms` are right, "
        "and that `denoise` is normalised and accurate."
    )


def with_information(excess_odds: Array, error: float) -> PriorTables:
    """Add the mutual information I, by the I-MMSE relation: dI/ds = γ·MSE/2 = 1/(2(exp(−s) + exp(excess odds)))."""

    def slope(s: Array) -> Array:
        excess = np.minimum(evaluate_all(excess_odds, s), 700)  # so that its exponential is finite
        return 0.5 / (np.exp(-s) + np.exp(excess))

    return PriorTables(excess_odds, antiderivative(slope, excess_odds), error)


def log_odds_at(excess_odds: Array, positions: Array) -> Array:
    """log(m/MSE) at each position."""
    return positions + evaluate_all(excess_odds, positions)


def position_of_error(excess_odds: Array, nmse: float) -> float:
    """The position s at which the prior of this table has the error MSE/Q = `nmse`."""
    wanted_odds = math.log1p(-nmse) - math.log(nmse)

    def miss(s: float) -> float:
        # asinh keeps the root, and tames the exponential growth for a prior of atoms.
        return math.asinh(s + evaluate(excess_odds, s)[0] - wanted_odds)

    return brentq(miss, -100.0, 800.0, xtol=1e-13)
