import codecs
import re
import socket
import subprocess

import pytest

from mcs_sweep.cluster import clients
from mcs_sweep.cluster.batch import queue
from mcs_sweep.cluster.descriptions import read_description
from mcs_sweep.errors import InputError
from tests.cluster.sandbox import CLUSTER_FILES
from tests.cluster.sweeps import as_toml

LOOPBACK_INTERFACE = socket.if_indextoname(1)
SLURM = {"kind": "slurm", "cores": 2, "memory": "4GB", "walltime": "04:00:00", "max_jobs": 3}
SSH = {"kind": "ssh", "cores": 1, "memory": "2GB", "hosts": ["127.0.0.1"]}


@pytest.fixture
def describe(tmp_path):
    def write(table):
        (tmp_path / "cluster.toml").write_text(as_toml(table), encoding="utf-8")
        return tmp_path / "cluster.toml"

    return write


def job_script(path):
    return queue.job_script(read_description(path), "tcp://127.0.0.1:8786", "worker-1")


@pytest.mark.parametrize("kind", ["local", "ssh", "slurm", "pbs"])
def test_shipped_descriptions_read_as_they_are_and_with_every_option_switched_on(kind, tmp_path):
    path = CLUSTER_FILES / f"{kind}.toml"
    shipped = read_description(path)
    assert shipped.kind == kind
    assert kind == "local" or shipped.on_loopback
    full, keys = re.sub(r"(?m)^# (\w+ = )", r"\1", path.read_text()).replace('"eth0"', repr(LOOPBACK_INTERFACE)), set()
    for left_out in ("listen", "interface"):
        (tmp_path / "full.toml").write_text(re.sub(rf"(?m)^{left_out} =", "#", full))
        keys |= read_description(tmp_path / "full.toml").model_fields_set
    assert keys == set(type(shipped).model_fields)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"cores": 1}, 'needs kind = "local"'),
        (SLURM | {"kind": ["slurm"]}, 'needs kind = "local"'),
        (SLURM | {"wall_time": "04:00:00"}, "walltime"),
        (SLURM | {"memory": ...}, "needs memory"),
        (SLURM | {"memory": 4}, "with its unit"),
        (SLURM | {"memory": "4MB"}, "at least"),
        (SLURM | {"walltime": "10:00"}, "hours:minutes:seconds"),
        (SLURM | {"walltime": "00:00:00"}, "walltime must be longer"),
        (SLURM | {"retire_before": "05:00:00"}, "walltime must be longer"),
        (SLURM | {"min_jobs": 4}, "min_jobs must not be above"),
        (SLURM | {"cores": 0}, "cores"),
        (SLURM | {"cores": True}, "cores"),
        (SLURM | {"queue": "main\nhostname"}, "without spaces or quotes"),
        (SLURM | {"directives": ["--qos=long\nhostname"]}, "one line"),
        (SLURM | {"directives": ['--comment="open']}, "close each quote"),
        (SLURM | {"logs": "a\nb"}, "one line"),
        (SLURM | {"listen": "0.0.0.0", "tls": False}, "the one address"),
        (SLURM | {"listen": "192.0.2.1"}, "could run code as you"),
        (SLURM | {"worker_interface": "ib0"}, "could run code as you"),
        (SLURM | {"interface": "absent0"}, f"no interface absent0: it has .*{LOOPBACK_INTERFACE}"),
        (SLURM | {"interface": LOOPBACK_INTERFACE, "listen": "localhost"}, "not both"),
        (SLURM | {"worker_ports": "9100:9000"}, "first and the last port"),
        (SLURM | {"Cores": 4}, "cores stands twice"),
        (SLURM | {"tls": True}, "folder that holds cert.pem"),
        (SLURM | {"dashboard": ":8787"}, "a host and a port"),
        (SSH | {"hosts": []}, "hosts"),
        (SSH | {"hosts": "localhost"}, "square brackets"),
        (SSH | {"hosts": ["-v"]}, "user@host"),
    ],
)
def test_faults_are_named(describe, table, message):
    with pytest.raises(InputError, match=message):
        read_description(describe(table))


@pytest.mark.parametrize("ports", ["9000-9100", "9000 : 9100", [9000, 9100]])
def test_a_description_is_read_as_typed(describe, ports):
    clean = read_description(describe(SLURM | {"worker_ports": "9000:9100", "directives": ["--qos=long"]}))
    typed = {key.upper(): value for key, value in SLURM.items()} | {"KIND": "SLURM", "Worker-Ports": ports}
    assert read_description(describe(typed | {"Directives": ["#SBATCH --qos=long"]})) == clean


@pytest.mark.parametrize(
    ("changes", "resources"),
    [
        ({"directives": ["-l select=1:ncpus=2:mem=8gb:model=x"]}, ["select=1:ncpus=2:mem=8gb:model=x"]),
        ({"directives": ["-l nodes=1:ppn=2"]}, ["nodes=1:ppn=2", "mem=3815MB"]),
        ({"directives": ["-l mem=32gb"]}, ["mem=32gb", "ncpus=2"]),
        ({"directives": ["-l ncpus=16"]}, ["ncpus=16", "mem=3815MB"]),
        ({"directives": ["-l ncpus=16"], "request_memory": False}, ["ncpus=16"]),
        ({"directives": ["-l ngpus=1"]}, ["ngpus=1", "ncpus=2", "mem=3815MB"]),
        ({"directives": ["-l place=free,select=1:mem=8gb"]}, ["place=free,select=1:mem=8gb:ncpus=2"]),
        ({"directives": ['-l "select=1:model=x"']}, ['"select=1:model=x:ncpus=2:mem=3815MB"']),
        ({"request_memory": False}, ["select=1:ncpus=2"]),
    ],
)
def test_pbs_gets_one_request_for_cores_and_memory(describe, changes, resources):
    script = job_script(describe(SLURM | {"kind": "pbs"} | changes))
    assert re.findall(r"#PBS -l (.*)", script) == ["walltime=04:00:00", *resources]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_files_from_windows_read_like_clean_ones(describe, encoding):
    table = SLURM | {"logs": "Schülke"}
    path = describe(table)
    clean = read_description(path)
    path.write_bytes(as_toml(table).replace("\n", "\r\n").encode(encoding))
    assert read_description(path) == clean


def test_a_code_page_is_guessed_for_comments_but_not_for_a_path(describe):
    path = describe(SLURM)
    path.write_bytes(codecs.encode(f"# Schülke\n{as_toml(SLURM)}", "cp1252"))
    assert read_description(path).max_jobs == 3
    path.write_bytes(codecs.encode(as_toml(SLURM | {"logs": "Schülke"}), "cp1252"))
    with pytest.raises(InputError, match="UTF-8"):
        read_description(path)


def test_workers_too_small_for_a_task_are_refused_before_any_job(describe):
    with pytest.raises(InputError, match="more memory"), clients.launch(describe(SLURM), 4 * 10**9):
        pass


def test_pbs_job_script(describe):
    script = job_script(describe(SLURM | {"kind": "pbs", "walltime": "1-06:00:00", "queue": "long", "account": "p1"}))
    for line in ("-N mcs-sweep", "-q long", "-A p1", "-l walltime=30:00:00", "-l select=1:ncpus=2:mem=3815MB"):
        assert f"#PBS {line}\n" in script
    lifetime, stagger = map(int, re.search(r"--lifetime (\d+)s --lifetime-stagger (\d+)s", script).groups())
    assert lifetime + stagger == 30 * 3600 - 300


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_text_stays_text_in_a_job_script_and_setup_is_shell(describe, tmp_path, kind):
    python = tmp_path / "Ann's $HOME; (python)"
    python.write_text('#!/bin/sh\nprintf "%s\\n" "$GREETING" "$@"\n')
    python.chmod(0o755)
    tls = tmp_path / 'keys "new" `pwd`'
    table = SLURM | {"kind": kind, "python": str(python), "tls": str(tls), "setup": ["export GREETING=$(echo hello)"]}
    shell = subprocess.run(["bash", "-c", job_script(describe(table))], capture_output=True, text=True, check=True)
    words = shell.stdout.splitlines()
    assert words[0] == "hello"
    assert words[words.index("--tls-key") + 1] == str(tls / "key.pem")


@pytest.mark.parametrize("logs", ["100%j", 'a"b', "Ann's", "a\\b", "host:logs", "a\u2028b"])
def test_a_log_folder_that_the_batch_system_would_misread_is_refused(describe, logs):
    with pytest.raises(InputError, match="plainer"):
        queue.BatchQueue(read_description(describe(SLURM | {"logs": logs})))


@pytest.mark.parametrize(
    ("address", "message"),
    [
        (":8786", "not a scheduler's address"),
        ("127.0.0.1", "not a scheduler's address"),
        ("http://127.0.0.1:8787", "not a scheduler's address"),
        ("127.0.0.1:99999", "not a scheduler's address"),
        ("tls://127.0.0.1:8786", "needs a certificate"),
    ],
)
def test_bad_addresses_are_refused_without_connecting(address, message):
    with pytest.raises(InputError, match=message), clients.connect(address):
        pass
