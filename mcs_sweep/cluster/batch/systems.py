"""The batch systems, by the `kind` that a description gives."""

from mcs_sweep.cluster.batch.interface import Commands
from mcs_sweep.cluster.batch.pbs import Pbs
from mcs_sweep.cluster.batch.slurm import Slurm

SYSTEMS: dict[str, type[Commands]] = {"slurm": Slurm, "pbs": Pbs}
