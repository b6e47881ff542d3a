"""Centring an observation, for the solvers that take the matrices A_l to have no mean."""

from dataclasses import replace

from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.operators.centred import CentredOperator, centre
from mcs_sweep.solvers.interface import Observation


def centred(observation: Observation) -> Observation:
    """Subtract their means from A and from y, if A has one. Only under Gaussian noise is y linear enough for that."""
    if not (observation.operator.has_mean and type(observation.laws.channel) is GaussianChannel):
        return observation
    return replace(observation, operator=CentredOperator(observation.operator), y=centre(observation.y))
