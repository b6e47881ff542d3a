"""The priors and the channel that `recover` assumes, and the units that bring the problem to unit scale."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import AbsChannel, Channel, GaussianChannel, OutliersChannel
from mcs_sweep.model.parameters import build_model
from mcs_sweep.model.priors import BernoulliGauss, Gaussian, Prior
from mcs_sweep.recovery.problem.inputs import root_mean_square
from mcs_sweep.spec.keywords import read_keywords
from mcs_sweep.terminal.messages import say
from mcs_sweep.trials.choices import ROLES, role_of

DENSE = [1.0, 1.0]  # the share of non-zeros in U and in V
_ROLES = [ROLES[key] for key in ("prior", "prior_v", "channel")]


@dataclass(frozen=True)
class ScaledChannel(Channel):
    """The user's channel, for a z in units of `unit`."""

    channel: Channel
    unit: float

    def sample(self, rng: np.random.Generator, z: Array) -> Array:
        return self.channel.sample(rng, self.unit * z)

    def score(self, y: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        unit = self.unit
        log_likelihood, slope, curvature = self.channel.score(y, unit * mean, unit**2 * variance)
        return log_likelihood, unit * slope, unit**2 * curvature


@dataclass(frozen=True)
class AssumedModel:
    """What is assumed of the factors and of y. The search runs at unit scale, and all of this is in the user's."""

    priors: list[Prior]  # of U and of V
    has_fixed_priors: bool  # otherwise Bernoulli-Gauss priors of a learned scale stand in for them
    rho: list  # the share of non-zeros in U and in V, or None where it is learned
    channel: Channel
    delta: float | None  # the noise variance, or None if it is not given
    y: Array
    z_unit: float = 1.0  # the user's z is this many times the search's
    x_unit: float = 1.0  # likewise for X
    is_scale_free: bool = False  # as with signs, y says nothing of the size of X

    @property
    def is_linear(self) -> bool:
        """Whether y is z plus Gaussian noise."""
        return type(self.channel) is GaussianChannel

    @property
    def is_least_squares(self) -> bool:
        """Whether y is z plus Gaussian noise, up to its sign."""
        return type(self.channel) in (GaussianChannel, AbsChannel)

    def score(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """The log likelihood of y, its slope and its curvature, for a Gaussian z at unit scale."""
        return ScaledChannel(self.channel, self.z_unit).score(self.y, mean, variance)

    def linear_y(self) -> Array:
        """y at unit scale. For a non-linear channel, the function of y that is z plus the least noise."""
        if self.is_least_squares:
            return self.y / self.z_unit
        _, slope, _ = self.score(np.zeros_like(self.y), np.ones_like(self.y))
        information = np.mean(slope**2)
        return slope / max(information, 0.01)  # a rough estimate, which must not come near zero


def read_model(y: Array, keywords: dict[str, Any]) -> AssumedModel:
    """The model that a spec's keys for the priors and the channel name. An object is used as it is."""
    given = {key: value for key, value in keywords.items() if value is not None}
    objects = {}
    for role in _ROLES:
        if isinstance(given.get(role.key), role.base):
            objects[role.key] = given.pop(role.key)
    keys = read_keywords(given, lambda key: role_of(key) in _ROLES)
    _note_ignored_keys(objects, keys)
    if "prior" in objects and "prior_v" not in keys:
        objects.setdefault("prior_v", objects["prior"])

    built = build_model({"delta": 0.0} | keys).true
    prior_u = objects.get("prior", built.prior_u)
    prior_v = objects.get("prior_v", built.prior_v)
    channel = objects.get("channel", built.channel)
    _check_y(y, channel)

    rho = [
        _known_rho(prior_u, is_given="rho" in keys or "prior" in objects),
        _known_rho(prior_v, is_given="rho" in keys or "rho_v" in keys or "prior_v" in objects),
    ]
    delta = keys.get("delta")
    if "channel" in objects:
        delta = getattr(channel, "delta", delta)
    is_scalable = {type(prior_u), type(prior_v)} <= {BernoulliGauss, Gaussian}
    has_object = "prior" in objects or "prior_v" in objects
    has_variance = "prior_variance" in keys or "prior_v_variance" in keys
    has_fixed_priors = has_object or has_variance or not is_scalable
    return AssumedModel([prior_u, prior_v], has_fixed_priors, rho, channel, delta, y)


def _known_rho(prior: Prior, is_given: bool) -> float | None:
    """A prior's share of non-zeros, or None if it is to be learned. A prior without a `rho` is dense."""
    if not hasattr(prior, "rho"):
        return 1.0
    return prior.rho if is_given else None


def _note_ignored_keys(objects: dict, keys: dict) -> None:
    """Tell the user where `rho` or `delta` disagrees with an object, which keeps its own."""
    for role, distribution in objects.items():
        for field, key in ROLES[role].shared.items():
            own = getattr(distribution, field, None)
            if own is not None and keys.get(key, own) != own:
                say(f"Note: the object given as {role} keeps its own {field} = {own}, and ignores {key} = {keys[key]}.")


def _check_y(y: Array, channel: Channel) -> None:
    """Refuse measurements that this channel cannot have given."""
    low, high = channel.support
    if type(channel) is AbsChannel:
        if y.min() < -0.5 * y.max():  # noise may take a small magnitude below zero
            raise InputError('y holds large negative values, so it is no magnitude: leave out channel = "abs".')
    elif y.min() < low or y.max() > high:
        raise InputError(f"This channel gives values from {low:g} to {high:g}, but y leaves that range: check both.")

    outcomes = channel.outcomes
    transform = getattr(channel, "transform", None)  # it leaves an outcome as it is
    if transform and len(outcomes) and not np.allclose(transform(y), y, atol=0):
        raise InputError(
            f"This channel gives {len(outcomes)} values from {outcomes[0]:g} to {outcomes[-1]:g}, but y holds others: "
            "check the channel's fields, or recode y."
        )


def with_units(model: AssumedModel, gain: float, rank: int) -> AssumedModel:
    """The model with its units set. `gain` is the root mean square of z for an X with entries of unit size."""
    prior_u, prior_v = model.priors
    size_by_priors = gain * math.sqrt(rank * prior_u.power * prior_v.power)
    size_by_y = _size_of_z(model)
    z_unit = size_by_y or size_by_priors
    x_unit = z_unit / gain
    if not 1e-290 < x_unit < 1e290:  # leaves room for X's larger entries below the greatest float
        raise InputError(f"With A near {gain:.0e} and y near {z_unit:.0e}, X is beyond floating point: rescale A or y.")
    if model.is_least_squares and model.delta and math.sqrt(model.delta) >= z_unit:
        raise InputError(
            f"delta = {model.delta:g} is no less than the mean y²: give the noise's variance, or leave it out."
        )

    priors: list = model.priors.copy()
    learned_sides = [side for side in (0, 1) if model.rho[side] is None]
    if model.has_fixed_priors:
        for side in learned_sides:
            # Where the size of the non-zeros is known, the power of y tells roughly their share.
            rho = (z_unit / size_by_priors) ** (2 / len(learned_sides))
            priors[side] = replace(priors[side], rho=min(max(rho, 0.01), 1.0))
    return replace(model, priors=priors, z_unit=z_unit, x_unit=x_unit, is_scale_free=size_by_y is None)


def _size_of_z(model: AssumedModel) -> float | None:
    """The root mean square of z that makes y most likely, or None if y does not tell."""
    y = model.y
    size_of_y = root_mean_square("y", y)
    if model.is_least_squares:
        return size_of_y
    centre = math.log(size_of_y)
    if isinstance(model.channel, OutliersChannel):
        # Outliers may be of any size, so look at the median of the others. Too low a quantile would be erratic.
        inliers = max(1 - model.channel.share, 0.1)
        centre = math.log(np.quantile(np.abs(y[y != 0]), inliers / 2)) + 1

    def negative_log_likelihood(log_size: float) -> float:
        variance = np.full_like(y, math.exp(2 * log_size))
        return -model.channel.score(y, 0 * y, variance)[0].sum()

    with np.errstate(all="ignore"):
        best = minimize_scalar(negative_log_likelihood, bounds=(centre - 8, centre + 8))
        # y tells the size only if both a far smaller and a far greater one are less likely.
        is_told = min(negative_log_likelihood(best.x - 3), negative_log_likelihood(best.x + 3)) > best.fun + 1
    return math.exp(best.x) if is_told else None
