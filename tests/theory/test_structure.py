"""Theory learns how the factors are coupled from the model's structure alone."""

from dataclasses import replace

import numpy as np
import pytest

from mcs_sweep.model.parameters import build_model
from mcs_sweep.model.structure import TwoFreeFactors
from mcs_sweep.theory.catalog import solve_row
from mcs_sweep.theory.settings import SeSettings


class OneFactorTwice(TwoFreeFactors):
    """One free factor in the place of both. It obeys the equations of two factors that are alike."""

    free_factors = ("u",)

    def shares(self, aspect):
        return 0.5, 0.5


@pytest.mark.parametrize("assumed", [{}, {"assumed_rho": 0.4}])
def test_a_new_structure_needs_no_change_to_theory(assumed):
    square = build_model({"rho": 0.3, "delta": 1e-4, **assumed})
    alphas = np.array([0.4, 0.55, 0.9])
    expected = solve_row(square, alphas, SeSettings())
    found = solve_row(replace(square, structure=OneFactorTwice()), alphas, SeSettings())
    # It has half as many unknowns, which doubles the α of a method that ignores the structure.
    expected["alpha_nuclear"] *= 2
    for name, values in expected.items():
        assert found[name] == pytest.approx(values, rel=1e-9, abs=0, nan_ok=True), name
