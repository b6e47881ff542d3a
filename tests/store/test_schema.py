"""A variable is one declaration, and stores that lack it go on working."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import mcs_sweep
from mcs_sweep.parts import theory as theory_part
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.parts.variables import Variable
from mcs_sweep.theory import catalog
from mcs_sweep.theory.low_rank import BayesOptimal
from tests.store.test_dataset import open_quietly
from tests.store.test_upgrade import FORMAT_1, FORMAT_2
from tests.sweep.toy import files_of

NEW = (
    Variable("se_twice", "twice α"),
    Variable("alpha_seven", "a line", is_line=True),
    Variable("se_count", "a whole number", "int32", only_with=("aspect",)),
)


def spec(*alphas, **model):
    return {"model": model, "grid": {"rho": [0.2, 0.6], "alpha": list(alphas)}, "se": {}}


def declare(monkeypatch):
    def solve_row(model, alphas, *others):
        return catalog.solve_row(model, alphas, *others) | {"se_twice": 2 * alphas, "alpha_seven": 7.0, "se_count": 3}

    monkeypatch.setattr(PARTS["se"], "declared", (*PARTS["se"].declared, *NEW))
    monkeypatch.setattr(theory_part, "solve_row", solve_row)


def test_a_new_variable_reads_as_not_computed_and_appears_at_the_next_write(toy, store, monkeypatch):
    old = mcs_sweep.run(spec(0.5), store)
    declare(monkeypatch)
    before, loaded = files_of(store), mcs_sweep.load(store)
    assert loaded.se_twice.isnull().all() and loaded.alpha_seven.dims == ("rho",)
    xr.testing.assert_identical(loaded.mcs.boundaries(), old.mcs.boundaries())
    assert files_of(store) == before

    mcs_sweep.run(spec(0.5), store)
    assert open_quietly(store).se_twice.isnull().all()
    mcs_sweep.run(spec(0.5, 0.9), store)
    grown = open_quietly(store)
    np.testing.assert_array_equal(grown.se_twice, [[np.nan, 1.8]] * 2)
    assert (grown.alpha_seven == 7).all() and "se_count" not in grown
    xr.testing.assert_equal(grown.se_nmse.sel(alpha=[0.5]), old.se_nmse)


def test_only_some_specs_have_a_variable(toy, store, monkeypatch):
    declare(monkeypatch)
    assert "se_count" not in mcs_sweep.run(spec(0.5), store)
    assert mcs_sweep.run(spec(0.9, aspect=1.0), store).se_count.values.tolist() == [[-1, 3]] * 2
    assert mcs_sweep.graph(spec(0.9, aspect=1.0)).se_count.values.tolist() == [[3]] * 2


def test_a_store_keeps_a_variable_that_nothing_declares(toy, store, monkeypatch):
    with monkeypatch.context() as patch:
        declare(patch)
        mcs_sweep.run(spec(0.5), store)
    grown = mcs_sweep.run(spec(0.3), store)
    np.testing.assert_array_equal(grown.se_twice, [[np.nan, 1.0]] * 2)
    assert (grown.alpha_seven == 7).all() and grown.se_twice.long_name == "twice α"


@pytest.mark.parametrize("order", [1, -1])
def test_stores_with_and_without_a_variable_merge(toy, tmp_path, monkeypatch, order):
    mcs_sweep.run(spec(0.3, 0.5), tmp_path / "without")
    declare(monkeypatch)
    mcs_sweep.run(spec(0.5, 0.9), tmp_path / "with")
    both = mcs_sweep.merge([tmp_path / "without", tmp_path / "with"][::order], tmp_path / "both")
    assert (both.se_status == 0).all() and (both.alpha_seven == 7).all()
    np.testing.assert_array_equal(both.se_twice.sel(alpha=[0.3, 0.9]), [[np.nan, 1.8]] * 2)


@pytest.mark.slow
@pytest.mark.parametrize("fixture", [FORMAT_1, FORMAT_2])
def test_released_stores_take_a_new_variable(toy, store, monkeypatch, fixture):
    old = open_quietly(shutil.copytree(fixture, store))
    monkeypatch.setattr(PARTS["amp"], "declared", (*PARTS["amp"].declared, Variable("amp_new", "new", "int32")))
    assert (mcs_sweep.load(store).amp_new == -1).all()
    mcs_sweep.run(json.loads(old.spec), store)
    new = open_quietly(store)
    assert new.format_version == 4 and (new.amp_new == -1).all()
    xr.testing.assert_equal(new.amp_seconds.where(old.amp_status >= 0), old.amp_seconds)


def test_an_upgrade_keeps_a_users_attribute_whose_name_it_needs(toy, store):
    root = shutil.copytree(FORMAT_2, store) / "zarr.json"
    root.write_text(root.read_text().replace('"format_version"', '"stored_variables": "mine", "format_version"'))
    assert mcs_sweep.run(json.loads(open_quietly(store).spec), store).user_stored_variables == "mine"


def test_a_theory_is_one_class_and_one_entry(monkeypatch):
    class Halved(BayesOptimal):
        describes = staticmethod(lambda model: model.aspect == 2)

        def lines(self, settings):
            return {name: line / 2 for name, line in super().lines(settings).items()}

    given = {"model": {"rho": 0.6}, "grid": {"aspect": [1, 2], "alpha": [0.5]}, "se": {}}
    plain = mcs_sweep.run(given)
    monkeypatch.setattr(catalog, "THEORIES", (Halved, *catalog.THEORIES))
    other = mcs_sweep.run(given)
    assert (other.alpha_easy / plain.alpha_easy).values.tolist() == [1, 0.5]
    assert other.phase.values.ravel().tolist() == [0, 2]
