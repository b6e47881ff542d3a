"""Stores as people treat them: zipped, saved again by xarray, added to, and exported."""

import csv
import json
import zipfile

import numpy as np
import pytest
import xarray as xr
import zarr
from scipy.io import loadmat

import mcs_sweep
from mcs_sweep import cli
from tests.store.test_upgrade import FORMAT_1_WRONG
from tests.sweep.toy import assert_in_place, files_of, spec

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # Zarr's, about what xarray writes
SOLVERS = ["memory", "nuclear"]


@pytest.fixture
def original(toy, store):
    return mcs_sweep.run(spec(solver=SOLVERS, seed=[0, 7]), store)


def zipped(store, copy, inside):
    with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/._zarr.json", b"litter")
        for path in store.rglob("*"):
            archive.write(path, inside + path.relative_to(store).as_posix())


COPIES = {
    "files.zip": lambda ds, store, copy: zipped(store, copy, ""),
    "folder.zip": lambda ds, store, copy: zipped(store, copy, "study/results.zarr/"),
    "two.zarr": lambda ds, store, copy: ds.to_zarr(copy, zarr_format=2),
    "two-plain.zarr": lambda ds, store, copy: ds.to_zarr(copy, zarr_format=2, consolidated=False),
    "three.zarr": lambda ds, store, copy: xr.open_zarr(store).to_zarr(copy),
    "three-plain.zarr": lambda ds, store, copy: xr.open_zarr(store).to_zarr(copy, consolidated=False),
    "classic.nc": lambda ds, store, copy: ds.to_netcdf(copy, engine="scipy"),
    "four.nc": lambda ds, store, copy: ds.to_netcdf(copy, engine="h5netcdf"),
    "exported.nc": lambda ds, store, copy: export(store, copy),
}


def export(store, output, *options, status=0):
    with pytest.raises(SystemExit) as ending:
        cli.main(["export", str(store), "-o", str(output), *options])
    assert ending.value.code == status
    return output


@pytest.mark.slow
@pytest.mark.parametrize("name", COPIES)
def test_a_copy_loads_with_all_that_analysis_needs(original, store, tmp_path, name):
    COPIES[name](original, store, tmp_path / name)
    copy = mcs_sweep.load(tmp_path / name)
    xr.testing.assert_equal(copy, original)
    assert copy.attrs == original.attrs
    xr.testing.assert_equal(copy.mcs.boundaries(), original.mcs.boundaries())


@pytest.mark.slow
def test_a_netcdf_copy_draws_the_same_figure(tmp_path):
    from mcs_sweep.analysis.figures.drawing import draw
    from mcs_sweep.analysis.figures.file_figure import render

    diagram = mcs_sweep.example().isel(rho=slice(0, None, 20), alpha=slice(0, None, 20))
    diagram.to_netcdf(tmp_path / "copy.nc", engine="scipy")
    assert render(draw(mcs_sweep.load(tmp_path / "copy.nc"), "phase"), "png") == render(draw(diagram, "phase"), "png")


def test_a_variable_that_a_user_added_is_loaded_and_exported(original, store, tmp_path):
    gap = (original.amp_nmse - 1).rename("gap")
    gap.to_dataset().to_zarr(store, mode="a")
    xr.testing.assert_equal(mcs_sweep.load(store).gap, gap)
    assert mcs_sweep.load(store).spec == original.spec
    xr.testing.assert_equal(xr.open_dataset(export(store, tmp_path / "all.nc")).gap, gap)


def test_csv_has_a_row_for_each_point_with_every_digit(original, store, tmp_path):
    rows = list(csv.DictReader(export(store, tmp_path / "a.CSV", "--select", "rho=0.6").read_text().splitlines()))
    assert len(rows) == 8
    for row in rows:
        point = original.sel(solver=row["solver"], rho=0.6, alpha=float(row["alpha"]), seed=int(row["seed"]))
        assert float(row["amp_nmse"]) == point.amp_nmse
        assert (row["rank"], row["delta"], row["prior"]) == ("1", "1e-12", "bernoulli-gauss")


def test_a_matlab_file_names_its_axes(original, store, tmp_path):
    found = loadmat(export(store, tmp_path / "a.mat"), simplify_cells=True)
    assert list(found["solver"]) == SOLVERS
    assert tuple(found["dims"]["amp_nmse"]) == original.amp_nmse.dims
    np.testing.assert_array_equal(found["amp_nmse"], original.amp_nmse)
    assert found["attrs"]["spec"] == original.spec


def test_a_matlab_file_keeps_names_apart_that_differ_beyond_ascii(original, tmp_path):
    original.assign_attrs({"solver_β": 1.0, "solver_γ": 2.0}).to_netcdf(tmp_path / "greek.nc", engine="h5netcdf")
    attrs = loadmat(export(tmp_path / "greek.nc", tmp_path / "a.mat"), simplify_cells=True)["attrs"]
    assert (attrs["solver_u03b2"], attrs["solver_u03b3"]) == (1, 2)


def test_export_refuses_an_unknown_ending_and_its_own_input(original, store, tmp_path, capsys):
    export(store, tmp_path / "a.xlsx", status=2)
    assert "End it with .nc" in capsys.readouterr().err
    export(export(store, tmp_path / "a.nc"), tmp_path / "a.nc", "--select", "rho=0.6", status=2)
    xr.testing.assert_equal(mcs_sweep.load(tmp_path / "a.nc"), original)


def test_no_copy_chooses_the_code_that_reads_it(original, tmp_path):
    original.to_zarr(copy := tmp_path / "two.zarr", zarr_format=2)
    metadata = json.loads((copy / "amp_nmse/.zarray").read_text())
    (copy / "amp_nmse/.zarray").write_text(json.dumps(metadata | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(mcs_sweep.InputError, match="codec 'pickle'"):
        mcs_sweep.load(copy)


@pytest.mark.parametrize(("name", "message"), [("files.zip", "Cannot unzip"), ("four.nc", "as netCDF")])
def test_a_file_that_is_cut_short_is_named(original, store, tmp_path, name, message):
    COPIES[name](original, store, copy := tmp_path / name)
    copy.write_bytes(copy.read_bytes()[:2000])
    with pytest.raises(mcs_sweep.InputError, match=message):
        mcs_sweep.load(copy)


def test_a_file_is_chosen_by_its_ending_and_a_folder_may_have_any(original, store, tmp_path):
    zipped(store, tmp_path / "copy.bin", "")
    with pytest.raises(mcs_sweep.InputError, match=r"must end in \.zip or \.nc"):
        mcs_sweep.load(tmp_path / "copy.bin")
    xr.testing.assert_equal(mcs_sweep.load(store.rename(tmp_path / "folder.nc")), original)


def test_a_file_url_with_a_space_names_the_same_store(toy, tmp_path):
    store = tmp_path / "my study" / "a.zarr"
    original = mcs_sweep.run(spec(), store)
    zipped(store, tmp_path / "my copy.zip", "")
    xr.testing.assert_equal(mcs_sweep.load((tmp_path / "my copy.zip").as_uri()), original)
    assert toy.count(spec(), store.as_uri()) == 0


def test_a_copy_that_is_larger_than_memory_is_refused(tmp_path):
    group = zarr.open_group(tmp_path / "huge.zarr", attributes={"spec": "{}"})
    group.create_array("amp_nmse", shape=(10**7, 10**7), chunks=(10, 10), dtype="f8", dimension_names=["a", "b"])
    with pytest.raises(mcs_sweep.InputError, match="unpacks to 800,000 GB"):
        mcs_sweep.load(tmp_path / "huge.zarr")


@pytest.mark.parametrize("options", [{}, {"consolidated": False}, {"zarr_format": 2}])
def test_a_saved_graph_loads_and_a_run_into_it_is_told_why_not(toy, store, options):
    mcs_sweep.graph(spec()).to_zarr(store, **options)
    before = files_of(store)
    with pytest.raises(mcs_sweep.InputError, match=r"to_zarr.*can be loaded, but not resumed") as refusal:
        mcs_sweep.run(spec(), store)
    assert "another name" in str(refusal.value)
    assert files_of(store) == before
    assert assert_in_place(mcs_sweep.load(store)) == 12


def test_other_data_is_not_taken_for_a_sweep(tmp_path):
    xr.Dataset({"rain": ("day", [1.0])}).to_zarr(tmp_path / "weather.zarr")
    with pytest.raises(mcs_sweep.InputError, match="not an mcs-sweep store"):
        mcs_sweep.load(tmp_path / "weather.zarr")


def test_loading_an_old_store_with_wrong_numbers_says_so(original, store, capsys):
    capsys.readouterr()
    mcs_sweep.load(store)
    assert not capsys.readouterr().err
    mcs_sweep.load(FORMAT_1_WRONG)
    assert "Running its spec updates them" in capsys.readouterr().err
