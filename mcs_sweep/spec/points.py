"""The key of every cell of a sweep, and the join of two sweeps on their keys.

A cell's *key* is its configuration, its α and its seed. The cells that differ only in α and the seed form a *group*,
whose configuration is worked out once. Two cells are *siblings* if they hold the same computation: they differ only
in keys that have no effect, or in how the result is judged.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mcs_sweep.spec.grid import Cells
from mcs_sweep.spec.places import Places

# Cells are handled this many at a time, which bounds the memory for their indices.
_STRETCH = 2**18


@dataclass(frozen=True)
class Points:
    """The cells of one part of a sweep, numbered as in its arrays."""

    # For each group, as canonical JSON: its configuration, and the same without the keys that only judge the result.
    configurations: list[str]
    computations: list[str]
    alphas: list[Any]
    seeds: list[Any]
    # The number of groups along the dimensions that come after α in the arrays.
    groups_after_alpha: int

    @property
    def count(self) -> int:
        """The number of cells."""
        return len(self.configurations) * len(self.alphas) * len(self.seeds)

    def split(self, cells: Cells) -> tuple[Cells, Cells, Cells]:
        """Return the group, the index of α and the index of the seed of each cell."""
        rest, seed = np.divmod(cells, len(self.seeds))
        rest, after = np.divmod(rest, self.groups_after_alpha)
        before, alpha = np.divmod(rest, len(self.alphas))
        return before * self.groups_after_alpha + after, alpha, seed

    def cells(self, group: Cells, alpha: Cells, seed: Cells) -> Cells:
        """Undo `split`. The three arrays are broadcast."""
        before, after = np.divmod(group, self.groups_after_alpha)
        row = (before * len(self.alphas) + alpha) * self.groups_after_alpha + after
        return row * len(self.seeds) + seed

    def cells_of_groups(self, groups: Cells | list[int]) -> Cells:
        """Return all cells of these groups, one group in each row."""
        alpha, seed = np.divmod(np.arange(len(self.alphas) * len(self.seeds)), len(self.seeds))
        return self.cells(np.array(groups, np.int64)[:, None], alpha, seed)

    @cached_property
    def _groups_by_computation(self) -> dict[str, list[int]]:
        return _positions(self.computations)

    @property
    def _has_siblings(self) -> bool:
        return len(self._groups_by_computation) < len(self.computations)

    def with_siblings(self, cells: Cells) -> tuple[Cells, Cells]:
        """Return these cells and all their siblings. The first array says which of `cells` each one stands for."""
        if not (self._has_siblings and len(cells)):
            return np.arange(len(cells)), cells
        group, alpha, seed = self.split(cells)
        siblings = [self._groups_by_computation[self.computations[each]] for each in group.tolist()]
        positions = np.repeat(np.arange(len(cells)), list(map(len, siblings)))
        return positions, self.cells(np.concatenate(siblings), alpha[positions], seed[positions])

    def without_siblings(self, cells: Cells) -> Cells:
        """Keep one of these cells for each computation, and return them in ascending order."""
        if not self._has_siblings:
            # On millions of cells, `np.unique` takes a hundred times as long.
            is_kept = np.zeros(self.count, bool)
            is_kept[cells] = True
            return np.flatnonzero(is_kept)
        first_sibling = np.array([self._groups_by_computation[each][0] for each in self.computations])
        group, alpha, seed = self.split(cells)
        _, kept = np.unique(self.cells(first_sibling[group], alpha, seed), return_index=True)
        return np.sort(cells[kept])

    def best_siblings(self, merit: np.ndarray) -> Cells:
        """For every cell, return the sibling with the highest `merit`. That is the cell itself unless one is better."""
        best = np.arange(self.count)
        for groups in self._groups_by_computation.values():
            if len(groups) > 1:
                siblings = self.cells_of_groups(groups)
                winner = np.take_along_axis(siblings, merit[siblings].argmax(axis=0, keepdims=True), axis=0)
                best[siblings] = np.where(merit[siblings] < merit[winner], winner, siblings)
        return best


class Join:
    """Finds, for the cells of one sweep, the cells of another that hold the same computation.

    One that also judges its result by the same thresholds is preferred. With `same_thresholds`, no other will do.
    """

    def __init__(self, points: Points, others: Points, *, same_thresholds: bool = False) -> None:
        self._points = points
        self._others = others
        self._groups = _match(points.configurations, others.configurations)
        if not same_thresholds:
            same_computation = _match(points.computations, others.computations)
            self._groups = np.where(self._groups >= 0, self._groups, same_computation)
        self._alphas = np.array(list(map(Places(others.alphas).find, points.alphas)))
        self._seeds = np.array(list(map(Places(others.seeds).find, points.seeds)))

    def __call__(self, cells: Cells) -> Cells:
        """Return the other sweep's cell for each of these, or -1 where it has none."""
        group, alpha, seed = self._points.split(cells)
        found = self._groups[group], self._alphas[alpha], self._seeds[seed]
        is_there = np.min(found, axis=0) >= 0
        return np.where(is_there, self._others.cells(*found), -1)

    def of_all_cells(self) -> Cells:
        """Return the other sweep's cell for every cell of this one."""
        count = self._points.count
        stretches = (np.arange(start, min(start + _STRETCH, count)) for start in range(0, count, _STRETCH))
        return np.concatenate([self(cells) for cells in stretches])


def _positions(keys: list[str]) -> dict[str, list[int]]:
    """Return the positions at which each key stands."""
    positions = defaultdict(list)
    for position, key in enumerate(keys):
        positions[key].append(position)
    return dict(positions)


def _match(keys: list[str], others: list[str]) -> Cells:
    """Return, for each key, its position among `others`, or -1.

    The second copy of a key takes the second copy among the others, and so on. So equal lists match cell for cell.
    """
    positions = _positions(others)
    copies_seen: Counter[str] = Counter()
    found = []
    for key in keys:
        candidates = positions.get(key, [-1])
        found.append(candidates[copies_seen[key] % len(candidates)])
        copies_seen[key] += 1
    return np.array(found, np.int64)
