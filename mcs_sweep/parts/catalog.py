"""The parts, by the names of their tables in a spec, in the order in which they are computed."""

from mcs_sweep.parts.interface import Part
from mcs_sweep.parts.solver import SolverPart
from mcs_sweep.parts.theory import TheoryPart

PARTS: dict[str, Part] = {part.name: part for part in (TheoryPart(), SolverPart())}
