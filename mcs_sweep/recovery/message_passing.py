"""P-BiG-AMP as one of `recover`'s searches."""

import math
from dataclasses import replace

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import Channel, GaussianChannel
from mcs_sweep.model.priors import BernoulliGauss
from mcs_sweep.model.problem import Laws
from mcs_sweep.operators.dense import DenseOperator
from mcs_sweep.operators.interface import Operator, rounding_of
from mcs_sweep.recovery.beliefs import Beliefs, ScaledChannel
from mcs_sweep.recovery.descent import Candidate
from mcs_sweep.recovery.measurements import Measurements
from mcs_sweep.recovery.progress import Progress
from mcs_sweep.recovery.sensing import ArraySensing, Sensing
from mcs_sweep.solvers.interface import Observation, Start, Status
from mcs_sweep.solvers.memory.method import MemoryMethod
from mcs_sweep.solvers.settings import AmpSettings, Learnable
from mcs_sweep.solvers.starts import random_start

_GUESSES = (0.5, 0.15, 0.8)  # first guesses of ρ, as shares of the measurements per unknown
_LEAST_NON_ZEROS, _DENSEST = 2, 0.9  # a guess leaves a column some entries, and stays below 1 so that it can be learned
_START_VARIANCE = 0.1  # of a given start, as a share of the prior's: less trusts it more
_LEAST_SIGNAL = 0.01  # a share of y's power, which keeps the prior's power positive whatever noise is given
_LEAST_MISFIT = 1e-3  # under a non-linear channel the misfit is only inferred, from the power that z lacks
_CLOSE_ENOUGH = 1e-7  # from this misfit on, Gauss-Newton steps finish sooner


class MessagePassing:
    """Successive starts take turns among the guesses of ρ."""

    def __init__(self, data: Measurements, beliefs: Beliefs, rank: int, iterations: int, progress: Progress) -> None:
        self._data, self._beliefs, self._rank, self._iterations = data, beliefs, rank, iterations
        self._progress, self._methods, self._made = progress, dict[tuple[float, ...], MemoryMethod](), 0
        # The solver's factors are `_scale` times ours, and its z is `_gain` times ours.
        self._scale = math.sqrt(beliefs.x_unit if beliefs.has_fixed_priors else math.sqrt(rank / data.power))
        self._gain = self._scale**2 / math.sqrt(rank)

    def run(self, start: Array | None, rng: np.random.Generator) -> Candidate:
        count, rows, columns = self._data.sensing.shape
        part, self._made = _GUESSES[self._made % len(_GUESSES)], self._made + 1
        sparsest = min(_LEAST_NON_ZEROS / min(rows, columns), 1 / 2)
        guess = min(max(part * count / (self._rank * (rows + columns)), sparsest), _DENSEST * part**0.5)
        shares = tuple(rho or guess for rho in self._beliefs.rho)
        method = self._methods.get(shares) or self._methods.setdefault(shares, self._make_method(*shares))
        first, before = random_start(method.observation, rng), method.iterations
        if start is not None:
            u, v = (np.ascontiguousarray(self._scale * factor.T) for factor in self._data.layout.split(start))
            first = Start(u, v, _START_VARIANCE * first.variance_u, _START_VARIANCE * first.variance_v)
        (found,) = method.run([first], lambda _: True)
        self._progress.iterations += method.iterations - before
        factors = self._data.layout.join(found.u.T, found.v.T) / self._scale
        misfit = found.misfit / self._gain**2
        if not self._beliefs.is_linear and found.status is not Status.DIVERGED:
            misfit = max(1 - float(np.mean(self._data.predict(factors) ** 2)), _LEAST_MISFIT)
        return Candidate(factors, misfit, found.status is Status.STEP_LIMIT)

    def _make_method(self, rho_u: float, rho_v: float) -> MemoryMethod:
        data, beliefs, gain, is_linear = self._data, self._beliefs, self._gain, self._beliefs.is_linear
        learn: list[Learnable] = ["delta"] if is_linear and data.noise is None else []
        channel: Channel = GaussianChannel((data.noise or 0) * gain**2)
        if not is_linear:
            channel = ScaledChannel(beliefs.laws.channel, beliefs.z_unit / gain)
        laws = replace(beliefs.laws, channel=channel)
        if not beliefs.has_fixed_priors:
            power = gain * math.sqrt(
                max(data.power - (data.noise or 0), _LEAST_SIGNAL * data.power) if is_linear else 1
            )
            laws = Laws(BernoulliGauss(rho_u, power / rho_u), BernoulliGauss(rho_v, power / rho_v), channel)
            if None in beliefs.rho:
                learn += ["rho", "power"] if is_linear else ["rho"]
        source, scale = data.sensing, 1 / math.sqrt(self._rank)
        operator = DenseOperator(source.tensor, scale) if isinstance(source, ArraySensing) else _Products(source, scale)
        observation = Observation(operator, gain * data.y if is_linear else beliefs.y, laws, self._rank)
        stop_below = _CLOSE_ENOUGH if is_linear else 0.0
        settings = AmpSettings(max_iterations=self._iterations, learn=tuple(learn), stop_below=stop_below)
        return MemoryMethod(observation, settings, calibrated=True, cancelled=self._poll)

    def _poll(self) -> bool:
        """The solver often asks whether it is cancelled. It never is, but the bar can be drawn."""
        self._progress.refresh()
        return False


class _Products(Operator):
    """Any `Sensing`, as the solver wants it."""

    def __init__(self, sensing: Sensing, scale: float) -> None:
        self.shape, self.rounding, self._sensing, self._scale = sensing.shape, rounding_of(np.float64), sensing, scale

    def forward(self, u: Array, v: Array) -> Array:
        return np.ascontiguousarray(self._scale * self._sensing.apply(u.mT @ v))

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        back = self._scale * self._sensing.adjoint(g)
        return v @ back.mT, u @ back

    def apply(self, x: Array) -> Array:
        return self._scale * self._sensing.apply(x[None])[0]

    def adjoint(self, g: Array) -> Array:
        return self._scale * self._sensing.adjoint(g[None])[0]
