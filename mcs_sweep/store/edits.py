"""Edits of a user's code, whose results must not mix with those of the code before.

A store lists the digests of each class and metric. All that stand in one list count as the same code: a second one
gets there only when the user says to keep the old results.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mcs_sweep.configuration.classes import Description
from mcs_sweep.parts.variables import PENDING
from mcs_sweep.spec.grid import Mask
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store import versions
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.reader import Store
from mcs_sweep.store.union import changed_defaults
from mcs_sweep.trials.choices import ROLES
from mcs_sweep.trials.own_metrics import short_name


def edited_code(manifest: Manifest, spec: Spec, digests: versions.Versions) -> list[str]:
    """Return the classes and metrics of a spec, which has these digests, that a store knows in another form."""
    edited = set(changed_defaults(manifest.spec, spec).values())
    for _, name in spec.code_names():
        stored = set(manifest.versions.get(name, []))
        if stored and digests.get(name) and stored.isdisjoint(digests[name]):
            edited.add(name)
    return sorted(edited)


def cells_naming(spec: Spec, part: str, name: str) -> Mask:
    """Return which cells of a part need a user's class or metric."""
    points = spec.points(part)
    if part == "amp" and name in spec.metrics:
        return np.ones(points.count, bool)
    groups = []
    for group, configuration in enumerate(spec.configurations(part)):
        if any(configuration.get(role) == name for role in ROLES):
            groups.append(group)
    mask = np.zeros(points.count, bool)
    mask[points.cells_of_groups(groups)] = True
    return mask


def cells_made_by(store: Store, part: str, name: str) -> Mask:
    """Return which cells of a part hold what a user's class or metric gave: a result, or a failure."""
    spec = store.manifest.spec
    table = store.table(part)
    if part == "amp" and name in spec.metrics:
        return ~np.isnan(table.column(f"amp_{short_name(name)}"))
    return cells_naming(spec, part, name) & (table.statuses() != PENDING)


def has_results_of(store: Store, name: str) -> bool:
    """Whether any result in the store was made by a user's class or metric. Failures do not count."""
    for table in store.tables:
        if np.any(cells_made_by(store, table.part, name) & table.kind.is_done(table.statuses())):
            return True
    return False


def without_earlier_code(manifest: Manifest, name: str, spec: Spec) -> Manifest:
    """Let a store know a class or a metric only as the spec has it. Its earlier results must then be taken away."""
    listed = {key: digests for key, digests in manifest.versions.items() if key != name}
    classes = dict(manifest.spec.classes)
    if name in classes:  # the stored theory stays, and still means what the earlier form declared
        classes[name] = spec.classes[name].with_theory_of(classes[name])
    return replace(manifest, spec=replace(manifest.spec, classes=classes), versions=listed)


def with_fields_of(spec: Spec, others: Mapping[str, Description]) -> Spec:
    """Let a spec's classes gain the fields that other forms of them have, with the defaults that they have there.

    So results that are kept across an edit can be matched with the new ones. A field that the edit added counts as
    having had its default all along. A default that the edit changed stays as it was, so no result is relabelled.
    """
    classes = {}
    for name, own in spec.classes.items():
        other = others.get(name, own)
        fields = tuple(sorted({*(own.fields or ()), *(other.fields or ())}))
        if own.fields is None and other.fields is None:
            classes[name] = own
        else:
            classes[name] = own.model_copy(update={"fields": fields, "defaults": other.defaults | own.defaults})
    return replace(spec, classes=classes)
