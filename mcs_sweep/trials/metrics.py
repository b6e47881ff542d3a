"""The errors of an estimate against an instance's truth. Factors are transposed, (R, M)."""

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import AbsChannel
from mcs_sweep.model.factors import matrix_error, square_norm
from mcs_sweep.model.problem import Problem
from mcs_sweep.trials.instance import Instance

# An estimate has vanished if ‖X̂‖² is below these shares of the ‖X‖² that the solver expects, and of the true one.
_VANISHED_BESIDE_EXPECTED = 1e-8
_VANISHED_BESIDE_TRUE = 1e-4


def errors_of(instance: Instance, u: Array, v: Array) -> tuple[float, float]:
    """The nMSE of the free factors, as 1 − cos² and as the paper's 1 − |cos|."""
    if _has_vanished(instance, u, v):
        return 1.0, 1.0
    return instance.observation.structure.factor_errors(instance.u, instance.v, u, v, instance.rank)


def _has_vanished(instance: Instance, u: Array, v: Array) -> bool:
    """Whether X̂ has shrunk to zero. It keeps some direction on the way, but theory counts it as no estimate.

    It must be small beside what the solver expects as well: a wrong assumption about the scale spoils no direction.
    """
    size = square_norm(u, v)
    expected = instance.observation.power * instance.u.size * instance.v.shape[1]
    if size >= _VANISHED_BESIDE_EXPECTED * expected:
        return False
    return size < _VANISHED_BESIDE_TRUE * square_norm(instance.u, instance.v)


def matrix_error_of(instance: Instance, problem: Problem, u: Array, v: Array) -> float:
    """‖X − X̂‖²/‖X‖². The sign is forgiven if only magnitudes are measured, which cannot tell X from −X."""
    either_sign = isinstance(problem.model.true.channel, AbsChannel)
    return matrix_error(instance.u, instance.v, u, v, either_sign=either_sign)
