"""The commands of OpenPBS and PBS Professional, and of Torque."""

import math
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import ClassVar

from mcs_sweep.cluster.batch.interface import JOB_NAME, Commands, JobId, Listed, unquoted, user_name
from mcs_sweep.cluster.jobs import CommandFailed, JobState
from mcs_sweep.cluster.kinds import BatchSystem

# A job's full id is its number and its server's name, alone on a line.
_ID = re.compile(r"^[ \t]*(\d+(?:\[\])?\.(?=[\w.@:-]*[A-Za-z])[\w.@:-]+)[ \t\r]*$", re.MULTILINE)
_BARE_ID = re.compile(r"^[ \t]*(\d+)[ \t\r]*$", re.MULTILINE)  # Torque can leave the name out
_IDS_IN_ONE_CALL = 500
# The comments of a job that only waits its turn, is held by a person, or has run and is suspended or queued again.
# With any other, such as "Can Never Run" or PBS's own "job held, ", it counts as blocked.
_WAITS_ITS_TURN = re.compile("$|Not Running|Job (held by|run at|started)")
_OLDER_REQUESTS = {"nodes", "ncpus", "mem", "vmem", "ngpus", "host", "arch"}  # PBS refuses these beside `select`
_FIRST_CHUNK = re.compile(r"""(?:-l\s*|,)["']?select=["']?[^\s,+"']+""")  # the part of `select` that runs the script


class Pbs(Commands):
    """PBS, by qsub, qselect, qstat and qdel."""

    programs = ("qsub", "qselect", "qstat", "qdel")
    prefix = "#PBS"
    job_class = "dask_jobqueue.pbs:PBSJob"
    # With another prefix, qsub would skip our directives. With -V, the server would keep the keys to a store.
    hidden_variables = ("PBS_DPREFIX", "AWS_", "FSSPEC_")
    log_patterns = ("{}.*OU", "*.o{}")
    submit_limit = "Maximum number of jobs|would exceed"
    options_of_keys: ClassVar = {
        "cores": r"\b(select|nodes|ncpus)=",
        "memory": r"\bp?mem=",
        "walltime": "walltime=",
        "queue": "(^| )-q",
        "account": "(^| )-A",
        "logs": "(^| )-[oe]",
    }

    def __init__(self) -> None:
        self._details: dict[JobId, str] = {}  # the arguments of each job's qsub, which hold the path of its script
        self._full_ids: dict[JobId, str] = {}

    def walltime(self, directives: Collection[str]) -> int | None:
        """Read -l walltime, which is S, M:S or H:M:S."""
        limits = re.findall(r"(?:-l\s*|,)walltime=(\d+(?::\d+){0,2})", unquoted(directives))
        if not limits:
            return None
        numbers = map(int, reversed(limits[-1].split(":")))
        return sum(number * 60**place for place, number in enumerate(numbers))

    def header(self, description: BatchSystem, name: str, logs: Path | None) -> str:
        """The usual directives, those for the environment and the log, and the user's, which replace ours."""
        options = unquoted(description.directives)
        given = re.findall(r"(?:^|\s)(-[A-Za-z])", options)
        replaced = ["-l select="] + [f"#PBS {option} " for option in given if option in ("-N", "-q", "-A")]
        if re.search(r"(?:-l\s*|,)(?:m.._)?walltime=", options):
            replaced.append("walltime=")
        ours = ["-V", "-j oe", f'-o "{logs}/"' if logs else "-o /dev/null"]
        directives = [line for line in ours if line[:2] not in given]
        header = self.usual_header(description, replaced, directives + _with_resources(description))
        return f'{header}\n\ncd "$PBS_O_WORKDIR"'  # a job starts in the home folder

    def servers(self, description: BatchSystem) -> set[str]:
        """The server in a queue's name such as "workq@server". A directive beats the key `queue`."""
        queues = re.findall(r"(?:^|\s)-q\s*(\S+)", unquoted(description.directives)) or [description.queue or ""]
        server = queues[-1].partition("@")[2]
        return {server} - {""}

    def submit(self, script: Path, description: BatchSystem) -> JobId | None:
        """Run qsub, and read its receipt. A bare number counts only if it is the whole answer, unlike a banner's."""
        output = self.run(["qsub", str(script)]).strip()
        full_ids = {output} if output.isdecimal() else set(_ID.findall(output))
        if len(full_ids) != 1:
            return None
        server = min(self.servers(description), default="")
        job = self._remember(full_ids.pop(), server)
        self._details[job] = str(script)
        return job

    def jobs(self, server: str, with_details: bool) -> dict[JobId, Listed]:
        """List the jobs with qselect, and run the costly qstat only for those of which more must be known."""
        # The systems do not know the same states, so only the running one is asked for by name.
        listed = self._select(server)
        running = self._select(server, "-s", "R")
        to_read = {job for job in listed - running if JOB_NAME in self._details.get(job, "")}
        if with_details:
            to_read |= listed - self._details.keys()
        states = dict.fromkeys(listed, JobState("pending"))
        states |= self._read_records(sorted(to_read), server)
        states |= dict.fromkeys(running, JobState("running"))
        return {job: Listed(states[job], self._details.get(job, "")) for job in listed}

    def cancel_command(self, server: str, numbers: Collection[str]) -> list[str]:
        return ["qdel", *(self._address(JobId(number, server)) for number in numbers)]

    def _select(self, server: str, *options: str) -> set[JobId]:
        """Run qselect for this user's jobs."""
        command = ["qselect", "-u", user_name(), *options]
        if server:
            command += ["-q", f"@{server}"]
        output = self.run(command)
        full_ids = _ID.findall(output) or _BARE_ID.findall(output)
        return {self._remember(full_id, server) for full_id in full_ids}

    def _read_records(self, jobs: list[JobId], server: str) -> dict[JobId, JobState]:
        """Run qstat for these jobs, keep their details, and return their states."""
        output = ""
        for start in range(0, len(jobs), _IDS_IN_ONE_CALL):
            addresses = map(self._address, jobs[start : start + _IDS_IN_ONE_CALL])
            with suppress(CommandFailed):  # a job has just ended: the next look asks again
                output += self.run(["qstat", "-f", *addresses])
        output = output.replace("\n\t", "")  # qstat wraps long lines

        states = {}
        for record in output.split("Job Id: ")[1:]:
            number = re.split(r"[.\s]", record)[0]
            job = JobId(number, server)
            fields = dict(re.findall(r"(?m)^\s*(\w+) = (.*)", record))
            self._details.setdefault(job, fields.get("Submit_arguments") or fields.get("submit_args", ""))
            states[job] = _job_state(fields.get("job_state", ""), fields.get("comment", ""))
        return states

    def _remember(self, full_id: str, server: str) -> JobId:
        """Keep a full id, and return the job's id. qsub and qselect may spell the server's name in it differently."""
        job = JobId(full_id.partition(".")[0], server)
        self._full_ids[job] = full_id
        return job

    def _address(self, job: JobId) -> str:
        """The word by which qstat and qdel find a job."""
        full_id = self._full_ids.get(job, job.number)
        if job.server and "@" not in full_id:
            return f"{full_id}@{job.server}"
        return full_id


def _job_state(letter: str, comment: str) -> JobState:
    """Translate the state and the comment that qstat prints for a job that is not running."""
    if letter == "E":  # its log is still being copied back
        return JobState("running", "exiting")
    if letter in ("C", "F"):
        return JobState("ended")
    if not _WAITS_ITS_TURN.match(comment):
        return JobState("blocked", comment)
    if letter == "H":
        return JobState("pending", comment or "held")
    return JobState("pending", comment)


def _with_resources(description: BatchSystem) -> list[str]:
    """The user's directives, with requests for the cores and the memory added where they leave those out."""
    requests = ",".join(re.findall(r"(?:^|\s)-l\s*(\S+)", unquoted(description.directives)))
    # In "select=1:ncpus=2,place=free" the outer resources are select and place, and ncpus is named as well.
    outer = set(re.findall(r"(?:^|,)(\w+)=", requests))
    named = set(re.findall(r"(\w+)=", requests))
    missing = []
    if not named & {"ncpus", "ppn"}:
        missing.append(f"ncpus={description.cores}")
    if description.request_memory and not named & {"mem", "pmem"}:
        missing.append(f"mem={math.ceil(description.memory / 2**20)}MB")

    if "select" in outer:
        completed_chunk = ":".join([r"\g<0>", *missing])
        return [_FIRST_CHUNK.sub(completed_chunk, line) for line in description.directives]
    if outer & _OLDER_REQUESTS:
        return [*description.directives, *(f"-l {request}" for request in missing)]
    return [*description.directives, ":".join(["-l select=1", *missing])]
