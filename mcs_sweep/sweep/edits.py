"""Telling the user that a store holds results of other code than that which runs."""

import shlex
import warnings

from mcs_sweep.fingerprint import digest, digest_of_format_2
from mcs_sweep.messages import counted, say
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store import versions
from mcs_sweep.store.reader import Store
from mcs_sweep.trials.choices import ROLES, class_for

EVERY_RUN = "alpha=0:"


def own_code(spec: Spec) -> dict[str, object]:
    """A user's classes and metrics, by name."""
    return {name: class_for(role, name) for role, name in spec.code_names()}


def warn_of_edits(store: Store, loaded: dict[str, object] | None) -> None:
    """Of each class that has made results as it no longer is. After a merge, with none loaded: in several forms."""
    spec, used = store.manifest.spec, store.manifest.versions
    for role, name in sorted(spec.code_names()):
        digests = used.get(name, [])
        if loaded is None:
            # Digests of the two kinds cannot be compared.
            earlier = sum(map(versions.is_of_format_2, digests))
            is_edited = max(earlier, len(digests) - earlier) > 1
        else:
            now = ((digest_of_format_2 if versions.is_of_format_2(each) else digest)(loaded[name]) for each in digests)
            is_edited = name in loaded and list(now) != digests
        if is_edited:
            theory = ["--theory"] if role in ROLES and ROLES[role].concerns == "model" and "se" in spec.parts else []
            selection = f"{role}={name}" if role in ROLES else EVERY_RUN
            cure = _forget_command(store, selection, *theory)
            warnings.warn(
                f"{name} has been edited, or run by another Python, since it computed results in {store.folder.name}. "
                f"Those are kept. If the edit changes results, run `{cure}`, then the spec again.",
                RuntimeWarning,
                stacklevel=1,
            )


def note_other_packages(store: Store) -> None:
    used = store.manifest.versions
    if changed := ", ".join(name for name, each in versions.installed().items() if each not in used.get(name, [each])):
        say(f"{store.folder.name} was begun with other code ({changed}). Its `versions` attribute will list both.")


def note_new_metrics(store: Store, old: Spec) -> None:
    added = ", ".join(name for name in store.manifest.spec.metrics if name not in old.metrics)
    if added and (done := int((table := store.table("amp")).is_done(table.statuses()).sum())):
        cure = _forget_command(store, EVERY_RUN)
        say(
            f"Note: {added} is NaN for the {counted(done, 'solver run')} that {store.folder.name} has already, since "
            f"estimates are not stored. To fill them, run `{cure}`, then the spec again."
        )


def _forget_command(store: Store, selection: str, *options: str) -> str:
    return shlex.join(["mcs-sweep", "forget", store.folder.name, "--select", selection, *options])
