"""The built-in solvers, by the names that a spec uses."""

from mcs_sweep.solvers.baselines.gauss_newton import GaussNewton
from mcs_sweep.solvers.baselines.scaled_gradient import ScaledGradient
from mcs_sweep.solvers.baselines.sparse_power import SparsePower
from mcs_sweep.solvers.belief_propagation.solver import BeliefPropagation
from mcs_sweep.solvers.gamp_rie import GampRie
from mcs_sweep.solvers.in_turn import MemoryThenGampRie, MemoryThenLeastSquares
from mcs_sweep.solvers.nuclear import Nuclear
from mcs_sweep.solvers.paper import Paper
from mcs_sweep.solvers.pbigamp.solver import Memory
from mcs_sweep.solvers.rank_one_amp.solver import RankOneAmp
from mcs_sweep.solvers.solver import Solver

SOLVERS: dict[str, type[Solver]] = {
    "memory": Memory,
    "paper": Paper,
    "gamp-rie": GampRie,
    "nuclear": Nuclear,
    "gauss-newton": GaussNewton,
    "scaled-gradient": ScaledGradient,
    "sparse-power": SparsePower,
    "belief-propagation": BeliefPropagation,
    "rank-one-amp": RankOneAmp,
    "memory+gamp-rie": MemoryThenGampRie,
    "memory+least-squares": MemoryThenLeastSquares,
}

# Those that run P-BiG-AMP, alone or first.
WITH_MEMORY = tuple(name for name, kind in SOLVERS.items() if issubclass(kind, Memory))

# What each code in `amp_solver` means. Codes are stored, so a new solver goes at the end.
CODED_SOLVERS = (
    "own",
    "memory",
    "paper",
    "gamp-rie",
    "nuclear",
    "gauss-newton",
    "scaled-gradient",
    "sparse-power",
    "belief-propagation",
    "rank-one-amp",
)


def solver_code(name: str) -> int:
    """Return a solver's code in `amp_solver`. All of a user's solvers have the code 0."""
    return CODED_SOLVERS.index(name) if name in CODED_SOLVERS else 0
