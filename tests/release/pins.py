"""Reads, compares and writes the pinned results.

    python -m tests.release.pins               pin new cases; carry unmoved ones over to a raised numerics version
    python -m tests.release.pins 'amp/fast*'   also pin the cases named anew

To pin with a release's code, run it in a spare clone, after `git restore --source COMMIT mcs_sweep`.
"""

import json
import sys
from fnmatch import fnmatch
from pathlib import Path

import numpy as np

from tests.release.pinned_cases import CASES, numerics

FILE = Path(__file__).parent / "pinned" / "results.json"
# Relative; the first pattern that fits counts. Operators are drawn in single precision, a start that is astray
# magnifies rounding, and `recover` rests early.
TOLERANCES = {"amp/drawn-*": 1e-4, "amp/breakdown-mismatched": 1e-4, "recover/*": 1e-3, "*": 1e-6}


def read():
    return json.loads(FILE.read_text())


def version_of(name):
    return numerics().get(name.partition("/")[0])


def compute(name):
    """Each variable as a flat list, with None for NaN."""
    flat = {key: np.asarray(values, float).ravel() for key, values in CASES[name]().items()}
    return {key: [None if np.isnan(x) else float(f"{x:.10g}") for x in values] for key, values in flat.items()}


def moves(name, pinned, now):
    tolerance = next(value for pattern, value in TOLERANCES.items() if fnmatch(name, pattern))

    def agrees(old, new):
        old, new = np.array(old, float), np.array(new, float)
        return old.shape == new.shape and np.allclose(new, old, rtol=tolerance, atol=1e-18, equal_nan=True)

    return [f"{key} was {old} and is {now.get(key)}" for key, old in pinned.items() if not agrees(old, now.get(key))]


def repin(pins, patterns):
    """The new pins, and why some cases keep their old ones."""
    renewed, refusals = {}, []
    for name in CASES:
        pin, now = pins.get(name), {"numerics": version_of(name), "values": compute(name)}
        if pin is None:
            pin = now
        elif not moves(name, pin["values"], now["values"]):
            pin = pin | {"numerics": now["numerics"]}
        elif now["numerics"] is not None and now["numerics"] == pin["numerics"]:
            refusals.append(f"{name} has moved: raise its numerics version first.")
        elif any(fnmatch(name, pattern) for pattern in patterns):
            pin = now
        else:
            refusals.append(f"{name} has moved: name it, if that is meant.")
        renewed[name] = pin
    return renewed, refusals


if __name__ == "__main__":
    renewed, refusals = repin(read(), sys.argv[1:])
    lines = (f"{json.dumps(name)}: {json.dumps(pin)}" for name, pin in renewed.items())
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    sys.exit("\n".join(refusals) or None)
