"""Settings whose default has changed since an earlier release wrote it into a store."""

from mcs_sweep.model.classes import is_users_code
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.union import values_in_effect

_PHASE_THRESHOLD_OF_FORMAT_1 = 1e-3


def inherited_settings(manifest: Manifest, spec: Spec) -> dict[str, object]:
    """Return the store's values of the settings that a spec leaves to it, where they differ from the spec's defaults.

    The runs in an older store are true results of the settings that made them, and its spec must go on with those.
    """
    stored = manifest.spec.tables.get("amp", {})
    own = spec.tables.get("amp", {})
    left_open = [key for key in manifest.inherited if f"amp.{key}" not in spec.chosen]
    differing = {key: stored[key] for key in left_open if key in stored and key in own and stored[key] != own[key]}
    # A store never chooses the code that runs.
    return {key: value for key, value in differing.items() if not is_users_code(str(value))}


def inherited_fields(manifest: Manifest, spec: Spec) -> dict[str, object]:
    """Return likewise the store's values of the solver's fields that matter to a spec, and that it does not give."""
    stored = manifest.spec.grid.fixed
    left_open = [key for key in manifest.inherited if key in stored and key not in spec.values]
    return {key: stored[key] for key in left_open if values_in_effect(spec, key)}


def with_one_phase_threshold(manifests: list[Manifest]) -> list[Manifest]:
    """Prepare stores for a merge: one with the default `se.threshold` of format 1 takes that of the others.

    All its theory is computed again anyway.
    """
    deciding = [each.spec for each in manifests if "se" in each.parts and not _has_old_phase_threshold(each)]
    if not deciding:
        return manifests
    threshold = {"threshold": deciding[0].tables["se"]["threshold"]}
    return [each.with_settings("se", threshold) if _has_old_phase_threshold(each) else each for each in manifests]


def _has_old_phase_threshold(manifest: Manifest) -> bool:
    return manifest.numerics.get("se") == 1 and manifest.spec.tables["se"]["threshold"] == _PHASE_THRESHOLD_OF_FORMAT_1
