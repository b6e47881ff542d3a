"""A run neither waits for what cannot happen, nor gives up on what will pass."""

import os
import re
import shutil

import pytest

from mcs_sweep.cluster import autoscaling, clients, setbacks
from mcs_sweep.cluster.batch import queue
from mcs_sweep.cluster.batch.slurm import job_state
from mcs_sweep.cluster.descriptions import read_description
from mcs_sweep.cluster.jobs import CommandFailed, JobState, QueueFull
from mcs_sweep.errors import InputError
from mcs_sweep.files.patience import VARIABLE
from tests.cluster.sandbox import need, wait_until
from tests.cluster.services import NOWHERE, imitate_pbs, private_slurm, slurm_obstacle

pytestmark = pytest.mark.slow
REASONS = {
    "pending": [
        "None",
        "Priority",
        "Resources",
        "Dependency",
        "Reservation",
        "JobHeldAdmin",
        "job requeued in held state",
        "ReqNodeNotAvail, Reserved for maintenance",
        "Nodes required for job are DOWN, DRAINED or reserved for jobs in higher priority partitions",
        "QOSMaxJobsPerUserLimit",
        "AssocGrpCpuLimit",
        "MaxCpuPerAccount",
    ],
    "blocked": [
        "Reservation X was deleted",
        "Reservation X is invalid",
        "launch failure limit exceeded requeued held",
        "uid 1000 not in group permitted to use this partition",
        "Job's QOS not known",
        "InvalidAccount",
        "DependencyNeverSatisfied",
        "PartitionNodeLimit",
        "QOSMaxWallDurationPerJobLimit",
        "a reason that nobody has seen yet",
    ],
}


@pytest.mark.parametrize(("stage", "reason"), [(stage, reason) for stage in REASONS for reason in REASONS[stage]])
def test_only_a_slurm_job_that_waits_its_turn_is_pending(stage, reason):
    assert job_state("PENDING", reason, "main").stage == stage


def test_a_job_that_is_unfit_for_one_of_its_partitions_may_wait_for_another():
    assert job_state("PENDING", "PartitionTimeLimit", "short,long").stage == "pending"
    assert job_state("PENDING", "launch failed requeued held", "short,long").stage == "blocked"


@pytest.fixture
def hurried(monkeypatch):
    monkeypatch.setattr(autoscaling, "STEP_SECONDS", 0.05)
    monkeypatch.setattr(setbacks, "LONGEST_REFUSAL_PAUSE", 0)
    monkeypatch.setattr(setbacks, "LONGEST_PAUSE", 0.3)


@pytest.fixture
def partition(slurm):
    """Makes the partition `special`."""
    yield lambda *settings: slurm.ask("scontrol", "create", "PartitionName=special", "Nodes=ALL", *settings)
    slurm.drain()
    slurm.ask("scontrol", "delete", "PartitionName=special")


def reason_to_stop(autoscaler):
    """Let the patience run out, and return the message with which the run stops."""
    autoscaler.setbacks.patience = 0
    with pytest.raises(InputError) as stop:
        wait_until(lambda: autoscaler.troubles() is None, "the run to stop")
    return str(stop.value)


def wait_for_trouble(autoscaler, words):
    wait_until(lambda: words in " ".join(autoscaler.troubles()), repr(words))


def state_once(jobs, name, condition):
    return wait_until(lambda: condition(state := jobs.look()[name]) and state, "the job's state")


def test_a_drained_partition_is_waited_for(slurm, partition, site, hurried):
    partition("State=DRAIN")
    with clients.job_client(read_description(site(queue="special", min_jobs=1))) as client:
        wait_for_trouble(client.cluster.autoscaler, "inactive or drain")
        slurm.ask("scontrol", "update", "PartitionName=special", "State=DOWN")
        wait_until(slurm.jobs, "a job")


def test_a_blocked_job_is_kept_until_the_patience_ends_and_then_stops_the_run(slurm, partition, site, hurried):
    partition("MaxTime=10")
    with clients.job_client(read_description(site(queue="special", min_jobs=1))) as client:
        scaling = client.cluster.autoscaler
        wait_for_trouble(scaling, "A job is blocked (Partition")
        assert len(slurm.jobs()) == 1 and list(scaling.jobs) == [scaling.first_job]
        # SLURM says PartitionConfig at first, and the exact reason after its next round of scheduling.
        assert re.search(r"3 attempts.*\(Partition(Config|TimeLimit)\).*walltime", reason_to_stop(scaling))
    assert not slurm.jobs()


@pytest.mark.parametrize("words", ["Invalid partition name", "Come back on Tuesday", "QOSMaxSubmitJobPerUserLimit"])
def test_any_refusal_is_tried_again_until_the_patience_ends(sandbox, slurm, site, hurried, words):
    tries = sandbox.write("tries", "")
    path = site({"sbatch": f"echo >> tries; echo {words} >&2; exit 1"}, min_jobs=1)
    with clients.job_client(read_description(path)) as client:
        scaling = client.cluster.autoscaler
        wait_until(lambda: len(tries.read_text()) > 2 * setbacks.ATTEMPTS, "many refusals")
        assert f"will be tried again: {words}" in scaling.troubles()[0]
        assert re.search(f"{words}.*Check queue", reason_to_stop(scaling))


def test_a_submit_limit_that_the_users_other_jobs_fill_outlasts_the_patience(sandbox, slurm, site, hurried):
    tries = sandbox.write("tries", "")
    limit = "echo >> tries; echo QOSMaxSubmitJobPerUserLimit >&2; exit 1"
    with slurm.unrelated_job():
        path = site({"sbatch": limit}, {VARIABLE: "0"}, min_jobs=1)
        with clients.job_client(read_description(path)) as client:
            wait_until(lambda: len(tries.read_text()) > 2 * setbacks.ATTEMPTS, "many refusals")
            assert "will be tried again" in client.cluster.autoscaler.troubles()[0]


def test_a_batch_system_that_lists_nothing_stops_a_run_without_workers(slurm, site, hurried, monkeypatch):
    monkeypatch.setattr(queue, "CLOSING_SECONDS", 0)
    with clients.job_client(read_description(site({"squeue": "echo gone >&2; exit 1"}, min_jobs=1))) as client:
        wait_for_trouble(client.cluster.autoscaler, "does not list its jobs")
        assert "has answered: gone" in reason_to_stop(client.cluster.autoscaler)


def test_a_job_that_a_person_holds_is_kept_and_one_that_slurm_holds_is_replaced(slurm, site, hurried, capsys):
    path = site({}, {VARIABLE: "0"}, queue="main", min_jobs=1, directives=["--hold"])
    with clients.job_client(read_description(path)) as client:
        scaling = client.cluster.autoscaler
        wait_until(lambda: scaling.summary() == "1 job pending (JobHeldUser)", "the reason")
        (first,) = slurm.jobs()
        with slurm.failing_launches():
            slurm.ask("scontrol", "release", first)
            wait_for_trouble(scaling, "launch failed requeued held")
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
            return type(failure.value)

        assert refusal("refuses") is CommandFailed
        assert refusal("closed") is CommandFailed  # the user has no job that could make room
        waiting, too_long = jobs["one"].start(NOWHERE), jobs["accepts"].start(NOWHERE)
        assert refusal("one") is QueueFull
        assert refusal("refuses") is CommandFailed
        assert state_once(jobs["one"], waiting, lambda state: "QOS" in state.reason).stage == "pending"
        assert state_once(jobs["accepts"], too_long, lambda state: "QOS" in state.reason).stage == "blocked"
        for source in jobs.values():
            source.close()


@pytest.mark.parametrize(
    ("fate", "stage"),
    [
        ("H job held, too many failed attempts to run", "blocked"),
        ("Q Can Never Run: Insufficient amount of resource: ncpus (R: 2 A: 1 T: 1)", "blocked"),
        ("Q a comment that nobody has seen yet", "blocked"),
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
