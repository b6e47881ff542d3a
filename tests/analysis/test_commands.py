import io
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcs_sweep
from mcs_sweep import cli
from mcs_sweep.analysis.exports.tables import as_csv
from mcs_sweep.cli.selecting import open_selection
from tests.analysis.sweeps import experiment


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("results") / "small.zarr"
    grid = {"rho": [0.3, 0.6], "alpha": [0.4, 0.9, 2.0], "size": [20, 30], "seed": {"count": 6}}
    mcs_sweep.run({"grid": grid, "se": {}, "amp": {"starts": 1}}, path, progress=False)
    return path


@pytest.fixture
def command(capsys):
    def call(*arguments):
        with pytest.raises(SystemExit) as end:
            cli.main([str(argument) for argument in arguments])
        return end.value.code or 0, *capsys.readouterr()

    return call


@pytest.mark.slow
def test_boundaries_prints_what_the_accessor_gives_on_plain_xarray(store, command):
    status, output, messages = command("boundaries", store)
    assert (status, messages) == (0, "")
    table = pd.read_csv(io.StringIO(output))
    assert table[["rho", "size"]].values.tolist() == [[0.3, 20], [0.3, 30], [0.6, 20], [0.6, 30]]
    expected = xr.open_zarr(store).mcs.boundaries().to_dataframe()
    assert table.alpha_amp.between(0.4, 2).all()
    for name in ("alpha_easy", "alpha_it_grid", "alpha_amp", "alpha_amp_low", "alpha_amp_high"):
        np.testing.assert_allclose(table[name], expected[name], rtol=1e-14)


def test_select_takes_values_lists_and_ranges(store, command):
    selections = ["--select", "rho=.6", "--select", "size=30,20", "--select", "seed=2:"]
    table = pd.read_csv(io.StringIO(command("scaling", store, *selections)[1]))
    assert table[["rho", "size", "amp_runs"]].values.tolist() == [[0.6, 20, 12], [0.6, 30, 12]]


@pytest.mark.slow
def test_plot_writes_each_format_and_report_a_page(store, command, tmp_path):
    starts = {"a.png": b"\x89PNG", "a.PDF": b"%PDF", "new/a.svg": b"<?xml"}
    outputs = [word for name in starts for word in ("-o", tmp_path / name)]
    narrow = ["--select", "rho=0.6", "--select", "size=20"]
    assert command("plot", store, "--kind", "runs", "--log", *narrow, *outputs)[:2] == (0, "")
    assert command("report", store, *narrow, "-o", tmp_path / "a.html")[:2] == (0, "")
    for name, start in (starts | {"a.html": b"<!doctype"}).items():
        assert (tmp_path / name).read_bytes().startswith(start)
    assert b"Type3" not in (tmp_path / "a.PDF").read_bytes()
    said = command("plot", store, "--width", "3.4", "--bare", *narrow, "-o", tmp_path / "column.svg")[2]
    assert b'width="244.8pt"' in (tmp_path / "column.svg").read_bytes() and "caption: Δ = 10⁻¹², M = 20." in said


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["boundaries", "--select", "rho=0.5"], "Nearest: 0.3, 0.6"),
        (["boundaries", "--select", "rh=0.3"], "axes: rho, alpha, size, seed"),
        (["boundaries", "--select", "rho"], "write it like"),
        (["boundaries", "--select", "alpha=3:4"], "runs from 0.4 to 2.0"),
        (["scaling", "--threshold", "2"], "above 0 and below 1"),
        (["boundaries", "--select", "solver=paper"], "Choose among memory"),
        (["plot", "-o", "kept.toml"], ".png, .pdf or .svg"),
        (["plot", "-o", "kept.png", "--kind", "pie"], "Choose among"),
        (["plot", "-o", "kept.png/a.png", "--kind", "success"], "Cannot write"),
        (["report", "-o", "kept.toml"], ".html"),
    ],
)
def test_bad_input_gets_a_message_and_destroys_nothing(store, command, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    for name in ("kept.toml", "kept.png"):
        (tmp_path / name).write_text("mine")
    status, output, messages = command(arguments[0], store, *arguments[1:])
    assert (status, output) == (2, "")
    assert message in messages
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"] * 2


def test_one_slice_is_one_row_and_a_label_is_no_formula():
    dataset = experiment().sel(rho=0.6, size=50).assign_coords(note="=1+1")
    header, row = as_csv(dataset.mcs.boundaries()).splitlines()
    assert header.startswith("rho,size,note,alpha_onset,")
    assert row.startswith("0.6,50,'=1+1,0.5")


def test_select_takes_names_and_settings_as_they_are_typed(tmp_path):
    grid = {"solver": ["paper", "memory"], "step": ["auto", 0.5], "restless": [True, False], "alpha": [1.0]}
    mcs_sweep.run(
        {"model": {"size": 4}, "grid": grid, "amp": {"max_iterations": 1}}, tmp_path / "a.zarr", progress=False
    )
    chosen = open_selection(
        str(tmp_path / "a.zarr"), ["solver=Memory, paper", "step=.50", "restless=false", "starts=1"]
    )
    assert [chosen[name].values.tolist() for name in grid] == [["memory", "paper"], ["0.5"], [False], [1.0]]


def test_a_threshold_on_the_command_line_is_that_of_the_accessor(store, command):
    table = pd.read_csv(io.StringIO(command("boundaries", store, "--threshold", "0.7")[1]))
    dataset = xr.open_zarr(store)
    np.testing.assert_allclose(table.alpha_amp, dataset.mcs.boundaries(threshold=0.7).alpha_amp.values.ravel())
    assert not np.allclose(table.alpha_amp, dataset.mcs.boundaries().alpha_amp.values.ravel())


@pytest.mark.parametrize("name", ["boundaries", "scaling"])
def test_a_terminal_gets_a_narrow_table(store, command, monkeypatch, name):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    lines = command(name, store)[1].splitlines()
    found = xr.open_zarr(store).mcs.boundaries().sel(rho=0.6, size=30)
    (row,) = (line for line in lines if line.split()[:2] == ["0.6", "30"])
    assert f"{found.alpha_amp:.3f} ({found.alpha_amp_low:.3f} to {found.alpha_amp_high:.3f})" in row
    assert any(line.startswith("0.6") and "0.7979" in line for line in lines)
    assert max(map(len, lines)) <= 100
