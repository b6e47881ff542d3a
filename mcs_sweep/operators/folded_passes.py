"""The kernels of the folded operator. Factors are transposed, (R, M), and sums run in the type of `patterns`."""

from typing import NamedTuple

import numpy as np

from mcs_sweep.compiled import subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.hadamard import transform_lanes
from mcs_sweep.operators.lanes import LANES, load, load_halves, repeat, store, total

# Rows of X that are formed together, and the columns of each that one step forms.
ROWS, STRIDE = 4, 2 * LANES
# About this many entries join a bucket before it is added to the total, which keeps rounding errors small.
_RUN = 48


class Mixer(NamedTuple):
    """A Hadamard transform of `size` numbers, of which the outputs `kept` are multiplied by `weights`."""

    size: int
    kept: Array
    weights: Array


class Folding(NamedTuple):
    """X[m, p] is added to bucket offsets[m] + p times signs[windows[m] + p], which is ±½. The mixers follow."""

    offsets: Array
    windows: Array
    signs: Array
    # The Hadamard matrix of order LANES.
    patterns: Array
    first: Mixer
    # Of size 0 if one mixer is enough.
    second: Mixer

    def forward(self, u: Array, v: Array) -> Array:
        return _mix_all(self, _fold(self, u, v))

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        return _unfold(self, _unmix_all(self, g, v.shape[1] + STRIDE), u, v)

    def work(self, u: Array, v: Array) -> int:
        return u.size * v.shape[1] + 10 * self.first.size


@subroutine(allocates=True)
def folded_apply(folding: Folding, x: Array, halves: Array) -> Array:
    """`halves` holds the signs as numbers."""
    size, columns = folding.first.size, x.shape[1]
    buckets = np.zeros(size + columns)
    for m in range(len(x)):
        line, signs = buckets[folding.offsets[m] :], halves[folding.windows[m] :]
        for p in range(columns):
            line[p] += signs[p] * x[m, p]
    for p in range(columns):
        buckets[p] += buckets[size + p]
    return _mix_all(folding, buckets)


@subroutine(allocates=True)
def folded_adjoint(folding: Folding, g: Array, halves: Array, columns: int) -> Array:
    buckets, w = _unmix_all(folding, g, columns + STRIDE), np.empty((len(folding.offsets), columns))
    for m in range(len(w)):
        line, signs = buckets[folding.offsets[m] :], halves[folding.windows[m] :]
        for p in range(columns):
            w[m, p] = signs[p] * line[p]
    return w


@subroutine(allocates=True)
def _mix_all(folding: Folding, buckets: Array) -> Array:
    z = _mix(folding.first, folding.patterns, buckets)
    return _mix(folding.second, folding.patterns, z.astype(folding.patterns.dtype)) if folding.second.size else z


@subroutine(allocates=True)
def _unmix_all(folding: Folding, g: Array, beyond: int) -> Array:
    """The weight of each bucket in g·z, continued periodically for `beyond` numbers."""
    if folding.second.size:
        g = _unmix(folding.second, folding.patterns, g, 0).astype(np.float64)
    return _unmix(folding.first, folding.patterns, g, beyond)


@subroutine(allocates=True)
def _padded(factor: Array, like: Array) -> Array:
    """Each row after LANES zeros, and followed by enough zeros for any step that begins inside it."""
    rank, length = factor.shape
    padded = np.zeros((rank, (length // STRIDE + 3) * STRIDE), like.dtype)
    for r in range(rank):
        for i in range(length):
            padded[r, np.uint64(LANES + i)] = factor[r, i]
    return padded


@subroutine(allocates=True)
def _fold(folding: Folding, u: Array, v: Array) -> Array:
    """The buckets of uᵀv, and some numbers beyond them that mean nothing."""
    signs, like, size = folding.signs, folding.patterns, folding.first.size
    (rank, rows), columns = u.shape, v.shape[1]
    left, right = _padded(u, like), _padded(v, like)
    width = right.shape[1]
    lines = np.zeros((ROWS, width), like.dtype)
    buckets, passes = np.zeros(size + width, like.dtype), 1 + rows * columns // (_RUN * size)
    part = np.zeros(len(buckets), like.dtype) if passes > 1 else buckets
    source = right if rank == 1 else lines
    for turn in range(passes):
        for first in range(ROWS * turn, rows, ROWS * passes):
            if rank > 1:
                _form_rows(left, right, first, columns, lines)
            for m in range(first, min(first + ROWS, rows)):
                weight = repeat(left[0, LANES + m] if rank == 1 else like.dtype.type(1))
                # Begin a little early, in the zeros, so that the buckets and the signs are read on a boundary.
                early = folding.offsets[m] % LANES
                bucket, sign = folding.offsets[m] - early, folding.windows[m] - early
                entry = (0 if rank == 1 else (m - first) * width) + LANES - early
                for p in range(0, columns + early, LANES):
                    signed = load_halves(signs, sign + p, like) * load(source, entry + p)
                    store(part, bucket + p, load(part, bucket + p) + weight * signed)
        if passes > 1:
            for k in range(0, len(buckets), LANES):
                store(buckets, k, load(buckets, k) + load(part, k))
                store(part, k, repeat(like.dtype.type(0)))
    for k in range(0, columns, LANES):
        store(buckets, k, load(buckets, k) + load(buckets, size + k))
    return buckets


@subroutine
def _form_rows(left: Array, right: Array, first: int, columns: int, lines: Array) -> None:
    """Four rows of X, padded like `right`."""
    width, m = right.shape[1], np.uint64(LANES + first)
    for p in range(LANES, LANES + columns, STRIDE):
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = repeat(left.dtype.type(0))
        for r in range(len(left)):
            v0, v1, at = load(right, r * width + p), load(right, r * width + p + LANES), left[r, m:]
            a, b, c, d = repeat(at[0]), repeat(at[1]), repeat(at[2]), repeat(at[3])
            a0, b0, c0, d0 = a0 + a * v0, b0 + b * v0, c0 + c * v0, d0 + d * v0
            a1, b1, c1, d1 = a1 + a * v1, b1 + b * v1, c1 + c * v1, d1 + d * v1
        for k, (low, high) in enumerate(((a0, a1), (b0, b1), (c0, c1), (d0, d1))):
            store(lines, k * width + p, low)
            store(lines, k * width + p + LANES, high)


@subroutine(allocates=True)
def _unfold(folding: Folding, buckets: Array, u: Array, v: Array) -> tuple[Array, Array]:
    """Wv and Wᵀu, where W[m, p] is the signed content of that entry's bucket. Four rows of W exist at a time."""
    signs, like, offsets, windows = folding.signs, folding.patterns, folding.offsets, folding.windows
    (rank, rows), columns = u.shape, v.shape[1]
    left, right = _padded(u, like), _padded(v, like)
    width = right.shape[1]
    lines, sums = np.empty(ROWS * width, like.dtype), np.zeros(right.shape, like.dtype)
    back_u, back_v = np.empty(u.shape), np.empty(v.shape)
    for m in range(0, rows, ROWS):
        m1, m2, m3 = min(m + 1, rows - 1), min(m + 2, rows - 1), min(m + 3, rows - 1)
        k0, k1, k2, k3 = offsets[m], offsets[m1], offsets[m2], offsets[m3]
        s0, s1, s2, s3 = windows[m], windows[m1], windows[m2], windows[m3]
        for r in range(rank):
            at, begin = left[r, LANES + m :], r * width + LANES
            u0, u1, u2, u3 = repeat(at[0]), repeat(at[1]), repeat(at[2]), repeat(at[3])
            t0 = t1 = t2 = t3 = repeat(like.dtype.type(0))
            for p in range(0, columns, LANES):
                line = ROWS * p
                if r == 0:
                    w0 = load_halves(signs, s0 + p, like) * load(buckets, k0 + p)
                    w1 = load_halves(signs, s1 + p, like) * load(buckets, k1 + p)
                    w2 = load_halves(signs, s2 + p, like) * load(buckets, k2 + p)
                    w3 = load_halves(signs, s3 + p, like) * load(buckets, k3 + p)
                    if rank > 1:
                        store(lines, line, w0)
                        store(lines, line + LANES, w1)
                        store(lines, line + 2 * LANES, w2)
                        store(lines, line + 3 * LANES, w3)
                else:
                    w0, w1 = load(lines, line), load(lines, line + LANES)
                    w2, w3 = load(lines, line + 2 * LANES), load(lines, line + 3 * LANES)
                x = load(right, begin + p)
                t0, t1, t2, t3 = t0 + w0 * x, t1 + w1 * x, t2 + w2 * x, t3 + w3 * x
                store(sums, begin + p, load(sums, begin + p) + u0 * w0 + u1 * w1 + u2 * w2 + u3 * w3)
            # Backwards, because rows beyond the last one stand in its place.
            back_u[r, m3], back_u[r, m2], back_u[r, m1], back_u[r, m] = total(t3), total(t2), total(t1), total(t0)
    for r in range(rank):
        for p in range(columns):
            back_v[r, p] = sums[r, np.uint64(LANES + p)]
    return back_u, back_v


@subroutine(allocates=True)
def _mix(mixer: Mixer, patterns: Array, values: Array) -> Array:
    """It overwrites `values`. The last three levels of the transform are computed only for the kept outputs."""
    transform_lanes(values, mixer.size)
    mixed = np.empty(len(mixer.kept))
    for i in range(len(mixed)):
        lane = mixer.kept[i] & (LANES - 1)
        mixed[i] = mixer.weights[i] * total(load(values, mixer.kept[i] - lane) * load(patterns, LANES * lane))
    return mixed


@subroutine(allocates=True)
def _unmix(mixer: Mixer, patterns: Array, mixed: Array, beyond: int) -> Array:
    """The adjoint of `_mix`, continued periodically for `beyond` numbers."""
    values = np.zeros(mixer.size + beyond, patterns.dtype)
    for i in range(len(mixed)):
        lane, weight = mixer.kept[i] & (LANES - 1), repeat(patterns.dtype.type(mixer.weights[i] * mixed[i]))
        first = mixer.kept[i] - lane
        store(values, first, load(values, first) + weight * load(patterns, LANES * lane))
    transform_lanes(values, mixer.size)
    for k in range(0, beyond - LANES, LANES):
        store(values, mixer.size + k, load(values, k))
    return values
