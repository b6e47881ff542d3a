"""The curve that holds every Bayes-optimal fixed point of a model, at every α.

A *position* on it is s = log(γ_v Q_v), where γ_v is the precision with which V is known. The error falls as s rises.
"""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.bayes_optimal import equations
from mcs_sweep.theory.channels.tables import channel_tables, log_noise
from mcs_sweep.theory.numerics.interpolation import SLOPE, START
from mcs_sweep.theory.priors.matrices import matrix_tables, symmetric_matrix_tables
from mcs_sweep.theory.priors.tables import PriorTables, position_of_error, prior_tables
from mcs_sweep.theory.rank_one.coupling import GAUSSIAN_COUPLING, rank_one_coupling

# The ends of the curve, where nothing and where everything is known. At these positions every function has reached
# its asymptote, for any Δ that a float can hold.
TRIVIAL_END = -300.0
EXACT_END = 1500.0
SCAN_STEP = 0.08


class Samples(NamedTuple):
    """The shape of the curve at some positions."""

    position: Array
    log_alpha: Array
    slope: Array  # of log α
    log_nmse: Array  # averaged over the unknown factors
    nmse_slope: Array  # of its log


class Points(NamedTuple):
    """The fixed points at some positions."""

    nmse: Array  # averaged over the unknown factors
    nmse_u: Array
    nmse_v: Array
    prior_entropy: Array
    channel_entropy: Array
    position_u: Array

    def free_entropy(self, alpha: Array | float) -> Array:
        """The free entropy per unknown, above that of the trivial point."""
        return self.prior_entropy + alpha * self.channel_entropy


def _unknowns(model: Model) -> tuple[PriorTables, PriorTables, float]:
    """The tables that stand for U and for V in the equations, and U's share of the unknowns."""
    if model.rank_ratio is not None and model.is_extensive:
        # X itself is inferred. It takes V's place, and nothing is left for U.
        if model.structure.is_symmetric:
            tables = symmetric_matrix_tables(model.rank_ratio)
        else:
            tables = matrix_tables(model.rank_ratio, model.aspect)
        return tables, tables, 0.0
    priors = model.structure.of_free_factors(model.true.prior_u, model.true.prior_v)
    share_u, _ = model.structure.shares(model.aspect)
    return prior_tables(priors[0]), prior_tables(priors[-1]), share_u


class Curve:
    """The fixed points of the true model, as a function of the position."""

    def __init__(self, model: Model) -> None:
        u, v, share_u = _unknowns(model)
        channel, delta = channel_tables(model.true.channel, model.power_z)
        coupling = rank_one_coupling(model) if model.operator == "rank-one" else GAUSSIAN_COUPLING
        self._inputs = equations.Inputs(
            excess_odds_u=u.excess_odds,
            excess_odds_v=v.excess_odds,
            log_fisher=channel.log_fisher,
            log_gain=coupling.log_gain,
            position_u=coupling.position_u,
            share_u=share_u,
            log_delta=log_noise(delta, model.power_z),
            are_twins=model.has_equal_factors and share_u == 0.5,
        )
        self._packed = tuple(self._inputs)
        evidence = coupling.evidence if coupling.evidence.size else channel.evidence
        self._entropy_tables = (u.information, v.information, evidence)
        self._aspect = model.aspect

        # The error with no measurements, and the channel's term there. They are 1 and 0, unless X has a mean.
        self.greatest_nmse = 1 - model.share_of_mean
        self._trivial_entropy = 0.0
        if model.share_of_mean:
            self._trivial_entropy = self.points(np.array([TRIVIAL_END])).channel_entropy[0]

        # A change or a slope of log α within the tables' error is not really there: at Δ = 0 the curve ends flat.
        self.least_change = 30 * max(u.error, v.error, channel.error, coupling.error)
        self.least_slope = max(1e-10, self.least_change)
        # Whether y pins z down, so that exact recovery has an infinite free entropy.
        evidence_is_unbounded = channel.evidence.size == 0 or channel.evidence[-1, SLOPE] > 0
        self.is_noiseless = delta == 0 and evidence_is_unbounded

    def scan(self) -> Samples:
        """Samples from one end of the curve to the other, so close that no turn of α lies hidden between two."""
        grid = np.concatenate([[TRIVIAL_END], np.arange(*self._span(), SCAN_STEP), [EXACT_END]])
        samples = self.samples(grid)

        # Next to a cusp, two turns can lie between neighbours. So look at each extremum of the slope that is close
        # to zero too, at the vertex of the parabola through three samples.
        slopes = samples.slope[1:-1]
        before = slopes[1:-1] - slopes[:-2]
        after = slopes[2:] - slopes[1:-1]
        bend = before - after
        may_hide_turns = (before * after < 0) & (abs(slopes[1:-1]) < abs(bend)) & (abs(bend) > 1e-9)
        if not may_hide_turns.any():
            return samples
        offsets = SCAN_STEP / 2 * (before + after)[may_hide_turns] / bend[may_hide_turns]
        return self.samples(np.union1d(grid, grid[2:-2][may_hide_turns] + offsets))

    def _span(self) -> tuple[float, float]:
        """The positions outside which every table follows its asymptote, and the noise has set the error."""
        odds_u, odds_v, log_fisher, log_gain, _, _, log_delta, _ = self._inputs
        ends = [60.0, *(table[-1, START] for table in (odds_u, odds_v, log_fisher, log_gain) if table.size)]
        if log_delta > -math.inf:
            ends.append(20 - log_delta)
        # U's position differs from V's by about this much.
        margin = abs(math.log(self._aspect))
        return min(odds_u[0, START], odds_v[0, START]) - margin, max(ends) + margin

    def samples(self, positions: Array) -> Samples:
        return Samples(positions, *equations.sample_all(self._packed, positions))

    def points(self, positions: Array) -> Points:
        return self._points(positions, shifts=np.zeros(positions.size))

    def _points(self, positions: Array, shifts: Array) -> Points:
        """The states at some positions, where each log γ is moved by its shift."""
        points = Points(*equations.describe_all(self._packed, self._entropy_tables, positions, shifts))
        return points._replace(channel_entropy=points.channel_entropy - self._trivial_entropy)

    def log_alpha(self, position: float) -> float:
        return equations.log_alpha_at(self._packed, position)

    def position_of(self, nmse: float) -> float:
        """The position at which the error, averaged over the unknown factors, is `nmse` or first below it."""
        if nmse >= self.greatest_nmse:
            return TRIVIAL_END
        return equations.bisect(self._packed, -100.0, 800.0, equations.LOG_NMSE, math.log(nmse))

    def turn(self, start: float, end: float) -> float:
        """The position at which α turns, between two at which its slopes differ in sign."""
        return equations.bisect(self._packed, start, end, equations.ALPHA_SLOPE, 0.0)

    def solve(self, positions: Array, log_alphas: Array, alphas: Array) -> Array:
        """The position of each α on one branch, given samples of that branch in the order of rising α."""
        # NumPy's logarithm may round differently with the length of the array, and no α may depend on the others.
        targets = np.array(list(map(math.log, alphas.tolist())))
        return equations.solve_all(self._packed, positions, log_alphas, targets)

    def landscape(self, positions: Array, alpha: float) -> Array:
        """The free entropy at the overlaps of these positions, under the precisions that `alpha` gives them."""
        # At given overlaps, each precision is in proportion to α.
        shifts = math.log(alpha) - self.samples(positions).log_alpha
        return self._points(positions, shifts).free_entropy(alpha)

    def path(self, alpha: float, start_nmse: float, steps: int, damping: float) -> Array:
        """The recursion on the Nishimori line: rows of the nMSE, those of U and V, and a distance of 0 from it."""
        if start_nmse >= self.greatest_nmse:
            start_nmse = (1 - 1e-9) * self.greatest_nmse
        position_u = position_of_error(self._inputs.excess_odds_u, start_nmse)
        position_v = position_of_error(self._inputs.excess_odds_v, start_nmse)
        return equations.iterate(self._packed, position_u, position_v, float(alpha), steps, float(damping))
