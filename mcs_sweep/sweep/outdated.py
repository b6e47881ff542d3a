"""The points whose results a store has had to give up, as after a correction or an edit, and computing them again."""

import numpy as np

from mcs_sweep.digests.user_code import digest
from mcs_sweep.errors import InputError
from mcs_sweep.parts.variables import OUTDATED
from mcs_sweep.store.edits import cells_naming
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.reader import Store
from mcs_sweep.store.transfer import Reasons
from mcs_sweep.sweep.batches import Backlog, Work
from mcs_sweep.sweep.user_code import UserCode
from mcs_sweep.terminal.messages import counted, say
from mcs_sweep.trials.choices import class_for


def report_outdated(store: Store, reasons: Reasons) -> None:
    """Say how many results of each part are kept, and how many are computed again and why."""
    for table in store.tables:
        status = table.statuses()
        outdated = np.count_nonzero(status == OUTDATED)
        if not outdated and table.part not in reasons:
            continue
        kept = counted(int(table.kind.is_done(status).sum()), table.kind.noun)
        why = "; ".join(sorted(reasons.get(table.part, ()))) or "an earlier command found them outdated"
        again = f"computes {outdated:,} again, because {why}" if outdated else "computes none again"
        say(f"Updating {store.folder.name}: it keeps {kept} and {again}.")


def outdated_backlog(store: Store) -> Backlog:
    """Return the outdated points that can be computed here: those whose classes and metrics are at hand."""
    manifest = store.manifest
    is_outdated = {table.part: table.statuses() == OUTDATED for table in store.tables}
    if not any(mask.any() for mask in is_outdated.values()):
        return Backlog()

    at_hand = {(role, name) for role, name in manifest.spec.code_names() if _is_at_hand(manifest, role, name)}
    for _, name in sorted(manifest.spec.code_names() - at_hand):
        needs_it = {part: mask & cells_naming(manifest.spec, part, name) for part, mask in is_outdated.items()}
        if any(mask.any() for mask in needs_it.values()):
            say(f"Some of them need {name!r}, and stay without results until you run a spec that names it.")
        is_outdated = {part: mask & ~needs_it[part] for part, mask in is_outdated.items()}

    code = UserCode.load(at_hand)
    waiting = []
    for part, mask in is_outdated.items():
        cells = manifest.spec.points(part).without_siblings(np.flatnonzero(mask))
        waiting.append((Work(manifest.spec, part, code, manifest.variables[part]), cells))
    return Backlog(waiting)


def _is_at_hand(manifest: Manifest, role: str, name: str) -> bool:
    """Whether a class or a metric is loaded, in a form that the store knows. A store never has a module imported."""
    try:
        current = digest(class_for(role, name, imports=False))
    except InputError:
        return False
    return current in manifest.versions.get(name, [current])
