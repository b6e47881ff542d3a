"""The fast operator: X is folded into buckets with random signs, the buckets are mixed, and L mixtures are kept.

It stores a few numbers for each row and each measurement, and nothing for an entry of X. docs/ensembles.md has more.
"""

import math

import numpy as np

from mcs_sweep.compiled import kernel
from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.folded_passes import STRIDE, Folding, Mixer, folded_adjoint, folded_apply
from mcs_sweep.operators.hadamard import PATTERNS, random_signs
from mcs_sweep.operators.interface import CompiledOperator, forward_kernel, rounding_of
from mcs_sweep.operators.lanes import LANES, as_halves, halves_of

# A mixer keeps at most one output in this many.
_THINNING = 4
_FEWEST_BUCKETS, MOST_BUCKETS = 1024, 2**22
# See `bucket_count`; measured by `python -m benchmarks agreement`.
_BUCKETS_FOR_KURTOSIS = 100
# See `_row_lengths`. Below this, rows of equal length raise the share recovered by about 0.01 at most.
_VISIBLE_SPREAD = 0.25

_apply, _adjoint = kernel(folded_apply), kernel(folded_adjoint)


def least_buckets(shape: tuple[int, int, int]) -> int:
    return _power_of_two(max(_THINNING * shape[0], *shape[1:], 4 * STRIDE))


def bucket_count(shape: tuple[int, int, int], rank: int, kurtosis_u: float, kurtosis_v: float) -> int:
    """Enough buckets that the solver cannot tell the operator from a Gaussian one.

    Entries that share a bucket look alike, so each large entry of X has false copies in Aᵀy. They add L²κ/(KMP) to
    the kurtosis of its noise, where κ is that of X. A field averages that noise over a factor's non-zeros, so few
    of them need many buckets: at most M·P, where no two entries share one.
    """
    measurements, rows, columns = shape
    kurtosis_x = 3 + (kurtosis_u * kurtosis_v - 3) / rank
    concentration = max(kurtosis_u / rows, kurtosis_v / columns)
    wanted = _BUCKETS_FOR_KURTOSIS * measurements**2 * kurtosis_x * concentration / (rows * columns)
    return max(least_buckets(shape), _power_of_two(max(min(wanted, rows * columns, MOST_BUCKETS), _FEWEST_BUCKETS)))


def _power_of_two(least: float) -> int:
    return 1 << (math.ceil(least) - 1).bit_length()


class FoldedOperator(CompiledOperator):
    """The same operator in either precision. `buckets` is a power of two, and at least `least_buckets`."""

    def __init__(
        self, shape: tuple[int, int, int], rank: int, buckets: int, rng: np.random.Generator, dtype: type[np.floating]
    ) -> None:
        measurements, rows, columns = self.shape = shape
        self.rounding = rounding_of(dtype)
        # Evenly spread, so that buckets fill alike; where there is room, rows do not overlap at all.
        edges = np.arange(rows + 1) * buckets // rows
        room = np.diff(edges)
        offsets = edges[:-1] + rng.integers(room - columns + 1 if room.min() >= columns else room)
        choices = rows + columns // LANES
        windows = LANES * rng.permutation(choices)[:rows] + offsets % LANES
        signs = as_halves(random_signs(rng, LANES * choices + columns + STRIDE))
        scale = 2 / math.sqrt(rank * rows * columns)
        # One mixer gives entries of one size. A second makes them Gaussian, which matters where X has few non-zeros.
        between = _power_of_two(max(2 * _THINNING * measurements, 512))
        if between < buckets:
            first = _draw_mixer(rng, buckets, between, 1 / math.sqrt(between))
            second = _draw_mixer(rng, between, measurements, scale)
        else:
            first, second = _draw_mixer(rng, buckets, measurements, scale), Mixer(0, offsets[:0], np.empty(0))
        if measurements**1.5 > _VISIBLE_SPREAD * max(buckets, rows * columns):
            (second if second.size else first).weights[:] *= _row_lengths(rng, shape, offsets, buckets)
        self._exact = Folding(offsets, windows, signs, PATTERNS, first, second)
        self.passes = self._exact._replace(patterns=PATTERNS.astype(dtype))

    def measure(self, u: Array, v: Array) -> Array:
        return forward_kernel(self._exact, u, v)

    def apply(self, x: Array) -> Array:
        return _apply(self._exact, np.ascontiguousarray(x, float), halves_of(self._exact.signs))

    def adjoint(self, g: Array) -> Array:
        return _adjoint(self._exact, np.ascontiguousarray(g, float), halves_of(self._exact.signs), self.shape[2])


def _row_lengths(rng: np.random.Generator, shape: tuple[int, int, int], offsets: Array, buckets: int) -> Array:
    """Factors for the L rows, which give AAᵀ the spread of eigenvalues of a Gaussian A: a variance of L/(MP).

    Uneven buckets give a part of it. Without the rest the rows are too orthogonal, and the problem is too easy. That
    moves the line by some L/(MP), against a width of some 1/√L.
    """
    measurements, rows, columns = shape
    edges = np.bincount(offsets, minlength=buckets) - np.bincount((offsets + columns) % buckets, minlength=buckets)
    present = np.var(np.cumsum(edges)) * buckets / (rows * columns) ** 2
    missing = max(measurements * (1 / (rows * columns) - present), 1e-12)
    squares = rng.gamma(1 / missing, size=measurements)
    return np.sqrt(squares / squares.mean())


def _draw_mixer(rng: np.random.Generator, size: int, count: int, scale: float) -> Mixer:
    kept = np.sort(rng.choice(size, count, replace=False, shuffle=False))
    return Mixer(size, kept, scale * random_signs(rng, count))
