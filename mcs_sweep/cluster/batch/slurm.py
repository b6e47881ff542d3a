"""SLURM's commands."""

import os
import re
from collections.abc import Collection
from pathlib import Path

from mcs_sweep.cluster.batch.interface import JOB_NAME, Commands, JobId, Listed, call, environment_without, user_name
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
_RECEIPT = re.compile(r"Submitted batch job (\d+)(?: on cluster (\S+))?")
_ROW = re.compile(r"\s*(\d+)[^|\s]*\|(\w+)\|([^|]*)\|(.*)")


def _options(lines: Collection[str]) -> dict[str, str]:
    """The options in some directives, by their long names."""
    found = re.findall(r"(?:^|\s)(?:--([a-z-]+)|-([A-Za-z]))(?:[= ]*[\"']?([^\s\"'-][^\s\"']*))?", "\n".join(lines))
    options = {long or _LONG_NAMES.get(short, short): value for long, short, value in found}
    return {"clusters" if name == "cluster" else name: value for name, value in options.items()}


def _submission_environment(script: str) -> dict[str, str]:
    """SBATCH_ variables beat a script's directives. They are a site's defaults, so the description must win."""
    given = set(_options([line.removeprefix("#SBATCH") for line in script.splitlines() if line.startswith("#SBATCH")]))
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
    log_pattern = JOB_NAME + "-{}.log"

    def header(self, description: BatchSystem, name: str, logs: Path | None) -> str:
        given = _options(description.directives)
        ours = {"output": f'"{logs}/{self.log_pattern.format("%j")}"' if logs else "/dev/null", "comment": name}
        skip = [f"#SBATCH -{short} " for short, long in _LONG_NAMES.items() if long in given]
        if given.keys() & _MEMORY_OPTIONS or not description.request_memory:
            skip.append("--mem=")
        lines = [f"--{key}={text}" for key, text in ours.items() if key not in given]
        return self.jobqueue_header(description, skip, lines)

    def servers(self, description: BatchSystem) -> set[str]:
        named = _options(description.directives).get("clusters") or os.environ.get("SBATCH_CLUSTERS", "")
        return set(filter(None, named.split(",")))

    def submit(self, script: Path, description: BatchSystem) -> JobId | None:
        receipts = _RECEIPT.findall(call(["sbatch", str(script)], _submission_environment(script.read_text("utf-8"))))
        if len(set(receipts)) != 1:
            return None
        (number, server), named = receipts[0], self.servers(description)
        return JobId(number, server or (named.pop() if len(named) == 1 else ""))

    def jobs(self, server: str, with_details: bool) -> dict[JobId, Listed]:
        command = ["squeue", "--noheader", "--all", "--states=all", "--format=%i|%T|%r|%k %o", *_selection(server)]
        found = {}
        for line in self.ask(command).splitlines():
            if line.startswith("CLUSTER: "):
                server = line.split()[1]
            elif row := _ROW.fullmatch(line):
                number, state, reason, details = row.groups()
                if _ENDED.fullmatch(state):
                    known = JobState("ended", state)
                elif state == "RUNNING":
                    known = JobState("running")
                else:
                    known = JobState("pending", state if reason == "None" else reason)
                found[JobId(number, server)] = Listed(known, details)
        return found

    def cancel_command(self, server: str, numbers: Collection[str]) -> list[str]:
        return ["scancel", *_selection(server), *numbers]


def _selection(server: str) -> list[str]:
    return [f"--user={user_name()}", *([f"--clusters={server}"] if server else [])]
