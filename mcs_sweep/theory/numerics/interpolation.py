"""Tables of smooth functions of one variable, which hold on the whole real line.

The middle of the range is cut into intervals, called panels, each with a Chebyshev series. On both sides of them the
function is continued by its asymptote. A table is one plain array, so that compiled code can read it:

    first row     start, start, intercept, slope, rate, gap     the left asymptote
    inner rows    start, end, the Chebyshev coefficients        one panel each
    last row      end, end, intercept, slope, rate, gap         the right asymptote
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from mcs_sweep.compilation.kernels import kernel
from mcs_sweep.model.arrays import Array

_ORDER = 20
_NODES = chebyshev.chebpts1(_ORDER)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _ORDER - 1))
_TO_ANTIDERIVATIVE = chebyshev.chebint(_TO_COEFFICIENTS, lbnd=-1)[:_ORDER]
_TOLERANCE = 1e-12
# A function that is noisier than this is not tabulated any further.
_WORST_NOISE = 1e-8

# A table's columns. GAP is the function less its asymptote, where the panels stop.
START, END, INTERCEPT, SLOPE, RATE, GAP = range(6)
_COEFFICIENTS = 2
# What compiled code is given in place of a table that it does not need.
NO_TABLE = np.empty((0, 0))

Function = Callable[[Array], Array]


class Asymptote(NamedTuple):
    """The line that a function nears outside its panels; the gap to it varies like exp(rate·x)."""

    intercept: float
    slope: float
    rate: float

    def row(self, edge: float, value: float) -> tuple[float, ...]:
        """Its row in a table whose panels stop at `edge`, where the function has this value."""
        return edge, edge, *self, value - self.intercept - self.slope * edge


# The left asymptote of a function that vanishes like exp(x).
VANISHING = Asymptote(intercept=0, slope=0, rate=1)


class Panels(NamedTuple):
    """The inner rows of a table, and the error of each."""

    rows: Array
    errors: Array

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @property
    def end(self) -> float:
        return float(self.rows[-1, END])

    def __call__(self, x: float) -> float:
        """The function at an x within the panels."""
        start, end, *coefficients = self.rows[np.searchsorted(self.rows[:-1, END], x)]
        return float(chebyshev.chebval((2 * x - start - end) / (end - start), coefficients))

    def continued(self, left: Asymptote, right: Asymptote) -> Array:
        """The whole table: the panels between one row for each asymptote."""
        first = self.rows[0, _COEFFICIENTS:].tolist()
        last = self.rows[-1, _COEFFICIENTS:].tolist()
        table = np.zeros((len(self.rows) + 2, _ORDER + 2))
        # The n-th Chebyshev polynomial is (−1)ⁿ at the start of a panel, and 1 at its end.
        table[0, :6] = left.row(self.rows[0, START], sum(first[::2]) - sum(first[1::2]))
        table[1:-1] = self.rows
        table[-1, :6] = right.row(self.end, sum(last))
        return table


@np.errstate(all="ignore")
def fit_panels(function: Function, edges: Sequence[float]) -> Panels | None:
    """Interpolate `function` from left to right, and halve each panel until its series has converged.

    The panels end early where the function turns noisy or NaN. The result is None if not even the first one fits.
    """
    # A stack with the leftmost panel on top. Each entry has the error of the panel that it is a half of.
    pending = [(start, end, math.inf) for start, end in pairwise(edges)][::-1]
    rows = []
    errors = []
    while pending:
        start, end, parent_error = pending.pop()
        middle = (start + end) / 2
        half_width = (end - start) / 2
        coefficients = (_TO_COEFFICIENTS @ function(middle + half_width * _NODES)).tolist()
        size = max(1.0, abs(coefficients[0]))
        error = (abs(coefficients[-1]) + abs(coefficients[-2])) / size

        # Where halving has stopped helping, the error is the function's own rounding noise.
        halving_helped = error < parent_error / 4
        tolerance = _TOLERANCE if halving_helped else _WORST_NOISE
        least_half_width = 0.01 if halving_helped else 0.5
        if error < tolerance:
            rows.append([start, end, *coefficients])
            errors.append(error * size)
        elif half_width < least_half_width:
            break
        else:
            pending += [(middle, end, error), (start, middle, error)]
    return Panels(np.array(rows), np.array(errors)) if rows else None


def nodes_between(edges: Array) -> Array:
    """The Chebyshev nodes between each pair of edges, one panel after another."""
    middles = (edges[1:] + edges[:-1]) / 2
    return (middles[:, None] + np.diff(edges)[:, None] / 2 * _NODES).ravel()


def panels_through(values: Array, edges: Array) -> Panels:
    """Interpolate on just these panels, given a function's values at the `nodes_between` their edges."""
    coefficients = values.reshape(-1, _ORDER) @ _TO_COEFFICIENTS.T
    errors = abs(coefficients[:, -2:]).sum(axis=1)
    return Panels(_rows(edges, coefficients), errors)


def antiderivative(integrand: Function, table: Array) -> Array:
    """The table of the integral of `integrand` from −∞ to x.

    The integrand must vanish like exp(x) on the left and level off on the right. It is made from the function in
    `table`, whose panels show where it changes quickly.
    """
    own_edges = table[1:, START].tolist()
    wide_edges = range(int(own_edges[0]) - 24, int(own_edges[-1]) + 70, 4)
    edges = np.array(sorted({*own_edges, *wide_edges, *range(-4, 5)}), dtype=float)
    values = integrand(nodes_between(edges)).reshape(-1, _ORDER)
    coefficients = np.diff(edges)[:, None] / 2 * (values @ _TO_ANTIDERIVATIVE.T)
    # Each panel's integral starts from zero, so add that of all panels before it.
    totals = np.cumsum(coefficients.sum(axis=1))
    coefficients[1:, 0] += totals[:-1]

    final_slope = values[-1, -1] if values[-1, -1] > 1e-12 * totals[-1] else 0.0
    right = Asymptote(totals[-1] - final_slope * edges[-1], final_slope, rate=-1)
    return Panels(_rows(edges, coefficients), errors=np.zeros(1)).continued(VANISHING, right)


def _rows(edges: Array, coefficients: Array) -> Array:
    return np.concatenate([edges[:-1, None], edges[1:, None], coefficients], axis=1)


@kernel
def evaluate(table: Array, x: float) -> tuple[float, float]:
    """The tabulated function at x, and its derivative."""
    last = len(table) - 1
    if not table[0, START] < x < table[last, START]:
        k = 0 if x <= table[0, START] else last
        gap = table[k, GAP] * math.exp(min(table[k, RATE] * (x - table[k, START]), 200.0))
        return table[k, INTERCEPT] + table[k, SLOPE] * x + gap, table[k, SLOPE] + table[k, RATE] * gap

    # Bisect for the panel k that holds x.
    k = 1
    above = last
    while above - k > 1:
        middle = (k + above) // 2
        if table[middle, START] <= x:
            k = middle
        else:
            above = middle
    scale = 2 / (table[k, END] - table[k, START])
    z = (x - table[k, START]) * scale - 1

    # Clenshaw's recurrence sums the series from its last coefficient down, here together with its derivative.
    value = older_value = slope = older_slope = 0.0
    for column in range(_ORDER + 1, _COEFFICIENTS, -1):
        slope, older_slope = 2 * z * slope + (2 * value - older_slope), slope
        value, older_value = 2 * z * value + (table[k, column] - older_value), value
    return table[k, _COEFFICIENTS] + z * value - older_value, (value + z * slope - older_slope) * scale


@kernel
def evaluate_all(table: Array, points: Array) -> Array:
    """The tabulated function at each point."""
    values = np.empty(points.size)
    for i in range(points.size):
        values[i] = evaluate(table, points[i])[0]
    return values
