import itertools

import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mcs_sweep
from mcs_sweep import InputError
from mcs_sweep.parts import theory as theory_part
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.store import versions
from mcs_sweep.store.folder import MemoryFolder
from mcs_sweep.store.reader import Store
from mcs_sweep.sweep.driver import run_sweep
from mcs_sweep.sweep.executors.backend import Backend
from tests.sweep.toy import assert_in_place, assert_same, files_of, spec

CHOICES = {"rho": [1.0, 0.2, 0.6], "delta": [1e-12, 0.01], "alpha": [0.5, 0.7, 0.9], "size": [50, 9], "seed": [0, 1, 5]}
GRIDS = st.fixed_dictionaries(
    {name: st.lists(st.sampled_from(values), min_size=1, unique=True) for name, values in CHOICES.items()}
)


@pytest.mark.slow
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@given(st.lists(GRIDS, min_size=2, max_size=6))
def test_any_series_of_grids_computes_each_point_once_and_keeps_it_in_place(toy, small_chunks, grids):
    folder, asked = MemoryFolder(), set()
    toy.calls.clear()
    for grid in grids:
        run_sweep(read_spec({"grid": grid, "amp": {}}), folder, Backend(workers=1))
        asked |= set(itertools.product(*(grid[name] for name in CHOICES)))
        assert assert_in_place(Store.open(folder).load()) == len(asked) == len(toy.calls)


def test_plain_xarray_follows_many_generations(toy, small_chunks, store):
    for seeds in range(1, 6):
        assert toy.count(spec(seed={"count": seeds}), store) == 4
        assert assert_in_place(xr.open_zarr(store, chunks=None).load()) == 4 * seeds


def test_a_grown_store_equals_one_computed_at_once_and_theory_is_computed_once(toy, small_chunks, store, monkeypatch):
    rows, solve_row = [], theory_part.solve_row
    monkeypatch.setattr(theory_part, "solve_row", lambda *given: rows.append(given[1].tolist()) or solve_row(*given))
    mcs_sweep.run(spec(se=True), store)
    assert rows == [[0.5, 0.9]] * 2
    wider = spec(se=True, rho=[0.2, 0.4, 0.6], alpha=[0.3, 0.5, 0.7, 0.9], seed={"count": 4})
    assert toy.count(wider, store) == 48 - 12
    assert sorted(rows[2:]) == [[0.3, 0.5, 0.7, 0.9], [0.3, 0.7], [0.3, 0.7]]
    assert_same(xr.open_zarr(store), mcs_sweep.run(wider))


@pytest.mark.parametrize(
    ("model", "axes", "new"),
    [
        ({"size": 20}, {"size": [20, 30]}, 12),
        ({}, {"size": [30, 50]}, 12),
        ({}, {"delta": [1e-12, 0.1]}, 12),
        ({"delta": 0.1}, {"delta": [0.2]}, 12),
        ({}, {"rho_v": [0.2, 0.6]}, 12),
        ({}, {"assumed_rho": [0.6]}, 6),
    ],
)
def test_a_parameter_moves_to_the_grid(toy, store, model, axes, new):
    mcs_sweep.run(spec(model), store)
    old = set(toy.calls)
    assert toy.count(spec(**axes), store) == new
    assert old.isdisjoint(toy.calls)
    assert assert_in_place(mcs_sweep.load(store)) == 12 + new


def test_an_inherited_value_is_not_taken_for_a_given_one(toy, store):
    mcs_sweep.run(spec({"rho": 0.2}, rho=None), store)
    before = files_of(store)
    with pytest.raises(InputError, match="rho_v"):
        mcs_sweep.run(spec({"rho_v": 0.6}), store)
    assert files_of(store) == before


def test_a_refusal_blames_no_axis_that_nothing_inherits(toy, store):
    mcs_sweep.run(spec(assumed_rho=[0.2, 0.6], rank=[1, 2]), store)
    with pytest.raises(InputError, match="rho_v") as refusal:
        mcs_sweep.run(spec(rho_v=[0.2]), store)
    assert "rank" not in str(refusal.value)


def test_a_narrower_spec_deletes_nothing_and_parts_can_be_added(toy, store):
    mcs_sweep.run({"grid": {"rho": [0.2, 0.6], "alpha": [0.5, 0.9]}, "se": {}}, store)
    assert toy.count(spec(), store) == 12
    before = files_of(store)
    assert toy.count(spec({"rho": 0.6}, rho=None, seed=[1]), store) == 0
    changed = {key for key, content in files_of(store).items() ^ before.items()}
    assert changed == {"zarr.json", "se_status/root.json", "amp_status/root.json"}  # they list the new spec
    assert_same(mcs_sweep.load(store), mcs_sweep.run(spec(se=True)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"amp": {"starts": 7}}, r"amp\.starts is \d+ in .* and 7 in the spec"),
        ({"se": {"informed_nmse": 0.5}}, r"se\.informed_nmse is 0\.9"),
        ({"model": {"delta": 0.1}}, "delta is left at its default in .* and 0.1"),
        ({"model": {"channel": "sign"}}, "channel .* 'sign'"),
    ],
)
def test_other_settings_are_refused_and_named(toy, store, change, message):
    mcs_sweep.run(spec(se=True), store)
    before = files_of(store)
    with pytest.raises(InputError, match=message):
        mcs_sweep.run(spec(se=True, seed={"count": 9}) | change, store)
    assert files_of(store) == before


def test_a_default_that_is_spelt_out_is_no_difference(toy, store):
    mcs_sweep.run(spec(), store)
    spelt = spec({"delta": 1e-12, "size": 50, "prior": "bernoulli-gauss", "known": "none"})
    assert toy.count(spelt | {"amp": {"threshold": 1e-6}}, store) == 0


def test_other_numerics_never_mix(toy, store, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(PARTS["amp"], "numerics", PARTS["amp"].numerics + 1)
        mcs_sweep.run(spec(), store)
    with pytest.raises(InputError, match="numerics version"):
        mcs_sweep.run(spec(seed={"count": 4}), store)
    assert assert_in_place(mcs_sweep.load(store)) == 12


def test_edited_source_adds_to_a_store_only_with_a_word(toy, store, monkeypatch, capsys):
    mcs_sweep.run(spec(), store)
    edited = versions.installed() | {"source": "edited"}
    monkeypatch.setattr(versions, "installed", lambda: edited)
    assert "edited" not in mcs_sweep.run(spec(), store).attrs["versions"]
    assert "edited" in mcs_sweep.run(spec(seed={"count": 4}), store).attrs["versions"]
    assert "was begun with other code (source)" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["thesis.tex", "zarr.json", "alpha/0", ".run/notes", ".hidden"])
def test_a_folder_that_is_not_our_store_is_left_alone(toy, store, name):
    (store / name).parent.mkdir(parents=True)
    (store / name).write_text("{}")
    with pytest.raises(InputError, match="not an mcs-sweep store"):
        mcs_sweep.run(spec(), store)
    assert files_of(store) == {name: b"{}"}
