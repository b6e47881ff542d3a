"""The prior's half of the general equations, in which the assumed prior may differ from the true one.

B = m̂x + N(0, q̂),   with x from the true prior
posterior = assumed prior × exp(Bx − Ax²/2) / Z,   with the precision A = q̂ − Q̂ and the mean x̂
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mcs_sweep.model.priors import Prior
from mcs_sweep.theory.priors.composition import composition_of
from mcs_sweep.theory.priors.mixtures import mixture_moments
from mcs_sweep.theory.priors.user_defined import user_moments


class Moments(NamedTuple):
    """Averages over one factor's entries x and their estimates x̂."""

    overlap: float  # E[x x̂], m in the paper
    power: float  # E[x̂²], q
    variance: float  # of the posterior, Q − q
    residual: float  # Q⁰ − m²/q, as a sum of positive terms
    evidence: float  # E[log Z − B x̂ + A x̂²/2]


def moment_function(true: Prior, assumed: Prior) -> Callable[[float, float, float], tuple[float, ...]]:
    """A function from (m̂, q̂, A) to the fields of `Moments`; NaN where the posterior cannot be normalised."""
    of_true = composition_of(true)
    of_assumed = composition_of(assumed)
    if of_true.components is None or of_assumed.components is None:
        return partial(user_moments, true, assumed)
    is_even = of_true.is_even and of_assumed.is_even
    return partial(mixture_moments, of_true.components, of_assumed.components, assumed.power, is_even)
