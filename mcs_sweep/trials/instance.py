"""Drawing the instance that a problem names: its factors, its operator and its measurements."""

from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import Any

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.factors import square_norm
from mcs_sweep.model.problem import Problem
from mcs_sweep.model.samples import SampleFault, checked_sample
from mcs_sweep.model.signals import SIGNALS, Independent
from mcs_sweep.operators.interface import Operator, OperatorKind
from mcs_sweep.operators.lazy import LazyOperator
from mcs_sweep.operators.symmetric import symmetric_part
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.starts import draw_factor
from mcs_sweep.trials.choices import ensemble_of, signal_of
from mcs_sweep.trials.cost import Storage

_MOST_REDRAWS = 1000
# Solvers take their scale from the priors. They would mistake an X that is further from it than this factor for zero,
# or for a divergence.
_POWER_RANGE = 1e12


class _NotSymmetric(SampleFault):
    """A signal has given a symmetric X two different factors."""


class Stream(IntEnum):
    """Independent sources of randomness: a start that shared the factors' would begin at the answer."""

    FACTORS = 0
    OPERATOR = 1
    NOISE = 2
    STARTS = 3
    SIGNAL = 4


def stream_key(problem: Problem) -> tuple[int, ...]:
    """The whole numbers that, with the seed, decide a point's random draws.

    Points that differ in shape, α or power are independent. Those that differ only in the noise or in the assumed
    model get the same draws, and so can be compared in pairs.
    """
    true = problem.model.true
    bits = _single_precision_bits(problem.alpha, true.prior_u.power, true.prior_v.power)
    return problem.rank, *problem.shape, *bits


@lru_cache(maxsize=256)
def _single_precision_bits(*reals: float) -> tuple[int, ...]:
    """Round real numbers to single precision, and read the bits of each as a whole number."""
    with np.errstate(over="ignore"):
        rounded = np.array(reals, "<f4")
    return tuple(rounded.view("<u4").tolist())


def generator(problem: Problem, stream: Stream) -> np.random.Generator:
    """A new generator at the beginning of one of the point's streams."""
    # NumPy reads one array of words several times faster than as many separate numbers, and to the same effect.
    words: Any = np.array([stream, *stream_key(problem)], np.uint32)
    seeds = np.random.SeedSequence(problem.seed, spawn_key=(words,))
    return np.random.Generator(np.random.SFC64(seeds))


@dataclass(frozen=True)
class Instance:
    """The truth, and apart from it all that a solver may see.

    The factors are transposed, (R, M) and (R, P). A signal may give them more than `rank` rows.
    """

    u: Array
    v: Array
    rank: int
    observation: Observation


def draw_instance(problem: Problem, storage: Storage) -> Instance:
    """Draw the factors and the operator, and measure."""
    model = problem.model
    u, v = _draw_factors(problem)
    u, v = _apply_signal(problem, u, v)
    operator = _draw_operator(problem, storage)
    if model.structure.is_symmetric:
        operator = symmetric_part(operator)

    z = operator.measure(u, v)
    channel = model.true.channel
    drawn = channel.sample(generator(problem, Stream.NOISE), z)
    y = checked_sample(channel, drawn, problem.shape[:1])

    observation = Observation(
        operator,
        y,
        laws=model.assumed,
        rank=problem.solver_rank,
        known_ut=model.structure.revealed_u(u, v, problem.rank),
        gain=problem.solver_rank / problem.rank,
        structure=model.structure,
    )
    return Instance(u, v, problem.rank, observation)


def check_signal(problem: Problem) -> None:
    """Raise InputError if X is to be symmetric, and the signal makes its two factors differ. Only a draw shows that."""
    if problem.model.structure.is_symmetric and type(signal_of(problem)) not in SIGNALS.values():
        try:
            _apply_signal(problem, *_draw_factors(problem))
        except _NotSymmetric:
            raise
        except Exception:  # any other fault is that of one point, and is reported when it runs
            return


def _draw_operator(problem: Problem, storage: Storage) -> Operator:
    """Draw the operator from its ensemble, or make one that is drawn as the solver uses it."""
    rng = generator(problem, Stream.OPERATOR)
    if storage.kind is not OperatorKind.LAZY:
        return ensemble_of(problem).draw(problem, rng, storage.dtype)
    structure = problem.model.structure
    return LazyOperator(
        problem.shape, problem.rank, rng, storage.dtype, budget=storage.lazy_budget, structure=structure
    )


def _draw_factors(problem: Problem) -> tuple[Array, Array]:
    """Draw the factors from the true priors. A few discrete columns can cancel to X = 0, and are then drawn again."""
    true = problem.model.true
    _, rows, columns = problem.shape
    rng = generator(problem, Stream.FACTORS)
    for _ in range(_MOST_REDRAWS):
        u, v = problem.model.structure.draw(
            lambda: draw_factor(true.prior_u, rng, problem.rank, rows),
            lambda: draw_factor(true.prior_v, rng, problem.rank, columns),
        )
        if problem.rank == 1 or square_norm(u, v) != 0:
            return u, v
    raise SampleFault(true.prior_u, "gives columns that always cancel to X = 0: draw independent entries")


def _apply_signal(problem: Problem, u: Array, v: Array) -> tuple[Array, Array]:
    """Let the problem's signal make the factors of X from the priors' draws, and check what it returns."""
    signal = signal_of(problem)
    if type(signal) is Independent:
        return u, v
    pair = signal.sample(generator(problem, Stream.SIGNAL), u.T, v.T)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise SampleFault(signal, f"must return the pair u, v, not {type(pair).__name__}")

    # The signal may add columns, the same number to both factors.
    given_shape: tuple[int, ...] = getattr(pair[0], "shape", ())
    width = max(given_shape[1], problem.rank) if len(given_shape) == 2 else problem.rank
    _, rows, columns = problem.shape
    u = checked_sample(signal, pair[0], (rows, width)).T.copy()
    v = checked_sample(signal, pair[1], (columns, width)).T.copy()
    if problem.model.structure.is_symmetric and not np.array_equal(u, v):
        raise _NotSymmetric(signal, "must return the same u and v, since symmetric = true")

    true = problem.model.true
    expected = problem.rank * rows * columns * true.prior_u.power * true.prior_v.power
    ratio = square_norm(u, v) / expected
    if ratio == 0:
        raise SampleFault(signal, "gives X = 0")
    if not 1 / _POWER_RANGE < ratio < _POWER_RANGE:
        raise SampleFault(signal, f"gives X {ratio:.3g} times the power of the priors' draws: rescale it")
    return u, v
