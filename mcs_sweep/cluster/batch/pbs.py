"""The commands of OpenPBS and PBS Professional, after their manual pages."""

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from mcs_sweep.cluster.batch.interface import Commands, JobId, Listed, user_name
from mcs_sweep.cluster.jobs import CommandFailed, JobState
from mcs_sweep.cluster.kinds import BatchSystem

# A job's id is its number and its server's name, alone on a line.
_ID = re.compile(r"^[ \t]*(\d+(?:\[\])?\.(?=[\w.@:-]*[A-Za-z])[\w.@:-]+)[ \t\r]*$", re.MULTILINE)
_BARE_ID = re.compile(r"^[ \t]*(\d+)[ \t\r]*$", re.MULTILINE)  # Torque can leave the name out
_IDS_IN_ONE_CALL = 500
_UNFINISHED_STATES = "HQRSTW"  # held, queued, running, suspended, in transit, waiting


class Pbs(Commands):
    needed = ("qsub", "qselect", "qdel")
    prefix, job_class = "#PBS", "dask_jobqueue.pbs:PBSJob"
    hidden_variables = ("PBS_DPREFIX",)  # with another prefix, qsub would skip our directives
    log_pattern = "{}.*OU"

    def __init__(self) -> None:
        self._details: dict[str, str] = {}
        self._full_ids: dict[JobId, str] = {}

    def header(self, description: BatchSystem, name: str, logs: Path | None) -> str:
        directives = " ".join(description.directives)
        given = set(re.findall(r"(?:^|\s)-([A-Za-z])", directives))
        ours = {"j": "oe", "o": f'"{logs}/"' if logs else "/dev/null"}
        lines = [f"-{option} {value}" for option, value in ours.items() if option not in given]
        skip = [f"#PBS -{option} " for option in given & set("NqA")]
        if "walltime=" in directives:
            skip.append("walltime=")
        # PBS refuses a second select statement, and one beside the older ways to ask for cores and memory.
        if re.search(r"(?:-l|[\s,])(select|nodes|ncpus|mem)=", directives):
            skip.append("-l select=")
        elif not description.request_memory:
            skip.append("-l select=")
            lines.append(f"-l select=1:ncpus={description.cores}")
        return self.jobqueue_header(description, skip, lines)

    def servers(self, description: BatchSystem) -> set[str]:
        queues = re.findall(r"(?:^|\s)-q\s*(\S+)", " ".join(description.directives)) or [description.queue or ""]
        return {queues[-1].partition("@")[2]} - {""}

    def submit(self, script: Path, description: BatchSystem) -> JobId | None:
        output = self.ask(["qsub", str(script)])
        ids = {output.strip()} if output.strip().isdecimal() else set(_ID.findall(output))
        if len(ids) != 1:
            return None
        return self._job_id(ids.pop(), min(self.servers(description), default=""))

    def _job_id(self, full_id: str, server: str) -> JobId:
        """qsub and qselect may spell the server's name differently."""
        self._full_ids[job := JobId(full_id.partition(".")[0], server)] = full_id
        return job

    def jobs(self, server: str, with_details: bool) -> dict[JobId, Listed]:
        command = ["qselect", "-u", user_name(), *(["-q", f"@{server}"] if server else [])]
        listed, running = (self._select([*command, "-s", states], server) for states in (_UNFINISHED_STATES, "R"))
        if with_details:
            self._read_details([self._address(job) for job in listed if job.number not in self._details])
        states = {job: JobState("running" if job in running else "pending") for job in listed}
        return {job: Listed(state, self._details.get(job.number, "")) for job, state in states.items()}

    def _select(self, command: list[str], server: str) -> set[JobId]:
        output = self.ask(command)
        return {self._job_id(found, server) for found in _ID.findall(output) or _BARE_ID.findall(output)}

    def _read_details(self, ids: list[str]) -> None:
        """A job's Submit_arguments hold the path of its script."""
        for start in range(0, len(ids), _IDS_IN_ONE_CALL):
            with suppress(CommandFailed):  # a job has just ended: the next look asks again
                output = self.ask(["qstat", "-f", *ids[start : start + _IDS_IN_ONE_CALL]])
                for record in output.replace("\n\t", "").split("Job Id: ")[1:]:
                    arguments = re.findall(r"(?im)^\s*submit_arg\w* = (.*)", record)
                    self._details[re.split(r"[.\s]", record)[0]] = " ".join(arguments)

    def _address(self, job: JobId) -> str:
        full_id = self._full_ids.get(job, job.number)
        return f"{full_id}@{job.server}" if job.server and "@" not in full_id else full_id

    def cancel_command(self, server: str, numbers: Collection[str]) -> list[str]:
        return ["qdel", *(self._address(JobId(number, server)) for number in numbers)]
