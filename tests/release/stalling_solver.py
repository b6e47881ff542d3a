"""The solver of `stalling.zip`, which the release 444fe63 made from `SPEC`. Never edit it: that holds its digest."""

from dataclasses import dataclass
from itertools import count

import numpy as np

import mcs_sweep


@dataclass(frozen=True)
class Stalling(mcs_sweep.Solver):
    """Alternating least squares, which stands still for `pause` iterations after its first."""

    pause: int = 0

    def iterate(self, observation, rng):
        A, y = observation.tensor(), observation.y
        v = rng.standard_normal(observation.shape[1])
        for k in count():
            if not 0 < k <= self.pause:
                u = np.linalg.lstsq(A @ v, y)[0]
                v = np.linalg.lstsq(A.mT @ u, y)[0]
            yield u[:, None], v[:, None]


SPEC = {
    "model": {"size": 6, "alpha": 4},
    "grid": {
        "solver": ["paper", "gauss-newton", f"{__name__}:Stalling"],
        "solver_pause": [0, 20],
        "init": ["random", "informed"],
    },
    "amp": {"max_iterations": 200},
}
