"""Writes small zipped stores with a release's code. Never remake them: they stand for the stores that users have.

python -m tests.release.make_stores tests/release/stores/COMMIT
"""

import shutil
import sys
import tempfile
from pathlib import Path

import mcs_sweep

SHORT = {"max_iterations": 150}
SPECS = {
    "solvers": {
        "model": {"rho": 0.5, "size": 10},
        "grid": {
            "solver": ["memory", "paper", "nuclear", "gauss-newton", "scaled-gradient", "sparse-power"],
            "ensemble": ["gaussian", "rank-one", "entries"],
            "alpha": [0.8, 3.0],
            "seed": [0, 1],
        },
        "se": {},
        "amp": SHORT | {"starts": 2},
    },
    # L/(MP) runs from 0.02 to 0.6.
    "fast": {
        "model": {"rho": 0.5},
        "grid": {
            "ensemble": ["gaussian", "fast"],
            "size": [12, 60],
            "rank": [1, 3],
            "alpha": [0.6, 1.2],
            "seed": [0, 1],
        },
        "se": {},
        "amp": SHORT,
    },
    "mismatched": {
        "model": {"rho": 0.3, "assumed_rho": 1, "size": 20},
        "grid": {"alpha": [0.2, 0.4, 0.6, 0.9, 1.5], "seed": [0, 1]},
        "se": {},
        "amp": SHORT,
    },
    "refined": {
        "model": {"rho": 0.5, "size": 20},
        "grid": {"alpha": {"start": 0.4, "stop": 1.6, "step": 0.1}, "seed": {"count": 12}},
        "se": {},
        "amp": SHORT,
        "refine": {"interval": 0.3, "budget": 60},
    },
    # The solver raises at α = 0.4.
    "own-solver": {
        "model": {"size": 10, "solver_ridge": 1e-10},
        "grid": {"alpha": [0.4, 1.5, 3.0], "seed": [0]},
        "amp": SHORT | {"method": "tests.release.own_solver:Alternating"},
    },
}

OWN_SOLVER = "tests.release.own_solver:Alternating"
NOISY = {"size": 10, "rank": 2, "delta": 0.01, "alpha": 2}
# From 93d0679 on, a store keeps the specs that were run into it. Each of these stores has several, run in turn.
HISTORIES = {
    # P-BiG-AMP's runs stand only at the first value of an axis that it ignores.
    "ignored-axis": [
        {"model": {"size": 8}, "grid": {"solver": ["memory"], "alpha": [1.0, 3.0], "seed": [0, 1]}, "amp": SHORT},
        {
            "model": {"size": 8},
            "grid": {"solver": ["gauss-newton"], "solver_ridge": [0.1, 0.5], "alpha": [3.0], "seed": [0, 1]},
            "amp": SHORT,
        },
    ],
    # The runs at the true rank are judged on X.
    "assumed-rank": [
        {"model": NOISY, "grid": {"assumed_rank": [2, 3], "seed": {"count": 12}}, "amp": {"threshold": 0.012}},
    ],
    # The store does not know the default of the class's field.
    "own-defaults": [
        {
            "model": {"size": 10},
            "grid": {"solver": [OWN_SOLVER, "memory"], "alpha": [1.5, 3.0], "seed": [0, 1]},
            "amp": SHORT | {"metrics": ["tests.release.own_metric:width"]},
        },
    ],
    # The default solver was chosen for the whole spec.
    "rank-ratio": [
        {
            "model": {"size": 10, "rank_ratio": 0.4},
            "grid": {"known": ["u", "none"], "alpha": [0.5, 1.2], "seed": [0]},
            "se": {},
            "amp": SHORT,
        },
    ],
    # Theory has no dimension, and the store has grown once.
    "seeds-only": [
        {"model": {"size": 10, "alpha": 0.9}, "grid": {"seed": seeds}, "se": {}, "amp": SHORT}
        for seeds in ([0], [1, 2])
    ],
}

if __name__ == "__main__":
    for name, specs in ({name: [spec] for name, spec in SPECS.items()} | HISTORIES).items():
        with tempfile.TemporaryDirectory() as folder:
            store = Path(folder, "store")
            for spec in specs:
                mcs_sweep.run(spec, store, workers=1, progress=False)
            shutil.make_archive(str(Path(sys.argv[1], name)), "zip", store)
