"""The manifest of a store that holds two sweeps, and of one that is judged by another threshold."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mcs_sweep.configuration.classes import Classes
from mcs_sweep.configuration.settings import JUDGING_SETTINGS
from mcs_sweep.errors import InputError
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store import versions
from mcs_sweep.store.manifest import Manifest, Request
from mcs_sweep.store.migrations.results import refuse_other_numerics
from mcs_sweep.store.schema import in_order
from mcs_sweep.store.union import Side, covering_spec


def unite(old: Manifest, new: Manifest, old_name: str, new_name: str) -> Manifest:
    """Describe the smallest store that holds both, in today's format. Raises InputError for what cannot mix."""
    refuse_other_numerics(old, old_name)
    refuse_other_numerics(new, new_name)
    classes = {**old.spec.classes, **new.spec.classes}
    spec = covering_spec(_side(old, old_name, classes), _side(new, new_name, classes))

    today = Manifest.fresh(spec)
    variables = {}
    for part in spec.parts:
        variables[part] = in_order(part, [v for each in (old, new, today) for v in each.variables.get(part, ())])

    requests: list[Request] = []
    for request in (*old.requests, *new.requests):
        aligned = request.spec.aligned_with(spec).with_own_theory(spec.classes)
        _add_request(requests, request._replace(spec=aligned))

    return replace(
        today,
        variables=variables,
        versions=versions.joined(old.versions, new.versions),
        requests=tuple(requests),
        inherited=tuple(dict.fromkeys(old.inherited + new.inherited)),
        user_attrs=old.user_attrs,
    )


def _side(manifest: Manifest, name: str, classes: Classes) -> Side:
    """Return a store's spec with the theory that describes each point, by what the latest `classes` declare."""
    declared = {key: own.with_theory_of(classes[key]) for key, own in manifest.spec.classes.items()}
    side = Side(manifest.spec.with_own_theory(declared), name)
    if manifest.spec.theory_ignores_instance:
        # A spec of theory alone shared the cells of any instance, and may need cells of its own.
        for request in manifest.requests:
            if not request.spec.runs_solver:
                asked = Side(request.spec.with_own_theory(declared), name)
                side = Side(covering_spec(side, asked), name)
    return side


def upgraded(manifest: Manifest, name: str) -> Manifest:
    """Describe the same sweep in today's format."""
    return unite(manifest, manifest, name, name)


def _add_request(requests: list[Request], new: Request) -> None:
    """Append a request, or put it in the place of an earlier one that asks for the same."""
    for position, earlier in enumerate(requests):
        if _ask_the_same(earlier.spec, new.spec):
            requests[position] = new._replace(is_covering=new.is_covering and earlier.is_covering)
            return
    requests.append(new)


def _ask_the_same(first: Spec, second: Spec) -> bool:
    """Whether two specs have the same cells with the same keys, however they are spelled."""
    outlines = [
        (spec.parts, spec.grid.axes, spec.metrics, spec.targets, spec.tables.get("refine")) for spec in (first, second)
    ]
    return outlines[0] == outlines[1] and all(first.points(part) == second.points(part) for part in first.parts)


def new_thresholds(store: Spec, spec: Spec, part: str) -> dict[str, Any]:
    """Return the settings by which a spec judges a part's results otherwise than the store does."""
    old = store.tables.get(part, {})
    new = spec.tables.get(part, {})
    return {key: new[key] for key in JUDGING_SETTINGS if key in old and key in new and old[key] != new[key]}


def judged_again(manifest: Manifest, part: str, changes: Mapping[str, Any], name: str) -> Manifest:
    """Describe the store `name` with other thresholds for a part. Raises InputError if the old ones steered runs."""
    judged = manifest.with_settings(part, changes)
    if judged.spec.points(part).computations != manifest.spec.points(part).computations:
        key = next(iter(changes))
        raise InputError(
            f"{part}.{key} is {manifest.spec.tables[part][key]!r} in {name} and {changes[key]!r} in the spec, and the "
            'runs themselves depend on it: those of "nuclear", those with select = "truth", and all with a threshold '
            "below 1e-10 or near stop_below. Nothing was changed. "
            f"To keep both values, move {key} to [grid]: only those runs are then computed again."
        )
    return judged
