"""How rank-one measurements couple the factors, along a model's curve of fixed points.

The compiled equations know the Gaussian operator, under which J_v = m_u/(1 − m_u m_v + Δ/Q_z). The tables here tell
them how rank-one measurements differ. Each is a function of V's log odds, log(m_v/(1 − m_v)).
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import expit, log_expit, logsumexp

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.priors import Prior
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.channels.tables import channel_tables, log_noise
from mcs_sweep.theory.numerics.interpolation import (
    INTERCEPT,
    NO_TABLE,
    START,
    Asymptote,
    Panels,
    antiderivative,
    evaluate_all,
    nodes_between,
    panels_through,
)
from mcs_sweep.theory.priors.tables import log_odds_at, position_of_error, prior_tables
from mcs_sweep.theory.rank_one.information import ACCURACY, Information, information_of

_PANEL_WIDTH = 4.0
# Towards both ends the functions are nearly level, so the first and the last panel are wider.
_TAIL_WIDTH = 12.0
_MOST_HALVINGS = 5
# Beyond these log odds an error, or an overlap, would underflow.
_GREATEST_ODDS = 700.0


class Coupling(NamedTuple):
    """The tables of one model. The Gaussian operator needs none, so its tables are empty."""

    log_gain: Array  # the log of J_v over the Gaussian operator's
    position_u: Array  # U's position at a fixed point, less V's log odds; empty if the factors are equal
    evidence: Array  # the mean log likelihood of y, above its value at the trivial point
    error: float  # of log_gain


GAUSSIAN_COUPLING = Coupling(NO_TABLE, NO_TABLE, NO_TABLE, error=0.0)


class _Factors(NamedTuple):
    """What the coupling of unequal factors depends on: each prior's table, and log(M/P)."""

    excess_odds_u: Array
    excess_odds_v: Array
    log_aspect: float


@lru_cache(maxsize=256)
def rank_one_coupling(model: Model) -> Coupling:
    """The coupling of a model with rank-one measurements."""
    information = information_of(model.structure.is_symmetric, model.rank)
    if model.has_equal_factors:
        return _equal_coupling(information, _log_delta(model))
    u = prior_tables(model.true.prior_u)
    v = prior_tables(model.true.prior_v)
    factors = _Factors(u.excess_odds, v.excess_odds, math.log(model.aspect))
    return _unequal_coupling(information, factors, _log_delta(model))


def _log_delta(model: Model) -> float:
    """log(Δ/Q_z)."""
    _, delta = channel_tables(model.true.channel, model.power_z)
    return log_noise(delta, model.power_z)


def _log_unexplained(odds_u: Array, odds_v: Array, log_delta: float) -> Array:
    """log(1 − m_u m_v + Δ/Q_z), as a sum of positive terms."""
    log_error_of_x = np.logaddexp(log_expit(-odds_u), log_expit(odds_u) + log_expit(-odds_v))
    return np.logaddexp(log_error_of_x, log_delta)


def _log_gains(information: Information, odds_u: Array, odds_v: Array, log_delta: float) -> tuple[Array, Array]:
    """The logs of J_u and of J_v, each over the Gaussian operator's."""
    log_fisher_u, log_fisher_v = information.log_fisher(odds_u, odds_v, log_delta)
    log_unexplained = _log_unexplained(odds_u, odds_v, log_delta)
    return log_fisher_u + log_unexplained - log_expit(odds_v), log_fisher_v + log_unexplained - log_expit(odds_u)


def _equal_coupling(information: Information, log_delta: float) -> Coupling:
    """The coupling of two equal factors, whatever their prior."""

    def log_gains(odds: Array) -> tuple[Array, ...]:
        return _log_gains(information, odds, odds, log_delta)[:1]

    (panels,) = _tabulate(log_gains, start=-18.0, end=_last_odds(log_delta))
    # At a small error, y is linear in what is left to learn, as under the Gaussian operator.
    log_gain = _levelled_off(panels, limit=0.0)
    evidence = _evidence(log_gain, log_gain, lambda odds: odds, log_delta)
    return Coupling(log_gain, NO_TABLE, evidence, max(panels.error, ACCURACY))


def _unequal_coupling(information: Information, factors: _Factors, log_delta: float) -> Coupling:
    """The coupling of any two factors whose errors fall gently enough: see `is_gentle`."""
    excess_odds_u, excess_odds_v, _ = factors

    def along_curve(odds_v: Array) -> tuple[Array, ...]:
        position_u = _position_of_u(information, factors, odds_v, log_delta)
        odds_u = log_odds_at(excess_odds_u, position_u)
        return *_log_gains(information, odds_u, odds_v, log_delta), position_u - odds_v

    # At a small error only a prior's continuous entries are left to learn. `ratio` is U's number of them over V's.
    log_continuous_u = -excess_odds_u[-1, INTERCEPT]
    log_continuous_v = -excess_odds_v[-1, INTERCEPT]
    log_ratio = factors.log_aspect + log_continuous_u - log_continuous_v
    if log_delta == -math.inf:
        # U's error becomes ratio² times V's, and J_v V_v becomes 1/(1 + ratio).
        last_gain_v = np.logaddexp(0, 2 * log_ratio) - np.logaddexp(0, log_ratio)
        last_gain_u = last_gain_v - log_ratio
        last_position = log_continuous_u - 2 * log_ratio
    else:
        last_gain_u = last_gain_v = 0.0
        last_position = log_continuous_v - factors.log_aspect

    start = min(excess_odds_u[0, START], excess_odds_v[0, START]) - abs(factors.log_aspect)
    gain_u, gain_v, position = _tabulate(along_curve, start, _last_odds(log_delta) + 2 * abs(log_ratio))
    log_gain_u = _levelled_off(gain_u, last_gain_u)
    log_gain_v = _levelled_off(gain_v, last_gain_v)
    position_u = _levelled_off(position, last_position)

    def odds_of_u(odds_v: Array) -> Array:
        return log_odds_at(excess_odds_u, odds_v + evaluate_all(position_u, odds_v))

    evidence = _evidence(log_gain_u, log_gain_v, odds_of_u, log_delta)
    return Coupling(log_gain_v, position_u, evidence, max(gain_v.error, position.error, ACCURACY))


def is_gentle(prior: Prior) -> bool:
    """Whether a prior's error always falls more slowly than 1/γ², with a margin. That of discrete values does not.

    J_u/J_v grows like 1/√V_u. If that outran γ_u, U could be found without V, and one curve would not hold all states.
    """
    excess_odds = prior_tables(prior).excess_odds
    step = 0.25
    positions = np.arange(excess_odds[0, START], excess_odds[-1, START], step)
    log_errors = log_expit(-log_odds_at(excess_odds, positions))
    return bool(np.diff(log_errors).min() > -1.8 * step)


def _position_of_u(information: Information, factors: _Factors, odds_v: Array, log_delta: float) -> Array:
    """U's position at the fixed point where V has these log odds, from share_u γ_u/J_u = share_v γ_v/J_v."""
    excess_odds_u, excess_odds_v, _ = factors
    position_v = _root(lambda position, odds: log_odds_at(excess_odds_v, position) - odds, odds_v, odds_v)

    def imbalance(position_u: Array, odds_v: Array, position_v: Array) -> Array:
        log_fisher_u, log_fisher_v = information.log_fisher(log_odds_at(excess_odds_u, position_u), odds_v, log_delta)
        return factors.log_aspect + (position_u - log_fisher_u) - (position_v - log_fisher_v)

    return _root(imbalance, position_v - factors.log_aspect, odds_v, position_v)


def _root(function: Callable[..., Array], guess: Array, *arguments: Array) -> Array:
    """The root at each point of a function that rises, on average, with a slope of at least 0.2."""
    other_end = guess - 5 * function(guess, *arguments)
    bracket = np.minimum(guess, other_end) - 1e-3, np.maximum(guess, other_end) + 1e-3
    found = find_root(function, bracket, args=arguments, tolerances={"fatol": ACCURACY / 30})
    if not found.success.all():
        raise InputError("Theory cannot follow these two priors under rank-one measurements: try less unequal ones.")
    return found.x


def _last_odds(log_delta: float) -> float:
    """Log odds at which the error is tiny, and far below any noise."""
    return 30.0 if log_delta == -math.inf else max(30.0, 16 - log_delta)


def _tabulate(functions: Callable[[Array], tuple[Array, ...]], start: float, end: float) -> list[Panels]:
    """Interpolate several functions on the same panels, which are halved where a function is rough."""
    inner = np.arange(start + _TAIL_WIDTH, end - _TAIL_WIDTH + _PANEL_WIDTH, _PANEL_WIDTH)
    edges = np.array([start, *inner, inner[-1] + _TAIL_WIDTH])
    for _ in range(_MOST_HALVINGS + 1):
        tables = [panels_through(values, edges) for values in functions(nodes_between(edges))]
        is_rough = np.max([panels.errors for panels in tables], axis=0) > ACCURACY
        if not is_rough.any():
            break
        middles = (edges[1:] + edges[:-1]) / 2
        edges = np.union1d(edges, middles[is_rough])
    return tables


def _levelled_off(panels: Panels, limit: float) -> Array:
    """The table of a function that is level before its panels, and nears this limit after them."""
    first = panels(panels.rows[0, START])
    return panels.continued(Asymptote(first, slope=0, rate=1), Asymptote(limit, slope=0, rate=-0.5))


def _evidence(log_gain_u: Array, log_gain_v: Array, odds_of_u: Callable[[Array], Array], log_delta: float) -> Array:
    """The table of the mean log likelihood, whose change along the curve is (J_u dm_u + J_v dm_v)/2."""

    def slope(odds_v: Array) -> Array:
        odds_u = odds_of_u(odds_v)
        nudge = 1e-4
        pace_of_u = (odds_of_u(odds_v + nudge) - odds_of_u(odds_v - nudge)) / (2 * nudge)
        # dm = m(1 − m) d(odds), so both terms hold m_u m_v over the unexplained variance.
        shared = log_expit(odds_u) + log_expit(odds_v) - _log_unexplained(odds_u, odds_v, log_delta)
        of_u = np.exp(shared + evaluate_all(log_gain_u, odds_v) + log_expit(-odds_u))
        of_v = np.exp(shared + evaluate_all(log_gain_v, odds_v) + log_expit(-odds_v))
        return (of_u * pace_of_u + of_v) / 2

    return antiderivative(slope, log_gain_v)


def unequal_path(model: Model, alpha: float, start_nmse: float, steps: int, damping: float) -> Array:
    """The damped recursion from this error, as `Theory.path` gives it. It leaves the curve, so no table serves it."""
    information = information_of(model.structure.is_symmetric, model.rank)
    log_delta = _log_delta(model)
    tables = prior_tables(model.true.prior_u).excess_odds, prior_tables(model.true.prior_v).excess_odds
    log_measurements = np.log(alpha / np.array(model.structure.shares(model.aspect)))[:, None]
    positions = np.array([[position_of_error(table, start_nmse)] for table in tables])
    path = np.zeros((4, steps + 1))
    for step in range(steps + 1):
        odds_u, odds_v = map(log_odds_at, tables, positions)
        errors = expit(-np.concatenate([odds_u, odds_v]))
        path[:3, step] = errors.mean(), *errors
        undamped = log_measurements + information.log_fisher(odds_u, odds_v, log_delta)
        positions = logsumexp([positions, undamped], axis=0, b=[[[1 - damping]], [[damping]]])
        positions = positions.clip(-_GREATEST_ODDS, _GREATEST_ODDS)
    return path
