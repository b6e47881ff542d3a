"""The denoisers of GAMP-RIE. Each estimates X from a field, X + √noise Z, and keeps the field's own directions.

X's entries have a variance of 1. Z has a variance of 1 along every direction in which X can move.
"""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.singular_values import Eigenvalues, SingularValues
from mcs_sweep.theory.matrix_denoising import shrink

# Above this noise times R/M, single precision resolves the noise's singular values. Below it they are simply dropped,
# so it is enough to follow the signal's vectors, and to search all of them now and then for a weak component.
_FAINT_NOISE = 1e-4
_SEARCH_PERIOD = 16
# Following the signal's vectors is the quicker way up to this share of all vectors.
_MOST_FOLLOWED = 0.6
# Shrinking as for this noise times R/M, where there is less, leaves an error of its square.
_LEAST_SHRUNK = 1e-10


class Denoised(NamedTuple):
    """The estimate uᵀv, and the derivative of its entries by those of the field, averaged over all entries."""

    u: Array
    v: Array
    slope: float


class SingularValueDenoiser:
    """Shrinks singular values. It is for an X with two independent factors."""

    def __init__(self, shape: tuple[int, int], rank: int, needs_double: bool) -> None:
        self._short, self._long = sorted(shape)
        self._rank_ratio = rank / self._short
        self._needs_double = needs_double
        self._calls = 0
        # The signal's singular vectors, while only they are followed.
        self._followed: Array | None = None
        self.prior_mean = np.zeros(shape)

    @property
    def saw_all_vectors(self) -> bool:
        """Whether the last call shows that no weak component is missing."""
        return self._followed is None or self._calls % _SEARCH_PERIOD == 1

    def __call__(self, field: Array, noise: float) -> Denoised:
        short, long = self._short, self._long
        is_faint = noise * self._rank_ratio < _FAINT_NOISE
        is_search_due = self._calls % _SEARCH_PERIOD == 0
        self._calls += 1
        if not (is_faint or self._needs_double):
            field = field.astype(np.float32)
        singular = SingularValues(field, near=self._followed if is_faint and not is_search_due else None)

        values = np.maximum(singular.values / math.sqrt(long), 1e-30)
        gains = shrink(values, noise, self._rank_ratio, short / long) / values
        self._followed = None
        if is_faint:
            gains[gains < 0.5] = 0
            if 0 < np.count_nonzero(gains) <= _MOST_FOLLOWED * short:
                self._followed = singular.vectors[gains > 0]
        return Denoised(*singular.factors(gains), _mean_slope(values, gains, short, long))


def _mean_slope(values: Array, gains: Array, short: int, long: int) -> float:
    """Return the slope of an estimate that has the field's singular `values` times `gains`.

    Theory has mmse/t for this slope, but that is wrong where the assumed model is. The slope of `gains` themselves
    would add O(1/P).
    """
    squares = values**2
    quotients = _difference_quotients(gains * squares, squares)
    # A singular value that is not given counts as zero, like those that make up the longer side.
    zeros = short + long - 2 * len(values)
    return float(np.sum(quotients) + (zeros + 1) * np.sum(gains)) / (short * long)


class EigenvalueDenoiser:
    """Shrinks eigenvalues, and leaves none negative. It is for X = UUᵀ."""

    saw_all_vectors = True

    def __init__(self, shape: tuple[int, int], rank: int, needs_double: bool) -> None:
        self._size = shape[0]
        self._rank_ratio = rank / self._size
        self._needs_double = needs_double
        # Each entry of the diagonal is a sum of R squares.
        self.prior_mean = math.sqrt(rank) * np.eye(self._size)

    def __call__(self, field: Array, noise: float) -> Denoised:
        is_faint = noise * self._rank_ratio < _FAINT_NOISE
        if not (is_faint or self._needs_double):
            field = field.astype(np.float32)
        eigen = Eigenvalues(field)

        values = eigen.values / math.sqrt(self._size)
        # Two mirrored entries share the noise of one direction.
        shrunk = shrink_eigenvalues(values, noise / 2, self._rank_ratio)
        if is_faint:
            shrunk[shrunk < np.abs(values) / 2] = 0
        u = eigen.factor_with(shrunk * math.sqrt(self._size))

        # Each pair of eigenvalues is one direction. So is each eigenvalue alone, with the slope towards its neighbour.
        quotients = _difference_quotients(shrunk, values)
        divergence = np.sum(quotients) / 2 + np.trace(quotients, offset=1)
        return Denoised(u, u, float(divergence) / self._size**2)


def shrink_eigenvalues(values: Array, t: float, r: float) -> Array:
    """Return the best estimate ξ for each eigenvalue λ of (X + √t Z)/√M, where X = UUᵀ/√R, and r = R/M.

    Z is symmetric, with a variance of 1 off its diagonal. Then ξ = λ − 2t Re g, where the Stieltjes transform g of the
    spectrum solves λ = 1/g + tg + √r/(1 − g/√r). Outside the spectrum, this shrinks λ like a lone spike.
    """
    t = max(t, _LEAST_SHRUNK / r)
    root = math.sqrt(r)
    # The equation is a cubic in g, whose roots are the eigenvalues of its companion matrix.
    companion = np.zeros((len(values), 3, 3))
    companion[:, 0, 0] = root + values / t
    companion[:, 0, 1] = (r - 1 - root * values) / t
    companion[:, 0, 2] = root / t
    companion[:, 1, 0] = companion[:, 2, 1] = 1
    roots = np.linalg.eigvals(companion)

    # At a real root this is g² dλ/dg, which is negative only for the right one. At a complex root it is zero.
    with np.errstate(divide="ignore"):
        slopes = np.abs(roots) ** 2 * (t + 1 / np.abs(1 - roots / root) ** 2) - 1
    g = roots[np.arange(len(values)), np.argmin(slopes, axis=1)]
    return np.maximum(values - 2 * t * g.real, 0)


def _difference_quotients(outputs: Array, inputs: Array) -> Array:
    """Return the rise of `outputs` over that of `inputs` for every pair of places. Equal inputs give zero."""
    rise = np.subtract.outer(outputs, outputs)
    distance = np.subtract.outer(inputs, inputs)
    distance[distance == 0] = np.inf
    return rise / distance
