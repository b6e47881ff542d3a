import json
import signal

import pytest

from mcs_sweep import cli
from mcs_sweep.cli.log import show_log
from tests.sweep.fixtures import gate, quick_stores, sandbox, store, toy  # noqa: F401


@pytest.fixture
def command(capsys):
    """Runs a command in this process, checks its exit status, and returns what it printed."""

    def command(*arguments, status=0):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ending:
            cli.main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert ending.value.code == status, printed
        return printed

    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    yield command
    show_log(False)
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.fixture
def report(command):
    return lambda path: json.loads(command("status", path, "--json").out)


@pytest.fixture
def write_spec(tmp_path):
    def write_spec(tables, name="spec.toml"):
        lines = []
        for table, keys in tables.items():
            lines += [f"[{table}]", *(f"{key} = {json.dumps(value)}" for key, value in keys.items())]
        (tmp_path / name).write_text("\n".join(lines).replace('": ', '" = '))
        return tmp_path / name

    return write_spec
