"""Fitting a spec into a store that exists: what the store must become before the spec's points are computed."""

from dataclasses import dataclass, replace
from typing import Literal, cast

from mcs_sweep.errors import InputError
from mcs_sweep.spec.grid import Mask
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store import versions
from mcs_sweep.store.edits import cells_made_by, edited_code, has_results_of, with_fields_of, without_earlier_code
from mcs_sweep.store.growth import judged_again, new_thresholds, unite
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.migrations.own_code import recognise_own_code
from mcs_sweep.store.reader import Store
from mcs_sweep.store.transfer import Source

# What to do with the results of a user's code that has been edited since. None refuses to go on.
Edited = Literal["recompute", "keep"] | None


def read_edited(given: object) -> Edited:
    """Check the user's choice of what to do after an edit."""
    if given not in (None, "recompute", "keep"):
        raise InputError(f'edited must be "recompute" or "keep", not {given!r:.40}.')
    return cast(Edited, given)


@dataclass(frozen=True)
class Fit:
    """How a store takes a spec."""

    # What the store becomes, and the results that it starts with.
    manifest: Manifest
    source: Source
    # The spec, with the store's last digits and its view of the user's classes.
    spec: Spec
    # What the user should be told.
    notes: list[str]


def fit_spec(store: Store, spec: Spec, digests: dict[str, str], edited: Edited) -> Fit:
    """Work out how a store takes a spec whose classes and metrics have these digests. Nothing is written.

    Raises InputError if it cannot.
    """
    store = Store(store.folder, recognise_own_code(store.manifest))
    source = _settle_edits(store, spec, digests, edited)
    old = source.store.manifest
    spec = with_fields_of(spec, old.spec.classes)

    notes = []
    for part in spec.parts:
        changes = new_thresholds(old.spec, spec, part)
        for key, value in changes.items():
            before = old.spec.tables[part][key]
            notes.append(
                f"All of {store.folder.name} is judged again, by {part}.{key} = {value!r} in place of {before!r}."
            )
        if changes:
            old = judged_again(old, part, changes, store.folder.name)

    united = unite(old, Manifest.fresh(spec), store.folder.name, "the spec")
    # The store lists only code that has made a result in it.
    united = replace(united, versions=old.versions)
    return Fit(united, source, spec.aligned_with(united.spec), notes)


def _settle_edits(store: Store, spec: Spec, digests: dict[str, str], edited: Edited) -> Source:
    """Decide what becomes of the results that a user's code made before it was edited."""
    manifest = store.manifest
    outdated: dict[str, dict[str, Mask]] = {part: {} for part in manifest.parts}
    for name in edited_code(manifest, spec, {name: [each] for name, each in digests.items()}):
        has_results = has_results_of(store, name)
        if has_results and edited is None:
            raise InputError(
                f"{name} has been edited since it computed results in {store.folder.name}, and those must not mix with "
                "new ones. Nothing was changed. Run with --edited recompute to compute them again, or with "
                '--edited keep if the edit changes no result. In Python, give edited="recompute" or edited="keep".'
            )
        if has_results and edited == "keep":
            manifest = replace(manifest, versions=versions.joined(manifest.versions, {name: [digests[name]]}))
        else:
            manifest = without_earlier_code(manifest, name, spec)
            for part in manifest.parts:
                outdated[part][f"{name} has been edited"] = cells_made_by(store, part, name)

    manifest = replace(manifest, spec=with_fields_of(manifest.spec, spec.classes))
    return Source(Store(store.folder, manifest), outdated)
