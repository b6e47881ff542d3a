import io
import json
import os
import re

import pytest

import mcs_sweep
from mcs_sweep.cli.planning import EXAMPLES
from tests.sweep.toy import assert_in_place, spec


@pytest.mark.slow
@pytest.mark.parametrize("name", [None, *EXAMPLES])
def test_every_example_is_a_valid_spec(command, tmp_path, name):
    text = command("init", *filter(None, [name])).out
    assert text.startswith("#") and text.isascii()
    (tmp_path / "spec.toml").write_text(text)
    assert "Time:" in command("plan", tmp_path / "spec.toml").out


def test_plan_counts_points_and_shows_what_a_lazy_operator_costs(command, write_spec, toy):
    path = write_spec(spec(se=True, size=[50, 100_000]))
    plan = json.loads(command("plan", path, "--json", "--workers", 8).out)
    assert (plan["parts"]["se"]["points"], plan["parts"]["amp"]["points"], plan["workers"]) == (4, 24, 8)
    small, large = plan["operators"]
    assert (small["operator"], large["operator"]) == ("dense", "lazy")
    assert 4 * 90 * 50 * 50 <= small["memory_bytes"] < large["memory_bytes"] == plan["parts"]["amp"]["memory_bytes"]
    assert re.search(rf"lazy operator.*budget of {large['iteration_budget']} iterations", command("plan", path).out)
    assert toy.calls == []


@pytest.mark.slow
def test_run_status_and_retry(command, report, write_spec, toy, store):
    path = write_spec(spec(se=True))
    toy.fail_where(lambda problem: problem.seed == 2, ValueError("[bold]odd\x1b[2J"))
    printed = command("run", path, store, status=1)
    assert printed.out == ""
    assert "--retry-failed" in printed.err
    counts = report(store)
    assert [counts[key] for key in ("total", "done", "failed", "pending")] == [12, 8, 4, 0]
    assert counts["failures"][0]["point"] == {"rho": 0.2, "alpha": 0.5, "seed": 2}
    assert r"4 failed in the solver: ValueError: [bold]odd\x1b[2J" in command("status", store, "--watch", status=1).out
    toy.before = lambda problem: None
    command("run", path, store, status=1)
    assert "Computed 4 solver points" in command("run", path, store, "--retry-failed").err
    assert command("status", store, "--watch").out.startswith("finished\n12 of 12 points done")
    assert "Nothing to compute" in command("run", path, store).err
    assert "Nothing to cancel" in command("cancel", store).err


def test_merge(command, toy, tmp_path, store):
    for seed in (0, 1):
        mcs_sweep.run(spec(seed=[seed]), tmp_path / str(seed))
    assert "8 of 8 points done" in command("merge", tmp_path / "0", tmp_path / "1", "-o", store).err
    assert assert_in_place(mcs_sweep.load(store)) == 8


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("init spec.toml", "init > spec.toml"),
        ("plan missing.toml", "Cannot read the spec"),
        ("plan broken.toml", "line 2"),
        ("plan huge.toml", "of memory"),
        ("run huge.toml out.zarr --processes", "memory"),
        ("run . spec.toml", "The spec comes first"),
        ("run spec.toml spec.toml", "is a file"),
        ("run spec.toml spec.toml/out.zarr", "Cannot write"),
        ("run spec.toml .", "not an mcs-sweep store"),
        ("run spec.toml nosuch://out.zarr", "Cannot open"),
        ("run spec.toml out.zarr --workers 0", "at least 1"),
        ("run spec.toml out.zarr --processes --cluster c.toml", "one place"),
        ("run spec.toml out.zarr --cluster missing.toml", "Cannot read"),
        ("run spec.toml out.zarr --scheduler nonsense", "address"),
        ("status out.zarr", "no store"),
        ("cancel .", "not an mcs-sweep store"),
        ("merge missing.zarr -o out.zarr", "no store"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(command, write_spec, tmp_path, monkeypatch, line, message):
    monkeypatch.chdir(tmp_path)
    write_spec(spec())
    write_spec(spec({"size": 100_000}) | {"amp": {"operator": "dense"}}, "huge.toml")
    (tmp_path / "broken.toml").write_text("[model]\nrho = 0,5")
    before = sorted(tmp_path.iterdir())
    error = command(*line.split(), status=2).err
    assert message in error
    assert error.count("\n") == 1
    assert sorted(tmp_path.iterdir()) == before


def test_a_terminal_that_is_gone_does_not_stop_the_run(command, write_spec, toy, store, monkeypatch):
    master, terminal = os.openpty()
    toy.before = lambda problem: len(toy.calls) == 1 and os.close(master)
    with open(terminal, "wb", buffering=0) as device, monkeypatch.context() as patch:
        patch.setenv("TERM", "xterm")
        patch.setenv("FORCE_COLOR", "1")
        patch.setattr("sys.stderr", io.TextIOWrapper(device, "utf-8", write_through=True))
        command("run", write_spec(spec()), store, "--workers", 1)
    assert assert_in_place(mcs_sweep.load(store)) == 12


def test_a_terminal_gets_a_bar_with_the_time_left(command, write_spec, toy, store, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("mcs_sweep.sweep.progress._REFRESH_SECONDS", 0)
    shown = command("run", write_spec(spec(seed={"count": 300})), store).err
    assert re.search(r"━.*solver [\d,]+/1,200, [\d.]+ m?s left", shown)
