"""A field of a user's class arrives with its declared type, and a fault of the class is named with its line."""

import json
import math
import re
from pathlib import Path

import pytest
import xarray as xr

import mcs_sweep
from mcs_sweep.model.problem import Choice
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.store.reader import list_failures
from mcs_sweep.trials.choices import ROLES
from tests.spec import typed_classes as own
from tests.spec.typed_classes import Mode, Schedule

pytestmark = pytest.mark.filterwarnings("ignore:.*points failed")
CLASSES = {
    "solver": own.Typed,
    "prior": own.TypedPrior,
    "channel": own.TypedChannel,
    "ensemble": own.TypedEnsemble,
    "signal": own.TypedSignal,
}


def spec(model, **axes):
    """A small spec. `model` may also name the solver."""
    model = {"size": 4, **model}
    amp = {"method": model.pop("solver")} if "solver" in model else {}
    return {"model": model, "grid": {"alpha": [1.0], **axes}, "amp": amp}


def built(role, model):
    """The object, from the spec as a store would hold it."""
    stored = read_spec(json.dumps(read_spec(spec(model)).as_dict()))
    return ROLES[role].build(Choice.among({"solver": stored.values["solver"][0]} | stored.grid.fixed, role, ""))


@pytest.mark.parametrize("role", CLASSES)
def test_fields_arrive_as_declared_from_keys_and_from_an_object(role):
    wanted = CLASSES[role](mode=Mode.FAST, folder=Path("b/c"), schedule=Schedule(Mode.FAST, (1, 2)), floor=None)
    given = {"mode": "fast", "folder": "b/c", "schedule": {"mode": "fast", "steps": [1, 2]}, "floor": None}
    assert built(role, {role: CLASSES[role]} | {f"{role}_{name}": value for name, value in given.items()}) == wanted
    assert built(role, {role: wanted}) == wanted


@pytest.mark.parametrize(
    ("field", "given", "wanted"),
    [("floor", "none", None), ("word", "none", "none"), ("word", "None", None), ("clip", "inf", math.inf)],
)
def test_toml_can_spell_none_and_infinity(field, given, wanted):
    assert getattr(built("solver", {"solver": own.Typed, f"solver_{field}": given}), field) == wanted


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("solver_mode", "quick", "'fast' or 'slow'"),
        ("solver_schedule", {"stpes": [1]}, "no field stpes"),
        ("solver_bound", "none", "valid number"),
        ("solver_bound", math.nan, "finite"),
        ("solver_patience", 2.5, "whole number"),
    ],
)
def test_a_value_that_does_not_fit_is_refused(key, value, words):
    with pytest.raises(mcs_sweep.InputError, match=f"{key}.*{words}"):
        read_spec(spec({"solver": own.Typed, key: value}))


@pytest.mark.parametrize("order", [1, -1])
def test_two_solvers_each_get_their_own_type(order):
    solvers = [own.Whole, own.Real][::order]
    failures = list_failures(mcs_sweep.run(spec({"solver_k": 3}, solver=solvers)))
    assert [re.search(r"k=(\S+)", failure["cause"])[1] for failure in failures] == ["3", "3.0"][::order]
    with pytest.raises(mcs_sweep.InputError, match=r"solver_k = 2\.5 does not fit '.*Whole'"):
        mcs_sweep.run(spec({"solver_k": 2.5}, solver=solvers))


@pytest.mark.slow
@pytest.mark.parametrize("role", CLASSES)
@pytest.mark.parametrize(
    ("field", "values", "labels"),
    [
        ("clip", [0.5, 2], ["None", "0.5", "2.0"]),
        ("floor", [None], ["None", "0.5"]),
        ("bound", [1], [1.0, math.inf]),
        ("patience", [3], [3.0, math.inf]),
        ("mode", [Mode.FAST], ["slow", "fast"]),
    ],
)
def test_a_default_becomes_a_value_of_an_axis(toy, store, role, field, values, labels):
    key, model = f"{role}_{field}", {role: CLASSES[role]}
    mcs_sweep.run(spec(model), store)
    grown = mcs_sweep.run(spec(model, **{key: values}), store)
    assert grown[key].values.tolist() == xr.open_zarr(store)[key].values.tolist() == labels
    assert len(toy.calls) == len(labels) and (grown.amp_status >= 0).all()
    xr.testing.assert_equal(mcs_sweep.run(grown.attrs["spec"], store), grown)
    assert len(toy.calls) == len(labels)


def test_none_and_infinity_on_an_axis_reach_the_solver_and_leave_plain_json(store):
    model = {"solver": own.Typed, "solver_bound": math.inf}
    failures = list_failures(mcs_sweep.run(spec(model, solver_floor=[None, 1, math.inf]), store))
    assert [re.search(r"floor=(\S+)", failure["cause"])[1] for failure in failures] == ["None", "1.0", "inf"]
    json.loads((store / "zarr.json").read_text(), parse_constant=pytest.fail)


def test_a_class_that_objects_is_named_with_its_file_and_line():
    line = own.Fussy.__post_init__.__code__.co_firstlineno + 1
    with pytest.raises(
        mcs_sweep.InputError, match=rf"AssertionError: k is too large \(.*typed_classes.py, line {line}"
    ):
        mcs_sweep.run(spec({"solver": own.Fussy, "solver_k": 2}))


@pytest.mark.parametrize("role", CLASSES)
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("{}['x']", "KeyError"),
        ("import a_package_that_is_not_there", "No module named 'a_package_that_is_not_there'"),
        ("raise SystemExit(3)", "SystemExit: 3"),
        ("import json; json.loads('')", "JSONDecodeError"),
        ("def (", "SyntaxError"),
    ],
)
def test_a_module_that_raises_is_named_with_its_file_and_line(tmp_path, monkeypatch, role, line, words):
    (tmp_path / "broken.py").write_text(f"\n{line}\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(mcs_sweep.InputError, match=rf"{words}.*broken\.py, line 2\)\.$"):
        read_spec(spec({role: "broken:Own"}))
