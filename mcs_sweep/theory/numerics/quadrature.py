"""Many adaptive integrals at once, for integrands that are cheap only in bulk.

The range of each integral is cut into intervals, called panels. A panel is halved until a polynomial fits it.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from mcs_sweep.model.arrays import Array

# Clenshaw-Curtis: a rule with nodes at its ends cannot overlook a step that lies close to one.
_ORDER = 25
_NODES = chebyshev.chebpts2(_ORDER)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _ORDER - 1))
_WEIGHTS = chebyshev.chebval(1.0, chebyshev.chebint(_TO_COEFFICIENTS, lbnd=-1))
# The ends themselves may be atoms, or outside the support.
_INSIDE = _NODES * (1 - 1e-14)
_MAX_HALVINGS = 48
_MAX_EXTRA_PANELS = 16
_WORST_ERROR = 1e-4

# Panel edges that resolve a Gaussian, in standard deviations from its mean.
GAUSSIAN_EDGES = np.array([-9.0, -4.0, 0.0, 4.0, 9.0])

# A fixed rule on (0, 1) for a density with square-root edges, such as a spectrum's. It gives about 14 digits.
_STEPS = np.arange(-64, 65) / 20
TANH_SINH_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
TANH_SINH_WEIGHTS = np.pi / 20 * np.cosh(_STEPS) * TANH_SINH_NODES * TANH_SINH_NODES[::-1]


def integrate(integrand: Callable[[Array, Array], Array], edges: Array, tolerance: float = 1e-9) -> Array:
    """Integrate over each row of `edges`, from its least to its greatest entry. The entries bound the first panels.

    `integrand(row, x)` gets a column of row numbers and the points beside them. It returns several functions, stacked
    on a new first axis. The result is indexed [function, row], and is NaN where an integral cannot be resolved.

    `tolerance` bounds the relative error of interpolating the functions; that of their integrals is far smaller.
    """
    edges = np.sort(edges, axis=1)
    count = len(edges)
    # The panels that are still open: for each, its row, its start and its end.
    rows, columns = np.nonzero(edges[:, 1:] > edges[:, :-1])
    starts = edges[rows, columns]
    ends = edges[rows, columns + 1]
    most_panels = _MAX_EXTRA_PANELS + np.bincount(rows, minlength=count)

    def sum_by_row(of_panels: Array) -> Array:
        return np.array([np.bincount(rows, function, count) for function in of_panels])

    # Over the finished panels: the integral, that of the absolute value, and the error.
    total = total_size = total_error = np.zeros((1, count))
    for halvings in range(_MAX_HALVINGS + 1):
        middles = (starts + ends) / 2
        half_widths = (ends - starts) / 2
        values = integrand(rows[:, None], middles[:, None] + half_widths[:, None] * _INSIDE)
        integrals = half_widths * (values @ _WEIGHTS)
        sizes = half_widths * (abs(values) @ _WEIGHTS)
        # The last two Chebyshev coefficients show what the polynomial misses.
        errors = half_widths * abs(values @ _TO_COEFFICIENTS[-2:].T).sum(axis=-1)

        allowed_errors = tolerance * (total_size + sum_by_row(sizes))
        is_rough = (errors > allowed_errors[:, rows]).any(axis=0)
        # Rounding noise makes every panel look rough, however small, so a row with too many is left as it is.
        has_room = np.bincount(rows, is_rough, count) <= most_panels
        halve = is_rough & has_room[rows] & (halvings < _MAX_HALVINGS)

        total = total + sum_by_row(integrals * ~halve)
        total_size = total_size + sum_by_row(sizes * ~halve)
        total_error = total_error + sum_by_row(errors * ~halve)
        if not halve.any():
            break
        rows = np.tile(rows[halve], 2)
        starts = np.append(starts[halve], middles[halve])
        ends = np.append(middles[halve], ends[halve])
    return np.where(total_error <= _WORST_ERROR * total_size, total, np.nan)


def weighted(log_weight: Array, *values: Array) -> Array:
    """Stack the weight and each value times it. Where there is no weight, a value is ignored even if it is NaN."""
    weight = np.exp(log_weight)
    products = [weight * value for value in values]
    return np.where(weight > 1e-290, np.stack([weight, *products]), 0.0)
