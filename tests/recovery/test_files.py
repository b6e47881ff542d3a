import resource
import struct
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from mcs_sweep import InputError
from mcs_sweep.recovery.files.reading import Hints, read_files

A = np.random.default_rng(0).standard_normal((7, 3, 4)).round(6)
Y = np.array([1234.5, -0.25, 3e-7, 4.125, -5.5, 6.75, 7.0])
FLAT, BY_COLUMNS = A.reshape(7, -1), A.mT.reshape(7, -1)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(*names, **hints):
    return read_files([Path(name) for name in names], Hints(**hints))


def assert_read(*names, **hints):
    found = read(*names, **hints)
    operator = found.operator.toarray() if sparse.issparse(found.operator) else found.operator
    if operator.ndim == 2:
        operator = np.array([row.reshape(found.shape, order=found.order) for row in operator])
    np.testing.assert_allclose(operator, A, rtol=1e-14)
    np.testing.assert_allclose(found.y.ravel(), Y, rtol=1e-14)
    return found


def cell(items):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array


def save_7_3(name, variables):
    """In the layout that MATLAB's `save -v7.3` has."""

    def put(group, key, value):
        if isinstance(value, dict):
            node, kind = group.create_group(key), "struct"
            for field, item in value.items():
                put(node, field, item)
        elif sparse.issparse(value):
            node, kind = group.create_group(key), "double"
            node["data"], node["ir"], node["jc"] = value.data, value.indices.astype("u8"), value.indptr.astype("u8")
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        elif isinstance(value, str):
            node, kind = group.create_dataset(key, data=np.frombuffer(value.encode("utf-16-le"), "u2")[:, None]), "char"
        elif np.asarray(value).dtype == object:
            store = group.file.require_group("#refs#")
            references = [[put(store, str(len(store)), item).ref] for item in value]
            node, kind = group.create_dataset(key, data=references, dtype=h5py.ref_dtype), "cell"
        else:
            node, kind = group.create_dataset(key, data=np.atleast_2d(value).T, compression="gzip"), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(name, "w", userblock_size=512) as file:
        for key, value in variables.items():
            put(file, key, value)
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


SAVERS = {"6": io.savemat, "7": lambda *given: io.savemat(*given, do_compression=True), "7.3": save_7_3}
WORKSPACES = {
    "plain": {"A": A, "y": Y},
    "last axis": {"A": np.moveaxis(A, 0, 2), "y": Y[:, None]},
    "cell": {"A": cell(A), "y": Y},
    "cells": {"masks": cell([sparse.csc_array(each) for each in A]), "values": cell(Y)},
    "one cell": {"both": cell([A, Y])},
    "struct": {"data": {"title": "7 masks", "inner": {"A": A}, "y": Y}},
    "other names": {"Phi": A, "b": Y, "X": A[0], "u": A[0, :, 0], "note": "7 masks"},
    "MP × L": {"A": BY_COLUMNS.T, "y": Y, "M": 3.0, "P": 4.0},
    "sparse": {"A": sparse.csc_array(BY_COLUMNS), "y": Y, "shape": [3.0, 4.0]},
}


@pytest.mark.parametrize("version", SAVERS)
@pytest.mark.parametrize("workspace", WORKSPACES)
def test_matlab_files(version, workspace):
    SAVERS[version]("in.mat", WORKSPACES[workspace])
    assert_read("in.mat")


def test_version_4_ascii_and_struct_arrays():
    io.savemat("4.mat", {"A": BY_COLUMNS, "y": Y}, format="4")
    assert_read("4.mat", shape=(3, 4))
    np.savetxt("A.txt", BY_COLUMNS, fmt="%17.7e")
    np.savetxt("y.txt", Y)
    assert_read("A.txt", "y.txt", shape=(3, 4), order="F")
    io.savemat("s.mat", {"s": np.array(list(zip(A, Y, strict=True)), [("mask", object), ("value", object)])})
    assert_read("s.mat")


def test_numpy_files():
    np.savez("unnamed.npz", A, Y)
    np.savez_compressed("more.npz", Phi=FLAT.T, b=Y, shape=(3, 4), settings={"needs": "pickle"})
    np.save("record.npy", np.array(list(zip(A, Y, strict=True)), [("A", float, (3, 4)), ("y", float)]))
    with h5py.File("plain.h5", "w") as file:
        file["run/A"], file["run/y"] = A, Y
    for name in ("unnamed.npz", "more.npz", "record.npy", "plain.h5"):
        assert_read(name)
    np.save("A.npy", A)
    np.save("y.npy", Y)
    sparse.save_npz("sparse.npz", sparse.csr_array(FLAT))
    assert_read("A.npy", "y.npy")
    assert_read("y.npy", "A.npy")
    assert_read("sparse.npz", "y.npy", shape=(3, 4))
    io.mmwrite("A.mtx", sparse.coo_array(FLAT))
    assert_read("A.mtx", "y.npy", shape=(3, 4))


@pytest.mark.parametrize("name", ["R", "Rank", "r", "rank"])
def test_the_rank_is_read_and_said(name):
    np.savez("in.npz", A=A, y=Y, **{name: 2})
    found = read("in.npz")
    assert (found.rank, found.notes) == (2, [f"Took rank 2 from the variable {name}."])
    assert read("in.npz", rank=3).rank == 3


def test_where_several_readings_fit_the_option_is_named():
    np.savez("two.npz", Phi=A, clean=0 * Y, noisy=Y)
    with pytest.raises(InputError, match="--a Phi --y clean, or --a Phi --y noisy"):
        read("two.npz")
    assert_read("two.npz", y="NOISY")
    with pytest.raises(InputError, match=r"no variable or column z: two.npz holds Phi \(7, 3, 4\)"):
        read("two.npz", y="z")
    np.savez("ranks.npz", A=FLAT, y=Y, r=1, R=2)
    with pytest.raises(InputError, match="--shape M P"):
        read("ranks.npz")
    with pytest.raises(InputError, match="--rank"):
        read("ranks.npz", shape=(3, 4))


def rows(table, delimiter=",", form=lambda value: repr(float(value))):
    return "".join(delimiter.join(map(form, row)) + "\n" for row in np.reshape(table, (len(table), -1)))


def german(value):
    return f"{value:,.7f}".translate(str.maketrans(".,", ",."))


def names(table, delimiter=","):
    return delimiter.join(f"Größe {index}" for index in range(np.size(table[0]))) + "\n"


def by_pandas(table, **options):
    return pd.DataFrame(table).to_csv(**options).encode()


WRITERS = {
    "plain": lambda table: rows(table).encode(),
    "Excel": lambda table: (names(table) + rows(table) + ",,\n").replace("\n", "\r\n").encode("utf-8-sig"),
    "German Excel": lambda table: (names(table, ";") + rows(table, ";", german)).encode("cp1252"),
    "Unicode text": lambda table: rows(table, "\t").replace("-", "−").encode("utf-16"),
    "quoted": lambda table: rows(table, ",", lambda value: f'"{value:,.7f}"').encode(),
    "titled": lambda table: f"sep=;\nRun 4 of 2024\n\n{rows(table, ';')}\nSaved by hand\n".encode(),
    "commented": lambda table: f"# 7 masks, 3 by 4\n{rows(table, '  ')}".encode(),
    "pandas": by_pandas,
    "pandas without index": lambda table: by_pandas(table, index=False),
    "R": lambda table: pd.DataFrame(table, index=list("1234567")).add_prefix("V").to_csv(quoting=2).encode(),
    "labelled": lambda table: pd.DataFrame(table, index=list("abcdefg")).add_prefix("V").to_csv().encode(),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_tables_as_they_are_written(writer):
    for name, table in {"A.csv": FLAT, "y.csv": Y, "both.csv": np.c_[FLAT, Y], "turned.csv": FLAT.T}.items():
        Path(name).write_bytes(WRITERS[writer](table) if len(table) == 7 else WRITERS["plain"](table))
    assert_read("A.csv", "y.csv", shape=(3, 4))
    assert_read("turned.csv", "y.csv", shape=(3, 4))
    assert_read("both.csv", shape=(3, 4), y="last")


def test_a_row_of_units_and_columns_that_were_sorted_as_text():
    table = pd.DataFrame(FLAT).add_prefix("a").assign(y=Y).sort_index(axis=1)
    Path("both.csv").write_text(table.to_csv(index=False).replace("\n", "\n" + "-," * 12 + "mV\n", 1))
    assert "Put the columns in the order of their headings." in assert_read("both.csv", shape=(3, 4)).notes[0]


def test_y_as_a_column_or_a_row():
    pd.DataFrame(np.c_[Y, FLAT], columns=["Y (mV)", *"abcdefghijkl"]).to_csv("both.csv")
    assert_read("both.csv", shape=(3, 4))
    np.save("A.npy", A)
    Path("row.csv").write_text(rows(Y[None]))
    assert_read("A.npy", "row.csv")
    pd.DataFrame({"time": Y**2, "volts": Y}).to_csv("log.csv", index=False)
    with pytest.raises(InputError, match="name it with --y"):
        read("A.npy", "log.csv")
    assert_read("A.npy", "log.csv", y="volts")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,b,c,y\n3,,1,1\n5,6,1,1\n", "line 2, column 2: the cell is empty"),
        ("a;y;b;c\n1,5;2;1;1\n3;n/a;1;1\n5;6;1;1\n", "line 3, column 2: 'n/a'"),
        ("1.234;2\n3;4\n", "line 1, column 1: '1.234' may be 1.234 or 1234.*--decimal"),
        ("1,5;2\n3.25;4\n", "line 2, column 1"),
        ("1.5,2,3,4\n1.5,2,3,4\n", "--y last"),
        ("y\nNaN\n2\n", "line 2, column 1: 'NaN'"),
        ("nothing here", "no table of numbers"),
    ],
)
def test_a_faulty_table_names_its_line(text, words):
    Path("in.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read("in.csv")


@pytest.mark.parametrize("labels", [["Total"], ["Mean", "Std"], ["std. dev.", "max"], ["Average:"]])
@pytest.mark.parametrize("index", [list("abcdefg"), range(7)])
def test_a_summary_is_no_measurement(labels, index):
    table = pd.DataFrame(FLAT, index).add_prefix("a").assign(y=Y)
    pd.concat([table, pd.DataFrame(1.5, labels, table.columns)]).to_csv("both.csv")
    with pytest.raises(InputError, match="--summaries"):
        read("both.csv", shape=(3, 4))
    notes = assert_read("both.csv", shape=(3, 4), summaries="drop").notes
    assert f"Left out the summary {', '.join(labels)}" in notes[0]


@pytest.mark.parametrize("cell", ["", '""', "O.5", "1.2x"])
@pytest.mark.parametrize(("heading", "place"), [([], 0), (["y"], 0), ([], 3)])
def test_a_value_of_y_that_is_empty_or_mistyped_is_refused(cell, heading, place):
    np.save("A.npy", A)
    cells = [cell if index == place else str(value) for index, value in enumerate(Y)]
    Path("y.csv").write_text("\n".join(heading + cells))
    with pytest.raises(InputError, match=rf"y.csv(, line {len(heading) + place + 1}, column 1| holds y \(6, 1\))"):
        read("A.npy", "y.csv")
    Path("y.csv").write_text(",".join(cells))
    with pytest.raises(InputError, match=f"y.csv.*column {place + 1}"):
        read("A.npy", "y.csv")


@pytest.mark.filterwarnings("ignore:Duplicate variable name")
@pytest.mark.parametrize("compressed", [False, True])
def test_a_matlab_object_beside_a_and_y(compressed):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    io.savemat("ids.mat", {"ids": np.uint32([0xDD000000, 2, 1, 1, 1, 1])})
    names = b"".join(element(1, name) for name in (b"when", b"MCOS", b"datetime"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + Path("ids.mat").read_bytes()[128:])
    if compressed:
        opaque = struct.pack("<II", 15, len(packed := zlib.compress(opaque))) + packed
    io.savemat("in.mat", {"A": A, "y": Y, "long": np.random.default_rng(0).random(9999)}, do_compression=compressed)
    plain = Path("in.mat").read_bytes()
    Path("in.mat").write_bytes(plain[:128] + opaque + plain[128:] + opaque)
    assert_read("in.mat")


def test_the_decimal_mark_can_be_given():
    Path("in.csv").write_text("1.234;2;5\n3;4;6\n")
    for mark, value in {".": 1.234, ",": 1234}.items():
        assert read("in.csv", y="1", shape=(2, 1), decimal=mark, axis="first").y[0] == value


def test_a_file_cannot_lead_to_other_files_or_outside_its_arrays():
    with h5py.File("other.h5", "w") as other, h5py.File("in.h5", "w") as file:
        other["A"], file["A"], file["y"] = A, h5py.ExternalLink("other.h5", "A"), Y
        file["itself"] = file
    with pytest.raises(InputError, match=r"fit"):
        read("in.h5")
    broken = sparse.csc_array(FLAT)
    broken.indices[0] = 10**6
    save_7_3("in.mat", {"A": broken, "y": Y})
    with pytest.raises(InputError, match="Cannot read"):
        read("in.mat", shape=(3, 4))


@pytest.mark.slow
def test_a_small_file_that_would_fill_the_memory_is_refused_with_both_sizes():
    shape = (500, 1000, 1000)
    with zipfile.ZipFile("in.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open("A.npy", "w") as member:
            np.lib.format.write_array_header_1_0(member, {"descr": "|i1", "fortran_order": False, "shape": shape})
            for _ in range(shape[0]):
                member.write(bytes(10**6))
        with archive.open("y.npy", "w") as member:
            np.save(member, np.ones(shape[0]))
    ran = subprocess.run(
        [sys.executable, "-m", "mcs_sweep", "recover", "in.npz"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9)),
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 2
    assert "4.50 GB of memory, and " in ran.stderr
    assert "Traceback" not in ran.stderr


def test_unicode_text_that_is_cut_short_is_refused():
    Path("y.csv").write_bytes("a1,a2,y\n1,2,3\n4,5,67".encode("utf-16")[:-1])
    with pytest.raises(InputError, match="cut short"):
        read("y.csv")
