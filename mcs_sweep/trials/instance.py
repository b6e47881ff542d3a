"""Drawing the instance that a problem names."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Problem
from mcs_sweep.model.samples import SampleFault, checked_sample
from mcs_sweep.model.signals import Independent
from mcs_sweep.operators.interface import Operator, OperatorKind
from mcs_sweep.operators.lazy import LazyOperator
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.starts import draw_factor
from mcs_sweep.trials.choices import ensemble_of, signal_of
from mcs_sweep.trials.cost import Storage

_MOST_REDRAWS = 1000
# Solvers take their scale from the priors, and an X further from it than this for zero or for a divergence.
_POWER_RANGE = 1e12


class Stream(IntEnum):
    """Independent sources of randomness: a start that shared the factors' would begin at the answer."""

    FACTORS = 0
    OPERATOR = 1
    NOISE = 2
    STARTS = 3
    SIGNAL = 4


def stream_key(problem: Problem) -> tuple[int, ...]:
    """Points that differ in shape, α or power are independent; those that differ in noise or belief are paired."""
    true = problem.model.true
    with np.errstate(over="ignore"):
        reals = np.array([problem.alpha, true.prior_u.power, true.prior_v.power], "<f4").view("<u4")
    return problem.rank, *problem.shape, *reals.tolist()


def generator(problem: Problem, stream: Stream) -> np.random.Generator:
    key = (int(stream), *stream_key(problem))
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(problem.seed, spawn_key=key)))


@dataclass(frozen=True)
class Instance:
    """The truth, and apart from it all that a solver may see. A signal may give the factors more than `rank` rows."""

    u: Array
    v: Array
    rank: int
    observation: Observation


def draw_instance(problem: Problem, storage: Storage) -> Instance:
    model, shape, rank = problem.model, problem.shape, problem.rank
    u, v = _structured(problem, *_draw_factors(problem))
    rng = generator(problem, Stream.OPERATOR)
    operator: Operator
    if storage.kind is OperatorKind.LAZY:
        operator = LazyOperator(shape, rank, rng, storage.dtype, budget=storage.lazy_budget, known_u=model.known_u)
    else:
        operator = ensemble_of(problem).draw(problem, rng, storage.dtype)
    channel, z = model.true.channel, operator.measure(u, v)
    y = checked_sample(channel, channel.sample(generator(problem, Stream.NOISE), z), shape[:1])
    known_ut, told = strongest_components(u, v, rank)[0] if model.known_u else None, problem.solver_rank
    return Instance(u, v, rank, Observation(operator, y, model.assumed, told, known_ut, gain=told / rank))


def strongest_components(u: Array, v: Array, count: int) -> tuple[Array, Array]:
    """That many rows of both factors, in their own order. Zeros make up for those that are lacking."""
    kept = np.sort(np.argsort(-np.sum(u**2, axis=1) * np.sum(v**2, axis=1), kind="stable")[:count])
    padding = (0, count - len(kept)), (0, 0)
    return np.pad(u[kept], padding), np.pad(v[kept], padding)


def _draw_factors(problem: Problem) -> tuple[Array, Array]:
    true, rng, (_, rows, columns) = problem.model.true, generator(problem, Stream.FACTORS), problem.shape
    for _ in range(_MOST_REDRAWS):
        u, v = draw_factor(true.prior_u, rng, problem.rank, rows), draw_factor(true.prior_v, rng, problem.rank, columns)
        if problem.rank == 1 or _square_norm(u, v) != 0:  # a few discrete columns can cancel
            return u, v
    raise SampleFault(true.prior_u, "gives columns that always cancel to X = 0: draw independent entries")


def _structured(problem: Problem, u: Array, v: Array) -> tuple[Array, Array]:
    """The signal's factors, from those of the priors."""
    signal, (_, rows, columns) = signal_of(problem), problem.shape
    if type(signal) is Independent:
        return u, v
    pair = signal.sample(generator(problem, Stream.SIGNAL), u.T, v.T)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise SampleFault(signal, f"must return the pair u, v, not {type(pair).__name__}")
    width = max((problem.rank, *getattr(pair[0], "shape", ())[1:2]))
    u, v = (
        checked_sample(signal, factor, (n, width)).T.copy() for factor, n in zip(pair, (rows, columns), strict=True)
    )
    true = problem.model.true
    share = _square_norm(u, v) / (problem.rank * rows * columns * true.prior_u.power * true.prior_v.power)
    if not 1 / _POWER_RANGE < share < _POWER_RANGE:
        fault = f"X {share:.3g} times the power of the priors' draws: rescale it" if share > 0 else "X = 0"
        raise SampleFault(signal, f"gives {fault}")
    return u, v


@np.errstate(over="ignore", invalid="ignore")
def _square_norm(u: Array, v: Array) -> float:
    return float(np.sum((u @ u.T) * (v @ v.T)))
