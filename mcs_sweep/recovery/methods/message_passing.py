"""P-BiG-AMP as one of `recover`'s methods."""

import math
from itertools import cycle

import numpy as np
from numpy.random import Generator

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import Channel, GaussianChannel
from mcs_sweep.model.priors import BernoulliGauss
from mcs_sweep.model.problem import Distributions
from mcs_sweep.operators.dense import DenseOperator
from mcs_sweep.operators.interface import Operator, rounding_of
from mcs_sweep.recovery.methods.gauss_newton import Candidate
from mcs_sweep.recovery.problem.assumed_model import AssumedModel, ScaledChannel
from mcs_sweep.recovery.problem.measurements import Measurements, mean_square
from mcs_sweep.recovery.problem.sensing import ArraySensing, Sensing
from mcs_sweep.recovery.progress import Progress
from mcs_sweep.solvers.interface import Observation, Start, Status
from mcs_sweep.solvers.pbigamp.engine import PBiGAMP
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.settings import AmpSettings, Learnable
from mcs_sweep.solvers.starts import random_start


class MessagePassing:
    """Runs the sweep's solver on one form of the measurements, and converts between its units and ours."""

    def __init__(self, data: Measurements, model: AssumedModel, rank: int, progress: Progress) -> None:
        self._data = data
        self._model = model
        self._rank = rank
        self._progress = progress
        # Successive starts take turns among three guesses of ρ, each given as a *load*: the number of non-zeros for
        # each measurement. A solver varies its starts, so each guess keeps its own solver.
        self._loads = cycle([0.5, 0.15, 0.8])
        self._solvers: dict[tuple, PBiGAMP] = {}
        # The solver's factors are `_scale` times ours, and its z is `_gain` times ours.
        self._scale = math.sqrt(model.x_unit if model.has_fixed_priors else math.sqrt(rank / data.power))
        self._gain = self._scale**2 / math.sqrt(rank)

    def run(self, factors: Array | None, rng: Generator) -> Candidate:
        """One start, from these factors or else from random ones."""
        data = self._data
        guess = _guess_rho(data, self._rank, next(self._loads))
        rho = tuple(given or guess for given in self._model.rho)
        if rho not in self._solvers:
            self._solvers[rho] = self._make_solver(rho)
        solver = self._solvers[rho]

        start = random_start(solver.observation, rng)
        if factors is not None:  # they are trusted with a tenth of the prior's variance
            u, v = (np.ascontiguousarray(factor.T) for factor in data.layout.split(self._scale * factors))
            start = Start(u, v, 0.1 * start.variance_u, 0.1 * start.variance_v)
        iterations_before = solver.run.iterations
        found = solver.run_from(start)
        self._progress.iterations += solver.run.iterations - iterations_before

        factors = data.layout.join(found.u.T, found.v.T) / self._scale
        misfit = found.misfit / self._gain**2
        if not self._model.is_linear and found.status is not Status.DIVERGED:
            # The solver's misfit is then a log likelihood. Ours is inferred, roughly, from the power that z lacks.
            misfit = max(1 - mean_square(data.predict(factors)), 1e-3)
        return Candidate(factors, misfit, found.status is Status.STEP_LIMIT)

    def _make_solver(self, rho: tuple) -> PBiGAMP:
        """A solver that begins with these shares of non-zeros in U and V, and learns what the user has not given."""
        data = self._data
        model = self._model
        gain = self._gain
        learn: list[Learnable] = []
        if model.is_linear:
            y = gain * data.y
            channel: Channel = GaussianChannel(data.noise * gain**2)
            z_power = max(data.power - data.noise, 0.01 * data.power)  # positive, whatever noise is given
            stop_below = 1e-7  # from this misfit on, Gauss-Newton steps finish sooner
            if model.delta is None:
                learn.append("delta")
        else:
            y = model.y
            channel = ScaledChannel(model.channel, model.z_unit / gain)
            z_power = 1
            stop_below = 0

        priors = model.priors
        if not model.has_fixed_priors:
            priors = [BernoulliGauss(share, gain * math.sqrt(z_power) / share) for share in rho]
            if None in model.rho:
                learn += ["rho", "power"] if model.is_linear else ["rho"]
        prior_u, prior_v = priors

        operator = _as_operator(data.sensing, 1 / math.sqrt(self._rank))
        observation = Observation(operator, y, Distributions(prior_u, prior_v, channel), self._rank)
        settings = AmpSettings(max_iterations=self._progress.max_iterations, learn=tuple(learn), stop_below=stop_below)
        return PBiGAMP(Run(observation, settings, cancelled=self._poll), calibrated=True)

    def _poll(self) -> bool:
        """Draw the bar whenever the solver asks whether it is cancelled, which it never is."""
        self._progress.refresh()
        return False


def _guess_rho(data: Measurements, rank: int, load: float) -> float:
    """A first guess of the share of non-zeros: `load` of them for each measurement."""
    count, rows, columns = data.sensing.shape
    guess = load * count / (rank * (rows + columns))
    sparsest = min(2 / data.layout.full_rank, 0.5)  # leaves a column two entries
    densest = 0.9 * load**0.5  # below 1, from where it could not be learned
    return min(max(guess, sparsest), densest)


def _as_operator(sensing: Sensing, scale: float) -> Operator:
    """`scale` times A, as the solver takes it. On an array its iterations are compiled."""
    if isinstance(sensing, ArraySensing):
        return DenseOperator(sensing.tensor, scale)
    return _Products(sensing, scale)


class _Products(Operator):
    """Any `Sensing` as an `Operator`, which takes stacks of transposed factors."""

    rounding = rounding_of(np.float64)

    def __init__(self, sensing: Sensing, scale: float) -> None:
        self.shape = sensing.shape
        self._sensing = sensing
        self._scale = scale

    def forward(self, u: Array, v: Array) -> Array:
        return np.ascontiguousarray(self.apply(u.mT @ v))

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        back = self.adjoint(g)
        return v @ back.mT, u @ back

    def apply(self, x: Array) -> Array:
        return self._scale * self._sensing.apply(x)

    def adjoint(self, g: Array) -> Array:
        return self._scale * self._sensing.adjoint(g)
