"""The points whose results an upgrade has taken away, and what the user is told of them."""

from collections.abc import Sequence

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.messages import counted, say
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.parts.variables import OUTDATED
from mcs_sweep.spec.grid import Cells
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.reader import Store
from mcs_sweep.store.upgrade import corrections_between
from mcs_sweep.trials.choices import class_for


def outdated_cells(store: Store, earlier: Sequence[Manifest]) -> dict[str, Cells]:
    """Those that can be computed now, for each part that has any. `earlier` describes the stores that went into it."""
    found, name = {}, store.folder.name
    for table in store.tables:
        part, status = table.part, table.statuses()
        holders = (old for old in earlier if part in old.parts)
        reasons = {why for old in holders for why, _ in corrections_between(old, store.manifest, part)}
        cells = np.flatnonzero(status == OUTDATED)
        if len(cells) or reasons:
            kept = counted(int(table.is_done(status).sum()), PARTS[part].noun)
            why = "; ".join(sorted(reasons)) or "an earlier upgrade was interrupted"
            again = f"computes {len(cells):,} again, because {why}" if len(cells) else "computes none again"
            say(f"Upgrading {name}: it keeps {kept} and {again}.")
        if len(cells):
            found[part] = cells
    try:
        for role, class_name in store.manifest.spec.code_names() if found else ():
            class_for(role, class_name, imports=False)
    except InputError:  # a store never chooses the code that runs
        say(f"They need {class_name!r}, and stay without results until you run a spec that names it.")
        return {}
    return found
