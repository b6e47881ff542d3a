"""Debian has no PBS. This program imitates its commands, as strictly as OpenPBS's source: `FOLDER COMMAND ARGUMENTS`.

Job N is the file queue/N in the folder. It runs at once, unless it is held. Other files there steer the site:

- `fate` holds the state and the comment that new jobs get instead of running;
- `slow-copy` keeps a job in state E, with its log still on the node;
- `lose-the-answer` makes the next qsub fail after it has queued the job;
- `torque` gives qselect Torque's states, and keeps finished jobs in state C.
"""

import getopt
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path


def read(number):
    with suppress(FileNotFoundError):
        return json.loads((SITE / "queue" / number).read_text())


def write(number, job):
    (draft := SITE / f"draft-{os.getpid()}").write_text(json.dumps(job))
    draft.replace(SITE / "queue" / number)


def directives(script):
    """Those before the first command."""
    words = []
    for line in script.splitlines():
        if line.startswith("#PBS"):
            words += shlex.split(line)[1:]
        elif line.strip() and not line.startswith("#"):
            break
    options, stray = getopt.getopt(words, "hVA:N:j:l:o:q:v:")
    requests = [
        request.partition("=")[0] for option, value in options if option == "-l" for request in value.split(",")
    ]
    if stray:
        sys.exit("qsub: directive error")
    if "select" in requests and {"nodes", "ncpus", "mem", "ngpus"} & set(requests):
        sys.exit('qsub: "-lresource=" cannot be used with "select" or "place"')
    return dict(options)


def qsub(path):
    script = Path(path).read_text()  # now: the file may be gone as soon as qsub has returned
    options, number = directives(script), str(os.getpid())
    job = {"job_state": "H" if "-h" in options else "R", "Submit_arguments": path}
    if (SITE / "fate").exists():
        job["job_state"], job["comment"] = (SITE / "fate").read_text().split(" ", 1)
    write(number, job)
    if job["job_state"] == "R" and os.fork() == 0:
        os.setsid()
        run(number, job, script, options)
        os._exit(0)
    print("Checking host login4 ... OK\n4")
    if (SITE / "lose-the-answer").exists():
        (SITE / "lose-the-answer").unlink()
        sys.exit("qsub: End of File")
    print(f"{number}.server")


def run(number, job, script, options):
    environment = dict(os.environ) if "-V" in options else {}
    environment |= {"HOME": str(SITE / "home"), "PATH": os.defpath, "PBS_O_WORKDIR": os.getcwd()}
    spooled = SITE / "spool" / f"{number}.server.OU"
    with spooled.open("w") as log:
        streams = {"stdout": log, "stderr": log if options.get("-j") == "oe" else subprocess.DEVNULL}
        shell = subprocess.Popen(["bash", "-c", script], cwd=SITE / "home", env=environment, process_group=0, **streams)
    while shell.poll() is None and not spooled.with_name(f"{number}.deleted").exists():
        time.sleep(0.1)
    with suppress(ProcessLookupError):
        os.killpg(shell.pid, signal.SIGKILL)
    write(number, job | {"job_state": "E"})
    while (SITE / "slow-copy").exists():
        time.sleep(0.1)
    if options["-o"] != os.devnull:
        shutil.copy(spooled, Path(options["-o"], f"{options['-N']}.o{number}") if IS_TORQUE else options["-o"])
    finish(number, job)


def finish(number, job):
    if IS_TORQUE:
        write(number, job | {"job_state": "C"})
    else:
        (SITE / "queue" / number).unlink()


def qselect(*arguments):
    with (SITE / "qselect-calls").open("a") as calls:
        print(*arguments, file=calls)
    known = "CEHQRTW" if IS_TORQUE else "BEFHMQRSTUWX"
    states = dict(getopt.getopt(arguments, "q:s:u:")[0]).get("-s", known)
    if not set(states) <= set(known):
        sys.exit("qselect: illegal -s value")
    for number in os.listdir(SITE / "queue"):
        if (job := read(number)) and job["job_state"] in states:
            print(f"{number}.server.example")


def each_job(ids):
    """An unknown job fails the command, after the others are served."""
    jobs = {number: read(number) for number in (full_id.partition(".")[0] for full_id in ids)}
    yield from ((number, job) for number, job in jobs.items() if job)
    if not all(jobs.values()):
        sys.exit("Unknown Job Id")


def qstat(_, *ids):
    for number, job in each_job(ids):
        print(f"Job Id: {number}.server.example")
        for key, value in job.items():
            print("\n\t".join(re.findall(".{1,40}", f"    {key} = {value}")))


def qdel(*ids):
    for number, job in each_job(ids):
        if job["job_state"] in "RE":
            (SITE / "spool" / f"{number}.deleted").touch()
        else:
            finish(number, job)


if __name__ == "__main__":
    SITE = Path(sys.argv[1])
    IS_TORQUE = (SITE / "torque").exists()
    {"qsub": qsub, "qselect": qselect, "qstat": qstat, "qdel": qdel}[sys.argv[2]](*sys.argv[3:])
