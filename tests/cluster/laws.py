"""The Bernoulli-Gauss prior, with side effects by which a test steers the workers that draw from it."""

import itertools
import os
import signal
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import threadpool_info

from mcs_sweep.model.priors import BernoulliGauss

_DRAWS = itertools.count(1)


@dataclass(frozen=True)
class Steered(BernoulliGauss):
    """Files in the folder that $STEERING names say what each draw does. Its numbers never change."""

    def sample(self, rng, shape):
        if folder := os.environ.get("STEERING"):
            _obey(Path(folder), self.rho)
        return super().sample(rng, shape)


def _obey(folder, rho):
    if (folder / f"fatal-{rho}").exists():
        os.kill(os.getpid(), signal.SIGKILL)
    if (folder / "blas").exists():
        with (folder / "blas").open("a") as log:
            print(*(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"), file=log)
    with suppress(FileNotFoundError):
        time.sleep(float((folder / "brake").read_text() or 0))
    # After the number of draws that the gate names, this process waits until the gate is gone.
    draws = next(_DRAWS)
    with suppress(FileNotFoundError):
        while draws > int((folder / "gate").read_text()):
            (folder / "at-the-gate").touch()
            time.sleep(0.05)
