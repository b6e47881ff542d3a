"""The tables of tables.py for the whole matrix, seen as X + √t Z, where the rank is in proportion to the size.

X then takes the place of a factor. Its precision γ, and its information, are per unknown.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import logit

from mcs_sweep.model.arrays import Array
from mcs_sweep.theory import matrix_denoising, symmetric_denoising
from mcs_sweep.theory.numerics.interpolation import Asymptote, Panels, nodes_between, panels_through
from mcs_sweep.theory.priors.tables import PriorTables, with_information

# A lower rank ratio is taken for this one, since rounding would move the error more than the ratio does.
_LEAST_RATIO = 1e-7


@lru_cache(maxsize=256)
def matrix_tables(rank_ratio: float, aspect: float) -> PriorTables:
    """Tabulate the error of X = UVᵀ. γQ is 1/(t·r(1 + c)), with r and c as in matrix_denoising.py."""
    r = max(rank_ratio, _LEAST_RATIO)
    c = min(aspect, 1 / aspect)
    unknowns_per_entry = r * (1 + c)

    def overlaps(positions: Array) -> Array:
        noises = np.exp(-positions) / unknowns_per_entry
        return np.vectorize(matrix_denoising.overlap, otypes="d")(noises, r, c)

    kink = -math.log(matrix_denoising.merging_noise(r, c) * unknowns_per_entry)
    panels = _panels(overlaps, r, start=math.log(c) / 2 - 9, kink=kink)
    left = Asymptote(math.log(unknowns_per_entry), 0, rate=1)
    return with_information(panels.continued(left, _without_noise(panels, r, c)), panels.error)


@lru_cache(maxsize=256)
def symmetric_matrix_tables(rank_ratio: float) -> PriorTables:
    """Tabulate the error of X = UUᵀ. γQ is (1 + r)/(2rt), with r as in symmetric_denoising.py.

    Q is 1 + r, of which X's mean holds r. So the log odds start from log r, and the error starts below 1.
    """
    r = max(rank_ratio, _LEAST_RATIO)
    precision_at_unit_noise = (1 + r) / (2 * r)

    def overlaps(positions: Array) -> Array:
        return symmetric_denoising.overlaps(precision_at_unit_noise * np.exp(-positions), r) / (1 + r)

    # At r = 1 there is only ever one band. Any kink beyond the panels will do.
    kink = math.log(precision_at_unit_noise / max(symmetric_denoising.merging_noise(r), 1e-12))
    panels = _panels(overlaps, r, start=-12.0, kink=kink)
    left = Asymptote(math.log(r), slope=-1, rate=1)
    return with_information(panels.continued(left, _without_noise(panels, r, c=1.0)), panels.error)


def _panels(overlaps: Callable[[Array], Array], r: float, start: float, kink: float) -> Panels:
    """Interpolate the excess odds, given m/Q as a function of the position.

    The error has a `kink` where the two bands of the spectrum merge, so the panels shrink towards it.
    """
    # Beyond the ends, rounding costs more digits than the asymptotes do.
    end = 12 + math.log(r) / 5
    offsets = 2.0 ** np.arange(math.log2(r) // 2 - 5, 1)
    around_kink = kink + np.concatenate([offsets, -offsets, np.arange(-50, 50, 2)])
    inner = around_kink[(around_kink > start + 0.5) & (around_kink < end - 0.5)]
    edges = np.unique([start, *inner, end])
    positions = nodes_between(edges)
    return panels_through(logit(overlaps(positions)) - positions, edges)


def _without_noise(panels: Panels, r: float, c: float) -> Asymptote:
    """The right asymptote, at which only X's degrees of freedom have an error."""
    limit = -math.log1p(-r * c / (1 + c))
    # The gap to it falls like t, but more slowly where r is near 1.
    rate = -1.0
    if r > 0.5:
        rate = math.log((panels(panels.end) - limit) / (panels(panels.end - 0.5) - limit)) / 0.5
    return Asymptote(limit, 0, rate)
