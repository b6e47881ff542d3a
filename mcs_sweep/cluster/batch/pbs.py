"""The commands of OpenPBS and PBS Professional, and of Torque. The words are those of OpenPBS's pbs_messages.c."""

import math
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from mcs_sweep.cluster.batch.interface import JOB_NAME, Commands, Cure, JobId, Listed, unquoted, user_name
from mcs_sweep.cluster.jobs import CommandFailed, JobState
from mcs_sweep.cluster.kinds import BatchSystem

# A job's id is its number and its server's name, alone on a line.
_ID = re.compile(r"^[ \t]*(\d+(?:\[\])?\.(?=[\w.@:-]*[A-Za-z])[\w.@:-]+)[ \t\r]*$", re.MULTILINE)
_BARE_ID = re.compile(r"^[ \t]*(\d+)[ \t\r]*$", re.MULTILINE)  # Torque can leave the name out
_IDS_IN_ONE_CALL = 500
_REFUSALS = {
    r"maximum number of jobs|would exceed|queue is not enabled": Cure.WAIT,
    r"cannot connect|server shutting down|no free connections|connection table full": Cure.WAIT,
    r"(violates|exceeds) queue|exceeds allowable|rejected by all possible destinations": Cure.SIZE,
    r"unknown queue|no default queue|access to queue|invalid account|bad [UG]ID": Cure.ACCESS,
    r"undefined attribute|cannot have|duplicated resource|too long|directive error|usage: qsub": Cure.OTHER,
}
# PBS refuses these beside a select statement.
_OLDER_REQUESTS = {"nodes", "ncpus", "mem", "vmem", "ngpus", "host", "arch"}


def _with_resources(description: BatchSystem) -> list[str] | None:
    """The directives, with the cores and the memory that they leave out. None if the usual select statement serves."""
    requests = ",".join(re.findall(r"(?:^|\s)-l\s*(\S+)", unquoted(description.directives)))
    given, named = set(re.findall(r"(?:^|,)(\w+)=", requests)), set(re.findall(r"(\w+)=", requests))
    missing = [] if named & {"ncpus", "ppn"} else [f"ncpus={description.cores}"]
    if description.request_memory and not named & {"mem", "pmem"}:
        missing.append(f"mem={math.ceil(description.memory / 2**20)}MB")
    if "select" in given:  # the script runs in the first chunk
        chunk = r"""((?:-l\s*|,)["']?select=["']?[^\s,+"']+)"""
        return [re.sub(chunk, ":".join([r"\1", *missing]), line) for line in description.directives]
    if given & _OLDER_REQUESTS:
        return [*description.directives, *(f"-l {request}" for request in missing)]
    return None if description.request_memory else [*description.directives, f"-l select=1:ncpus={description.cores}"]


def _state(letter: str, comment: str) -> JobState:
    """Of a job that is not running. A person's hold has the comment "Job held by", and PBS's own "job held, "."""
    if letter == "E":  # its log is still being copied back
        return JobState("running", "exiting")
    if letter in ("C", "F"):
        return JobState("ended")
    if letter == "H" and comment.startswith("job held, "):
        return JobState("stuck", comment)
    if letter == "Q" and comment.startswith("Can Never Run"):
        return JobState("stuck", comment, Cure.SIZE)
    return JobState("pending", comment or ("held" if letter == "H" else ""))


class Pbs(Commands):
    needed = ("qsub", "qselect", "qstat", "qdel")
    prefix, job_class = "#PBS", "dask_jobqueue.pbs:PBSJob"
    # With another prefix, qsub would skip our directives. With -V, the server would keep the keys to a store.
    hidden_variables = ("PBS_DPREFIX", "AWS_", "FSSPEC_")
    log_patterns = ("{}.*OU", "*.o{}")
    refusals = _REFUSALS
    no_answer = f"{Commands.no_answer}|end of file"
    own_limit = r"per-user limit|for user|user \S+ limit"

    def __init__(self) -> None:
        self._details: dict[JobId, str] = {}
        self._full_ids: dict[JobId, str] = {}

    def header(self, description: BatchSystem, name: str, logs: Path | None) -> str:
        directives = unquoted(description.directives)
        given = set(re.findall(r"(?:^|\s)-([A-Za-z])", directives))
        ours = ["-V", "-j oe", f'-o "{logs}/"' if logs else "-o /dev/null"]
        skip = [f"#PBS -{option} " for option in given & set("NqA")]
        if re.search(r"(?:-l\s*|,)(?:m.._)?walltime=", directives):
            skip.append("walltime=")
        if completed := _with_resources(description):
            skip.append("-l select=")
            description = description.model_copy(update={"directives": completed})
        header = self.jobqueue_header(description, skip, [line for line in ours if line[1] not in given])
        return f'{header}\n\ncd "$PBS_O_WORKDIR"'  # a job starts in the home folder

    def servers(self, description: BatchSystem) -> set[str]:
        queues = re.findall(r"(?:^|\s)-q\s*(\S+)", unquoted(description.directives)) or [description.queue or ""]
        return {queues[-1].partition("@")[2]} - {""}

    def submit(self, script: Path, description: BatchSystem) -> JobId | None:
        output = self.ask(["qsub", str(script)])
        ids = {output.strip()} if output.strip().isdecimal() else set(_ID.findall(output))
        if len(ids) != 1:
            return None
        job = self._job_id(ids.pop(), min(self.servers(description), default=""))
        self._details[job] = str(script)
        return job

    def _job_id(self, full_id: str, server: str) -> JobId:
        """qsub and qselect may spell the server's name differently."""
        self._full_ids[job := JobId(full_id.partition(".")[0], server)] = full_id
        return job

    def jobs(self, server: str, with_details: bool) -> dict[JobId, Listed]:
        command = ["qselect", "-u", user_name(), *(["-q", f"@{server}"] if server else [])]
        # Without -s, as the systems do not know the same states.
        listed, running = self._select(command, server), self._select([*command, "-s", "R"], server)
        unread = listed - self._details.keys() if with_details else set()
        waiting = {job for job in listed - running if JOB_NAME in self._details.get(job, "")}
        states = self._read_records(sorted(unread | waiting), server) | dict.fromkeys(running, JobState("running"))
        return {job: Listed(states.get(job, JobState("pending")), self._details.get(job, "")) for job in listed}

    def _select(self, command: list[str], server: str) -> set[JobId]:
        output = self.ask(command)
        return {self._job_id(found, server) for found in _ID.findall(output) or _BARE_ID.findall(output)}

    def _read_records(self, jobs: list[JobId], server: str) -> dict[JobId, JobState]:
        """Also keeps each job's Submit_arguments, which hold the path of its script."""
        states = {}
        for start in range(0, len(jobs), _IDS_IN_ONE_CALL):
            with suppress(CommandFailed):  # a job has just ended: the next look asks again
                output = self.ask(["qstat", "-f", *map(self._address, jobs[start : start + _IDS_IN_ONE_CALL])])
                for record in output.replace("\n\t", "").split("Job Id: ")[1:]:
                    job = JobId(re.split(r"[.\s]", record)[0], server)
                    fields = dict(re.findall(r"(?m)^\s*(\w+) = (.*)", record))
                    self._details.setdefault(job, fields.get("Submit_arguments") or fields.get("submit_args", ""))
                    states[job] = _state(fields.get("job_state", ""), fields.get("comment", ""))
        return states

    def _address(self, job: JobId) -> str:
        full_id = self._full_ids.get(job, job.number)
        return f"{full_id}@{job.server}" if job.server and "@" not in full_id else full_id

    def cancel_command(self, server: str, numbers: Collection[str]) -> list[str]:
        return ["qdel", *(self._address(JobId(number, server)) for number in numbers)]
