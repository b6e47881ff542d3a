"""The laws that `recover` assumes: named as in a spec, or learned."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from mcs_sweep.errors import InputError
from mcs_sweep.messages import say
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import AbsChannel, Channel, GaussianChannel, OutliersChannel
from mcs_sweep.model.parameters import LAW_ROLES, build_model
from mcs_sweep.model.priors import BernoulliGauss, Gaussian, Prior
from mcs_sweep.model.problem import Laws
from mcs_sweep.recovery.measurements import size_of
from mcs_sweep.spec.keywords import read_keywords
from mcs_sweep.trials.choices import ROLES, role_of

DENSE = 1.0, 1.0  # the share of non-zeros in U and in V
_LARGEST_X = 1e290  # leaves room for X's larger entries below the greatest float
_LEAST_INFORMATION, _LEAST_RHO = 0.01, 0.01  # floors under two rough estimates, which serve as divisors
_LEAST_INLIERS = 0.1  # the size of z is sought from at least this share of y: a lower quantile is too erratic
_LOG_RANGE, _LOG_STEP = 8, 3  # z's size is sought this far from y's, and is told only if such a step is less likely
_TRUE_ROLES = [role for role in LAW_ROLES if not role.key.startswith("assumed")]


@dataclass(frozen=True)
class ScaledChannel(Channel):
    """The user's channel, for a z in units of `unit`."""

    channel: Channel
    unit: float

    def sample(self, rng: np.random.Generator, z: Array) -> Array:
        return self.channel.sample(rng, self.unit * z)

    def score(self, y: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        log_likelihood, slope, curvature = self.channel.score(y, self.unit * mean, self.unit**2 * variance)
        return log_likelihood, self.unit * slope, self.unit**2 * curvature


@dataclass(frozen=True)
class Beliefs:
    """The search runs at unit scale: the user's z is `z_unit` times its own, and the user's X `x_unit` times."""

    laws: Laws
    has_fixed_priors: bool  # they hold in the user's units; otherwise they are Bernoulli-Gauss, of a learned scale
    rho: tuple[float | None, float | None]  # of U and of V; None where it is learned
    delta: float | None
    y: Array
    z_unit: float = 1.0
    x_unit: float = 1.0
    is_scale_free: bool = False  # as with signs, y says nothing of the size of X

    @property
    def is_least_squares(self) -> bool:
        """Whether y is z plus noise, up to its sign."""
        return type(self.laws.channel) in (GaussianChannel, AbsChannel)

    @property
    def is_linear(self) -> bool:
        return type(self.laws.channel) is GaussianChannel

    @property
    def is_dense(self) -> bool:
        return self.rho == DENSE

    @property
    def priors(self) -> tuple[Prior, Prior]:
        return self.laws.prior_u, self.laws.prior_v

    def linear_y(self) -> Array:
        """y at unit scale. For a non-linear channel, the function of y that is z plus the least noise."""
        if self.is_least_squares:
            return self.y / self.z_unit
        channel = ScaledChannel(self.laws.channel, self.z_unit)
        slope = channel.score(self.y, np.zeros(len(self.y)), np.ones(len(self.y)))[1]
        return slope / max(float(np.mean(slope**2)), _LEAST_INFORMATION)


def read_beliefs(y: Array, named: dict[str, Any]) -> Beliefs:
    """`named` holds a spec's keys for the priors and the channel. An object needs no building, and is used as it is."""
    objects = {role.key: named[role.key] for role in _TRUE_ROLES if isinstance(named.get(role.key), role.base)}
    others = {key: value for key, value in named.items() if key not in objects and value is not None}
    keys = read_keywords(others, lambda key: role_of(key) in _TRUE_ROLES)
    for role, law in objects.items():
        for field, key in ROLES[role].shared.items():
            if key in keys and (own := getattr(law, field, keys[key])) != keys[key]:
                say(f"Note: the object given as {role} keeps its own {field} = {own}, and ignores {key} = {keys[key]}.")
    rho, delta, model = keys.get("rho"), keys.get("delta"), build_model({"delta": 0.0} | keys)
    prior_u = objects.get("prior", model.true.prior_u)
    prior_v = objects.get("prior_v", model.true.prior_v if "prior_v" in keys or "prior" not in objects else prior_u)
    laws = Laws(prior_u, prior_v, objects.get("channel", model.true.channel))
    low, high = laws.channel.support
    outcomes = np.asarray(laws.channel.outcomes, float)
    if type(laws.channel) is not AbsChannel and (y.min() < low or y.max() > high):
        raise InputError(f"This channel gives values from {low:g} to {high:g}, but y leaves that range: check both.")
    if hasattr(laws.channel, "transform") and len(outcomes) and not np.allclose(laws.channel.transform(y), y, atol=0):
        raise InputError(
            f"This channel gives {len(outcomes)} values from {outcomes[0]:g} to {outcomes[-1]:g}, but y holds others: "
            "check the channel's fields, or recode y."
        )
    if type(laws.channel) is AbsChannel and y.min() < -0.5 * y.max():
        raise InputError('y holds large negative values, so it is no magnitude: leave out channel = "abs".')
    is_scalable = all(type(prior) in (BernoulliGauss, Gaussian) for prior in (prior_u, prior_v))
    is_fixed = not is_scalable or any(
        key.startswith("prior") and (key in objects or "variance" in key) for key in keys | objects
    )
    shares = [
        getattr(prior, "rho", 1.0) if given is not None or role in objects or not hasattr(prior, "rho") else None
        for prior, given, role in ((prior_u, rho, "prior"), (prior_v, keys.get("rho_v", rho), "prior_v"))
    ]
    if "prior" in objects and named.get("prior_v") is None:
        shares[1] = shares[0]
    if "channel" in objects:
        delta = getattr(laws.channel, "delta", delta)
    return Beliefs(laws, is_fixed, (shares[0], shares[1]), delta, y)


def with_units(beliefs: Beliefs, gain: float, rank: int) -> Beliefs:
    """`gain` is the root mean square of z for an X with entries of unit size."""
    expected = gain * math.sqrt(rank * beliefs.laws.prior_u.power * beliefs.laws.prior_v.power)
    likely = size_of("y", beliefs.y) if beliefs.is_least_squares else _likely_size(beliefs)
    z_unit = likely or expected
    if not 1 / _LARGEST_X < z_unit / gain < _LARGEST_X:
        raise InputError(f"With A near {gain:.0e} and y near {z_unit:.0e}, X is beyond floating point: rescale A or y.")
    if (beliefs.delta or 0) / z_unit / z_unit >= 1 and beliefs.is_least_squares:
        raise InputError(
            f"delta = {beliefs.delta:g} is no less than the mean y²: give the noise's variance, or leave it out."
        )
    if beliefs.has_fixed_priors and (unknown := beliefs.rho.count(None)):
        # Where the size of the non-zeros is known, the power of y tells their share.
        rho = min(max((z_unit / expected) ** (2 / unknown), _LEAST_RHO), 1.0)
        pairs = zip(beliefs.priors, beliefs.rho, strict=True)
        prior_u, prior_v = (prior if given else replace(prior, rho=rho) for prior, given in pairs)  # type: ignore[type-var]
        beliefs = replace(beliefs, laws=Laws(prior_u, prior_v, beliefs.laws.channel))
    return replace(beliefs, z_unit=z_unit, x_unit=z_unit / gain, is_scale_free=likely is None)


def _likely_size(beliefs: Beliefs) -> float | None:
    """The root mean square of z that makes y most likely, or None if y does not tell."""
    y, channel, centre = beliefs.y, beliefs.laws.channel, math.log(size_of("y", beliefs.y))
    if isinstance(channel, OutliersChannel):  # they may be of any size, so look at the smaller half of the others
        centre = math.log(np.quantile(np.abs(y[y != 0]), max(1 - channel.share, _LEAST_INLIERS) / 2)) + 1

    def cost(log_size: float) -> float:  # the negative log likelihood
        return -float(np.sum(channel.score(y, 0 * y, np.full(len(y), math.exp(2 * log_size)))[0]))

    with np.errstate(all="ignore"):
        best = minimize_scalar(cost, bounds=(centre - _LOG_RANGE, centre + _LOG_RANGE))
        return math.exp(best.x) if min(cost(best.x - _LOG_STEP), cost(best.x + _LOG_STEP)) > best.fun + 1 else None
