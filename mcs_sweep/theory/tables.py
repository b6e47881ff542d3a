"""Smooth functions of one variable as Chebyshev panels, continued on both sides by their asymptotes."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from mcs_sweep.compiled import kernel
from mcs_sweep.model.arrays import Array

_ORDER = 20
_NODES = chebyshev.chebpts1(_ORDER)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _ORDER - 1))
_TO_ANTIDERIVATIVE = chebyshev.chebint(_TO_COEFFICIENTS, lbnd=-1)[:_ORDER]
_TOLERANCE = 1e-12
# A function that is noisier than this is not tabulated any further.
_WORST_NOISE = 1e-8
# The columns of a table's first and last rows. GAP is the function less its asymptote, where the panels stop.
INTERCEPT, SLOPE, RATE, GAP = range(2, 6)


class Asymptote(NamedTuple):
    """The line that a function nears outside its panels; the gap to it varies like exp(rate·x)."""

    intercept: float
    slope: float
    rate: float


class Panels(NamedTuple):
    """Rows of a start, an end and coefficients, with the largest error among them."""

    rows: Array
    error: float

    @property
    def end(self) -> float:
        return float(self.rows[-1, 1])

    def __call__(self, x: float) -> float:
        row = self.rows[min(int(np.searchsorted(self.rows[:, 1], x)), len(self.rows) - 1)]
        return float(chebyshev.chebval((2 * x - row[0] - row[1]) / (row[1] - row[0]), row[2:]))

    def continued(self, left: Asymptote, right: Asymptote) -> Array:
        """The table that `evaluate` reads: the panels between one row for each asymptote."""
        table = np.zeros((len(self.rows) + 2, _ORDER + 2))
        table[1:-1] = self.rows
        start, end = self.rows[0, 0], self.end
        head, tail = self.rows[0, 2:].tolist(), self.rows[-1, 2:].tolist()
        first, last = sum(head[::2]) - sum(head[1::2]), sum(tail)
        table[0, :6] = start, start, *left, first - left.intercept - left.slope * start
        table[-1, :6] = end, end, *right, last - right.intercept - right.slope * end
        return table


@np.errstate(all="ignore")
def fit_panels(function: Callable[[Array], Array], edges: Sequence[float]) -> Panels | None:
    """Halve the panels until they resolve `function`. They end early where it turns noisy or NaN."""
    pending = [(start, end, math.inf) for start, end in pairwise(edges)][::-1]
    rows, worst = [], 0.0
    while pending:
        start, end, parent_error = pending.pop()
        middle, half = (start + end) / 2, (end - start) / 2
        coefficients = (_TO_COEFFICIENTS @ function(middle + half * _NODES)).tolist()
        size = max(1.0, abs(coefficients[0]))
        error = (abs(coefficients[-1]) + abs(coefficients[-2])) / size
        stalled = not error < parent_error / 4
        if error < (_WORST_NOISE if stalled else _TOLERANCE):
            rows.append([start, end, *coefficients])
            worst = max(worst, error * size)
        elif half < (0.5 if stalled else 0.01):
            break
        else:
            pending += [(middle, end, error), (start, middle, error)]
    return Panels(np.array(rows), worst) if rows else None


def interpolate(function: Callable[[Array], Array], edges: Array) -> Panels:
    """Just these panels, for a function whose rough places are known."""
    middle, half = (edges[1:] + edges[:-1])[:, None] / 2, np.diff(edges)[:, None] / 2
    coefficients = function(middle + half * _NODES) @ _TO_COEFFICIENTS.T
    return Panels(np.column_stack([edges[:-1], edges[1:], coefficients]), abs(coefficients[:, -2:]).sum(axis=1).max())


def antiderivative(integrand: Callable[[Array], Array], table: Array) -> Array:
    """The table of the integral from −∞ of a function of `table` that vanishes like exp(x), and levels off."""
    own = table[1:, 0].tolist()
    edges = np.array(sorted({*own, *range(int(own[0]) - 24, int(own[-1]) + 70, 4), *range(-4, 5)}), dtype=float)
    middle, half = (edges[1:] + edges[:-1])[:, None] / 2, np.diff(edges)[:, None] / 2
    values = integrand((middle + half * _NODES).ravel()).reshape(-1, _ORDER)
    coefficients = half * (values @ _TO_ANTIDERIVATIVE.T)
    totals = np.cumsum(coefficients.sum(axis=1))
    coefficients[1:, 0] += totals[:-1]
    slope = values[-1, -1] if values[-1, -1] > 1e-12 * totals[-1] else 0.0
    panels = Panels(np.concatenate([edges[:-1, None], edges[1:, None], coefficients], axis=1), 0.0)
    return panels.continued(Asymptote(0, 0, 1), Asymptote(totals[-1] - slope * edges[-1], slope, -1))


@kernel
def evaluate(table: Array, x: float) -> tuple[float, float]:
    """The function and its derivative."""
    last = table.shape[0] - 1
    if not table[0, 0] < x < table[last, 0]:
        k = 0 if x <= table[0, 0] else last
        gap = table[k, GAP] * math.exp(min(table[k, RATE] * (x - table[k, 0]), 200.0))
        return table[k, INTERCEPT] + table[k, SLOPE] * x + gap, table[k, SLOPE] + table[k, RATE] * gap
    k, above = 1, last
    while above - k > 1:
        middle = (k + above) // 2
        k, above = (middle, above) if table[middle, 0] <= x else (k, middle)
    scale = 2 / (table[k, 1] - table[k, 0])
    z = (x - table[k, 0]) * scale - 1
    value = older_value = slope = older_slope = 0.0
    for j in range(_ORDER + 1, 2, -1):
        slope, older_slope = 2 * z * slope + (2 * value - older_slope), slope
        value, older_value = 2 * z * value + (table[k, j] - older_value), value
    return table[k, 2] + z * value - older_value, (value + z * slope - older_slope) * scale


@kernel
def evaluate_all(table: Array, points: Array) -> Array:
    values = np.empty(points.size)
    for i in range(points.size):
        values[i] = evaluate(table, points[i])[0]
    return values
