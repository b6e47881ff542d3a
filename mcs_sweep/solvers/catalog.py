"""The built-in methods, by the names that a spec uses."""

from mcs_sweep.solvers.algorithm import Algorithm
from mcs_sweep.solvers.gamp_rie import GampRie
from mcs_sweep.solvers.memory.algorithm import Memory
from mcs_sweep.solvers.nuclear import Nuclear
from mcs_sweep.solvers.paper import Paper
from mcs_sweep.solvers.rivals.gauss_newton import GaussNewton
from mcs_sweep.solvers.rivals.scaled_gradient import ScaledGradient
from mcs_sweep.solvers.rivals.sparse_power import SparsePower

SOLVERS: dict[str, type[Algorithm]] = {
    "memory": Memory,
    "paper": Paper,
    "gamp-rie": GampRie,
    "nuclear": Nuclear,
    "gauss-newton": GaussNewton,
    "scaled-gradient": ScaledGradient,
    "sparse-power": SparsePower,
}
