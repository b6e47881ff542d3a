"""The channel's half of the general equations, in which the assumed channel may differ from the true one."""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import Channel, GaussianChannel, OutliersChannel
from mcs_sweep.theory.channels.integrals import (
    ADDITIVE,
    NO_EDGES,
    Measurement,
    additive_averages,
    average,
    estimate_edges,
)
from mcs_sweep.theory.numerics.quadrature import GAUSSIAN_EDGES


class Response(NamedTuple):
    """Averages of the assumed score ĝ and of its derivative ḡ."""

    signal: float  # m̂ = E[∂ĝ/∂z] = E[ĝ·true score]
    noise: float  # q̂ = E[ĝ²]
    stiffness: float  # q̂ − Q̂ = −E[ḡ]
    evidence: float  # I_Z = E[assumed log likelihood]


def response(true: Channel, assumed: Channel, power: float, gain: float, residual: float, variance: float) -> Response:
    """Average the assumed channel's score over measurements from the true one.

    The estimate ω of z is N(0, power). In truth z is N(gain·ω, residual), and it is assumed to be N(ω, variance).
    """
    if type(true) is GaussianChannel and type(assumed) is GaussianChannel:
        # ĝ = (y − ω)/expected, so all follows from the expected and the actual variance of y − ω.
        expected = variance + assumed.delta
        actual = residual + true.delta + (1 - gain) ** 2 * power
        evidence = -0.5 * (actual / expected + math.log(2 * math.pi * expected))
        return Response(1 / expected, actual / expected / expected, 1 / expected, evidence)

    if type(true) in ADDITIVE and type(assumed) in ADDITIVE:
        actual = residual + (1 - gain) ** 2 * power
        averages = additive_averages(true, assumed, np.array([actual]), np.array([variance]))
        signal, noise, evidence = averages[:, 0].tolist()
        return Response(signal, noise, signal, evidence)

    return _integrated_response(Measurement(true, residual, gain), Measurement(assumed, variance), power)


def _integrated_response(true: Measurement, assumed: Measurement, power: float) -> Response:
    """The response of any pair of channels, as an integral over ω ~ N(0, power) and y."""
    # Constants are added to the terms that may be near zero, which keeps the tolerance absolute for them.
    stiffness_offset = 1 / Measurement(assumed.channel, power + assumed.variance).width ** 2

    def terms(estimate: Array, y: Array, true_score: Array) -> tuple[Array, ...]:
        log_likelihood, score, stiffness = assumed.channel.score(y, estimate, np.full_like(estimate, assumed.variance))
        return true_score * score, score**2, stiffness + stiffness_offset, log_likelihood - 1

    edges = estimate_edges(power, true, assumed)
    spike = NO_EDGES
    if isinstance(assumed.channel, OutliersChannel):
        # A score that allows for outliers has a narrow spike around y = ω, and so where ω meets a discrete outcome.
        spike = assumed.width * GAUSSIAN_EDGES
        edges = np.union1d(edges, np.add.outer(true.channel.outcomes, spike).clip(edges[0], edges[-1]))
    signal, noise, stiffness, evidence = average(true, power, edges, terms, spike).tolist()
    return Response(signal, noise, stiffness - stiffness_offset, evidence + 1)
