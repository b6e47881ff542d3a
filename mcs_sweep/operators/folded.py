"""The fast operator: X is folded into buckets with random signs, the buckets are mixed, and L mixtures are kept.

It stores a few numbers for each row and each measurement, and nothing for an entry of X. docs/ensembles.md has more.
"""

import math

import numpy as np

from mcs_sweep.compilation.kernels import kernel
from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.folded_passes import STRIDE, Folding, Mixer, folded_adjoint, folded_apply
from mcs_sweep.operators.hadamard import PATTERNS, random_signs
from mcs_sweep.operators.interface import CompiledOperator, Shape, entry_scale, forward_kernel, rounding_of
from mcs_sweep.operators.lanes import LANES, pack_halves, unpack_halves

# A mixer keeps at most one output in this many.
_THINNING = 4
# The range of the automatic number of buckets, where the shape does not ask for more.
_FEWEST_BUCKETS = 1024
MOST_BUCKETS = 2**22
# The fewest numbers that pass from the first mixer to the second.
_FEWEST_BETWEEN_MIXERS = 512
# See `bucket_count`; measured by `python -m benchmarks agreement`.
_BUCKETS_FOR_KURTOSIS = 100
# See `_row_lengths`. Below this, rows of equal length raise the share recovered by about 0.01 at most.
_VISIBLE_SPREAD = 0.25

_apply_kernel = kernel(folded_apply)
_adjoint_kernel = kernel(folded_adjoint)


def least_buckets(shape: Shape) -> int:
    """The fewest buckets with which an operator of this shape works at all."""
    measurements, rows, columns = shape
    return _next_power_of_two(max(_THINNING * measurements, rows, columns, 4 * STRIDE))


def bucket_count(shape: Shape, rank: int, kurtosis_u: float, kurtosis_v: float) -> int:
    """Enough buckets that the solver cannot tell the operator from a Gaussian one.

    Entries that share a bucket look alike, so each large entry of X has false copies in Aᵀy. With K buckets they add
    L²κ/(KMP) to the kurtosis of its noise, where κ is that of X. A field averages that noise over a factor's
    non-zeros, so few of them need many buckets: at most M·P, where no two entries share one.
    """
    measurements, rows, columns = shape
    kurtosis_x = 3 + (kurtosis_u * kurtosis_v - 3) / rank
    concentration = max(kurtosis_u / rows, kurtosis_v / columns)
    wanted = _BUCKETS_FOR_KURTOSIS * measurements**2 * kurtosis_x * concentration / (rows * columns)
    useful = min(wanted, rows * columns, MOST_BUCKETS)
    return _next_power_of_two(max(useful, _FEWEST_BUCKETS, least_buckets(shape)))


def _next_power_of_two(least: float) -> int:
    return 1 << (math.ceil(least) - 1).bit_length()


class FoldedOperator(CompiledOperator):
    """The folded operator, which is the same in either precision.

    `buckets` is a power of two, and at least `least_buckets`.
    """

    def __init__(
        self, shape: Shape, rank: int, buckets: int, rng: np.random.Generator, dtype: type[np.floating]
    ) -> None:
        self.shape = shape
        self.rounding = rounding_of(dtype)
        measurements, rows, columns = shape
        offsets = _draw_offsets(rng, rows, columns, buckets)

        # Each row reads its signs from a window of its own in one sequence, at the same lane as its buckets.
        possible_windows = rows + columns // LANES
        windows = LANES * rng.permutation(possible_windows)[:rows] + offsets % LANES
        signs = random_signs(rng, LANES * possible_windows + columns + STRIDE)

        # One mixer gives entries of one size. A second makes them Gaussian, which matters where X has few non-zeros.
        scale = 2 * entry_scale(shape, rank)  # the signs are ±½
        between = _next_power_of_two(max(2 * _THINNING * measurements, _FEWEST_BETWEEN_MIXERS))
        if between < buckets:
            first = _draw_mixer(rng, buckets, between, 1 / math.sqrt(between))
            second = last = _draw_mixer(rng, between, measurements, scale)
        else:
            first = last = _draw_mixer(rng, buckets, measurements, scale)
            second = Mixer(0, np.empty(0, int), np.empty(0))

        is_spread_visible = measurements**1.5 > _VISIBLE_SPREAD * max(buckets, rows * columns)
        if is_spread_visible:
            last.weights[:] *= _row_lengths(rng, shape, offsets, buckets)
        self._in_double = Folding(offsets, windows, pack_halves(signs), PATTERNS, first, second)
        self.passes = self._in_double._replace(patterns=PATTERNS.astype(dtype))

    def measure(self, u: Array, v: Array) -> Array:
        return forward_kernel(self._in_double, u, v)

    def apply(self, x: Array) -> Array:
        halves = unpack_halves(self._in_double.signs)
        return _apply_kernel(self._in_double, np.ascontiguousarray(x, float), halves)

    def adjoint(self, g: Array) -> Array:
        halves = unpack_halves(self._in_double.signs)
        return _adjoint_kernel(self._in_double, np.ascontiguousarray(g, float), halves, self.shape[2])


def _draw_offsets(rng: np.random.Generator, rows: int, columns: int, buckets: int) -> Array:
    """Draw the first bucket of each row of X. Each row has an equal stretch of the ring, so that buckets fill alike."""
    borders = np.arange(rows + 1) * buckets // rows
    room = np.diff(borders)
    # Where every row fits into its stretch, keep it there: rows then do not overlap at all.
    if room.min() >= columns:
        room -= columns - 1
    return borders[:-1] + rng.integers(room)


def _draw_mixer(rng: np.random.Generator, size: int, count: int, scale: float) -> Mixer:
    """Draw a mixer that keeps `count` of `size` outputs, each with the weight ±scale."""
    kept = np.sort(rng.choice(size, count, replace=False, shuffle=False))
    return Mixer(size, kept, scale * random_signs(rng, count))


def _row_lengths(rng: np.random.Generator, shape: Shape, offsets: Array, buckets: int) -> Array:
    """Draw factors for A's L rows, which give AAᵀ the spread of eigenvalues of a Gaussian A: a variance of L/(MP).

    Uneven buckets give a part of it. Without the remainder the rows are too orthogonal, and the problem is too easy.
    That moves the line by some L/(MP), against a width of some 1/√L.
    """
    measurements, rows, columns = shape
    entries = rows * columns
    beginning = np.bincount(offsets, minlength=buckets)
    ending = np.bincount((offsets + columns) % buckets, minlength=buckets)
    fill = np.cumsum(beginning - ending)  # the entries in each bucket, up to a constant
    present = np.var(fill) * buckets / entries**2
    missing = max(measurements * (1 / entries - present), 1e-12)
    squares = rng.gamma(1 / missing, size=measurements)
    return np.sqrt(squares / squares.mean())
