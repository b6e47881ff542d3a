"""The log that `--verbose` shows."""

import errno
import logging
import re

import pytest

from tests.cluster.sandbox import wait_until
from tests.sweep.toy import spec

SMALL = {"model": {"size": 10, "rho": 0.3}, "grid": {"alpha": [2.0]}, "amp": {"max_iterations": 5}}
LOG_LINE = r"(?m)^\d{4}-\d\d-\d\d [\d:,]+ mcs_sweep\.[\w.]+: "


def test_workers_and_retries_are_logged_only_when_asked_for(command, write_spec, toy, tmp_path):
    def run(*options):
        toy.calls.clear()
        return command(*options, "run", write_spec(spec()), tmp_path / f"{len(options)}.zarr", "--workers", 1)

    toy.fail_where(lambda problem: len(toy.calls) == 1, OSError(errno.ENOSPC, "No space\x1b left"))
    verbose = run("--verbose")
    assert re.search(LOG_LINE + "Worker threads started: 1", verbose.err)
    assert re.search(LOG_LINE + "Attempt 1 of 3 at a point failed: .*No space", verbose.err)
    assert not verbose.out and "\x1b" not in verbose.err
    assert not re.search(LOG_LINE, run().err)


@pytest.mark.parametrize("options", [[], ["--verbose"]])
def test_other_loggers_are_left_alone(command, write_spec, toy, store, caplog, options):
    theirs = logging.getLogger("their.library")
    toy.before = lambda problem: (theirs.warning("a warning of theirs"), theirs.info("their chatter"))
    printed = command(*options, "run", write_spec(spec()), store)
    assert "a warning of theirs" in caplog.text
    assert "their chatter" not in caplog.text + printed.err


@pytest.mark.slow
def test_a_run_on_processes_prints_no_log_of_ours_or_of_dasks(sandbox, write_spec, store):
    run = sandbox.cli("run", write_spec(SMALL), store, "--processes", "--workers", 1)
    run.finish()
    assert all(line.startswith(("Computed", "solver ", "no results yet")) for line in run.output.splitlines())


@pytest.mark.slow
def test_a_detached_run_logs_into_its_file(sandbox, write_spec, store):
    sandbox.cli("--verbose", "run", write_spec(SMALL), store, "--detach", "--processes", "--workers", 1).finish()
    wait_until(lambda: not sandbox.living(), "the sweep to end")
    log = store.with_name("results.zarr.log").read_text()
    assert re.search(LOG_LINE + "Worker 0 has joined, at tls://127.0.0.1:", log)
    assert "distributed." not in log
