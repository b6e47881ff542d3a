"""Tables and lists as people save them: read rightly, or refused with an option that works. Labels come back."""

import csv
import gzip
import importlib.util
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcs_sweep import InputError, cli, recover
from mcs_sweep.recovery.files.reading import Hints, read_files

TABLES = Path(__file__).parent / "tables"
X = np.outer([7, 6, 5, 3, 4, 2], [1.5, 2.25, 4.0, 3.5, 0.5])
HOLED = np.where(np.eye(6, 5, dtype=bool), np.nan, X)
FRAME = pd.DataFrame(HOLED, list("abcdef"), list("pqrst"))


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path, **hints):
    entries = read_files([Path(path)], Hints(**hints)).operator
    table = np.full(entries.known.shape, np.nan)
    table[entries.known.coords] = entries.known.data
    return pd.DataFrame(table, *entries.labels)


def saved(text, name="in.csv"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def cells(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def complete(path, *options, output="out.csv"):
    with pytest.raises(SystemExit) as ending:
        cli.main(["recover", str(path), "-o", output, *options])
    assert ending.value.code == 0
    return output


def assert_only_holes_changed(given, written):
    for given_row, written_row in zip(given, written, strict=True):
        for before, after in zip(given_row, written_row, strict=True):
            assert before in ("", after) or float(before) == float(after)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("margins.csv", (12, 7)),
        ("pivot.csv", (12, 7)),
        ("two_row_header.csv", (10, 6)),
        ("years.csv", (5, 4)),
        ("two_labels.csv", (14, 9)),
        ("date_dots.csv", (8, 6)),
    ],
)
def test_labels_and_margins_are_no_data(name, shape):
    assert read(TABLES / name).shape == shape


@pytest.mark.parametrize(
    ("name", "options"),
    [("pivot.csv", []), ("years.csv", []), ("two_labels.csv", ["--rank", "2"]), ("swapped.csv", ["--symmetric"])],
)
def test_the_output_is_the_file_with_its_holes_filled(name, options):
    written = cells(complete(TABLES / name, *options))
    assert_only_holes_changed(cells(TABLES / name), written)
    assert all(all(row) for row in written[3:])


def test_labels_keep_their_place_and_never_become_formulas():
    table = FRAME.rename(index={"a": "=2+2", "b": "-5", "c": "007"}).assign(date="2020-01-31")
    written = cells(complete(saved(table.to_csv())))
    assert [row[0] for row in written] == ["", "'=2+2", "-5", "007", "d", "e", "f"]
    assert [row[-1] for row in written] == ["date", *["2020-01-31"] * 6]
    assert np.load(complete(saved(FRAME.to_csv()), output="out.npz"))["row_labels"].tolist() == list("abcdef")


@pytest.mark.parametrize("name", ["swapped.csv", "triangle.csv"])
def test_a_symmetric_table_is_aligned_by_its_labels(name):
    factor = pd.Series([7.0, 6, 5, 3, 4, 2, 8, 9], list("ABCDEFGH"))
    given = pd.read_csv(TABLES / name, index_col=0)
    from_file = pd.read_csv(complete(TABLES / name, "--symmetric"), index_col=0)
    for table in (from_file, recover(given, symmetric=True).table):
        np.testing.assert_allclose(table, np.outer(factor[table.index], factor[table.columns]), rtol=1e-6)
        assert list(table.columns[: given.shape[1]]) == list(given.columns)


def test_a_symmetric_table_whose_sides_share_no_label_is_refused():
    with pytest.raises(InputError, match="same labels"):
        recover(FRAME.iloc[:5], symmetric=True)


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("ratings.csv", "userId movieId rating"),
        ("ratings.tsv", "1 2 3"),
        ("ratings.dat", "1 2 3"),
        ("rating_first.csv", "userid 3 rating"),
    ],
)
def test_a_list_with_other_columns_asks_which_to_read(name, columns):
    with pytest.raises(InputError, match="--columns"):
        read(TABLES / name)
    expected = pd.read_csv(TABLES / "ratings.csv").pivot(index="userId", columns="movieId", values="rating")
    np.testing.assert_array_equal(read(TABLES / name, columns=tuple(columns.split())), expected)


@pytest.mark.parametrize("name", ["ratings.csv", "rating_first.csv"])
def test_a_list_is_not_fitted_as_a_table_for_having_a_hole(name):
    frame = pd.read_csv(TABLES / name)
    with_hole = frame.assign(rating=frame.rating.where(frame.index != 5))
    for table in (frame, with_hole):
        with pytest.raises(InputError, match="--columns"):
            recover(table)
    with pytest.raises(InputError, match="--columns"):
        read(saved(with_hole.to_csv(index=False)))


@pytest.mark.parametrize(
    "ids",
    [
        [str(76561197960265728 + k) for k in range(6)],
        ["01001", "01002", "01003", "01004", "1004", "2000"],
        [f"#tag{k}" for k in range(6)],
    ],
)
def test_ids_in_a_list_are_text(ids):
    listed = FRAME.set_axis(ids).stack().dropna().to_csv(header=False)
    written = cells(complete(saved(listed), "--columns", "1", "2", "3"))
    assert [row[0] for row in written[1:]] == ids
    np.testing.assert_array_equal(read("in.csv")[list("pqrst")], HOLED)


def test_numbers_that_may_be_labels_get_a_question():
    name = saved(FRAME.set_axis([3, 7, 12, 50, 51], axis=1).to_csv(index_label="user"))
    with pytest.raises(InputError, match=r"line 1 may be labels or data.*--labels"):
        read(name)
    np.testing.assert_array_equal(read(name, labels="both"), HOLED)
    assert read(name, labels="rows").shape == (7, 5)


@pytest.mark.parametrize("margins", [False, True])
@pytest.mark.parametrize("values", ["rating", ["rating"]])
def test_pivot_tables_with_numbers_for_ids(values, margins):
    ratings = pd.read_csv(TABLES / "ratings.csv")
    pivot = ratings.pivot_table(values, "userId", "movieId", margins=margins)
    np.testing.assert_array_equal(read(saved(pivot.to_csv())), pivot.iloc[:30, :20])


def test_ids_and_dates_that_are_numbers_are_labels_in_any_column():
    table = FRAME.assign(date=range(20200101, 20200107))
    table.insert(0, "stationId", [9, 3, 70, 4, 12, 5])
    np.testing.assert_array_equal(read(saved(table.to_csv())), HOLED)


@pytest.mark.parametrize("name", ["All", "mean", "SD", "Total"])
@pytest.mark.parametrize("side", ["index", "columns"])
def test_data_that_is_named_like_a_summary_gets_a_question(name, side):
    saved(FRAME.rename({"f": name, "t": name}, axis=side).to_csv())
    with pytest.raises(InputError, match=f"'{name}'.*--summaries keep"):
        read("in.csv")
    np.testing.assert_array_equal(read("in.csv", summaries="keep"), HOLED)
    assert read("in.csv", summaries="drop").shape == ((5, 5) if side == "index" else (6, 4))


def test_the_last_entries_of_a_list_are_not_lost_for_their_label():
    saved(FRAME.rename(index={"f": "SD"}).stack().dropna().to_csv(header=False))
    with pytest.raises(InputError, match="--summaries keep"):
        read("in.csv")
    np.testing.assert_array_equal(read("in.csv", summaries="keep")[list("pqrst")], HOLED)


def test_rounded_summaries_are_left_out():
    summaries = FRAME.agg(["sum", "mean", "std"]).round(2)
    np.testing.assert_array_equal(read(saved(pd.concat([FRAME, summaries]).to_csv())), HOLED)


@pytest.mark.parametrize("heading", ["site_id", "subject", "year"])
def test_ids_that_recur_are_labels(heading):
    table = FRAME.assign(**{heading: [2007, 2007, 2009, 2008, 2009, 2008]})
    np.testing.assert_array_equal(read(saved(table.to_csv(index=False))), HOLED)


@pytest.mark.parametrize("scale", [1, 4])
def test_ids_in_no_order_under_any_heading_get_a_question(scale):
    saved((scale * FRAME).set_axis([907, 311, 5012, 450, 228, 731]).to_csv(index_label="plot"))
    with pytest.raises(InputError, match="column 1 may be labels or data"):
        read("in.csv")
    np.testing.assert_array_equal(read("in.csv", labels="both"), scale * HOLED)


@pytest.mark.parametrize("headings", ["1,2,3", "1,2,3,4", "5,10,20,50"])
def test_small_whole_headings_above_whole_numbers_get_a_question(headings):
    whole = 4 * FRAME.iloc[:, : headings.count(",") + 1]
    saved(f"{headings}\n{whole.to_csv(header=False, index=False)}")
    with pytest.raises(InputError, match="line 1 may be labels or data"):
        read("in.csv")
    np.testing.assert_array_equal(read("in.csv", labels="columns"), whole)


def test_row_numbers_without_a_heading_are_labels_in_any_column():
    np.testing.assert_array_equal(read(saved(FRAME.assign(**{"": range(6)}).to_csv(index=False))), HOLED)


def test_counts_per_year_are_data():
    assert read(saved(FRAME.assign(**{"cases per year": [3, 3, 9, 1, 4, 4]}).to_csv())).shape == (6, 6)


def test_a_row_of_dashes_for_units_is_no_data():
    np.testing.assert_array_equal(read(saved(FRAME.to_csv().replace("\n", "\n,-,-,-,-,-\n", 1))), HOLED)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (FRAME.to_csv().replace("13.5", "13,5").replace("11.25", "11,25"), "line 4 does not have 6 cells"),
        (FRAME.assign(q=FRAME.q.map("{} mm".format, na_action="ignore")).to_csv(), "line 2, column 3: '15.75 mm'"),
        ("who,what,value\na,b,oops\na,c,1.5\nd,b,2.5\nd,c,3\n", "line 2, column 3: 'oops'"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1.5\n2 1 2.5\n", r"\.mtx"),
    ],
    ids=range(4),
)
def test_what_would_move_or_lose_an_entry_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        read(saved(text))


def test_compressed_tables():
    Path("in.csv.gz").write_bytes(gzip.compress(FRAME.to_csv().encode("utf-16")))
    with zipfile.ZipFile("in.zip", "w") as archive:
        archive.writestr("table.csv", FRAME.to_csv())
    for name in ("in.csv.gz", "in.zip"):
        pd.testing.assert_frame_equal(read(name), FRAME)


@pytest.mark.parametrize(("ending", "package"), [("xlsx", "openpyxl"), ("parquet", "pyarrow")])
def test_pandas_reads_other_tables_or_names_its_missing_package(ending, package):
    name = f"in.{ending}"
    if importlib.util.find_spec(package):
        dated = FRAME.assign(day=pd.date_range("2020-01-01", periods=6))
        dated.to_excel(name) if ending == "xlsx" else dated.to_parquet(name)
        np.testing.assert_array_equal(read(name), HOLED)
    else:
        with zipfile.ZipFile(name, "w") as archive:
            archive.writestr("xl/workbook.xml", "")
        with pytest.raises(InputError, match=package):
            read(name)


def test_matrix_market_numbers_are_read_whole():
    text = "%%MatrixMarket matrix coordinate real general\n2 2 3\n1 1 1.5D+02\n2 1 -999\n2 2 4\n"
    np.testing.assert_array_equal(read(saved(text, "in.mtx"), missing="-999"), [[150, np.nan], [np.nan, 4]])
    with pytest.raises(InputError, match="1 1 1,5"):
        read(saved(text.replace("1.5D+02", "1,5"), "in.mtx"))


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_packed_netcdf_is_unpacked_and_keeps_its_coordinates(engine):
    packing = {"t": {"dtype": "int16", "scale_factor": 0.125, "add_offset": 3.0, "_FillValue": -1}}
    array = xr.DataArray(HOLED, {"depth": np.arange(6) * 2.5, "hour": np.arange(5) * 3.0}, name="t")
    array.to_netcdf("in.nc", engine=engine, encoding=packing)
    pd.testing.assert_frame_equal(read("in.nc"), array.to_pandas())
