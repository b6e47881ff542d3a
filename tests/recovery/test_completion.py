import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse

from mcs_sweep import InputError, cli, recover
from mcs_sweep.recovery.files.reading import Hints, read_files
from tests.recovery.cases import error

RNG = np.random.default_rng(3)
X = RNG.standard_normal((16, 2)) @ RNG.standard_normal((2, 13))
SEEN = RNG.random(X.shape) < 0.7
SEEN[0], SEEN[-1] = np.arange(13) > 8, np.arange(13) < 4  # as few numbers as a title or a footnote has
HOLED, (ROWS, COLUMNS) = np.where(SEEN, X, np.nan), np.nonzero(SEEN)
FRAME = pd.DataFrame(HOLED, [f"Côte d’Or, {n}" for n in range(15)] + ["NA"], [f"gene {n}" for n in range(13)])
LIST = pd.DataFrame({"row": ROWS, "column": COLUMNS, "value": X[SEEN]})
STORED = sparse.coo_array((X[SEEN], (ROWS, COLUMNS)))


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "table",
    [
        HOLED,
        np.ma.array(np.where(SEEN, X, np.inf), mask=~SEEN),
        np.where(SEEN, X, None).tolist(),
        FRAME,
        FRAME.astype("Float64"),
        STORED,
        sparse.csc_matrix(STORED),
    ],
    ids=lambda table: type(table).__name__,
)
def test_every_form_of_a_table(table):
    result = recover(table, rank=2)
    assert result.success
    assert error(result.x, X) < 1e-20
    np.testing.assert_array_equal(result.table.to_numpy()[SEEN], X[SEEN])
    np.testing.assert_allclose(result.table, X, atol=1e-9)
    if isinstance(table, pd.DataFrame):
        assert (list(result.table.index), list(result.table)) == (list(FRAME.index), list(FRAME))


def test_repeated_entries_are_averaged_and_not_summed():
    twice = sparse.coo_array((np.r_[X[SEEN] + 1, X[SEEN] - 1], (np.tile(ROWS, 2), np.tile(COLUMNS, 2))))
    result = recover(twice, rank=2)
    assert error(result.x, X) < 1e-20
    assert f"different values: {SEEN.sum()} of" in result.message


def test_rows_and_columns_without_an_entry_stay_empty():
    table = FRAME.reindex(index=["none", *FRAME.index], columns=[*FRAME, "nil"])
    result = recover(table, rank=2)
    assert (result.status, np.isnan(result.error)) == ("unsuitable operator", True)
    assert 'row none, column nil: left empty. The rest is "recovered"' in result.message
    assert np.isnan([*result.table.iloc[0], *result.x[:, -1], *result.u[0], *result.v[-1]]).all()
    assert error(result.x[1:, :-1], X) < 1e-20
    for start in (result, result.x):
        assert error(recover(table, rank=2, start=start, max_iterations=2).x[1:, :-1], X) < 1e-20


def test_blocks_that_share_no_row_or_column_leave_the_rest_open():
    rng = np.random.default_rng(0)
    table = np.outer(*rng.standard_normal((2, 60))) + 0.1 * rng.standard_normal((60, 60))
    table[:30, 30:] = table[30:, :30] = np.nan
    result = recover(table, rho=1, starts=1)
    assert result.status == "unsuitable operator"
    assert "2 blocks" in result.message


def test_a_row_with_fewer_entries_than_the_rank_is_named():
    table = FRAME.copy()
    table.iloc[-1, 1:] = np.nan
    result = recover(table, rank=2, rho=1, starts=1)
    assert result.status == "unsuitable operator"
    assert "than the rank are known of row NA." in result.message


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (np.ones((3, 3, 3)), "give y"),
        (HOLED * np.nan, "nothing to complete"),
        (np.where(SEEN, X, np.inf), "infinite"),
        (FRAME.reset_index(), "set_index"),
        (LIST, "coo_array"),
        (sparse.coo_array(([1.0], ([0], [0])), shape=(10**7, 10**7)), "GB of memory"),
    ],
)
def test_bad_tables_are_named(table, words):
    with pytest.raises(InputError, match=words):
        recover(table)


def read(text, **hints):
    path = Path("in.mtx" if text.startswith("%%MatrixMarket") else "in.csv")
    path.write_text(text, encoding="utf-8")
    found = read_files([path], Hints(**hints))
    table = np.full(found.shape, np.nan)
    table[found.operator.known.coords] = found.operator.known.data
    return pd.DataFrame(table, *found.operator.labels), " ".join(found.notes)


def bare(table=FRAME, **options):
    return table.to_csv(header=False, index=False, **options)


def saved(write, *arguments, **options):
    write(file := io.BytesIO(), *arguments, **options)
    return file.getvalue().decode()


YEARS = FRAME.set_axis(range(1990, 2003), axis=1)
TEXTS = {
    "empty cells": bare(),
    **{mark: bare(na_rep=mark) for mark in ("NA", "NaN", "#N/A", "?", "-", ".", "null", "n/a")},
    "tabs": bare(sep="\t"),
    "spaces": saved(np.savetxt, HOLED),
    "German": FRAME.to_csv(sep=";", decimal=","),
    "labels": FRAME.to_csv(),
    "headings": FRAME.to_csv(index=False),
    "row labels": FRAME.to_csv(header=False),
    "R": FRAME.to_csv(sep=" ", na_rep="NA", index_label=False),
    "pandas' numbers": pd.DataFrame(HOLED).to_csv(),
    "pandas' headings": pd.DataFrame(HOLED).to_csv(index=False),
    "years": YEARS.to_csv(index_label="country"),
    "R with years": YEARS.to_csv(index_label=False),
    "a label like a comment": FRAME.rename(index={FRAME.index[3]: "% urban"}).to_csv(),
    "years and ids": YEARS.set_axis(RNG.permutation(900)[:16]).to_csv(index_label="station"),
    "wavelengths": FRAME.set_axis(np.geomspace(400, 700, 13), axis=1).to_csv(),
    "title and footnote": f"Survey of 2024\n\n{FRAME.to_csv()}\nSaved by hand\n",
    "units and remarks": FRAME.assign(remark="checked").to_csv().replace("\n", "\n" + ",mV" * 13 + ",\n", 1),
    "list with units": LIST.to_csv(index=False).replace("\n", "\n-,-,mV\n", 1),
    "summaries": pd.concat([FRAME, FRAME.agg(["mean", "std", "max"])]).assign(Total=FRAME.sum(axis=1)).to_csv(),
    "list": bare(LIST),
    "list from 1": LIST.add([1, 1, 0]).to_csv(index=False),
    "list by NumPy": saved(np.savetxt, LIST),
    "list with line numbers": LIST.to_csv(),
    "list of x and y": LIST.set_axis(["x", "y", "z"], axis=1).to_csv(index=False),
    "list of ids": bare(LIST.add([5000, 1990, 0])),
    "list with holes": FRAME.melt(ignore_index=False).to_csv(),
    "Matrix Market": saved(scipy.io.mmwrite, STORED, comment="3 by 4"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_files_as_they_are_written(name):
    table, notes = read(TEXTS[name])
    np.testing.assert_allclose(table, HOLED, rtol=1e-14)
    assert f"{SEEN.sum()} entries of a 16 × 13 matrix" in notes


def test_options_settle_what_the_file_leaves_open():
    assert "counted from 1: --layout" in read(TEXTS["list from 1"])[1]
    assert read(TEXTS["list from 1"], layout="from-0")[0].shape == (17, 14)
    assert read(TEXTS["list"], shape=(20, 13))[0].shape == (20, 13)
    assert read(TEXTS["list"], layout="table")[0].shape == LIST.shape
    text = "1,2,3,4\n2,,6,8\n3,6,,12\n4,8,12,\n"
    assert "no column for labels: --labels" in read(text, labels="none")[1]
    assert [read(text, labels=each)[0].shape for each in Hints.LABELS] == [(4, 4), (4, 3), (3, 4), (3, 3)]
    np.testing.assert_allclose(read(bare(na_rep="-999.0"), missing="-999")[0], HOLED)


@pytest.mark.parametrize("write", [bare, pd.DataFrame.to_csv])
def test_an_empty_row_of_a_file_keeps_its_place(write):
    table = FRAME.copy()
    table.iloc[[0, 5]] = table.iloc[:, 3] = np.nan
    np.testing.assert_allclose(read(write(table))[0], table)


@pytest.mark.parametrize(
    ("text", "hints", "words"),
    [
        ("1.5,,3,4\n1.5,2,3x,4\n2.5,1,,4\n", {}, "line 2, column 3: '3x'"),
        ("1.5 2 3 4\n1.5 3 4\n2.5 NA 1 4\n", {}, "line 2 does not have 4 cells"),
        ("1,1,2.5\n1,,3.5\n2,1,4.5\n", {}, "line 2: the row or the column is empty"),
        ("who,what,value\na,b,about 2\na,c,1.5\nd,b,2.5\n", {}, "line 2, column 3: 'about 2'"),
        (TEXTS["list"], {"layout": "from-1"}, "do not count from 1"),
        (TEXTS["labels"], {"layout": "labels"}, "three columns"),
        (saved(scipy.io.mmwrite, STORED, field="pattern"), {}, "no values"),
        (TEXTS["Matrix Market"][:-200], {}, "Cannot read"),
    ],
    ids=range(8),
)
def test_a_faulty_file_is_named(text, hints, words):
    with pytest.raises(InputError, match=words):
        read(text, **hints)


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as ending:
        cli.main(["recover", *arguments])
    printed, said = capsys.readouterr()
    assert ending.value.code == 0, said
    return json.loads(printed)


@pytest.mark.parametrize("name", ["labels", "list with holes"])
def test_the_completed_table_keeps_its_labels(name, capsys):
    Path("in.csv").write_text(TEXTS[name], encoding="utf-8")
    assert command(capsys, "in.csv", "--rank", "2", "-o", "out.csv")["status"] == "recovered"
    written = pd.read_csv("out.csv", index_col=0, keep_default_na=False)
    pd.testing.assert_frame_equal(written, pd.DataFrame(X, *FRAME.axes), atol=1e-9)


def test_arrays_with_holes(capsys):
    np.save("in.npy", HOLED)
    np.save("list.npy", LIST)
    np.savez("in.npz", seen=HOLED, truth=X, times=np.arange(16.0))
    scipy.io.savemat("in.mat", {"M": STORED})
    for name in ("in.npy", "list.npy", "in.npz", "in.mat"):
        command(capsys, name, "--rank", "2", "-o", "out.csv")
        assert error(np.loadtxt("out.csv", delimiter=","), X) < 1e-20


@pytest.mark.parametrize("options", [[], ["--symmetric"]])
def test_a_symmetric_matrix_market_file(options, capsys):
    x, seen = X @ X.T, np.tril(np.random.default_rng(0).random((16, 16)) < 0.7)
    scipy.io.mmwrite("in.mtx", sparse.coo_array(x * (seen | seen.T)), symmetry="symmetric")
    assert command(capsys, "in.mtx", "--rank", "2", "-o", "out.npz", *options)["status"] == "recovered"
    assert error(np.load("out.npz")["x"], x) < 1e-20
