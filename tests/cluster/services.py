"""Real servers on loopback, each started in a sandbox."""

import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.cluster.hosts import LOOPBACK
from tests.cluster.sandbox import CLUSTER_FILES, Sandbox, accepts, free_port, need, wait_until

NOWHERE = "tcp://127.0.0.1:1"  # a scheduler for jobs that never start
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


def add_commands(sandbox, **bodies):
    """Shell scripts at the front of the sandbox's PATH. In each, $real is the command that it hides."""
    (folder := sandbox.folder / "bin").mkdir(exist_ok=True)
    path = os.pathsep.join(part for part in os.environ["PATH"].split(os.pathsep) if part != str(folder))
    for name, body in bodies.items():
        start = f"#!/bin/sh\nreal={shutil.which(name, path=path)}\ncd '{sandbox.folder}'\n"
        sandbox.write(f"bin/{name}", f"{start}{body}\n").chmod(0o755)
    sandbox.environment["PATH"] = f"{folder}{os.pathsep}{path}"


def imitate_pbs(sandbox):
    for name in ("queue", "spool", "home"):
        (sandbox.folder / name).mkdir()
    program = shlex.join(
        [sys.executable, "-IS", str(Path(__file__).with_name("pbs_imitation.py")), str(sandbox.folder)]
    )
    names = ("qsub", "qselect", "qstat", "qdel")
    add_commands(sandbox, **{name: f'cd "$OLDPWD"; exec {program} {name} "$@"' for name in names})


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
Prolog={folder}/prolog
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
ACCOUNTING_CONF = """\
AccountingStorageType=accounting_storage/slurmdbd
AccountingStorageHost=127.0.0.1
AccountingStoragePort={port}
AccountingStoragePass={folder}/munge.socket
AccountingStorageEnforce=limits,qos
"""
SLURMDBD_CONF = """\
AuthInfo=socket={folder}/munge.socket
DbdHost=localhost
DbdAddr=127.0.0.1
DbdPort={port}
CommunicationParameters=NoInAddrAny
PidFile={folder}/slurmdbd.pid
StorageType=accounting_storage/mysql
StorageHost=127.0.0.1
StoragePort={database_port}
StorageUser=root
"""


class Slurm:
    """A private one-node SLURM. Jobs in its partition `held` stay pending.

    With `hosts`, its controller is on their head and its jobs run on their node. Otherwise all is on loopback.
    With `qos`, the limits of each quality of service, it keeps accounts.
    """

    def __init__(self, sandbox, hosts=None, qos=None):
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
        sandbox.write("prolog", f"#!/bin/sh\n[ ! -e {folder}/broken-node ]\n").chmod(0o755)
        if qos:
            self.start_accounting(qos)
        self.start_controller()
        daemon = sandbox.start(*worker.prefix, "slurmd", "-D", "-N", node, SLURM_CONF=self.conf)
        daemon.wait_for(lambda: self.ask("sinfo", "-h", "-p", "main", "-o", "%t") == ["idle"], "an idle node")

    def start_accounting(self, qos):
        sandbox, folder = self.daemons, self.daemons.folder
        places = {"folder": folder, "port": free_port(), "database_port": free_port()}
        options = ("--no-defaults", "--user=root", f"--datadir={folder}/database", "--innodb-log-file-size=16M")
        sandbox.start("mariadb-install-db", *options, "--skip-test-db", "--force").finish()
        listening = ("--bind-address=127.0.0.1", f"--port={places['database_port']}", f"--socket={folder}/db.socket")
        database = sandbox.start("mariadbd", *options, *listening, "--skip-grant-tables")
        database.wait_for(lambda: accepts(places["database_port"]), "MariaDB")
        sandbox.write("slurmdbd.conf", SLURMDBD_CONF.format(**places)).chmod(0o600)
        sandbox.write("slurm.conf", Path(self.conf).read_text() + ACCOUNTING_CONF.format(**places))
        sandbox.start("slurmdbd", "-D", SLURM_CONF=self.conf).wait_for(lambda: accepts(places["port"]), "slurmdbd")
        self.ask("sacctmgr", "-i", "add", "cluster", "test")
        for name, limits in qos.items():
            self.ask("sacctmgr", "-i", "add", "qos", name, *limits)
        self.ask("sacctmgr", "-i", "modify", "user", "root", "set", f"qos=normal,{','.join(qos)}")

    @contextmanager
    def failing_launches(self):
        """The node's prolog fails, for which SLURM holds the job and drains the node."""
        flag = self.daemons.write("broken-node", "")
        try:
            yield
        finally:
            flag.unlink()
            self.ask("scontrol", "update", "NodeName=ALL", "State=RESUME", check=False)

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
def private_slurm(hosts=None, qos=None):
    # Not under pytest's folder: the paths of Unix sockets must be short.
    with tempfile.TemporaryDirectory(prefix="slurm") as folder, Sandbox(Path(folder)) as sandbox:
        slurm = Slurm(sandbox, hosts, qos)
        try:
            yield slurm
        finally:
            slurm.drain()
