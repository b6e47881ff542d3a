"""What the default solver carries from one iteration to the next. The first axis of every array is the start."""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.interface import Start, Status
from mcs_sweep.solvers.memory.tuning import RESTLESS_STEP

# The past is forgotten where its weight in the damped fields falls below this. A longer past costs time and memory.
_FORGOTTEN = 1e-4


class Rules(NamedTuple):
    """The constants of a run."""

    known_u: bool
    # Take the noise level from the residual, and drop the term that vanishes on the Nishimori line.
    calibrated: bool
    # This is a retry: z² stays below `max_z_power`, and the start stops at zero only if zero attracts.
    stabilised: bool
    adapts_step: bool
    learns_delta: bool
    # Nothing is learned until the misfit is below this.
    learn_below: float
    # The breakdowns that end a start once `grace_iterations` have passed; tuning.py has their thresholds.
    checks_misfit: bool
    checks_overshoot: bool
    checks_oscillation: bool
    grace_iterations: int
    max_iterations: int
    step: float
    least_step: float
    # `Observation.gain`.
    gain: float
    # The expected z², and the measured y².
    power: float
    y_power: float
    max_z_power: float
    # Under a channel that is not Gaussian, the variance of z makes up what its mean lacks of this power.
    least_z_power: float
    rounding: float
    least_noise: float
    least_noise_share: float
    tolerance: float
    # A misfit below this ends the run.
    stop_misfit: float


class Factor(NamedTuple):
    """U or V, transposed. In the paper's terms `precision` is 1/Ū and `field` is Û/Ū; both are damped."""

    mean: Array
    variance: Array
    field: Array
    precision: Array
    past: Array


class State(NamedTuple):
    """The past is a ring: iteration t lies in slot t modulo its length, and `weights` is its share in the fields."""

    u: Factor
    v: Factor
    past_g: Array
    weights: Array
    # Working space for one start's Onsager coefficients.
    onsager: Array
    z: Array
    delta: Array
    # The variance of z that the posterior variances imply, Z̄ in the paper.
    z_variance: Array
    # Its two values before: rounding errors can swing with a period of two.
    z_variance_before: Array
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


def memory_length(step: float) -> int:
    """How many past iterations keep a weight that matters."""
    return 1 if step >= 1 else math.ceil(math.log(_FORGOTTEN) / math.log1p(-step))


def initial_state(starts: list[Start], dropped: Array, measurements: int, delta: float, rules: Rules) -> State:
    count, length = len(starts), memory_length(rules.least_step)

    def factor(means: list[Array], variances: list[float]) -> Factor:
        mean = np.array(means, dtype=float, order="C")
        variance = np.repeat(np.array(variances, dtype=float)[:, None], mean.shape[1], axis=1)
        past = np.zeros((count, length, *mean.shape[1:]))
        return Factor(mean, variance, np.zeros_like(mean), np.zeros_like(variance), past)

    return State(
        u=factor([start.u for start in starts], [start.variance_u for start in starts]),
        v=factor([start.v for start in starts], [start.variance_v for start in starts]),
        past_g=np.zeros((count, length, measurements)),
        weights=np.zeros((count, length)),
        onsager=np.zeros(length),
        z=np.zeros((count, measurements)),
        delta=np.full(count, float(delta)),
        z_variance=np.zeros(count),
        z_variance_before=np.zeros((count, 2)),
        misfit=np.full(count, np.inf),
        step=np.where(dropped > 0, max(rules.step, RESTLESS_STEP), rules.step),
        onsager_dropped=dropped,
        nishimori_gap=np.zeros(count),
        stationary=np.zeros(count, np.int64),
        broke_down=np.zeros(count, bool),
        iterations=np.zeros(count, np.int64),
        status=np.full(count, int(Status.PENDING)),
        operator_rank=len(starts[0].v) / rules.gain,
    )
