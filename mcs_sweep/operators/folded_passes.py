"""The kernels of the folded operator: *fold* X into buckets with signs, then *mix* the buckets; and their adjoints.

Factors are transposed, (R, M). Sums run in the precision of `Folding.patterns`. Indices are made unsigned where that
spares an inner loop the check for a negative one.
"""

from typing import NamedTuple

import numpy as np

from mcs_sweep.compilation.kernels import subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.operators import fours
from mcs_sweep.operators.fours import Four
from mcs_sweep.operators.hadamard import transform_lanes
from mcs_sweep.operators.lanes import LANES, load, load_halves, repeat, store, total

# X is never held whole. This many of its rows are formed together, and each step forms STRIDE columns of them.
_ROWS = 4
STRIDE = 2 * LANES
# About this many entries join a bucket before it is added to the total, which keeps rounding errors small.
_RUN = 48


class Mixer(NamedTuple):
    """A Hadamard transform of `size` numbers, of which the outputs `kept` are multiplied by `weights`."""

    size: int
    kept: Array
    weights: Array


class Folding(NamedTuple):
    """The folded operator, as its `Passes`.

    X[m, p] is multiplied by signs[windows[m] + p], and added to the bucket offsets[m] + p. The buckets form a ring.
    They then go through the first mixer, and its outputs through the second.
    """

    offsets: Array
    windows: Array
    # Bytes that stand for ±½.
    signs: Array
    # The Hadamard matrix of order LANES.
    patterns: Array
    first: Mixer
    # Of size 0 if one mixer is enough.
    second: Mixer

    def forward(self, u: Array, v: Array) -> Array:
        return _mix_all(self, _fold(self, u, v))

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        buckets = _unmix_all(self, g, v.shape[1] + STRIDE)
        return _unfold(self, buckets, u, v)

    def work(self, u: Array, v: Array) -> int:
        return u.size * v.shape[1] + 10 * self.first.size


@subroutine(allocates=True)
def folded_apply(folding: Folding, x: Array, halves: Array) -> Array:
    """A(x) for a whole M × P matrix. `halves` holds the signs as numbers."""
    size = folding.first.size
    rows, columns = x.shape
    buckets = np.zeros(size + columns)
    for m in range(rows):
        line = buckets[folding.offsets[m] :]
        signs = halves[folding.windows[m] :]
        for p in range(columns):
            line[p] += signs[p] * x[m, p]
    for p in range(columns):  # close the ring
        buckets[p] += buckets[size + p]
    return _mix_all(folding, buckets)


@subroutine(allocates=True)
def folded_adjoint(folding: Folding, g: Array, halves: Array, columns: int) -> Array:
    """Σ g_l A_l as a whole M × P matrix. `halves` holds the signs as numbers."""
    buckets = _unmix_all(folding, g, columns + STRIDE)
    w = np.empty((len(folding.offsets), columns))
    for m in range(len(w)):
        line = buckets[folding.offsets[m] :]
        signs = halves[folding.windows[m] :]
        for p in range(columns):
            w[m, p] = signs[p] * line[p]
    return w


@subroutine(allocates=True)
def _fold(folding: Folding, u: Array, v: Array) -> Array:
    """Fold X = uᵀv into its buckets. The result has some further numbers at its end, which mean nothing."""
    like = folding.patterns
    size = folding.first.size
    rank, rows = u.shape
    columns = v.shape[1]
    padded_u = _padded(u, like)
    padded_v = _padded(v, like)
    width = padded_v.shape[1]
    x_rows = np.zeros((_ROWS, width), like.dtype)
    # At rank one each row of X is a multiple of v, and need not be formed.
    source = padded_v if rank == 1 else x_rows

    # Where buckets get many entries, the rows are folded in several turns, each into partial sums of its own.
    buckets = np.zeros(size + width, like.dtype)
    turns = 1 + rows * columns // (_RUN * size)
    partial = np.zeros(len(buckets), like.dtype) if turns > 1 else buckets
    for turn in range(turns):
        for first in range(_ROWS * turn, rows, _ROWS * turns):
            if rank > 1:
                _form_rows(padded_u, padded_v, first, columns, x_rows)
            for m in range(first, min(first + _ROWS, rows)):
                weight = repeat(padded_u[0, LANES + m] if rank == 1 else like.dtype.type(1))
                row_start = 0 if rank == 1 else (m - first) * width
                # Begin a little early, in the zeros, so that the buckets and the signs are read on a boundary.
                early = folding.offsets[m] % LANES
                bucket = folding.offsets[m] - early
                sign = folding.windows[m] - early
                entry = row_start + LANES - early
                for p in range(0, columns + early, LANES):
                    signed = load_halves(folding.signs, sign + p, like) * load(source, entry + p)
                    store(partial, bucket + p, load(partial, bucket + p) + weight * signed)
        if turns > 1:
            for k in range(0, len(buckets), LANES):
                store(buckets, k, load(buckets, k) + load(partial, k))
                store(partial, k, repeat(like.dtype.type(0)))
    for k in range(0, columns, LANES):  # close the ring
        store(buckets, k, load(buckets, k) + load(buckets, size + k))
    return buckets


@subroutine(allocates=True)
def _padded(factor: Array, like: Array) -> Array:
    """Copy a factor in the precision of `like`, with LANES zeros before each row and room for any step after it."""
    rank, length = factor.shape
    padded = np.zeros((rank, (length // STRIDE + 3) * STRIDE), like.dtype)
    for r in range(rank):
        for i in range(length):
            padded[r, np.uint64(LANES + i)] = factor[r, i]
    return padded


@subroutine
def _form_rows(padded_u: Array, padded_v: Array, first: int, columns: int, x_rows: Array) -> None:
    """Fill `x_rows` with four rows of X, from row `first` on. They are padded as v is."""
    rank, width = padded_v.shape
    m = np.uint64(LANES + first)
    for p in range(LANES, LANES + columns, STRIDE):
        # Two registers of each row.
        low = high = fours.four_times(repeat(padded_u.dtype.type(0)))
        for r in range(rank):
            weights = fours.repeat_each(padded_u[r, m:])
            low = fours.add_scaled(low, weights, load(padded_v, r * width + p))
            high = fours.add_scaled(high, weights, load(padded_v, r * width + p + LANES))
        for k in range(_ROWS):
            store(x_rows, k * width + p, low[k])
            store(x_rows, k * width + p + LANES, high[k])


@subroutine(allocates=True)
def _unfold(folding: Folding, buckets: Array, u: Array, v: Array) -> tuple[Array, Array]:
    """Compute Wv and Wᵀu, where W[m, p] is the signed content of that entry's bucket. Four rows exist at a time."""
    like = folding.patterns
    rank, rows = u.shape
    columns = v.shape[1]
    padded_u = _padded(u, like)
    padded_v = _padded(v, like)
    width = padded_v.shape[1]
    w_rows = np.empty(_ROWS * width, like.dtype)
    padded_back_v = np.zeros(padded_v.shape, like.dtype)
    back_u = np.empty(u.shape)
    for m in range(0, rows, _ROWS):
        # The last row fills up its group. The zeros after u keep it from counting twice in Wᵀu.
        numbers = fours.at_most(fours.spaced(m, 1), rows - 1)
        offsets = fours.take(folding.offsets, numbers)
        windows = fours.take(folding.windows, numbers)
        for r in range(rank):
            weights = fours.repeat_each(padded_u[r, LANES + m :])
            sums = fours.four_times(repeat(like.dtype.type(0)))
            for p in range(0, columns, LANES):
                # The first component forms the rows of W, and keeps them for the others.
                if r == 0:
                    entries = _signed(fours.load_each(buckets, offsets, p), folding.signs, windows, p, like)
                    if rank > 1:
                        for k in range(_ROWS):
                            store(w_rows, _ROWS * p + k * LANES, entries[k])
                else:
                    entries = fours.load_each(w_rows, fours.spaced(0, LANES), _ROWS * p)
                at = r * width + LANES + p
                sums = fours.add_scaled(sums, entries, load(padded_v, at))
                store(padded_back_v, at, fours.add_dot(load(padded_back_v, at), weights, entries))
            products = fours.total_each(sums)
            for k in range(_ROWS):
                back_u[r, numbers[k]] = products[k]

    back_v = np.empty(v.shape)
    for r in range(rank):
        for p in range(columns):
            back_v[r, p] = padded_back_v[r, np.uint64(LANES + p)]
    return back_u, back_v


@subroutine(forceinline=True)
def _signed(registers: Four, signs: Array, windows: Four, column: int, like: Array) -> Four:
    """Multiply a register of each of four rows by that row's signs, from this column on."""
    return (
        load_halves(signs, windows[0] + column, like) * registers[0],
        load_halves(signs, windows[1] + column, like) * registers[1],
        load_halves(signs, windows[2] + column, like) * registers[2],
        load_halves(signs, windows[3] + column, like) * registers[3],
    )


@subroutine(allocates=True)
def _mix_all(folding: Folding, buckets: Array) -> Array:
    """Compute z from the buckets, which are overwritten."""
    z = _mix(folding.first, folding.patterns, buckets)
    if folding.second.size:
        z = _mix(folding.second, folding.patterns, z.astype(folding.patterns.dtype))
    return z


@subroutine(allocates=True)
def _unmix_all(folding: Folding, g: Array, beyond: int) -> Array:
    """The weight of each bucket in g·z, continued around the ring for `beyond` numbers."""
    if folding.second.size:
        g = _unmix(folding.second, folding.patterns, g, 0).astype(np.float64)
    return _unmix(folding.first, folding.patterns, g, beyond)


@subroutine(allocates=True)
def _mix(mixer: Mixer, patterns: Array, values: Array) -> Array:
    """Apply one mixer to `values`, which are overwritten."""
    transform_lanes(values, mixer.size)
    # The levels of the transform that mix the lanes of a register are computed only for the kept outputs.
    mixed = np.empty(len(mixer.kept))
    for i in range(len(mixed)):
        lane = mixer.kept[i] & (LANES - 1)  # the remainder, with no check of the sign
        register = load(values, mixer.kept[i] - lane)
        mixed[i] = mixer.weights[i] * total(register * load(patterns, LANES * lane))
    return mixed


@subroutine(allocates=True)
def _unmix(mixer: Mixer, patterns: Array, mixed: Array, beyond: int) -> Array:
    """Apply the adjoint of one mixer, and continue the result periodically for `beyond` numbers."""
    values = np.zeros(mixer.size + beyond, patterns.dtype)
    for i in range(len(mixed)):
        lane = mixer.kept[i] & (LANES - 1)  # the remainder, with no check of the sign
        first = mixer.kept[i] - lane
        weight = repeat(patterns.dtype.type(mixer.weights[i] * mixed[i]))
        store(values, first, load(values, first) + weight * load(patterns, LANES * lane))
    transform_lanes(values, mixer.size)
    for k in range(0, beyond - LANES, LANES):
        store(values, mixer.size + k, load(values, k))
    return values
