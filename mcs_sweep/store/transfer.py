"""Carrying results from the cells of one store to those cells of another that have the same keys."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.parts.interface import Results
from mcs_sweep.parts.variables import OUTDATED
from mcs_sweep.spec.grid import Cells, Mask
from mcs_sweep.spec.points import Join, Points
from mcs_sweep.store import versions
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.migrations.results import find_outdated, migrate_results
from mcs_sweep.store.migrations.theory import OF_ANOTHER_PROBLEM, has_other_theory
from mcs_sweep.store.reader import Store
from mcs_sweep.store.schema import DECLARED

# For each part whose results were checked, why some of them must be computed again.
Reasons = dict[str, set[str]]

_NEGLIGIBLE = 1e-15


@dataclass(frozen=True)
class Source:
    """A store whose results are to be carried over."""

    store: Store
    # For each part, the cells whose results no longer hold, by the reason.
    outdated: Mapping[str, Mapping[str, Mask]] = field(default_factory=dict)


class Transfer:
    """Reads one part of a source as the cells of a target would hold it."""

    def __init__(self, source: Source, target: Manifest, part: str) -> None:
        self.store = source.store
        # Why some of the results that have been read are outdated.
        self.reasons: set[str] = set()
        self._outdated = source.outdated.get(part, {})
        self._target = target
        self._table = source.store.table(part)
        self._own_points = source.store.manifest.spec.aligned_with(target.spec).points(part)
        self._target_points = target.spec.points(part)
        # The target's cells, with the meaning that they would have had in the source.
        ignores_instance = source.store.manifest.spec.theory_ignores_instance
        self._sought_points = replace(target.spec, theory_ignores_instance=ignores_instance).points(part)
        self._join = Join(self._sought_points, self._own_points)
        self._best_siblings = self._own_points.best_siblings(self._table.kind.merit(self._table.statuses()))

    def origins(self, cells: Cells) -> Cells:
        """Return the source's cell with the best entry for each of the target's, or -1 where it has none."""
        found = self._join(cells)
        return np.where(found >= 0, self._best_siblings[found], -1)

    def take(self, cells: Cells) -> Results:
        """Return all the target's variables at some of its cells."""
        manifest = self.store.manifest
        kind = self._table.kind
        origins = self.origins(cells)
        stored = migrate_results(manifest, kind.name, origins, self._table.take(origins))
        results = self._as_target_variables(stored, len(cells))

        outdated = find_outdated(manifest, kind.name, origins, stored)
        outdated |= {reason: mask[origins] & (origins >= 0) for reason, mask in self._outdated.items()}
        was_of_another = has_other_theory(self._sought_points, self._target_points, cells)
        outdated[OF_ANOTHER_PROBLEM] = was_of_another & kind.is_done(stored[kind.status.name])
        for reason, mask in outdated.items():
            if mask.any():
                self.reasons.add(reason)
                results[kind.status.name][mask] = OUTDATED

        was_done = kind.is_done(results[kind.status.name])
        judge_for_cells(kind.name, results, self._own_points, origins, self._target_points, cells)
        is_done = kind.is_done(results[kind.status.name])
        if np.any(was_done & ~is_done):
            self.reasons.add("the threshold is another")
        for variable in self._target.variables[kind.name][:-1]:
            results[variable.name][~is_done] = variable.fill
        return results

    def _as_target_variables(self, stored: Results, count: int) -> Results:
        """Add the variables that only the target has, and number the versions as it does."""
        variables = self._target.variables[self._table.part]
        results = {variable.name: stored.get(variable.name, variable.blank(count)) for variable in variables}
        for variable in variables:
            if variable.otherwise:
                own = results[variable.name]
                results[variable.name] = np.where(variable.is_blank(own), results[variable.otherwise], own)
        if versions.VARIABLE in results:
            entries = self.store.manifest.versions.get(versions.ENTRIES, [])
            results[versions.VARIABLE] = versions.renumbered(results[versions.VARIABLE], entries, self._target.versions)
        return results


def judge_for_cells(part: str, results: Results, source: Points, origins: Cells, target: Points, cells: Cells) -> None:
    """Judge results again, in place, where the cells that get them have other thresholds than their origins."""
    kind = PARTS[part]
    done = np.flatnonzero(kind.is_done(results[kind.status.name]))
    source_groups = source.split(origins[done])[0]
    target_groups = target.split(cells[done])[0]

    # Each pair of groups is compared once.
    group_count = len(target.configurations)
    pairs, which_pair = np.unique(source_groups * group_count + target_groups, return_inverse=True)
    differ = [source.configurations[pair // group_count] != target.configurations[pair % group_count] for pair in pairs]
    is_changed = np.array(differ, bool)[which_pair]
    if not is_changed.any():
        return

    changed = done[is_changed]
    groups, which_group = np.unique(target_groups[is_changed], return_inverse=True)
    configurations = [json.loads(target.configurations[group]) for group in groups]
    before = {name: values[changed] for name, values in results.items()}
    for name, values in kind.judge_again(before, configurations, which_group).items():
        results[name][changed] = values


def differences(manifest: Manifest, part: str, first: Results, second: Results) -> dict[str, Mask]:
    """Return where two computations disagree, for each variable but the timings. A missing value equals any."""
    found = {}
    for variable in manifest.variables[part]:
        if variable.is_repeatable:
            one = first[variable.name]
            other = second[variable.name]
            are_known = ~variable.is_blank(one) & ~variable.is_blank(other)
            found[variable.name] = are_known & ~np.isclose(one, other, PARTS[part].rounding, _NEGLIGIBLE)
    return found


def combine(manifest: Manifest, part: str, kept: Results, others: Results) -> Mask:
    """Take into `kept`, in place, the entries of `others` that are better. Return where that happened.

    Where both hold the same finished computation, `kept` gains the values that it lacks, such as a metric.
    """
    kind = PARTS[part]
    kept_status = kept[kind.status.name]
    other_status = others[kind.status.name]
    is_better = kind.merit(other_status) > kind.merit(kept_status)

    is_same = kind.is_finished(kept_status) & kind.is_finished(other_status)
    if is_same.any():
        is_same &= ~np.any(list(differences(manifest, part, kept, others).values()), axis=0)
    for variable in manifest.variables[part]:
        # The time of a run belongs to the machine and the code that made it. That to a target comes with its target.
        may_be_gained = variable.is_repeatable or variable.name not in DECLARED
        is_lacking = is_same & may_be_gained & variable.is_blank(kept[variable.name])
        is_taken = is_better | is_lacking
        kept[variable.name][is_taken] = others[variable.name][is_taken]
    return is_better
