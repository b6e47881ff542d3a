"""What the user is told about a store before a run computes in it."""

import shlex

from mcs_sweep.spec.spec import Spec
from mcs_sweep.store import versions
from mcs_sweep.store.reader import Store
from mcs_sweep.terminal.messages import counted, say


def note_other_packages(store: Store) -> None:
    """Say which packages have another version than any that has computed in the store."""
    used = store.manifest.versions
    changed = [name for name, each in versions.installed().items() if each not in used.get(name, [each])]
    if changed:
        names = ", ".join(changed)
        say(f"{store.folder.name} was begun with other code ({names}). Its `versions` attribute will list both.")


def note_new_records(store: Store, before: Spec) -> None:
    """Say that the runs in the store lack the metrics and targets that it has gained since its spec was `before`."""
    added = [name for name in store.manifest.spec.metrics if name not in before.metrics]
    targets = [f"{target:g}" for target in store.manifest.spec.targets if target not in before.targets]
    if targets:
        added.append(f"the cost to {', '.join(targets)}")
    if not added:
        return
    table = store.table("amp")
    done = int(table.kind.is_done(table.statuses()).sum())
    if done:
        command = shlex.join(["mcs-sweep", "forget", store.folder.name, "--select", "alpha=0:"])
        say(
            f"Note: {', '.join(added)} is NaN for the {counted(done, 'solver run')} that {store.folder.name} has "
            f"already, since estimates are not stored. To fill them, run `{command}`, then the spec again."
        )
