"""A run neither waits for what cannot happen, nor gives up on what will pass."""

import os
import re
import shutil

import pytest

from mcs_sweep.cluster import autoscaling, clients
from mcs_sweep.cluster.batch import queue
from mcs_sweep.cluster.batch.systems import SYSTEMS
from mcs_sweep.cluster.descriptions import read_description
from mcs_sweep.cluster.jobs import CommandFailed, JobState
from mcs_sweep.errors import InputError
from tests.cluster.sandbox import need, wait_until
from tests.cluster.services import NOWHERE, imitate_pbs, private_slurm, slurm_obstacle

POLICY = "Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)"
PASSES, UNKNOWN = True, None
# The system's words, and either one of the above or a part of the cure.
REFUSALS = {
    "slurm": {
        f"QOSMaxWallDurationPerJobLimit {POLICY}": "Lower walltime",
        f"AssocMaxCpuMinutesPerJobLimit {POLICY}": "Lower walltime",
        f"AssocGrpBillingMinutes {POLICY}": "allocation",
        f"QOSGrpWallLimit {POLICY}": "allocation",
        f"QOSMaxCpuPerUserLimit {POLICY}": "cores",
        f"QOSMaxMemoryPerNode {POLICY}": "memory",
        f"QOSMinGRES {POLICY}": "description",
        f"MaxNodePerAccount {POLICY}": "description",
        f"AssocMaxSubmitJobLimit {POLICY}": PASSES,
        f"QOSGrpSubmitJobsLimit {POLICY}": PASSES,
        f"MaxSubmitJobsPerAccount {POLICY}": PASSES,
        f"You have too many jobs. {POLICY}": PASSES,
        POLICY: UNKNOWN,
        "Required node not available (down, drained or reserved)": PASSES,
        "Requested reservation not usable now": PASSES,
        "Unable to contact slurm controller (connect failure)": PASSES,
        "Zero Bytes were transmitted or received": PASSES,
        "MaxJobCount limit reached": PASSES,
        "Requested node configuration is not available": "cores",
        "Requested time limit is invalid (missing or exceeds some limit)": "Lower walltime",
        "No partition specified or system default partition": "Set a queue",
        "Maintenance on Monday! Invalid account or account/partition combination specified": "account",
    },
    "pbs": {
        "Queue is not enabled": PASSES,
        "Request not allowed: Server shutting down": PASSES,
        "would exceed queue workq's per-user limit of jobs in 'Q' state": PASSES,
        "Maximum number of jobs already in queue": PASSES,
        "cannot connect to server head (errno=15010)": PASSES,
        "Job violates queue and/or server resource limits": "walltime",
        "Job rejected by all possible destinations": "another queue",
        "No default queue specified": "Set a queue",
        "Bad UID for job execution": "account",
        'Cannot have "place" without "select"': "description",
        "PBS server internal error": UNKNOWN,
    },
}


@pytest.mark.parametrize(("kind", "words"), [(kind, words) for kind in REFUSALS for words in REFUSALS[kind]])
def test_a_refusal_is_judged_by_its_reason(kind, words):
    refusal, expected = SYSTEMS[kind]().judge(words), REFUSALS[kind][words]
    if isinstance(expected, str):
        assert refusal.will_pass is False and expected in refusal.cure
    else:
        assert refusal.will_pass is expected


@pytest.fixture
def hurried(monkeypatch):
    for name, seconds in {"LONGEST_REFUSAL_PAUSE": 0, "LONGEST_PAUSE": 0.3, "STEP_SECONDS": 0.05}.items():
        monkeypatch.setattr(autoscaling, name, seconds)


@pytest.fixture
def partition(slurm):
    """Makes the partition `special`."""
    yield lambda *settings: slurm.ask("scontrol", "create", "PartitionName=special", "Nodes=ALL", *settings)
    slurm.drain()
    slurm.ask("scontrol", "delete", "PartitionName=special")


def reason_to_stop(path):
    with clients.job_client(read_description(path)) as client, pytest.raises(InputError) as stop:
        wait_until(lambda: client.cluster.autoscaler.troubles() is None, "the run to stop")
    return str(stop.value)


def state_once(jobs, name, condition):
    return wait_until(lambda: condition(state := jobs.look()[name]) and state, "the job's state")


def test_a_drained_partition_is_waited_for(slurm, partition, site, hurried, monkeypatch):
    monkeypatch.setattr(autoscaling, "ATTEMPTS", 1)
    monkeypatch.setattr(autoscaling, "UNEXPLAINED_REFUSAL_SECONDS", 0)
    partition("State=DRAIN")
    with clients.job_client(read_description(site(queue="special", min_jobs=1))) as client:
        assert "inactive or drain" in wait_until(client.cluster.autoscaler.troubles, "the refusal")[0]
        slurm.ask("scontrol", "update", "PartitionName=special", "State=DOWN")
        wait_until(slurm.jobs, "a job")


def test_a_job_that_breaks_its_partitions_limit_stops_the_run(slurm, partition, site, hurried, monkeypatch):
    monkeypatch.setattr(autoscaling, "ATTEMPTS", 2)
    partition("MaxTime=10")
    # SLURM says PartitionConfig at first, and the exact reason after its next round of scheduling.
    assert re.search(r"\(Partition(Config|TimeLimit)\).*walltime", reason_to_stop(site(queue="special", min_jobs=1)))
    assert not slurm.jobs()


def test_a_description_that_has_worked_stops_only_after_a_long_refusal(slurm, site, hurried, monkeypatch):
    with clients.job_client(read_description(site(queue="abolished", min_jobs=1))) as client:
        scaling = client.cluster.autoscaler
        scaling._has_had_worker = True
        wait_until(lambda: scaling._refusals > autoscaling.ATTEMPTS, "many refusals")
        assert "will be tried again" in scaling.troubles()[0]
        monkeypatch.setattr(autoscaling, "UNEXPLAINED_REFUSAL_SECONDS", 0)
        with pytest.raises(InputError, match=r"Invalid partition.*Set a queue"):
            scaling.troubles()


def test_a_job_that_a_person_holds_is_kept_and_one_that_slurm_holds_is_replaced(slurm, site, hurried, capsys):
    with clients.job_client(read_description(site(queue="main", min_jobs=1, directives=["--hold"]))) as client:
        scaling = client.cluster.autoscaler
        wait_until(lambda: scaling.summary() == "1 job pending (JobHeldUser)", "the reason")
        (first,) = slurm.jobs()
        with slurm.failing_launches():
            slurm.ask("scontrol", "release", first)
            assert "launch failed requeued held" in wait_until(scaling.troubles, "the hold")[0]
            wait_until(lambda: len(now := slurm.jobs()) == 1 and first not in now, "another job in its place")
    assert "may still be queued" not in capsys.readouterr().err


@pytest.mark.skipif(not shutil.which("slurmdbd"), reason="install slurmdbd and mariadb-server-core")
def test_the_limits_of_slurms_accounting(sandbox, site):
    need(not slurm_obstacle(), slurm_obstacle())
    limits = {
        "refuses": ["MaxWall=10", "Flags=DenyOnLimit"],
        "accepts": ["MaxWall=10"],
        "one": ["MaxSubmitJobsPerUser=1", "MaxJobsPerUser=0"],
        "closed": ["MaxSubmitJobsPerUser=0"],
    }
    with private_slurm(qos=limits) as slurm:
        sandbox.environment["SLURM_CONF"] = slurm.conf
        assert slurm.daemons.listening_hosts() == {"127.0.0.1"}
        jobs = {qos: queue.BatchQueue(read_description(site(queue="main", directives=[f"-q {qos}"]))) for qos in limits}

        def refusal(qos):
            with pytest.raises(CommandFailed, match="job submit limit") as failure:
                jobs[qos].start(NOWHERE)
            return failure.value.will_pass, failure.value.cure.partition(".")[0]

        assert refusal("refuses") == (False, "Lower walltime, or set another queue")
        assert refusal("closed") == (None, "You have no job that could make room")
        waiting, too_long = jobs["one"].start(NOWHERE), jobs["accepts"].start(NOWHERE)
        assert refusal("one") == (True, "")
        assert state_once(jobs["one"], waiting, lambda state: "QOS" in state.reason).stage == "pending"
        assert "Lower walltime" in state_once(jobs["accepts"], too_long, lambda state: "QOS" in state.reason).cure
        for source in jobs.values():
            source.close()


@pytest.mark.parametrize(
    ("fate", "stage"),
    [
        ("H job held, too many failed attempts to run", "stuck"),
        ("Q Can Never Run: Insufficient amount of resource: ncpus (R: 2 A: 1 T: 1)", "stuck"),
        ("H Job held by ann on Tue Feb 6 05:20:00 2024", "pending"),
        ("Q Not Running: Queue not started.", "pending"),
        ("S Job run at Tue Feb 06 at 05:20 on (node:ncpus=2)", "pending"),
    ],
)
def test_a_pbs_job_is_judged_by_its_state_and_comment(sandbox, site, fate, stage):
    imitate_pbs(sandbox)
    sandbox.write("fate", fate)
    jobs = queue.BatchQueue(read_description(site(kind="pbs")))
    name = jobs.start(NOWHERE)
    state = jobs.look()[name]
    assert (state.stage, state.reason) == (stage, fate[2:])
    jobs.close()
    assert not os.listdir(sandbox.folder / "queue")


@pytest.mark.parametrize("system", ["openpbs", "torque"])
def test_a_pbs_job_gets_the_runs_surroundings_and_its_log_is_waited_for(sandbox, site, system):
    imitate_pbs(sandbox)
    sandbox.write(system, "")
    slow_copy = sandbox.write("slow-copy", "")
    variables = {"PYTHONPATH": "mine", "AWS_SECRET_ACCESS_KEY": "dummy"}
    setup = ['echo "$PWD $PYTHONPATH ${AWS_SECRET_ACCESS_KEY-no key}" >&2; exit']
    jobs = queue.BatchQueue(read_description(site({}, variables, "pbs", setup=setup, logs="job -j logs")))
    name = jobs.start(NOWHERE)
    assert state_once(jobs, name, lambda state: state.reason or state.stage == "ended") == JobState(
        "running", "exiting"
    )
    slow_copy.unlink()
    state_once(jobs, name, lambda state: state.stage == "ended")
    assert jobs.last_words(name).endswith(f"ends: {sandbox.folder} mine no key")
    jobs.close()


def test_odd_text_reaches_slurm_as_text(sandbox, slurm, site):
    logs, comment = "my logs #1 [é] -p x", "--comment='try -t 5'"
    jobs = queue.BatchQueue(read_description(site(queue="main", logs=logs, directives=[comment], python="/no/python")))
    assert "#SBATCH -t 04:00:00" in jobs.script(NOWHERE, "x")
    name = jobs.start(NOWHERE)
    state_once(jobs, name, lambda state: state.stage == "ended")
    assert "/no/python" in jobs.log(name) and len(os.listdir(sandbox.folder / logs)) == 1
    jobs.close()
