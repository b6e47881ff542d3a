"""The files that commands write, and odd text on its way into them."""

import csv
import os
import stat
import subprocess
import sys
import threading
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.io import loadmat

import mcs_sweep
from mcs_sweep import InputError
from mcs_sweep.files.output import write_file
from mcs_sweep.spec.reading import read_spec
from tests.release.surface import command

LABELS = ["a,b", "a", "b", "two\rlines", 'say "x"\n', " wide "]


@dataclass(frozen=True)
class Labelled(mcs_sweep.Solver):
    label: str = ""

    def iterate(self, observation, rng):
        yield rng.standard_normal(observation.shape)


def spec(labels):
    grid = {"solver_label": labels, "size": [4, 8], "alpha": [1], "seed": [0, 2**60 + 1]}
    return {"grid": grid, "amp": {"method": Labelled}}


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    store = tmp_path_factory.mktemp("labelled") / "store.zarr"
    mcs_sweep.run(spec(LABELS), store, progress=False)
    return store


@pytest.mark.slow
def test_an_export_that_fails_leaves_the_earlier_file_whole(labelled, tmp_path):
    (tmp_path / "a.nc").write_text("earlier")
    export = [sys.executable, "-m", "mcs_sweep", "export", labelled, "-o", tmp_path / "a.nc"]
    ran = subprocess.run(["bash", "-c", 'ulimit -f 8 && exec "$@"', "-", *export], capture_output=True, text=True)
    assert (ran.returncode, "File too large" in ran.stderr) == (2, True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_link_stays_a_link_a_private_file_private_and_a_pipe_a_pipe(tmp_path):
    (private := tmp_path / "private").touch(0o600)
    (link := tmp_path / "link").symlink_to(private)
    write_file(link, b"new")
    assert (link.is_symlink(), private.read_bytes(), stat.S_IMODE(private.stat().st_mode)) == (True, b"new", 0o600)
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=write_file, args=(pipe, b"through")).start()
    assert (pipe.read_bytes(), pipe.is_fifo()) == (b"through", True)


@pytest.mark.parametrize("chosen", [*([label] for label in LABELS), ["a,b", "two\rlines", "b"]])
def test_any_label_can_be_selected_and_stays_one_cell(labelled, tmp_path, chosen):
    command("export", labelled, "--select", f"solver_label={','.join(chosen)}", "-o", tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(newline="") as file:
        assert [row["solver_label"] for row in csv.DictReader(file)] == np.repeat(chosen, 4).tolist()


@pytest.mark.parametrize("label", ["a\0b", os.fsdecode(b"caf\xe9")])
def test_what_no_file_can_hold_is_refused_at_the_start(label):
    with pytest.raises(InputError, match="Take those out"):
        read_spec(spec([label]))


def test_a_matlab_file_has_doubles_and_explains_its_codes(labelled, tmp_path):
    command("export", labelled, "-o", tmp_path / "a.mat")
    found = loadmat(tmp_path / "a.mat", simplify_cells=True)
    assert found["size"].dtype == found["amp_status"].dtype == float
    assert found["seed"].tolist() == [0, 2**60 + 1]
    assert found["codes"]["amp_status"]["step_limit"] == 1


@pytest.mark.parametrize("line", ["k{} = 1\n", "[t{}]\n"])
def test_a_spec_with_a_flood_of_keys_is_refused_unparsed(line):
    with pytest.raises(InputError, match="over 20,000 keys"):
        read_spec("[model]\n" + "".join(map(line.format, range(30_000))))
    for table in (flood := dict.fromkeys(map(str, range(3000)), 1), {"model": flood}):
        with pytest.raises(InputError, match="3,000 keys"):
            read_spec(table)
