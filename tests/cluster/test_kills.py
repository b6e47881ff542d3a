"""The quick, seeded form of the campaign in benchmarks/kills.py."""

import pytest

from benchmarks.kills import Campaign

pytestmark = pytest.mark.slow


def test_kills_and_a_scancel_of_every_job_change_no_result(sandbox, slurm):
    campaign = Campaign(sandbox, seed=0, workers=1, longest_delay=0.5)
    campaign.kill_at_random(3)
    campaign.kill_named_growth(1)
    campaign.kill_upgrades(1)
    campaign.cancel_every_job(slurm)
    campaign.finish()
    assert campaign.kills == {"run": 1, "worker": 1, "scheduler": 1, "named growth": 1, "upgrade": 1}
    assert campaign.cancelled_jobs > 0
