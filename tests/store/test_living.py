"""A store that is used for long: the specs that made it, edits of a user's code, and forgetting."""

import importlib
import json
import subprocess
import sys
import warnings

import numpy as np
import pytest
import xarray as xr

import mcs_sweep
from mcs_sweep import InputError
from tests.release.surface import command
from tests.sweep.toy import files_of

pytestmark = pytest.mark.usefixtures("quick_stores")

MODULE = '''
import functools
import threading
from dataclasses import dataclass, field

import numpy as np

import mcs_sweep

SHRINK = 1.0
TABLE = {"ridge": 0.0}
CALLS = {"count": 0}
LOCK = threading.Lock()


@functools.cache
def sign():
    return +1


def solve(design, y):
    """Least squares."""
    return np.linalg.lstsq(design.reshape(len(y), -1), y)[0][:, None] * SHRINK * sign() + TABLE["ridge"]


@dataclass(frozen=True)
class Mine(mcs_sweep.Solver):
    rounds: int = 40
    extra: tuple = field(default_factory=lambda: (0,), init=False)
    helper: object = field(default=solve, init=False)

    def __post_init__(self):
        assert self.rounds > 0

    def iterate(self, observation, rng):
        with LOCK:
            CALLS["count"] += 1
        A, v = observation.tensor(), rng.standard_normal((observation.shape[1], 1))
        for _ in range(self.rounds):
            u = solve(A @ v, observation.y)
            v = solve(A.mT @ u, observation.y)
            yield u, v


@dataclass(frozen=True)
class Other(mcs_sweep.Solver):
    def iterate(self, observation, rng):
        yield np.ones((observation.shape[0], 1)), np.ones((observation.shape[1], 1))


POWER = 1.0


@dataclass(frozen=True)
class Wide(mcs_sweep.Prior):
    @property
    def power(self):
        return POWER

    def sample(self, rng, shape):
        return np.sqrt(POWER) * rng.standard_normal(shape)

    def denoise(self, observed, noise):
        total = POWER + noise + 0 * observed
        log_density = -(observed**2 / total + np.log(2 * np.pi * total)) / 2
        return log_density, POWER * observed / total, POWER * noise / total


def scale(instance, u, v):
    return 1.0  # scale
'''
MINE, OTHER = "living:Mine", "living:Other"


@pytest.fixture
def edit(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(old="", new="", reload=True):
        assert old in MODULE
        (tmp_path / "living.py").write_text(MODULE.replace(old, new))
        if reload:
            sys.modules.pop("living", None)
            importlib.invalidate_caches()
            importlib.import_module("living")

    write()
    yield write
    sys.modules.pop("living", None)


def spec(solver=(MINE, OTHER), alpha=(1.0, 4.0), seeds=2, **tables):
    grid = {"solver": list(solver), "alpha": list(alpha), "seed": {"count": seeds}}
    return {"model": {"size": 6}, "grid": grid, "amp": {}} | tables


def run(given, store, **options):
    with warnings.catch_warnings(record=True, action="always") as heard:
        found = mcs_sweep.run(given, store, progress=False, **options)
    return found, [str(each.message) for each in heard]


def refusal(given, store):
    """What `run` says as it refuses, having changed nothing."""
    before = files_of(store)
    with pytest.raises(InputError, match=r"--edited recompute.*--edited keep") as raised:
        run(given, store)
    assert files_of(store) == before
    return str(raised.value)


def status(store):
    return json.loads(command("status", store, "--json"))


def results(dataset):
    return dataset[["amp_nmse", "amp_iterations", "amp_status"]].drop_attrs()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("SHRINK = 1.0", "SHRINK = 0.9"),
        ('"ridge": 0.0', '"ridge": 0.1'),
        ("return +1", "return -1"),
        ("[:, None] * SHRINK", "[:, None] / SHRINK"),
        ("self.rounds > 0", "self.rounds > 1"),
        ("lambda: (0,)", "lambda: (1,)"),
    ],
)
def test_an_edit_is_refused_wherever_it_is_and_only_for_its_class(edit, store, old, new):
    run(spec(), store)
    edit(old, new)
    assert MINE in refusal(spec(seeds=3), store)
    assert (run(spec([OTHER], seeds=3), store)[0].amp_status.sel(solver=OTHER) >= 0).all()


def test_results_that_are_kept_across_an_edit_say_which_code_made_them(edit, store):
    first, _ = run(spec(), store)
    edit("SHRINK = 1.0", "SHRINK = 0.9")
    found, heard = run(spec(seeds=3), store, edited="keep")
    assert heard == []
    xr.testing.assert_equal(found.sel(seed=[0, 1]), first)
    assert np.unique(found.amp_version.sel(solver=OTHER)).size == 1
    before, after = (np.unique(found.amp_version.sel(solver=MINE, seed=seeds)).item() for seeds in ([0, 1], [2]))
    entries = json.loads(found.versions)["entries"]
    assert entries[before] != entries[after]
    assert MINE in entries[after]
    reasons = found.mcs.boundaries().alpha_amp_reason
    assert ["versions" in reasons.sel(solver=name).item() for name in (MINE, OTHER)] == [True, False]
    assert run(spec(seeds=4), store)[0].sizes["seed"] == 4  # the user is asked once


def test_an_edited_default_relabels_nothing(edit, store):
    first, _ = run(spec([MINE]), store)
    edit("int = 40", "int = 2")
    given = spec([MINE])
    given["grid"]["solver_rounds"] = [2, 40]
    both, _ = run(given, store)
    xr.testing.assert_equal(both.amp_seconds.sel(solver_rounds=40, drop=True), first.amp_seconds)
    assert (both.amp_iterations.sel(solver_rounds=2) == 2).all()


def test_a_default_that_is_edited_and_kept_becomes_an_axis(edit, store):
    first, _ = run(spec([MINE]), store)
    edit("int = 40", "int = 2")
    both, _ = run(spec([MINE]), store, edited="keep")
    xr.testing.assert_equal(both.amp_seconds.sel(solver_rounds=40, drop=True), first.amp_seconds)
    assert (both.amp_iterations.sel(solver_rounds=2) == 2).all()
    assert status(store)["state"] == "finished"


def test_a_field_that_an_edit_adds_has_had_its_default_all_along(edit, store):
    first, _ = run(spec([MINE]), store)
    edit("    rounds: int = 40", "    rounds: int = 40\n    unused: float = 0.5")
    given = spec([MINE])
    given["grid"]["solver_unused"] = [0.5, 0.7]
    both, _ = run(given, store, edited="keep")
    xr.testing.assert_equal(both.amp_seconds.sel(solver_unused=0.5, drop=True), first.amp_seconds)


def test_comments_counters_and_an_edit_that_is_not_loaded_raise_no_alarm(edit, store):
    run(spec(), store)
    assert run(spec(seeds=3), store)[1] == []
    edit("SHRINK = 1.0", "SHRINK = 0.9", reload=False)
    assert run(spec(seeds=4), store)[1] == []
    edit('    """Least squares."""', '    """Other words."""\n\n    # A remark.')
    found, heard = run(spec(seeds=5), store)
    assert heard == []
    assert np.unique(found.amp_version.sel(solver=MINE)).size == 1


def test_a_value_changed_in_place_between_runs_is_an_edit(edit, store):
    run(spec(), store)
    sys.modules["living"].TABLE["ridge"] = 0.1
    assert MINE in refusal(spec(), store)


def test_mending_a_solver_that_only_failed_is_no_edit(edit, store):
    edit("return +1", "return 1 / 0")
    run(spec(), store)
    edit()
    assert run(spec(), store, retry_failed=True)[1] == []


@pytest.mark.slow
@pytest.mark.parametrize(("old", "new"), [("SHRINK = 1.0", "SHRINK = 0.9"), ("int = 40", "int = 2")])
def test_recomputing_replaces_all_results_of_the_edited_class_and_no_other(edit, store, tmp_path, old, new):
    first, _ = run(spec(), store)
    edit(old, new)
    later = spec() | {"grid": spec()["grid"] | {"seed": [2]}}
    (tmp_path / "spec.json").write_text(json.dumps(later))
    command("run", tmp_path / "spec.json", store, "--edited", "recompute")
    redone, heard = run(spec(seeds=3), store)
    assert heard == []
    xr.testing.assert_equal(results(redone), results(run(spec(seeds=3), None)[0]))
    xr.testing.assert_equal(redone.amp_seconds.sel(solver=OTHER, seed=[0, 1]), first.amp_seconds.sel(solver=OTHER))
    edit()
    refusal(spec(), store)


def test_an_edit_is_no_obstacle_once_the_results_are_forgotten(edit, store):
    run(spec(), store)
    edit("SHRINK = 1.0", "SHRINK = 0.9")
    mcs_sweep.forget(store, solver=MINE)
    xr.testing.assert_equal(results(run(spec(), store)[0]), results(run(spec(), None)[0]))
    edit()
    refusal(spec(), store)


def test_an_edited_prior_or_metric_is_refused_and_recomputed_too(edit, store):
    given = {"model": {"size": 6, "alpha": 4, "delta": 0.1, "prior": "living:Wide"}, "se": {}, "amp": {"method": OTHER}}
    given["amp"]["metrics"] = ["living:scale"]
    first, _ = run(given, store)
    edit("return 1.0  # scale", "return 2.0")
    assert "living:scale" in refusal(given, store)
    assert run(given, store, edited="recompute")[0].amp_scale == 2
    edit("POWER = 1.0", "POWER = 4.0")
    again, _ = run(given, store, edited="recompute")
    assert again.amp_scale == 1
    assert again.se_nmse < first.se_nmse / 2


def test_a_merge_across_an_edit_is_refused_or_keeps_each_points_version(edit, tmp_path):
    one, _ = run(spec([MINE], [1.0]), tmp_path / "one")
    edit("SHRINK = 1.0", "SHRINK = 0.9")
    two, _ = run(spec([MINE], [4.0]), tmp_path / "two")
    with pytest.raises(InputError, match=r"--edited keep.*--edited recompute"):
        mcs_sweep.merge([tmp_path / "one", tmp_path / "two"], tmp_path / "both")
    assert not (tmp_path / "both").exists()
    with pytest.raises(InputError, match='can only be "keep"'):
        mcs_sweep.merge([tmp_path / "one", tmp_path / "two"], tmp_path / "both", edited="recompute")
    command("merge", tmp_path / "one", tmp_path / "two", "-o", tmp_path / "both", "--edited", "keep")
    both = mcs_sweep.load(tmp_path / "both")
    entries = json.loads(both.versions)["entries"]
    for part in (one, two):
        (number,) = np.unique(both.amp_version.sel(alpha=part.alpha))
        assert [entries[number]] == json.loads(part.versions)["entries"]
    assert len(json.loads(both.specs)) == 2


@pytest.mark.slow
def test_several_specs_each_keep_their_own_points_and_refinement(edit, store, tmp_path):
    alphas = [0.5, 1.0, 1.5, 2.0, 3.0, 4.0]
    given = [
        spec([MINE], alphas, 12, refine={"interval": 0.01, "budget": 40}),
        spec([OTHER], alphas, 12, refine={"interval": 0.01, "budget": 12}),
        {"model": {"size": 6, "alpha": 5.0, "solver_rounds": 3}, "amp": {"method": MINE}},
    ]
    given[0]["grid"]["solver_rounds"] = [40]
    for each in (*given, given[0]):
        found, _ = run(each, store)
    recorded = json.loads(found.specs)
    assert [each.get("refine", {}).get("budget") for each in recorded] == [40, 12, None]
    for each in recorded:
        again, _ = run(each, tmp_path / "again")
    xr.testing.assert_equal(results(again), results(found))
    sys.modules.pop("living")
    report = status(store)
    assert (report["state"], report["pending"], report["done"]) == ("finished", 0, int((found.amp_status >= 0).sum()))
    assert report["done"] + report["skipped"] + report["unasked"] == found.amp_status.size
    assert [each["done"] for each in report["specs"]] == [40, 12, 1]
    assert json.loads(command("info", store, "--json"))["specs"] == recorded
    assert "Spec 3: 1 done" in command("info", store)
    assert "living" not in sys.modules


def test_the_specs_keep_their_points_when_an_axis_that_they_inherit_appears(store):
    plain = {"model": {"size": 6, "alpha": 4}, "grid": {"rank": [1, 2]}, "amp": {"method": "gauss-newton"}}
    told = plain | {"grid": {"rank": [1], "assumed_rank": [2], "seed": [0, 1]}}
    for each in (plain, told, plain | {"grid": {"rank": [3], "assumed_rank": [3]}}):
        run(each, store)
    report = status(store)
    assert (report["state"], report["done"], [each["done"] for each in report["specs"]]) == ("finished", 5, [2, 2, 1])
    left = mcs_sweep.forget(store, assumed_rank=2, drop=True)
    assert [each["grid"]["rank"] for each in json.loads(left.specs)] == [[1], [3]]
    assert status(store)["state"] == "finished"


def test_dropping_takes_values_off_the_axis_and_out_of_the_specs(edit, store, tmp_path):
    run(spec([MINE], se={}), store)
    before, _ = run(spec([OTHER], [1.0, 2.0]), store)
    dropped = mcs_sweep.forget(store, alpha=1.0, drop=True)
    xr.testing.assert_equal(dropped, before.sel(alpha=[2.0, 4.0]))
    dropped = mcs_sweep.forget(store, solver=sys.modules["living"].Mine, drop=True)
    xr.testing.assert_equal(dropped, before.sel(alpha=[2.0, 4.0], solver=[OTHER]))
    assert status(store)["state"] == "finished"
    assert MINE not in json.loads(dropped.versions)
    for each in json.loads(dropped.specs):
        again, _ = run(each, tmp_path / "again")
    xr.testing.assert_equal(again[["se_nmse", "amp_nmse"]], dropped[["se_nmse", "amp_nmse"]])


def test_theory_is_forgotten_only_on_request(edit, store):
    run(spec(se={}), store)
    assert mcs_sweep.forget(store, alpha=4).se_nmse.notnull().all()
    left = mcs_sweep.forget(store, alpha=4, theory=True)
    assert left.se_nmse.notnull().values.tolist() == [True, False]
    assert left.alpha_onset.notnull()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "Select what"),
        ({"solvr": MINE}, "no axis 'solvr'"),
        ({"alpha": 2}, "no value 2"),
        ({"size": 7}, "no value 7"),
        ({"alpha": 1, "seed": 0, "drop": True}, "one axis alone"),
        ({"alpha": [1, 4], "drop": True}, "without a value"),
    ],
)
def test_a_bad_selection_loses_nothing(edit, store, arguments, cause):
    before, _ = run(spec(), store)
    with pytest.raises(InputError, match=cause):
        mcs_sweep.forget(store, **arguments)
    xr.testing.assert_identical(mcs_sweep.load(store), before)


@pytest.mark.slow
def test_the_command_says_how_many_go_and_asks(edit, store):
    run(spec(), store)
    forget = [sys.executable, "-m", "mcs_sweep", "forget", store, "--select", "alpha=:2"]
    for answer, code, pending in (("", 2, 0), ("y\n", 0, 4)):
        asked = subprocess.run(forget, input=answer, capture_output=True, text=True)
        assert "4 solver runs" in asked.stderr
        assert (asked.returncode, status(store)["pending"]) == (code, pending)


def test_the_next_write_restores_attributes_that_xarray_has_replaced(edit, store):
    before, _ = run(spec(), store)
    twice = (2 * before.amp_nmse).rename("twice").to_dataset().assign_attrs(note="mine")
    twice.to_zarr(store, mode="a")
    assert "spec" not in xr.open_zarr(store).attrs
    run(spec(), store)
    after = xr.open_zarr(store)
    assert after.attrs == before.attrs | {"note": "mine"}
    np.testing.assert_array_equal(after.twice, twice.twice)


def test_a_store_with_a_lone_surrogate_in_a_cause_opens_again(edit, store):
    edit("return +1", "return 1 / 0")
    run(spec(), store)
    for path in (store / "zarr.json", store / "amp_status/root.json"):
        path.write_text(path.read_text().replace("division", r"caf\\udce9"))
    assert "caf" in command("status", store)
    assert run(spec(seeds=3), store)[0].sizes["seed"] == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "grid", "amp", "dropped"),
    [
        ({"solver_rounds": 3}, {"solver": [MINE, OTHER]}, {}, f"solver={MINE}"),
        ({}, {"solver": [MINE, OTHER], "solver_rounds": [2, 3]}, {}, f"solver={MINE}"),
        ({"solver_rounds": 3}, {"solver": [MINE, "paper"]}, {"step": 0.2}, "solver=paper"),
        ({}, {"solver": [OTHER, "paper"], "step": [0.2, 0.3]}, {}, "solver=paper"),
        ({"rho": 0.5}, {"prior": ["bernoulli-gauss", "gaussian"]}, {"method": MINE}, "prior=bernoulli-gauss"),
        ({"channel_share": 0.2}, {"channel": ["outliers", "gaussian"]}, {"method": MINE}, "channel=outliers"),
    ],
)
def test_keys_that_only_a_dropped_class_took_leave_the_specs(edit, store, tmp_path, model, grid, amp, dropped):
    run({"model": {"size": 6, "alpha": 4} | model, "grid": grid, "amp": {"max_iterations": 5} | amp}, store)
    sys.modules.pop("living")
    command("forget", store, "--select", dropped, "--drop", "--yes")
    assert "living" not in sys.modules
    left = mcs_sweep.load(store)
    (recorded,) = json.loads(left.specs)
    assert (run(recorded, tmp_path / "again")[0].amp_nmse == left.amp_nmse).all()
    for each in [recorded] + [left.spec] * (len(grid) == 1):
        xr.testing.assert_equal(run(each, store)[0], left)
    assert status(store)["state"] == "finished"


def test_a_global_that_is_named_like_an_attribute_is_no_edit(edit, store):
    run(spec(), store)
    edit("SHRINK = 1.0", "SHRINK = 1.0\nrounds = shape = 7")
    assert run(spec(seeds=3), store)[1] == []


def test_an_edit_is_noticed_in_a_module_of_a_package(edit, store, tmp_path):
    (tmp_path / "toolbox").mkdir()
    (tmp_path / "toolbox" / "signs.py").write_text("PLUS = 1")
    edit("@functools.cache\ndef sign():\n    return +1", "import toolbox.signs\ndef sign(): return toolbox.signs.PLUS")
    run(spec(), store)
    sys.modules["toolbox.signs"].PLUS = -1
    assert MINE in refusal(spec(), store)


def width(instance, u, v):
    return u.shape[1]


def test_a_merge_adds_a_metric_to_the_same_run_alone(edit, tmp_path):
    for name in ("plain", "also plain"):
        run(spec([MINE], [1.0]), tmp_path / name)
    measured = spec([MINE], [1.0], amp={"metrics": [width]})
    run(measured, tmp_path / "measured")
    assert (mcs_sweep.merge([tmp_path / "measured"], tmp_path / "plain").amp_width == 1).all()
    edit("SHRINK = 1.0", "SHRINK = 0.9")
    run(measured, tmp_path / "edited")
    both = mcs_sweep.merge([tmp_path / "edited"], tmp_path / "also plain", keep_first=True, edited="keep")
    assert both.amp_width.isnull().all()


def test_a_rank_and_a_rank_ratio_need_separate_stores(edit, store):
    run(plain := spec([OTHER]), store)
    with pytest.raises(InputError, match="one alone sets rank_ratio"):
        run(plain | {"grid": plain["grid"] | {"rank_ratio": [0.5]}}, store)


@pytest.mark.slow
@pytest.mark.parametrize("table", ["model", "grid"])
@pytest.mark.parametrize("verb", ["run", "merge"])
def test_a_key_that_only_a_new_solver_takes_needs_no_import_of_the_other(edit, store, tmp_path, table, verb):
    run(spec([OTHER]), store)
    given = spec(["gauss-newton"])
    given[table]["solver_ridge"] = 0.5
    (tmp_path / "spec.json").write_text(json.dumps(given))
    run(given, tmp_path / "new")
    arguments = [tmp_path / "spec.json", store] if verb == "run" else [tmp_path / "new", "-o", store]
    sys.modules.pop("living")
    command(verb, *arguments)
    assert "living" not in sys.modules
    assert status(store)["done"] == 8
