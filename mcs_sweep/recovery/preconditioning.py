"""Changes of basis that make an operator look more like one with independent entries."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.factors import TINY
from mcs_sweep.recovery.measurements import Measurements
from mcs_sweep.recovery.sensing import ArraySensing, Matrix, MixedSensing

_MOST_ROWS, _MOST_ENTRIES = 2500, 2**25  # bound the time and memory of the L × L products, and of a copy of A
_PLAIN_OVERLAP = 1.5  # times that of i.i.d. rows; whitening costs time and colours the noise, so it needs a margin
_PLAIN_SPREAD, _SAMPLING_SPREAD = 0.3, 2  # likewise for the spread of a side's eigenvalues, and for chance's part in it
_LEAST_SAMPLES = 4  # of a side, for each of its entries; fewer do not tell its covariance
_LEAST_EIGENVALUE = 1e-8  # of a side, relative to their mean, which bounds the gain of whitening
_POWER_STEPS, _STRONG = 3, 4  # to find the correlations that are this many times the weakest: time against whiteness
_ROUNDING, _ROUNDING_MARGIN, _LEAST_BULK = 1e-13, 10, 1e-12  # tell eigenvalues from rounding errors


class View(NamedTuple):
    """The measurements in some basis. With `bases`, a left and a right one, they measure W in X = left · W · right."""

    data: Measurements
    preconditioning: str = ""
    bases: tuple[Array, Array] | None = None


class Views:
    """Each is made when it is first needed."""

    def __init__(self, data: Measurements, is_linear: bool) -> None:
        self.given, self._is_linear = View(data), is_linear

    @property
    def is_plain(self) -> bool:
        """Whether the rows are left as they are."""
        return self.white is self.given

    @cached_property
    def white(self) -> View:
        return self._with_white_rows(self.given, "whitened rows")

    @cached_property
    def white_sides(self) -> View | None:
        view = _whiten_sides(self.given.data)
        return view and self._with_white_rows(view, "whitened sides and rows")

    def _with_white_rows(self, view: View, name: str) -> View:
        """Uncorrelated combinations of the measurements, of one size. X stays as it is, but the noise is coloured."""
        data = view.data
        if not self._is_linear or _has_plain_rows(data):
            return view
        mixing, noise_gain = _orthonormalising(data) if len(data.y) <= _MOST_ROWS else _levelling(data)
        noise = None if data.noise is None else data.noise * noise_gain
        mixed = replace(data, sensing=MixedSensing(data.sensing, mixing), y=mixing @ data.y, noise=noise)
        return View(mixed, name, view.bases)


def _has_plain_rows(data: Measurements) -> bool:
    """Whether the measurements are about as uncorrelated, and as equal in size, as those of an i.i.d. operator."""
    count, rows, columns = data.sensing.shape
    z = data.responses / np.maximum(np.linalg.norm(data.responses, axis=1, keepdims=True), TINY)
    overlap = (np.sum((z @ z.T) ** 2) - len(z)) / (len(z) * (len(z) - 1))
    return bool(overlap < _PLAIN_OVERLAP * (1 / count + (1 + data.layout.symmetric) / (rows * columns)))


def _inverse_lengths(squares: Array) -> Array:
    return np.divide(1, np.sqrt(squares), out=np.zeros(len(squares)), where=squares > 0)


def _orthonormalising(data: Measurements) -> tuple[Array, float]:
    """Measurements that repeat others are dropped."""
    products = data.sensing.row_products()
    scale = _inverse_lengths(products.diagonal())
    values, vectors = np.linalg.eigh(scale[:, None] * products * scale)
    kept = values > max(_ROUNDING * values[-1], -_ROUNDING_MARGIN * values[0])  # a negative value is pure rounding
    mixing = (vectors[:, kept] / np.sqrt(values[kept])).T * scale
    if kept.all():
        mixing = vectors @ mixing  # the nearest to A's own rows, which keeps coloured noise spread over them all
    return mixing, float(np.sum(mixing**2)) / len(mixing)


def _levelling(data: Measurements) -> tuple[Matrix, float]:
    """For many measurements: give each the same size, and shrink the few combinations that stand far out."""
    sensing, scale = data.sensing, _inverse_lengths(np.mean(data.responses**2, axis=0))
    images = (data.responses * scale).T
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(images).Q
        images = np.hstack([sensing.apply(sensing.adjoint(scale * g[None])).T for g in basis.T]) * scale[:, None]
    values, vectors = np.linalg.eigh(basis.T @ images)
    strong = values > _STRONG * max(values[0], _LEAST_BULK * values[-1])
    bulk = max(1 - values[strong].sum() / len(scale), _LEAST_BULK)
    basis, cut = basis @ vectors[:, strong], 1 - np.sqrt(bulk / values[strong])
    levels = aslinearoperator(sparse.diags_array(scale / math.sqrt(bulk)))
    mixing = levels - aslinearoperator(basis * cut) @ aslinearoperator(basis.T) @ levels if strong.any() else levels
    return mixing, float(np.mean(scale**2)) / bulk


def _whiten_sides(data: Measurements) -> View | None:
    """None if the sides are white already, or too large."""
    count, rows, columns = data.sensing.shape
    if not isinstance(data.sensing, ArraySensing) or max(count * rows * columns, rows**2, columns**2) > _MOST_ENTRIES:
        return None
    tensor, bases, is_white = data.sensing.tensor.astype(float), [], True
    centred = tensor - tensor.mean(axis=0)  # a mean that all measurements share goes when the rows are whitened
    for summed_axis, length in ((2, rows), (1, columns)):
        if length**2 > tensor.size / _LEAST_SAMPLES:
            bases.append(np.eye(length))
            continue
        values, vectors = np.linalg.eigh(np.tensordot(centred, centred, ([0, summed_axis], [0, summed_axis])))
        values = np.maximum(values / (values.mean() or 1.0), _LEAST_EIGENVALUE)
        is_white &= bool(values.std() < _PLAIN_SPREAD + _SAMPLING_SPREAD * length / math.sqrt(tensor.size))
        bases.append(vectors / np.sqrt(values) @ vectors.T)
    if is_white:
        return None
    left, right = bases
    right = left if data.layout.symmetric else right
    tensor = left @ tensor @ right
    gain = math.sqrt(np.linalg.norm(tensor) / math.sqrt(len(tensor)))
    return View(replace(data, sensing=ArraySensing(tensor / gain**2)), "whitened sides", (left / gain, right / gain))
