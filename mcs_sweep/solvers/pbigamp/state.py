"""What P-BiG-AMP carries from one iteration to the next. The first axis of every array is the start."""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.interface import Start, Status
from mcs_sweep.solvers.pbigamp.rules import Rules
from mcs_sweep.solvers.pbigamp.tuning import RESTLESS_STEP

# The statuses as plain integers, for compiled code.
PENDING = int(Status.PENDING)
CONVERGED = int(Status.CONVERGED)
STEP_LIMIT = int(Status.STEP_LIMIT)
DIVERGED = int(Status.DIVERGED)
# The past is forgotten where its weight in the damped fields falls below this. A longer past costs time and memory.
_FORGOTTEN = 1e-4


class Factor(NamedTuple):
    """U or V, transposed. A variance or a precision is one number for each column."""

    # The posterior.
    mean: Array
    variance: Array
    # Û/Ū and 1/Ū in the paper. Both are damped.
    field: Array
    precision: Array
    # The means of past iterations.
    past: Array


class State(NamedTuple):
    """All that changes while several starts iterate side by side.

    The past is a ring: iteration t lies in slot t modulo its length, and `weights` is its share in the fields.
    """

    u: Factor
    v: Factor
    # The channel's scores ĝ in past iterations.
    past_g: Array
    weights: Array
    # Working space for one start's Onsager coefficients.
    onsager: Array
    # A(ûv̂ᵀ) in the last iteration.
    z: Array
    # The assumed Δ, which may be learned.
    delta: Array
    # The variance of z that the posterior variances imply, Z̄ in the paper.
    z_variance: Array
    # Its two values before: rounding errors can oscillate with a period of two.
    old_z_variances: Array
    misfit: Array
    step: Array
    # The share of the fields' Onsager term that is left out; see `tuning.onsager_dropped`.
    onsager_dropped: Array
    # The running mean of ⟨ĝ² + ḡ⟩ / ⟨−ḡ⟩, which is zero on the Nishimori line.
    nishimori_gap: Array
    # How many iterations in a row were stationary.
    stationary: Array
    # Whether the start ended where a retry might not: in a dip to zero, or by one of the rules' checks.
    broke_down: Array
    iterations: Array
    status: Array
    # One over MP times the variance of A's entries: R, unless the rank is an assumed one.
    operator_rank: float


def distinct_factors(state: State) -> tuple[Factor, ...]:
    """Return U and V, or only one of them if they are the same."""
    return (state.v,) if state.u is state.v else (state.u, state.v)


def memory_length(step: float) -> int:
    """Return how many past iterations keep a weight that matters."""
    return 1 if step >= 1 else math.ceil(math.log(_FORGOTTEN) / math.log1p(-step))


def initial_state(starts: list[Start], onsager_dropped: Array, measurements: int, delta: float, rules: Rules) -> State:
    """Return the state of these starts before their first iteration."""
    count = len(starts)
    slots = memory_length(rules.least_step)

    def factor(means: list[Array], variances: list[float]) -> Factor:
        mean = np.array(means, dtype=float, order="C")
        _, rank, length = mean.shape
        variance = np.outer(variances, np.ones(rank))
        past = np.zeros((count, slots, rank, length))
        return Factor(mean, variance, field=np.zeros_like(mean), precision=np.zeros_like(variance), past=past)

    u = factor([start.u for start in starts], [start.variance_u for start in starts])
    v = u if rules.is_symmetric else factor([start.v for start in starts], [start.variance_v for start in starts])
    return State(
        u=u,
        v=v,
        past_g=np.zeros((count, slots, measurements)),
        weights=np.zeros((count, slots)),
        onsager=np.zeros(slots),
        z=np.zeros((count, measurements)),
        delta=np.full(count, float(delta)),
        z_variance=np.zeros(count),
        old_z_variances=np.zeros((count, 2)),
        misfit=np.full(count, np.inf),
        step=np.where(onsager_dropped > 0, max(rules.step, RESTLESS_STEP), rules.step),
        onsager_dropped=onsager_dropped,
        nishimori_gap=np.zeros(count),
        stationary=np.zeros(count, np.int64),
        broke_down=np.zeros(count, bool),
        iterations=np.zeros(count, np.int64),
        status=np.full(count, PENDING),
        operator_rank=len(starts[0].v) / rules.gain,
    )
