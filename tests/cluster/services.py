"""Real servers on loopback, each started in a sandbox."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.cluster.hosts import LOOPBACK
from tests.cluster.sandbox import CLUSTER_FILES, Sandbox, accepts, free_port, need, wait_until

QUIET = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def start_scheduler(sandbox, **environment):
    """A plain `dask scheduler`; returns the process and its address."""
    process = sandbox.start(sys.executable, "-m", "dask", "scheduler", "--port", "0", *QUIET, **environment)
    return process, process.wait_for(lambda: re.search(r"Scheduler at: +(\S+)\n", process.output), "an address")[1]


def start_worker(sandbox, address, *options, **environment):
    """A plain `dask worker` in one process, with no resources declared."""
    options = ("--nthreads", "1", "--no-nanny", *QUIET, *options)
    return sandbox.start(sys.executable, "-m", "dask", "worker", address, *options, **environment)


def start_standing(sandbox, *options, host=LOOPBACK):
    process = sandbox.start(
        *host.prefix, CLUSTER_FILES / "standing.sh", "--port", "0", "--python", sys.executable, *options
    )
    return process, process.wait_for(lambda: re.search(r"(?m)^(t\w\w://\S+)\n", process.output), "an address")[1]


def make_tls(sandbox, name):
    need(shutil.which("openssl"), "openssl is not installed")
    sandbox.start(CLUSTER_FILES / "make-tls.sh", name).finish()
    return sandbox.folder / name


def s3_environment(url):
    """A test server and dummy keys, and no way to find any others."""
    return {
        **dict.fromkeys(("AWS_ENDPOINT_URL", "FSSPEC_S3_ENDPOINT_URL"), url),
        **dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "dummy"),
        **dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"), os.devnull),
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_DEFAULT_REGION": "us-east-1",
    }


def start_s3(sandbox):
    """moto's S3 server with one bucket, `sweeps`. Points the sandbox at it and returns fsspec's options."""
    import s3fs

    port = free_port()
    server = sandbox.start(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port)
    server.wait_for(lambda: accepts(port), "the S3 server")
    options = {"endpoint_url": f"http://127.0.0.1:{port}", "key": "dummy", "secret": "dummy"}
    sandbox.environment |= s3_environment(options["endpoint_url"])
    s3fs.S3FileSystem(**options).mkdir("sweeps")
    return options


def start_sshd(sandbox):
    """An SSH server that admits one new key; returns the options that make `ssh` use it."""
    need(shutil.which("ssh"), "ssh is not installed")
    port = free_port()
    server = sandbox.start(sys.executable, Path(__file__).with_name("ssh_server.py"), port)
    server.expect("listening")
    options = ["-F", os.devnull, "-p", str(port), "-i", str(sandbox.folder / "client_key")]
    for option in ("IdentitiesOnly=yes", "IdentityAgent=none", f"UserKnownHostsFile={sandbox.folder}/known_hosts"):
        options += ["-o", option]
    return options


# Debian has no PBS. These answer in the forms that OpenPBS's manual pages give. Job N.server is the process N.
PBS_COMMANDS = {
    "qsub": """
        echo "Checking host login4 ... OK"; echo 4
        script=$(cat "$1")  # before qsub returns, after which the file may be deleted
        if grep -q "^#PBS -h" "$1"; then sleep 600 & else bash -c "$script" & fi >/dev/null 2>&1
        echo "$1" > "queue/$!.server"
        [ ! -e lose-the-answer ] || { rm lose-the-answer; echo "qsub: End of File" >&2; exit 1; }
        echo $!.server""",
    "qselect": """
        echo "$@" >> qselect-calls
        for job in $(ls queue); do if kill -0 "${job%.*}" 2>/dev/null; then echo "$job.example"; fi; done""",
    "qstat": """
        shift
        for job; do
            printf 'Job Id: %s\\n    Submit_arguments = ' "$job"
            fold -w 20 "queue/${job%%.*}.server" | sed '2,$s/^/\\t/'
        done""",
    "qdel": 'for job; do kill "${job%%.*}"; rm "queue/${job%%.*}.server"; done',
}


def add_commands(sandbox, **bodies):
    """Shell scripts at the front of the sandbox's PATH. In each, $real is the command that it hides."""
    (folder := sandbox.folder / "bin").mkdir(exist_ok=True)
    path = os.pathsep.join(part for part in os.environ["PATH"].split(os.pathsep) if part != str(folder))
    for name, body in bodies.items():
        start = f"#!/bin/sh\nreal={shutil.which(name, path=path)}\ncd '{sandbox.folder}'\n"
        sandbox.write(f"bin/{name}", f"{start}{body}\n").chmod(0o755)
    sandbox.environment["PATH"] = f"{folder}{os.pathsep}{path}"


def imitate_pbs(sandbox):
    """A job's script runs at once, unless it is held. Other directives are ignored."""
    (sandbox.folder / "queue").mkdir()
    add_commands(sandbox, **PBS_COMMANDS)


SLURM_CONF = """\
ClusterName=test
SlurmctldHost={node}({controller_address})
SlurmctldPort={controller_port}
SlurmdPort={node_port}
{binding}
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=2
ReturnToService=2
MessageTimeout=4
NodeName={node} NodeAddr={node_address} CPUs=8 RealMemory=32000
PartitionName=main Nodes={node} Default=YES State=UP
PartitionName=held Nodes={node} State=DOWN
"""


class Slurm:
    """A private one-node SLURM. Jobs in its partition `held` stay pending.

    With `hosts`, its controller is on their head and its jobs run on their node. Otherwise all is on loopback.
    """

    def __init__(self, sandbox, hosts=None):
        head, worker = (hosts.head, hosts.node) if hosts else (LOOPBACK, LOOPBACK)
        self.head = head
        places = {"controller_address": head.address, "node_address": worker.address}
        places["binding"] = "" if hosts else "CommunicationParameters=NoInAddrAny,NoCtldInAddrAny"
        folder, node = sandbox.folder, socket.gethostname().split(".")[0]
        ports = {"controller_port": free_port(), "node_port": free_port()}
        self.node_port = ports["node_port"]
        self.conf = str(sandbox.write("slurm.conf", SLURM_CONF.format(folder=folder, node=node, **ports, **places)))
        self.environment = sandbox.environment | {"SLURM_CONF": self.conf}
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed", "log")]
        munge = sandbox.start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        munge.wait_for((folder / "munge.socket").exists, "munge")
        for name in ("state", "spool"):
            (folder / name).mkdir()
        self.daemons = sandbox
        self.start_controller()
        daemon = sandbox.start(*worker.prefix, "slurmd", "-D", "-N", node, SLURM_CONF=self.conf)
        daemon.wait_for(lambda: self.ask("sinfo", "-h", "-p", "main", "-o", "%t") == ["idle"], "an idle node")

    def start_controller(self):
        self.controller = self.daemons.start(*self.head.prefix, "slurmctld", "-D", SLURM_CONF=self.conf)
        self.controller.wait_for(lambda: "UP" in self.ask("scontrol", "ping", check=False), "slurmctld")

    def stop_controller(self):
        self.controller.terminate()
        self.controller.wait()

    def ask(self, *command, check=True):
        options = {"env": self.environment, "capture_output": True, "text": True, "check": check}
        return subprocess.run([*self.head.prefix, *command], **options).stdout.split()

    @contextmanager
    def unrelated_job(self):
        """The same user's, and named like ours. At the end it must be the only job in the queue."""
        options = ("--parsable", "--partition=held", "--job-name=mcs-sweep", "--output=/dev/null", "--wrap=true")
        (job,) = self.ask("sbatch", *options)
        yield job
        assert self.jobs() == {job}

    def jobs(self, states="PENDING,RUNNING"):
        return set(self.ask("squeue", "-h", "-o", "%i", "-t", states))

    def cancel_all(self):
        self.ask("scancel", f"--user={os.getuid()}")

    def drain(self):
        self.cancel_all()
        wait_until(lambda: not self.jobs("PENDING,RUNNING,COMPLETING"), "the jobs to end")


def slurm_obstacle():
    """Why no private SLURM can run here, if so."""
    if not all(map(shutil.which, ("munged", "slurmctld", "slurmd", "sbatch"))):
        return "SLURM is absent: install slurmctld, slurmd, slurm-client and munge"
    if os.geteuid() != 0:
        return "a private SLURM must run as root"
    # The daemons listen on the address of the host's name.
    with suppress(OSError):
        if socket.gethostbyname(socket.gethostname()) == "127.0.0.1":
            return None
    return "a private SLURM would listen beyond loopback: this host's name must resolve to 127.0.0.1"


@contextmanager
def private_slurm(hosts=None):
    # Not under pytest's folder: the paths of Unix sockets must be short.
    with tempfile.TemporaryDirectory(prefix="slurm") as folder, Sandbox(Path(folder)) as sandbox:
        slurm = Slurm(sandbox, hosts)
        try:
            yield slurm
        finally:
            slurm.drain()
