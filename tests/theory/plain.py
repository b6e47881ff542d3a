"""The paper's twelve-variable equations on fixed grids, sharing only the channels' scores with the product.

They are good to about seven digits while every variance is moderate.
"""

import numpy as np

from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.parameters import build_model
from mcs_sweep.theory.catalog import solve_row
from mcs_sweep.theory.settings import SeSettings

T, FINE_T = np.linspace(-7, 7, 301), np.linspace(-8, 8, 801)
GAUSS, FINE_GAUSS = (np.exp(-t * t / 2) * (t[1] - t[0]) / np.sqrt(2 * np.pi) for t in (T, FINE_T))


def row(alphas=(), settings=None, **parameters):
    """What the product stores for this model."""
    return solve_row(build_model(parameters), np.array(alphas, dtype=float), SeSettings(**settings or {}))


def _tilted(prior, field, precision):
    """log Z and the first two moments of x under the prior times exp(field·x − precision·x²/2)."""
    weight, mean, variance = prior.components[:, :, None]
    shrink = 1 / (1 + precision * variance)
    centre = (mean + variance * field) * shrink
    logs = np.log(weight * np.sqrt(shrink)) + shrink * (field * mean + (variance * field**2 - precision * mean**2) / 2)
    log_z = np.logaddexp.reduce(logs)
    shares = np.exp(logs - log_z)
    return log_z, (shares * centre).sum(axis=0), (shares * (centre**2 + variance * shrink)).sum(axis=0)


def prior_averages(true, assumed, m_hat, q_hat, big_q_hat):
    """m, q, Q and I_U."""
    totals = np.zeros(4)
    for weight, mean, variance in true.components.T:
        width = np.sqrt(m_hat**2 * variance + q_hat)
        field, entry = m_hat * mean + width * FINE_T, mean + m_hat * variance / width * FINE_T
        log_z, estimate, square = _tilted(assumed, field, q_hat - big_q_hat)
        totals += weight * np.array([entry * estimate, estimate**2, square, log_z]) @ FINE_GAUSS
    return totals


def channel_averages(true, assumed, power, m, q, big_q):
    """m̂, q̂, Q̂ and I_Z."""
    if type(true) is type(assumed) is GaussianChannel:
        believed, actual = assumed.delta + big_q - q, true.delta + power - 2 * m + q
        evidence = -(actual / believed + np.log(2 * np.pi * believed)) / 2
        return np.array([1 / believed, actual / believed**2, actual / believed**2 - 1 / believed, evidence])
    if len(true.outcomes):
        y, dy = np.array(true.outcomes), 1.0
    else:
        y = np.linspace(-1, 1, 300) * 7 * np.sqrt(power + true.delta)
        y, dy = y[y > true.support[0]], y[1] - y[0]
    log_true, true_slope, _ = true.score(y, m / np.sqrt(q) * T[:, None], power - m * m / q)
    log_assumed, slope, stiffness = assumed.score(y, np.sqrt(q) * T[:, None], big_q - q)
    weights = GAUSS[:, None] * np.exp(log_true) * dy
    return np.array([(weights * x).sum() for x in (true_slope * slope, slope**2, slope**2 - stiffness, log_assumed)])


def is_u_known(model):
    return "u" not in model.structure.free_factors


def _parts(model, alpha):
    true, assumed = model.true, model.assumed
    powers = np.array([true.prior_u.power, true.prior_v.power])
    shares = np.array([0, 1] if is_u_known(model) else [model.aspect / (1 + model.aspect), 1 / (1 + model.aspect)])
    pairs = [(true.prior_u, assumed.prior_u), (true.prior_v, assumed.prior_v)]
    return powers, [(k, shares[k], alpha / shares[k], pairs[k]) for k in range(is_u_known(model), 2)]


def step(model, alpha, state):
    """From rows (m, q, Q) of U and V: their conjugates, and the next state."""
    powers, factors = _parts(model, alpha)
    response = channel_averages(model.true.channel, model.assumed.channel, powers.prod(), *state.prod(axis=0))
    hats, following = np.zeros((2, 3)), state.copy()
    for k, _, rate, pair in factors:
        hats[k] = rate * state[1 - k] * response[:3]
        following[k] = prior_averages(*pair, *hats[k])[:3]
    return hats, following


def free_entropy(model, alpha, state, hats):
    """Per unknown, above the trivial point of the true model."""
    powers, factors = _parts(model, alpha)
    power, channel = powers.prod(), model.true.channel
    trivial = channel_averages(channel, channel, power, 1e-14, 1e-14, power)[3]
    total = alpha * (channel_averages(channel, model.assumed.channel, power, *state.prod(axis=0))[3] - trivial)
    for k, share, _, pair in factors:
        total += share * (prior_averages(*pair, *hats[k])[3] - (state[k] * hats[k]) @ [1, -0.5, 0.5])
    return total


def nishimori_state(model, nmse_u, nmse_v):
    powers = np.array([[model.true.prior_u.power], [model.true.prior_v.power]])
    return powers * np.array([[1 - nmse_u, 1 - nmse_u, 1], [1 - nmse_v, 1 - nmse_v, 1]])


def errors(model, state):
    return 1 - state[:, 0] ** 2 / state[:, 1] / [model.true.prior_u.power, model.true.prior_v.power]


def settle(model, alpha, nmse=0.9, damping=0.5):
    """The state at which the recursion rests when it is damped; None if it does not."""
    state = nishimori_state(model, 0 if is_u_known(model) else nmse, nmse)
    for _ in range(3000):
        following = step(model, alpha, state)[1]
        if np.abs(following - state).max() < 1e-9:
            return following
        state = state + damping * (following - state)
    return None


def gradient(model, alpha, state):
    """The free entropy's derivatives in each of the twelve variables, or six if U is known."""
    point = np.array([state, step(model, alpha, state)[0]])
    shifts = 1e-6 * np.eye(12).reshape(12, 2, 2, 3)
    return np.array(
        [
            (free_entropy(model, alpha, *(point + shift)) - free_entropy(model, alpha, *(point - shift))) / 2e-6
            for shift in shifts
            if not (is_u_known(model) and shift[:, 0].any())
        ]
    )
