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
from scipy.special import logit

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.priors import BernoulliGauss, Prior
from mcs_sweep.theory.matrix_denoising import merging_noise, overlap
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
    interpolate,
)
from mcs_sweep.theory.priors.bernoulli_gauss import bernoulli_gauss_log_odds
from mcs_sweep.theory.priors.composition import composition_of, widest_power
from mcs_sweep.theory.priors.mixtures import mixture_log_odds
from mcs_sweep.theory.priors.user_defined import moments_add_up, user_log_odds

# A lower rank ratio is taken for this one, since rounding would move the error more than the ratio does.
_LEAST_RATIO = 1e-7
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
        return _with_information(panels.continued(VANISHING, Asymptote(0, 0, rate=1)), panels.error)

    # At a small noise only the continuous entries have an error, each of 1/γ.
    table = panels.continued(VANISHING, Asymptote(-math.log(continuous_share), 0, rate=-0.5))
    if abs(table[-1, GAP]) > 1e-4:
        raise _unusable(prior, f" at a noise below {power * math.exp(-panels.end):.0e}")
    return _with_information(table, panels.error)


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


@lru_cache(maxsize=256)
def matrix_tables(rank_ratio: float, aspect: float) -> PriorTables:
    """Tabulate the error of the whole matrix, seen as X + √t Z, where the rank is in proportion to the size.

    The precision, 1/(t·r(1 + c)), and the information are per unknown. r and c are as in matrix_denoising.py.
    """
    r = max(rank_ratio, _LEAST_RATIO)
    c = min(aspect, 1 / aspect)
    unknowns_per_entry = r * (1 + c)

    def excess_odds(s: Array) -> Array:
        noises = np.exp(-s) / unknowns_per_entry
        return logit(np.vectorize(overlap, otypes="d")(noises, r, c)) - s

    # Beyond these ends, rounding costs more digits than the asymptotes do.
    start = math.log(c) / 2 - 9
    end = 12 + math.log(r) / 5
    # The error has a kink where the two bands of singular values merge, so the panels shrink towards it.
    kink = -math.log(merging_noise(r, c) * unknowns_per_entry)
    offsets = 2.0 ** np.arange(math.log2(r) // 2 - 5, 1)
    edges = kink + np.concatenate([offsets, -offsets, np.arange(-50, 50, 2)])
    inner = edges[(edges > start + 0.5) & (edges < end - 0.5)]
    panels = interpolate(excess_odds, np.unique([start, *inner, end]))

    # The gap to the limit of no noise falls like t, but more slowly where r is near 1.
    limit = -math.log1p(-r * c / (1 + c))
    rate = -1.0
    if r > 0.5:
        rate = math.log((panels(end) - limit) / (panels(end - 0.5) - limit)) / 0.5
    table = panels.continued(Asymptote(math.log(unknowns_per_entry), 0, rate=1), Asymptote(limit, 0, rate))
    return _with_information(table, panels.error)


def _with_information(excess_odds: Array, error: float) -> PriorTables:
    """Add the mutual information I, by the I-MMSE relation: dI/ds = γ·MSE/2 = 1/(2(exp(−s) + exp(excess odds)))."""

    def slope(s: Array) -> Array:
        excess = np.minimum(evaluate_all(excess_odds, s), 700)  # so that its exponential is finite
        return 0.5 / (np.exp(-s) + np.exp(excess))

    return PriorTables(excess_odds, antiderivative(slope, excess_odds), error)


def position_of_error(excess_odds: Array, nmse: float) -> float:
    """The position s at which the prior of this table has the error MSE/Q = `nmse`."""
    wanted_odds = math.log1p(-nmse) - math.log(nmse)

    def miss(s: float) -> float:
        # asinh keeps the root, and tames the exponential growth for a prior of atoms.
        return math.asinh(s + evaluate(excess_odds, s)[0] - wanted_odds)

    return brentq(miss, -100.0, 800.0, xtol=1e-13)
