"""The points whose results an upgrade has taken away, and what the user is told of them."""

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.messages import counted, say
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.parts.variables import OUTDATED
from mcs_sweep.spec.grid import Cells
from mcs_sweep.store.reader import Store
from mcs_sweep.store.upgrade import Reasons
from mcs_sweep.trials.choices import class_for


def outdated_cells(store: Store, reasons: Reasons) -> dict[str, Cells]:
    """Those that can be computed now, for each part that has any."""
    found, name = {}, store.folder.name
    for table in store.tables:
        part, status = table.part, table.statuses()
        cells = np.flatnonzero(status == OUTDATED)
        if len(cells) or part in reasons:
            kept = counted(int(table.is_done(status).sum()), PARTS[part].noun)
            why = "; ".join(sorted(reasons.get(part, ()))) or "an earlier command has begun the upgrade"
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
