"""A user's channel that misbehaves, for tests in which the solver runs in another process."""

import os
import signal
from dataclasses import dataclass

from threadpoolctl import threadpool_info

from mcs_sweep.model.channels import GaussianChannel


@dataclass(frozen=True)
class Unruly(GaussianChannel):
    """Does its `deed` in instances with this many `measurements`, or in all if that is 0."""

    deed: str = "nothing"
    measurements: int = 0

    def sample(self, rng, z):
        if self.measurements in (0, z.size):
            if self.deed == "die":
                os.kill(os.getpid(), signal.SIGKILL)
            elif self.deed == "report threads":
                threads = max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
                raise RuntimeError(f"BLAS threads: {threads}")
        return super().sample(rng, z)


def unruly(deed, measurements=0):
    return {"channel": f"{__name__}:Unruly", "channel_deed": deed, "channel_measurements": measurements}
