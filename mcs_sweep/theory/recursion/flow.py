"""The recursion in the limit of slow damping: the differential equation d(fields)/dt = next fields − fields.

The fields span many orders of magnitude, so the flow is written in logarithmic coordinates. Each factor has three:

    log m̂,   log(q̂/m̂),   level(q̂ − Q̂) − level(m̂)

where `level` is a logarithm that allows a negative precision. The last two are 0 on the Nishimori line, so no step
leaves it by its own error. That matters: while the overlap of a sparse factor grows, so does any excess of q̂ over m̂,
and it can end in a confident estimate with no overlap.
"""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.theory.priors.composition import tail_precision, widest_power
from mcs_sweep.theory.recursion.equations import Equations, Step

# The step of a finite difference.
_NUDGE = 1e-6


class State(NamedTuple):
    """A point of the flow. Its velocity is NaN if the assumed posterior cannot be normalised there."""

    coordinates: Array
    velocity: Array
    fields: Array
    step: Step
    clock_rate: float  # the recursion's time that passes in one unit of the flow's
    is_trivial: bool  # whether an overlap would vanish if it were not held at its floor


class _PrecisionScale(NamedTuple):
    """A logarithmic scale for a precision of either sign.

    A precision of −`tail` would cancel the prior's Gaussian tails, so the level is log(1 + precision/tail). For a
    prior without such tails, `tail` is 0 and the level is asinh(precision/unit).
    """

    unit: float
    tail: float

    def level(self, precision: float) -> float:
        if self.tail:
            return math.log1p(precision / self.tail)
        return math.asinh(precision / self.unit)

    def raised(self, precision: float, levels: float) -> float:
        """The precision that is so many levels above a positive one. Going through `level` would lose digits."""
        if self.tail:
            return precision * math.exp(levels) + self.tail * math.expm1(levels)
        # unit·exp(level), and from that unit·sinh(level).
        exponential = (precision + self.slope(precision)) * math.exp(levels)
        return (exponential - self.unit * (self.unit / exponential)) / 2

    def slope(self, precision: float) -> float:
        """d(precision)/d(level)."""
        if self.tail:
            return precision + self.tail
        return math.hypot(precision, self.unit)


class Flow:
    """The flow of one model at one α."""

    def __init__(self, equations: Equations, alpha: float) -> None:
        self._equations = equations
        self._alpha = alpha
        self._floors = equations.floor[:, 0].tolist()
        self._scales = [
            _PrecisionScale(unit=1 / widest_power(factor.assumed), tail=tail_precision(factor.assumed))
            for factor in equations.factors
        ]

    def at_fields(self, fields: Array) -> State:
        """The state with these fields."""
        coordinates = []
        for (signal, noise, precision), scale in zip(fields.tolist(), self._scales, strict=True):
            coordinates += [math.log(signal), math.log(noise / signal), scale.level(precision) - scale.level(signal)]
        return self.at(np.array(coordinates))

    def at(self, coordinates: Array) -> State:
        """The state at these coordinates."""
        rows = []
        for k, (log_signal, log_ratio, levels) in enumerate(coordinates.reshape(-1, 3).tolist()):
            signal = math.exp(log_signal)
            rows.append([signal, signal * math.exp(log_ratio), self._scales[k].raised(signal, levels)])
        fields = np.array(rows)
        step = self._equations.step(fields)
        next_rows = (self._alpha * step.fields_per_alpha).tolist()

        velocity = []
        total_growth = 1.0
        is_trivial = False
        for k, (signal, noise, precision) in enumerate(rows):
            next_signal, next_noise, next_precision = next_rows[k]
            floor = self._floors[k]
            scale = self._scales[k]
            signal_growth = max(next_signal, floor) / signal
            noise_growth = max(next_noise, floor) / noise
            precision_level_rate = (next_precision - precision) / scale.slope(precision)
            signal_level_rate = (signal_growth - 1) * signal / scale.slope(signal)
            velocity += [signal_growth - 1, noise_growth - signal_growth, precision_level_rate - signal_level_rate]
            total_growth += signal_growth
            is_trivial |= next_signal <= floor

        # Near exact recovery the fields explode. Slowing the clock there changes no path.
        clock_rate = (1 + len(rows)) / total_growth
        return State(coordinates, clock_rate * np.array(velocity), fields, step, clock_rate, is_trivial)

    def jacobian(self, state: State) -> Array:
        """The velocity's derivatives by the coordinates, from finite differences."""
        nudges = np.full(state.coordinates.size, _NUDGE)
        # A factor's last coordinate sets the estimate's scale, whose squared error competes with the noise in z.
        nudges[2::3] = min(_NUDGE, 1e-3 * math.sqrt(self._equations.noise_in_z(state.step)))
        nudged = state.coordinates + np.diag(nudges)
        changes = np.array([self.at(coordinates).velocity for coordinates in nudged]) - state.velocity
        # Divide by the nudges as they came out after rounding.
        return changes.T / (nudged.diagonal() - state.coordinates)
