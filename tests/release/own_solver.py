"""A user's solver, as the released stores name it. Never edit the class: they hold a digest of it."""

from dataclasses import dataclass

import numpy as np

import mcs_sweep


@dataclass(frozen=True)
class Alternating(mcs_sweep.Solver):
    ridge: float = 1e-9

    def iterate(self, observation, rng):
        A, y = observation.tensor(), observation.y
        if len(y) < 10:
            raise RuntimeError("too few measurements")
        v = rng.standard_normal(observation.shape[1])
        while True:
            u = self.fit(A @ v, y)
            v = self.fit(A.mT @ u, y)
            yield u[:, None], v[:, None]

    def fit(self, design, y):
        return np.linalg.solve(design.T @ design + self.ridge * np.eye(design.shape[1]), design.T @ y)
