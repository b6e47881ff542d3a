"""What a prior contributes to state evolution: averages of its denoiser over a Gaussian field."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.priors import BernoulliGauss, MixtureFamily, Prior
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.mixtures import log_odds_of_recovery, mismatched_moments
from mcs_sweep.theory.own_priors import atom_masses, moments_add_up, own_log_odds, own_moments
from mcs_sweep.theory.sparse import sparse_log_odds
from mcs_sweep.theory.spectrum import merging_noise, overlap
from mcs_sweep.theory.tables import GAP, Asymptote, antiderivative, evaluate_all, fit_panels, interpolate

# A lower rank ratio is taken for this one, since rounding would move the error more than the ratio does.
_LEAST_RATIO = 1e-7


class Moments(NamedTuple):
    """Averages over one factor's entries x, their posterior means x̂ and the field B of precision A."""

    overlap: float  # E[x x̂], m in the paper
    power: float  # E[x̂²], q
    variance: float  # of the posterior, Q − q
    residual: float  # Q⁰ − m²/q, as a sum of positive terms
    evidence: float  # E[log Z(B, A) − B x̂ + A x̂²/2]


class PriorTables(NamedTuple):
    """Bayes-optimal functions of s = log(γQ), for a scalar channel of precision γ."""

    excess_odds: Array  # log(m / MSE) − s, which is 0 for a Gaussian
    information: Array  # between an entry and its observation
    error: float


class _Shape(NamedTuple):
    continuous_share: float
    components: Array | None
    even: bool


@lru_cache(maxsize=64)
def _shape(prior: Prior) -> _Shape:
    if isinstance(prior, MixtureFamily):
        components = prior.components
    else:
        atoms, masses = np.array(prior.atoms, dtype=float), atom_masses(prior)
        if not abs(1 - masses.sum()) < 1e-12:
            return _Shape(1 - masses.sum(), None, False)
        components = np.ascontiguousarray(np.array([masses, atoms, 0 * atoms])[:, masses > 0])
    parts = components.T.tolist()
    even = sorted(parts) == sorted([weight, -mean, variance] for weight, mean, variance in parts)
    return _Shape(math.fsum(weight for weight, _, variance in parts if variance > 0), components, even)


def is_gaussian(prior: Prior) -> bool:
    """Whether it is known to be one Gaussian."""
    share, components, _ = _shape(prior)
    return components is not None and share > 0 and bool((components[1:] == components[1:, :1]).all())


def widest_part(prior: Prior) -> float:
    """The second moment of the prior's widest component: for a sparse prior, that of its non-zero entries."""
    share, components, _ = _shape(prior)
    return prior.power / share if components is None else float((components[1] ** 2 + components[2]).max())


def tail_precision(prior: Prior) -> float:
    """The precision of the prior's Gaussian tails, which no field may cancel; 0 if it is not known to have any."""
    share, components, _ = _shape(prior)
    return 0.0 if components is None or share == 0 else 1 / float(components[2].max())


@lru_cache(maxsize=64)
def prior_tables(prior: Prior) -> PriorTables:
    """Tabulate the MSE to about twelve digits, at every precision."""
    share, components, even = _shape(prior)
    power = prior.power
    if components is None:
        if not (share > 0 and moments_add_up(prior)):
            raise _unusable(prior)
        log_odds = partial(own_log_odds, prior)
        narrowest = power / share
        first, depth = -12, 56.0
    else:
        log_odds = partial(log_odds_of_recovery, components, even=even)
        if type(prior) is BernoulliGauss and prior.rho < 1:
            log_odds = partial(sparse_log_odds, float(prior.rho), float(prior.variance))
        parts = components.T.tolist()
        atoms = sorted({mean for _, mean, variance in parts if variance == 0})
        narrowest = min(
            [variance for *_, variance in parts if variance > 0] + [(b - a) ** 2 for a, b in pairwise(atoms)]
        )
        # Between atoms the MSE falls like exp(−γ·gap²/8), and soon underflows. Between two Gaussians, rounding
        # in their posterior means adds 1e-32 to it, which would put false turns in the curve.
        gaussians = sum(variance > 0 for *_, variance in parts)
        first, depth = -18, {0: 8.0, 1: 60.0}.get(gaussians, 46.0)
    start, end = math.log(power / widest_part(prior)), math.log(power / narrowest) + depth
    edges = [start + offset for offset in (first, -7, -2.5, -1, 0.5, 2.5, 6, 12, 24, 40) if start + offset < end - 1]
    panels = fit_panels(lambda s: log_odds(np.exp(s) / power) - s, [*edges, end])
    right = Asymptote(-math.log(share), 0, -0.5) if share > 0 else Asymptote(0, 0, 1)
    # At the foot the excess must vanish like the precision, or faster.
    if panels is None or (components is None and abs(panels(edges[0]) - panels(edges[0] + 1) / math.e) > 1e-6):
        raise _unusable(prior)
    table = panels.continued(Asymptote(0, 0, 1), right)
    if share > 0 and abs(table[-1, GAP]) > 1e-4:
        raise _unusable(prior, f" at a noise below {power * math.exp(-panels.end):.0e}")
    return _with_information(table, panels.error)


@lru_cache(maxsize=256)
def matrix_tables(ratio: float, aspect: float) -> PriorTables:
    """The same for all of X, seen as X + √t Z. The precision, 1/(tr(1 + c)), and the information are per unknown."""
    r, c = max(ratio, _LEAST_RATIO), min(aspect, 1 / aspect)
    unknowns = r * (1 + c)

    def excess(s: Array) -> Array:
        return logit(np.vectorize(overlap, "d")(np.exp(-s) / unknowns, r, c)) - s

    # Beyond these ends, rounding costs more digits than the asymptotes do. Where the bands merge, there is a kink.
    start, end, kink = math.log(c) / 2 - 9, 12 + math.log(r) / 5, -math.log(merging_noise(r, c) * unknowns)
    offsets = 2.0 ** np.arange(math.log2(r) // 2 - 5, 1)
    edges = kink + np.concatenate([offsets, -offsets, np.arange(-50, 50, 2)])
    panels = interpolate(excess, np.unique([start, *edges[(edges > start + 0.5) & (edges < end - 0.5)], end]))
    # The gap to the limit of no noise falls like t, but more slowly where r is near 1.
    limit = -math.log1p(-r * c / (1 + c))
    rate = math.log((panels(end) - limit) / (panels(end - 0.5) - limit)) / 0.5 if r > 0.5 else -1.0
    table = panels.continued(Asymptote(math.log(unknowns), 0, 1), Asymptote(limit, 0, rate))
    return _with_information(table, panels.error)


def unknown_tables(model: Model) -> list[PriorTables]:
    """Those of what is inferred: U and V, V alone, or X itself."""
    if model.rank_ratio is not None and model.is_extensive:
        return [matrix_tables(model.rank_ratio, model.aspect)]
    return [prior_tables(prior) for prior in (model.true.prior_u, model.true.prior_v)[model.known_u :]]


def _with_information(table: Array, error: float) -> PriorTables:
    information = antiderivative(lambda s: 0.5 / (np.exp(-s) + np.exp(np.minimum(evaluate_all(table, s), 700))), table)
    return PriorTables(table, information, error)


def _unusable(prior: Prior, where: str = "") -> InputError:
    return InputError(
        f"Theory cannot integrate {prior!r}{where}: check that its mean is 0, that `power` and `atoms` are right, "
        "and that `denoise` is normalised and accurate."
    )


def moment_function(true: Prior, assumed: Prior) -> Callable[[float, float, float], Moments]:
    """The moments as a function of (m̂, q̂, q̂ − Q̂); NaN where the assumed posterior cannot be normalised."""
    first, second = _shape(true), _shape(assumed)
    if first.components is None or second.components is None:
        return lambda *fields: Moments(*own_moments(true, assumed, *fields))
    fixed, power = (first.components, second.components, first.even and second.even), assumed.power
    return lambda signal, noise, precision: Moments(
        *mismatched_moments(*fixed, signal, noise, precision, precision * power > 1)
    )
