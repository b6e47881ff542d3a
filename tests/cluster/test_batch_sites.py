"""The habits of real sites, as wrappers around a real SLURM. Jobs wait in a closed partition, and so cost nothing."""

import itertools
import time
from types import SimpleNamespace

import pytest

from mcs_sweep.cluster import clients, setbacks
from mcs_sweep.cluster.batch import queue
from mcs_sweep.cluster.descriptions import read_description
from mcs_sweep.cluster.jobs import CommandFailed
from mcs_sweep.sweep import cluster_check
from tests.cluster.sandbox import PATIENCE, wait_until
from tests.cluster.services import NOWHERE, imitate_pbs
from tests.cluster.sweeps import describe, small_spec, write_spec

pytestmark = pytest.mark.slow

# Without an accounting database, SLURM has no second cluster: these hide all jobs unless they are asked for one.
OTHER_CLUSTER = {
    "sbatch": 'sed -i "/--clusters=/d" "$1"; echo "$(env -u SBATCH_CLUSTERS $real "$1") on cluster other"',
    "squeue": 'case "$*" in *--clusters=other) echo "CLUSTER: other"; $real "$1" "$2" "$3" "$4";; esac',
    "scancel": '[ "$2" = --clusters=other ] && shift 2 && $real "$@"',
}
# The wrappers, the environment, and changes to the description.
HABITS = {
    "a banner": ({"sbatch": 'echo "Checking host login$OTHER ... OK"; echo $OTHER; $real "$@"; echo $OTHER'}, {}, {}),
    "a second receipt": ({"sbatch": '$real "$@"; echo "Submitted batch job $OTHER"'}, {}, {}),
    "no receipt": ({"sbatch": '$real --parsable "$@"'}, {}, {}),
    "our marks erased": ({"sbatch": '$real --comment=site < "$1"'}, {}, {}),
    "a job name": ({}, {}, {"directives": ["--job-name=x", "--comment=project-7"]}),
    "another cluster": (OTHER_CLUSTER, {}, {"directives": ["--clusters=other"]}),
    "another cluster by default": (OTHER_CLUSTER, {"SBATCH_CLUSTERS": "other"}, {}),
    "defaults that hide jobs": ({}, {"SQUEUE_PARTITION": "main", "SQUEUE_STATES": "R", "SCANCEL_STATE": "RUNNING"}, {}),
    "defaults for jobs": ({}, {"SBATCH_PARTITION": "absent", "SBATCH_JOB_NAME": "y", "SBATCH_WAIT": "1"}, {}),
    "another user's name in the environment": ({}, {"LOGNAME": "nobody", "USER": "nobody"}, {}),
    "memory for each core": ({}, {}, {"directives": ["--mem-per-cpu=2G"]}),
    "no memory flag": ({"sbatch": '! grep -q -e "--mem=" "$1" && $real "$@"'}, {}, {"request_memory": False}),
}


@pytest.fixture
def other(slurm):
    with slurm.unrelated_job() as job:
        yield job


@pytest.mark.parametrize("habit", HABITS)
def test_pending_jobs_are_seen_and_only_ours_are_cancelled(slurm, other, site, monkeypatch, habit):
    monkeypatch.setattr(queue, "LISTING_LAG_SECONDS", 0)
    monkeypatch.setattr(queue, "COMMAND_SECONDS", 0)
    wrappers, variables, changes = HABITS[habit]
    jobs = queue.BatchQueue(read_description(site(wrappers, variables | {"OTHER": other}, **changes)))
    first, second, third = (jobs.start(NOWHERE) for _ in range(3))
    assert [state.stage for state in jobs.look().values()] == ["pending"] * 3
    _, second_id, third_id = sorted(slurm.jobs() - {other}, key=int)
    jobs.release(first)
    slurm.ask("scancel", second_id)
    assert {name: state.stage for name, state in jobs.look().items()} == {second: "ended", third: "pending"}
    assert slurm.jobs() == {other, third_id}
    jobs.close()


def test_a_job_among_all_clusters_is_cancelled_on_its_own_cluster_only(sandbox, slurm, other, site):
    # As the real squeue does, this one names the cluster only among its headings.
    headings = 'case "$*" in *--noheader*) ;; *) echo "CLUSTER: other";; esac'
    wrappers = OTHER_CLUSTER | {"squeue": f'{headings}; $real "$1" "$2" "$3" "$4"'}
    wrappers["scancel"] = f'echo "$2" >> cancelled-on; {wrappers["scancel"]}'
    jobs = queue.BatchQueue(read_description(site(wrappers, directives=["--clusters=all"])))
    jobs.start(NOWHERE)
    jobs.close()
    assert set((sandbox.folder / "cancelled-on").read_text().split()) == {"--clusters=other"}


def test_a_job_whose_receipt_was_lost_is_found_and_cancelled(slurm, other, site, monkeypatch):
    monkeypatch.setattr(queue, "COMMAND_SECONDS", 0)
    lost = '$real "$@" >/dev/null; echo "sbatch: error: Socket timed out on send/recv operation" >&2; exit 1'
    jobs = queue.BatchQueue(read_description(site({"sbatch": lost})))
    with pytest.raises(CommandFailed, match="timed out"):
        jobs.start(NOWHERE)
    assert len(slurm.jobs()) == 2 and jobs.has_leftovers
    assert jobs.look() == {}
    assert slurm.jobs() == {other}
    jobs.close()


def test_refusals_and_an_absent_controller_are_named_and_waited_for(sandbox, slurm, other, site, monkeypatch):
    monkeypatch.setattr(setbacks, "LONGEST_REFUSAL_PAUSE", 0)
    refuse = 'if [ -e trouble ]; then echo >> refusals; cat trouble >&2; exit 1; fi; $real "$@"'
    trouble = sandbox.write("trouble", "sbatch: error: QOSMaxSubmitJobPerUserLimit")
    refusals = sandbox.write("refusals", "")
    path = site(dict.fromkeys(("sbatch", "squeue", "scancel"), refuse), min_jobs=2)
    with clients.job_client(read_description(path)) as client:
        scaling = client.cluster.autoscaler
        wait_until(lambda: len(refusals.read_text()) > 3 * setbacks.ATTEMPTS, "many refusals")
        assert "QOSMaxSubmitJobPerUserLimit" in scaling.troubles()[0]
        trouble.unlink()
        wait_until(lambda: scaling.summary().startswith("2 jobs pending (Partition"), "both jobs")
        queued = slurm.jobs()
        trouble.write_text("slurm_load_jobs error: Unable to contact slurm controller (connect failure)")
        wait_until(lambda: "Unable to contact" in " ".join(scaling.troubles()), "the cause")
        assert slurm.jobs() == queued
        refusals.write_text("")
        # The controller returns only after the run has tried to cancel its jobs.
        sandbox.start("sh", "-c", "until [ $(wc -l < refusals) -ge 4 ]; do sleep 0.1; done; rm trouble")


def test_the_jobs_of_a_run_that_was_killed_are_cancelled(sandbox, slurm, other):
    path = describe(sandbox, "slurm", {"queue": "held", "min_jobs": 2, "max_jobs": 2})
    run = sandbox.cli("run", write_spec(sandbox, small_spec()), "store.zarr", "--cluster", path)
    run.wait_for(lambda: len(slurm.jobs()) == 3, "the jobs")
    (certificate,) = sandbox.folder.glob(".*.pem")
    run.kill()
    # Not its end: after a kill in the middle of a submission, the process that cancels them watches for minutes.
    wait_until(lambda: len(slurm.jobs()) == 1, "the jobs to be cancelled")
    assert not certificate.exists()


def test_pbs_jobs_behind_a_banner_on_another_server_and_with_a_lost_answer(sandbox, site, monkeypatch):
    monkeypatch.setattr(queue, "COMMAND_SECONDS", 0)
    imitate_pbs(sandbox)
    sandbox.write("queue/1", '{"job_state": "Q", "Submit_arguments": "theirs.sh"}')
    jobs = queue.BatchQueue(read_description(site(kind="pbs", queue="workq@far", directives=["-h", "-N mine"])))
    assert jobs.script(NOWHERE, "x").count("#PBS -N") == 1
    name = jobs.start(NOWHERE)
    sandbox.write("lose-the-answer", "")
    with pytest.raises(CommandFailed, match="End of File"):
        jobs.start(NOWHERE)
    assert len(list(sandbox.folder.glob("queue/*"))) == 3
    assert list(jobs.look()) == [name]
    assert len(list(sandbox.folder.glob("queue/*"))) == 2
    jobs.close()
    assert [path.stem for path in sandbox.folder.glob("queue/*")] == ["1"]
    assert all("-q @far" in call for call in (sandbox.folder / "qselect-calls").read_text().splitlines())


@pytest.mark.parametrize(
    ("changes", "step", "cause"),
    [
        ({"queue": "misspelt"}, "Submit the job", "Invalid partition name"),
        ({}, "Wait for the job to start", "1 job pending"),
        ({"queue": "main", "python": "/no/python"}, "Wait for its worker to connect", "/no/python: No such file"),
    ],
)
def test_check_shows_the_script_and_names_the_step_that_fails(sandbox, other, site, monkeypatch, changes, step, cause):
    lines, leaps = [], itertools.count(0, 100)

    def monotonic():
        """The check's time leaps ahead once its held job is submitted, and is otherwise the real one."""
        is_held = not changes and any("Submit the job" in line for line in lines)
        return time.monotonic() + (next(leaps) if is_held else 0)

    monkeypatch.setattr(cluster_check, "_print", lines.append)
    monkeypatch.setattr(cluster_check, "time", SimpleNamespace(monotonic=monotonic, sleep=time.sleep))
    monkeypatch.setattr(cluster_check, "LOG_SECONDS", 0)
    assert not cluster_check.check_cluster(site(**changes), None, wait_seconds=PATIENCE)
    script, _, failure = "\n".join(lines).partition("FAILED")
    assert "#SBATCH --mem=4G" in script
    assert failure.strip().startswith(step) and cause in failure
    assert not list(sandbox.folder.glob("mcs-sweep-check-*"))
