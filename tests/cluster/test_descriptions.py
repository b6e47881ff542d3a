import codecs
import re
import resource
import socket
import subprocess
import sys
from pathlib import Path

import dask
import pytest

from mcs_sweep.cluster import clients
from mcs_sweep.cluster.batch import queue
from mcs_sweep.cluster.descriptions import read_description
from mcs_sweep.errors import InputError
from tests.cluster.sandbox import CLUSTER_FILES
from tests.cluster.services import add_commands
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
    return queue.job_script(read_description(path), "tcp://127.0.0.1:8786", "worker-1", None, Path("run.pem"))


@pytest.mark.parametrize("kind", ["local", "ssh", "slurm", "pbs"])
def test_shipped_descriptions_read_as_they_are_and_with_every_option_switched_on(kind, tmp_path):
    path = CLUSTER_FILES / f"{kind}.toml"
    shipped = read_description(path)
    assert shipped.kind == kind
    assert kind == "local" or shipped.address.is_loopback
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


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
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
    with pytest.raises(InputError, match="more memory"), clients.launch(read_description(describe(SLURM)), 4 * 10**9):
        pass


@pytest.mark.parametrize(
    ("changes", "uses_tls"), [({}, True), ({"listen": "192.0.2.1"}, True), ({"tls": False}, False)]
)
def test_a_worker_uses_tls_unless_that_is_declined(describe, changes, uses_tls):
    assert ("--protocol tls" in job_script(describe(SLURM | changes))) == uses_tls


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


@pytest.mark.parametrize(
    ("kind", "directive", "seconds"),
    [
        ("slurm", "--time=00:30:00", 1800),
        ("slurm", "-t 30", 1800),
        ("slurm", "--time 30:30", 1830),
        ("slurm", "--time=1-2", 26 * 3600),
        ("slurm", "--time=UNLIMITED", 4 * 3600),
        ("pbs", "-l place=free,walltime=30:00", 1800),
        ("pbs", "-l walltime=1800", 1800),
    ],
)
def test_a_worker_plans_for_the_wall_time_that_its_job_gets(describe, kind, directive, seconds):
    script = job_script(describe(SLURM | {"kind": kind, "directives": [directive]}))
    lifetime, stagger = map(int, re.search(r"--lifetime (\d+)s --lifetime-stagger (\d+)s", script).groups())
    assert lifetime + stagger == seconds - 300


@pytest.mark.parametrize(
    ("kind", "overruling", "directives"),
    [
        ("slurm", {"job-cpu": 77, "job-mem": "77G", "job-directives-skip": ["-t"]}, ["--time=77", "--qos=low"]),
        ("pbs", {"resource-spec": "nodes=1:ppn=77"}, ["-l walltime=77", "-m n"]),
    ],
)
def test_jobqueue_yaml_only_fills_gaps_and_is_named(describe, capsys, kind, overruling, directives):
    path = describe(SLURM | {"kind": kind, "account": "mine"})
    plain = job_script(path).splitlines()
    site = {"queue": "long", "account": "a77", "job-script-prologue": ["module load x"]}
    site |= {"job-extra-directives": directives} | overruling
    with dask.config.set({f"jobqueue.{kind}.{name}": value for name, value in site.items()}):
        lines = job_script(path).splitlines()
    assert set(plain) < set(lines)
    added = [line.split()[-1] for line in lines if line not in plain]
    assert added == ["long", directives[1].split()[-1], "x"]

    taken, overruled = capsys.readouterr().err.splitlines()
    assert all(text in taken for text in ("long", "module load x", directives[1]))
    assert all(text in overruled for text in (*overruling, "account", directives[0]))


@pytest.mark.slow
def test_a_job_with_an_accent_in_its_logs_is_submitted_in_an_ascii_locale(sandbox, describe):
    add_commands(sandbox, sbatch='cp "$1" submitted; echo Submitted batch job 1', squeue="true", scancel="true")
    program = """if True:
        import contextlib, pathlib, sys
        from mcs_sweep.cluster.batch.queue import BatchQueue
        from mcs_sweep.cluster.descriptions import read_description
        with contextlib.closing(BatchQueue(read_description(pathlib.Path(sys.argv[1])))) as jobs:
            jobs.log(jobs.start("tcp://127.0.0.1:1"))
    """
    path = describe(SLURM | {"logs": "résultats"})
    sandbox.start(sys.executable, "-c", program, path, LC_ALL="C", PYTHONUTF8="0").finish()
    assert (sandbox.folder / "résultats").is_dir()
    assert "/résultats/" in (sandbox.folder / "submitted").read_text("utf-8")


def test_the_limit_on_open_files_is_raised_for_many_jobs_or_named(capsys):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, hard))
    try:
        clients._allow_open_files(1000)
        assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] > 2000
        assert not capsys.readouterr().err
        clients._allow_open_files(10**10)
        assert "ulimit -Hn" in capsys.readouterr().err
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
