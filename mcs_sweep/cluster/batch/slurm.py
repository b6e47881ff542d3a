"""SLURM's commands. The reasons for which a job waits are those of job_state_reason.c in its source."""

import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import ClassVar

from mcs_sweep.cluster.batch.interface import JOB_NAME, Commands, JobId, Listed, unquoted, user_name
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
    "cluster": "clusters",
}
_MEMORY_OPTIONS = {"mem", "mem-per-cpu", "mem-per-gpu"}
_OPTION = re.compile(
    r"(?:^|\s)(?:--([a-z-]+)|-([A-Za-z]))(?:[= ]*([^\s-]\S*))?"
)  # the long name, the letter, the value
_RECEIPT = re.compile(r"Submitted batch job (\d+)(?: on cluster (\S+))?")
_ROW_FORMAT = "--format=%i|%T|%r|%P|%k %o"  # the id, the state, the reason, the partitions, the comment and the script
_ROW = re.compile(r"\s*(\d+)[^|\s]*\|(\w+)\|([^|]*)\|([^|]*)\|(.*)")
_ENDED = re.compile("BOOT_FAIL|CANCELLED|COMPLET(ED|ING)|DEADLINE|FAILED|NODE_FAIL|OUT_OF_MEMORY|PREEMPTED|TIMEOUT")
# The reasons of a job that only waits its turn. With any other, known to us or not, it counts as blocked.
_WAITS_ITS_TURN = re.compile(
    # Other jobs come first, or its time has not come.
    "^(None|Priority|Resources|Licenses|Dependency|BeginTime|Reservation|Prolog|Cleaning|SchedDefer)$"
    # Its nodes are busy, or closed for maintenance.
    "|^(Nodes required|ReqNodeNotAvail|PartitionDown)"
    # A person holds it.
    "|^(JobHeld|job requeued in held state)"
    # A limit on several jobs together is reached.
    "|Grp|PerUser|PerAccount|AssocMaxJobs|(Association|QOS)(Job|Resource)Limit"
)
# The reasons that may hold in one partition and not in another.
_DEPENDS_ON_PARTITION = re.compile("[Pp]artition|QOS|NotAllowed|MaxMem|Constraints")


class Slurm(Commands):
    """SLURM, by sbatch, squeue and scancel."""

    programs = ("sbatch", "squeue", "scancel")
    prefix = "#SBATCH"
    job_class = "dask_jobqueue.slurm:SLURMJob"
    # The first two would hide jobs. With the third, a run inside a job would pass that job's memory request on, and
    # srun refuses two of them.
    hidden_variables = ("SQUEUE_", "SCANCEL_", "SLURM_MEM_PER_")
    log_patterns = (JOB_NAME + "-{}.log",)
    submit_limit = "(Max|Grp)Submit"
    options_of_keys: ClassVar = {
        "cores": r"(^| )(-[cn]|--cpus-per-task|--ntasks\b(?!-))",
        "memory": r"(^| )--mem(-per-[cg]pu)?[= ]",
        "walltime": r"(^| )(-t|--time[= ])",
        "queue": r"(^| )(-p|--partition)",
        "account": r"(^| )(-A|--account)",
        "logs": r"(^| )(-[oe]|--output|--error)",
    }

    def walltime(self, directives: Collection[str]) -> int | None:
        """Read --time, which is M, M:S, H:M:S, D-H, D-H:M or D-H:M:S. Zero stands for no limit."""
        limit = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", _read_options(directives).get("time", ""))
        if not limit:
            return None
        days, clock = limit.groups()
        numbers = map(int, clock.split(":"))
        begins_with_hours = days or clock.count(":") == 2
        units = (3600, 60, 1) if begins_with_hours else (60, 1)
        seconds = sum(number * unit for number, unit in zip(numbers, units, strict=False))
        return int(days or 0) * 86400 + seconds or None

    def header(self, description: BatchSystem, name: str, logs: Path | None) -> str:
        """The usual directives, the log file, the job's name as its comment, and the user's, which replace ours."""
        given = _read_options(description.directives)
        replaced = [f"#SBATCH -{letter} " for letter, long_name in _LONG_NAMES.items() if long_name in given]
        if given.keys() & _MEMORY_OPTIONS or not description.request_memory:
            replaced.append("--mem=")
        output = f'"{logs}/{JOB_NAME}-%j.log"' if logs else "/dev/null"
        ours = {"output": output, "comment": name}
        directives = [f"--{option}={value}" for option, value in ours.items() if option not in given]
        return self.usual_header(description, replaced, [*directives, *description.directives])

    def servers(self, description: BatchSystem) -> set[str]:
        """The clusters that a directive names, or else the environment."""
        clusters = _read_options(description.directives).get("clusters") or os.environ.get("SBATCH_CLUSTERS", "")
        return set(clusters.split(",")) - {""}

    def submit(self, script: Path, description: BatchSystem) -> JobId | None:
        """Run sbatch, and read its receipt."""
        output = self.run(["sbatch", str(script)], unset=_overruling_variables(script))
        receipts = set(_RECEIPT.findall(output))
        if len(receipts) != 1:
            return None
        number, server = receipts.pop()
        named_servers = self.servers(description)
        if not server and len(named_servers) == 1:
            server = named_servers.pop()
        return JobId(number, server)

    def jobs(self, server: str, with_details: bool) -> dict[JobId, Listed]:
        """Run squeue, with its headings, since only they say to which cluster a row belongs."""
        output = self.run(["squeue", "--all", "--states=all", _ROW_FORMAT, *_selection(server)])
        jobs = {}
        for line in output.splitlines():
            row = _ROW.fullmatch(line)
            if row:
                number, state, reason, partitions, details = row.groups()
                jobs[JobId(number, server)] = Listed(job_state(state, reason, partitions), details)
            elif line.startswith("CLUSTER: "):
                server = line.split()[1]
        return jobs

    def cancel_command(self, server: str, numbers: Collection[str]) -> list[str]:
        return ["scancel", *_selection(server), *numbers]


def job_state(state: str, reason: str, partitions: str) -> JobState:
    """Translate the state and the reason that squeue prints."""
    if _ENDED.fullmatch(state):  # first, since a job keeps its last reason
        return JobState("ended", state if reason == "None" else f"{state}, {reason}")
    if state == "RUNNING":
        return JobState("running")
    if state == "SPECIAL_EXIT":  # SLURM's own hold, which has the reason of a person's
        return JobState("blocked", state)
    # With several partitions, the reason is that of any one of them.
    may_start_elsewhere = "," in partitions and _DEPENDS_ON_PARTITION.search(reason)
    if _WAITS_ITS_TURN.search(reason) or may_start_elsewhere:
        return JobState("pending", state if reason == "None" else reason)
    return JobState("blocked", reason)


def _read_options(directives: Collection[str]) -> dict[str, str]:
    """The values of the options in some directives, by the options' long names."""
    options = {}
    for long_name, letter, value in _OPTION.findall(unquoted(directives)):
        name = long_name or letter
        options[_LONG_NAMES.get(name, name)] = value
    return options


def _overruling_variables(script: Path) -> set[str]:
    """The variables that would beat the script's directives. They are a site's defaults, so the script must win."""
    header = script.read_text("utf-8", errors="replace").partition("\n\n")[0]
    given = _read_options(re.findall(r"(?m)^#SBATCH(.*)", header))
    variables = {"SBATCH_" + name.upper().replace("-", "_") for name in given}
    variables |= {"SBATCH_TIMELIMIT", "SBATCH_WAIT", "SBATCH_ARRAY_INX"}
    if given.keys() & _MEMORY_OPTIONS:
        variables |= {"SBATCH_MEM_PER_NODE", "SBATCH_MEM_PER_CPU", "SBATCH_MEM_PER_GPU"}
    if "clusters" in given:
        variables.add("SLURM_CLUSTERS")
    return variables


def _selection(server: str) -> list[str]:
    """The options of squeue and scancel that select this user's jobs on one cluster."""
    options = [f"--user={user_name()}"]
    if server:
        options.append(f"--clusters={server}")
    return options
