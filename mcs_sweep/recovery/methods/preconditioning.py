"""Whitening: changes of basis that make an operator look more like one with independent entries."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import eigh, norm, qr
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.problem.layout import TINY, SymmetricLayout
from mcs_sweep.recovery.problem.measurements import Measurements, mean_square
from mcs_sweep.recovery.problem.sensing import ArraySensing, MixedSensing
from mcs_sweep.solvers.jacobians import Matrix


class View(NamedTuple):
    """The measurements in some basis. With `bases`, a left and a right one, they measure W in X = left · W · right."""

    data: Measurements
    preconditioning: str = ""
    bases: tuple[Array, Array] | None = None


class Views:
    """The forms of the measurements that a search can work on. Each is made when it is first needed."""

    def __init__(self, data: Measurements, is_linear: bool) -> None:
        self.given = View(data)
        self._is_linear = is_linear

    @property
    def has_white_rows(self) -> bool:
        """Whether the rows are left as they were given."""
        return self.white_rows is self.given

    @cached_property
    def white_rows(self) -> View:
        """Uncorrelated combinations of the measurements, of one size. X stays as it is, but the noise is coloured."""
        return self._with_white_rows(self.given, "whitened rows")

    @cached_property
    def white_sides(self) -> View | None:
        """The same, in bases where A does not correlate the rows or the columns of X. None if that is of no use."""
        view = _whiten_sides(self.given.data)
        if view is None:
            return None
        return self._with_white_rows(view, "whitened sides and rows")

    def _with_white_rows(self, view: View, name: str) -> View:
        """The view with its measurements mixed, if they need it. Only those of a linear channel can be."""
        data = view.data
        if not self._is_linear or _looks_independent(data):
            return view
        # With more rows, the L × L products would take too much time and memory.
        whiten = _orthonormalising if data.count <= 2500 else _levelling
        mixing, noise_gain = whiten(data)
        sensing = MixedSensing(data.sensing, mixing)
        return View(replace(data, sensing=sensing, y=mixing @ data.y, noise=data.noise * noise_gain), name, view.bases)


def _looks_independent(data: Measurements) -> bool:
    """Whether the measurements are about as uncorrelated, and as equal in size, as those of an i.i.d. operator."""
    count, rows, columns = data.sensing.shape
    expected = 1 / count + data.layout.copies / (rows * columns)
    # Whitening costs time and colours the noise, so it needs a margin.
    return mean_squared_overlap(data.responses) < 1.5 * expected


def mean_squared_overlap(vectors: Array) -> float:
    """The mean squared cosine between two rows. Its inverse counts the directions over which they are spread."""
    products = vectors @ vectors.T
    squares = products.diagonal() + TINY
    overlaps = products**2 / np.outer(squares, squares)
    return float(overlaps[np.triu_indices_from(overlaps, 1)].mean())


def _inverse_lengths(squares: Array) -> Array:
    """1/√squares, and 0 for an empty row."""
    return np.where(squares > 0, 1 / np.sqrt(squares), 0)


def _orthonormalising(data: Measurements) -> tuple[Matrix, float]:
    """The mixing that makes A's rows orthonormal, and its gain in noise variance. It drops repeated measurements."""
    products = data.sensing.row_products()
    scale = _inverse_lengths(products.diagonal())
    values, vectors = eigh(scale[:, None] * products * scale)
    rounding = max(1e-13 * values[-1], -10 * values[0])  # a negative eigenvalue is pure rounding, and shows its size
    kept = values > rounding
    mixing = (vectors[:, kept] / np.sqrt(values[kept])).T * scale
    if kept.all():
        mixing = vectors @ mixing  # the nearest to A's own rows, which keeps coloured noise spread over them all
    return mixing, mean_square(mixing) * data.count


def _levelling(data: Measurements) -> tuple[Matrix, float]:
    """A cheaper mixing, and its gain in noise variance: rows of one size, with their strongest correlations shrunk."""
    sensing = data.sensing
    scale = _inverse_lengths(np.mean(data.responses**2, axis=0))
    # Three steps of subspace iteration find the leading eigenvectors of the scaled AAᵀ.
    images = data.responses * scale
    for _ in range(3):
        basis = qr(images.T).Q
        images = np.array([scale * sensing.apply(sensing.adjoint(scale * g)) for g in basis.T])
    values, vectors = eigh(basis.T @ images.T)

    # Those that stand far out are shrunk to the mean of the other eigenvalues, the bulk.
    is_strong = values > 4 * max(values[0], 1e-12 * values[-1])
    strong = values[is_strong]
    bulk = max(1 - strong.sum() / data.count, 1e-12)
    mixing = aslinearoperator(sparse.diags_array(scale / math.sqrt(bulk)))
    if strong.size:
        directions = basis @ vectors[:, is_strong]
        cuts = 1 - np.sqrt(bulk / strong)
        mixing -= aslinearoperator(directions * cuts) @ aslinearoperator(directions.T) @ mixing
    return mixing, mean_square(scale) / bulk


def _whiten_sides(data: Measurements) -> View | None:
    """The view in which A treats the rows of X alike, and its columns too. None if it does so already."""
    count, rows, columns = data.sensing.shape
    is_affordable = max(count * rows * columns, rows**2, columns**2) <= 2**25  # it takes copies of A
    if not (is_affordable and isinstance(data.sensing, ArraySensing)):
        return None
    tensor = data.sensing.tensor.astype(float)
    centred = tensor - tensor.mean(axis=0)  # a mean that all measurements share goes when the rows are whitened
    left, is_left_white = _side_whitening(centred)
    right, is_right_white = _side_whitening(centred.mT)
    if is_left_white and is_right_white:
        return None
    if isinstance(data.layout, SymmetricLayout):  # one factor has one basis
        right = left
    tensor = left @ tensor @ right
    gain = math.sqrt(norm(tensor) / math.sqrt(count))  # each basis takes half of the way back to unit scale
    whitened = replace(data, sensing=ArraySensing(tensor / gain**2))
    return View(whitened, "whitened sides", bases=(left / gain, right / gain))


def _side_whitening(tensor: Array) -> tuple[Array, bool]:
    """The inverse square root of the covariance along the middle axis, and whether that is about white already."""
    length = tensor.shape[1]
    if tensor.size < 4 * length**2:  # too few samples to tell the covariance
        return np.eye(length), True
    values, vectors = eigh(np.tensordot(tensor, tensor, ([0, 2], [0, 2])))
    values = np.maximum(values / (values.mean() or 1.0), 1e-8)  # the floor bounds the gain of whitening
    spread_by_chance = 2 * length / math.sqrt(tensor.size)
    return vectors / np.sqrt(values) @ vectors.T, values.std() < 0.3 + spread_by_chance
