import json
from pathlib import Path

import numpy as np
import pytest
from scipy import io, sparse

from mcs_sweep import cli
from tests.recovery.cases import case, error

A, X = case()
Y = np.tensordot(A, X)
# As MATLAB has it: y = A * X(:).
BY_COLUMNS = np.array([each.ravel("F") for each in A])


@pytest.fixture
def recover(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        with pytest.raises(SystemExit) as ending:
            cli.main(["recover", *arguments])
        return ending.value.code, *capsys.readouterr()

    return command


@pytest.mark.parametrize(
    ("name", "variables", "options"),
    [
        ("in.npz", {"A": A}, []),
        ("in.npz", {"a": A.reshape(len(A), -1), "shape": X.shape}, []),
        ("in.npz", {"A": BY_COLUMNS}, ["--shape", "30", "24", "--order", "f"]),
        ("in.mat", {"A": A}, []),
        ("in.mat", {"A": np.moveaxis(A, 0, 2)}, []),
        ("in.mat", {"A": BY_COLUMNS, "shape": [30.0, 24.0], "rank": 1.0}, []),
        ("in.mat", {"A": sparse.csc_array(BY_COLUMNS)}, ["--shape", "30", "24"]),
    ],
)
def test_x_comes_back_the_right_way_round(recover, name, variables, options):
    is_matlab, output = name.endswith(".mat"), name.replace("in", "out")
    io.savemat(name, {**variables, "y": Y}) if is_matlab else np.savez(name, y=Y, **variables)
    status, printed, _ = recover(name, "-o", output, *options)
    assert (status, json.loads(printed)["status"]) == (0, "recovered")
    assert error((io.loadmat if is_matlab else np.load)(output)["x"], X) < 1e-10


def test_y_may_be_sparse_as_matlab_leaves_a_product_of_sparse_matrices(recover):
    io.savemat("in.mat", {"A": sparse.csc_array(BY_COLUMNS), "y": sparse.csc_array(Y[:, None]), "shape": X.shape})
    assert recover("in.mat")[0] == 0


def test_two_files_in_the_home_folder_and_an_earlier_result_as_the_start(recover, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    np.save("A.npy", A)
    np.savetxt("y.csv", Y)
    assert recover("~/A.npy", "~/y.csv", "-o", "~/out.mat")[0] == 0
    assert error(io.loadmat("out.mat")["x"], X) < 1e-20
    status, printed, _ = recover("A.npy", "y.csv", "--start", "~/out.mat", "--max-iterations", "3")
    assert (status, json.loads(printed)["status"]) == (0, "recovered")


def test_the_shape_settles_which_end_counts_the_measurements(recover):
    operator, x = case(shape=(60, 10), rho=0.2, alpha=60 / 70)
    io.savemat("in.mat", {"Phi": np.moveaxis(operator, 0, 2), "b": np.tensordot(operator, x)})
    status, _, said = recover("in.mat", "--starts", "1", "--max-iterations", "50")
    assert status == 2
    assert "--axis last or --shape 60 10" in said
    assert recover("in.mat", "--shape", "60", "10", "--a", "Phi", "--y", "b", "-o", "out.npz")[0] == 0
    assert error(np.load("out.npz")["x"], x) < 1e-20


def test_the_rank_and_the_laws_are_options(recover):
    operator, x = case(shape=(12, 10), rank=2, rho=1, alpha=3)
    z = np.tensordot(operator, x)
    np.savez("in.npz", A=operator, y=z)
    assert json.loads(recover("in.npz", "--rank", "Auto")[1])["rank"] == 2
    np.savez("in.npz", A=operator, y=np.floor(z) + 0.5, R=2)
    laws = "--channel quantized --set channel_levels=1000 --set channel_step=1 --tolerance .01"
    assert json.loads(recover("in.npz", *laws.split())[1])["status"] == "recovered"


def test_a_noise_too_large_for_a_float_is_still_json(recover):
    np.savez("in.npz", A=1e200 * A, y=1e200 * Y)
    assert json.loads(recover("in.npz")[1])["delta"] is None


def test_no_recovery_exits_with_1(recover):
    np.savez("in.npz", A=A[:10], y=Y[:10])
    status, printed, _ = recover("in.npz", "--starts", "1")
    assert (status, json.loads(printed)["success"], json.loads(printed)["error"]) == (1, False, None)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_bad_files_get_one_line_and_run_no_code(recover):
    np.savez("good.npz", A=A, y=Y)
    np.savez("named.npz", Phi=A, y=Y[:5])
    np.savez("pickled.npz", A=np.array([Trap()]), y=Y)
    io.savemat("words.mat", {"A": "masks.mat", "y": Y})
    Path("cut.npz").write_bytes(Path("good.npz").read_bytes()[:999])
    io.savemat("good.mat", {"y": Y, "A": A})
    Path("cut.mat").write_bytes(Path("good.mat").read_bytes()[:999])
    Path("octave.mat").write_text("# Created by Octave 9")
    Path("new.mat").write_bytes(b"MATLAB 7.3 MAT-file")
    Path("text.npz").write_text("1, 2, 3")
    for arguments, words in {
        "absent.npz": "No such file",
        "named.npz": "Phi",
        "pickled.npz": "plain numeric arrays",
        "words.mat": "real numbers",
        "cut.npz": "Cannot read",
        "cut.mat": "Cannot read",
        "new.mat": "cut short",
        "octave.mat": "-v7",
        "good.npz --rank two": "auto",
        "good.npz --set levels=2": "channel_levels",
        "good.npz --set channel_levels=2": "no effect",
        "text.npz": "np.savez",
        "good.npz -o good.npz": "another name",
        "good.npz -o out.csv": ".npz or .mat",
    }.items():
        status, printed, said = recover(*arguments.split())
        assert (status, printed) == (2, "")
        assert words in said
    assert not Path("sprung").exists()
