"""The quick form of the campaign in benchmarks/phases.py: stored phases against the solvers, on random models."""

import pytest

from benchmarks.phases import campaign


@pytest.mark.slow
def test_no_solver_contradicts_a_stored_phase():
    verdicts = list(campaign(8))
    assert sum(verdict.claims for verdict in verdicts) > 10
    assert [text for verdict in verdicts for text in verdict.contradictions] == []
