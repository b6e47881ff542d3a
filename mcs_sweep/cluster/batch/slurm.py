"""SLURM's commands. Its words are those of slurm_errno.c and job_state_reason.c in its source."""

import os
import re
from collections.abc import Collection
from pathlib import Path

from mcs_sweep.cluster.batch.interface import (
    JOB_NAME,
    Commands,
    Cure,
    JobId,
    Listed,
    environment_without,
    unquoted,
    user_name,
)
from mcs_sweep.cluster.jobs import JobState
from mcs_sweep.cluster.kinds import BatchSystem

_LONG_NAMES = {
    "A": "account",
    "C": "constraint",
    "e": "error",
    "G": "gpus",
    "J": "job-name",
    "M": "clusters",
    "o": "output",
    "p": "partition",
    "q": "qos",
    "t": "time",
}
_MEMORY_OPTIONS = {"mem", "mem-per-cpu", "mem-per-gpu"}
_ENDED = re.compile("BOOT_FAIL|CANCELLED|COMPLET(ED|ING)|DEADLINE|FAILED|NODE_FAIL|OUT_OF_MEMORY|PREEMPTED|TIMEOUT")
# Holds that SLURM sets by itself. A person's are JobHeldUser, JobHeldAdmin and "job requeued in held state".
_HELD_BY_SLURM = re.compile("failed.requeued.held|JobHoldMaxRequeue|SPECIAL_EXIT")
# Reasons that the job has all by itself, whatever else runs. Not InvalidAccount, which shows on jobs that later start.
_NEVER_STARTS = re.compile(
    "PerJob|PerNode|QOSMin|MaxMemPerLimit|Partition(Config|TimeLimit|NodeLimit)|BadConstraints|InvalidQOS|NotAllowed"
    "|not.permitted|DependencyNeverSatisfied|Reservation(Deleted|Invalid)"
)
# An accounting refusal names its reason, then ends with one sentence for all, which speaks of a "job submit limit".
# Any limit there but one on the number of jobs is broken by this job alone.
_REFUSALS = {
    r"(Max|Grp)(Submit|Job)|submit ?(job)? ?limit(?!, user's)": Cure.WAIT,
    r"inactive or drain|down, drained or reserved|presently disabled|not usable now|currently unavailable": Cure.WAIT,
    r"unable to contact|standby mode|(communication|message) \w+ failure|error writing script": Cure.WAIT,
    r"Grp\w*(Minutes|Wall)|usage threshold": Cure.BUDGET,
    r"WallDuration|MinutesPerJob|PartitionTimeLimit|time limit is invalid": Cure.TIME,
    r"(Max|Min|Grp)(Cpu|Mem|Billing)|PartitionConfig|more processors|(configuration|task) is not avail": Cure.SIZE,
    r"invalid (partition|account)|no partition specified|not.permitted.to.use|NotAllowed": Cure.ACCESS,
    r"(QOS|Assoc)(Max|Min|Grp)|Max\w+PerAccount|dependency problem|too long|unmatched": Cure.OTHER,
}
_RECEIPT = re.compile(r"Submitted batch job (\d+)(?: on cluster (\S+))?")
_ROW = re.compile(r"\s*(\d+)[^|\s]*\|(\w+)\|([^|]*)\|(.*)")


def _options(lines: Collection[str]) -> dict[str, str]:
    """The options in some directives, by their long names."""
    found = re.findall(r"(?:^|\s)(?:--([a-z-]+)|-([A-Za-z]))(?:[= ]*([^\s-]\S*))?", unquoted(lines))
    options = {long or _LONG_NAMES.get(short, short): value for long, short, value in found}
    return {"clusters" if name == "cluster" else name: value for name, value in options.items()}


def _submission_environment(script: str) -> dict[str, str]:
    """SBATCH_ variables beat a script's directives. They are a site's defaults, so the description must win."""
    given = set(_options(re.findall(r"(?m)^#SBATCH(.*)", script.partition("\n\n")[0])))
    overruled = {"SBATCH_" + name.upper().replace("-", "_") for name in given}
    overruled |= {"SBATCH_TIMELIMIT", "SBATCH_WAIT", "SBATCH_ARRAY_INX"}
    if given & _MEMORY_OPTIONS:
        overruled |= {"SBATCH_MEM_PER_NODE", "SBATCH_MEM_PER_CPU", "SBATCH_MEM_PER_GPU"}
    if "clusters" in given:
        overruled.add("SLURM_CLUSTERS")
    # A run inside a job would pass that job's memory request on, and srun refuses two of them.
    return {name: value for name, value in environment_without("SLURM_MEM_PER_").items() if name not in overruled}


class Slurm(Commands):
    needed = ("sbatch", "squeue", "scancel")
    prefix, job_class = "#SBATCH", "dask_jobqueue.slurm:SLURMJob"
    hidden_variables = ("SQUEUE_", "SCANCEL_")  # they would hide jobs
    log_patterns = (JOB_NAME + "-{}.log",)
    refusals = _REFUSALS
    no_answer = f"{Commands.no_answer}|zero bytes"
    own_limit = "AssocMaxSubmitJobLimit|QOSMaxSubmitJobPerUserLimit"

    def header(self, description: BatchSystem, name: str, logs: Path | None) -> str:
        given = _options(description.directives)
        ours = {"output": f'"{logs}/{JOB_NAME}-%j.log"' if logs else "/dev/null", "comment": name}
        skip = [f"#SBATCH -{short} " for short, long in _LONG_NAMES.items() if long in given]
        if given.keys() & _MEMORY_OPTIONS or not description.request_memory:
            skip.append("--mem=")
        lines = [f"--{key}={text}" for key, text in ours.items() if key not in given]
        return self.jobqueue_header(description, skip, lines)

    def servers(self, description: BatchSystem) -> set[str]:
        named = _options(description.directives).get("clusters") or os.environ.get("SBATCH_CLUSTERS", "")
        return set(filter(None, named.split(",")))

    def submit(self, script: Path, description: BatchSystem) -> JobId | None:
        output = self.ask(["sbatch", str(script)], _submission_environment(script.read_text("utf-8")))
        receipts = _RECEIPT.findall(output)
        if len(set(receipts)) != 1:
            return None
        (number, server), named = receipts[0], self.servers(description)
        return JobId(number, server or (named.pop() if len(named) == 1 else ""))

    def jobs(self, server: str, with_details: bool) -> dict[JobId, Listed]:
        command = ["squeue", "--noheader", "--all", "--states=all", "--format=%i|%T|%r|%P %k %o", *_selection(server)]
        found = {}
        for line in self.ask(command).splitlines():
            if line.startswith("CLUSTER: "):
                server = line.split()[1]
            elif row := _ROW.fullmatch(line):
                number, state, reason, details = row.groups()
                found[JobId(number, server)] = Listed(self._state(state, reason, details.partition(" ")[0]), details)
        return found

    def _state(self, state: str, reason: str, partitions: str) -> JobState:
        if _ENDED.fullmatch(state):  # first, since a job keeps its last reason
            return JobState("ended", state if reason == "None" else f"{state}, {reason}")
        if state == "RUNNING":
            return JobState("running")
        if _HELD_BY_SLURM.search(f"{state} {reason}"):
            return JobState("stuck", state if state == "SPECIAL_EXIT" else reason)
        # With several partitions, the reason is that of any one of them.
        if _NEVER_STARTS.search(reason) and "," not in partitions:
            return JobState("stuck", reason, self.judge(reason).cure or Cure.OTHER)
        return JobState("pending", state if reason == "None" else reason)

    def cancel_command(self, server: str, numbers: Collection[str]) -> list[str]:
        return ["scancel", *_selection(server), *numbers]


def _selection(server: str) -> list[str]:
    return [f"--user={user_name()}", *([f"--clusters={server}"] if server else [])]
