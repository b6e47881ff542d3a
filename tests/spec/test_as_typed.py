"""Specs as people type them: read like the clean form, or refused with the offending line."""

import json
import re
import tracemalloc

import pytest

import mcs_sweep
from mcs_sweep import InputError
from mcs_sweep.spec.reading import read_spec

CLEAN = {
    "model": {"rho": 0.3, "delta": 1e-3, "prior": "bernoulli-gauss", "prior_variance": 2.0, "channel": "sign"},
    "grid": {"alpha": [0.5, 1.0], "solver": ["memory", "paper"], "step": [0.5], "seed": [0, 1]},
    "se": {},
    "amp": {"max_iterations": 50, "init": "spectral", "threshold": "theory", "learn": ["power"], "restless": False},
}
TYPED = """
[Model]
Rho = "0.3"
"Δ" = " 1E-3"
PRIOR = "Gauss_Bernoulli"
Prior-Variance = 2
channel = "One-bit"
[GRID]
Alpha = { From = "0.5", to = 1, num = "2", log = "False" }
Solver = ["Memory", " PAPER"]
step = ["0.5"]
seed = { Count = 2 }
[theory]
[AMP]
maxIter = "5e1"
init = "Spectral"
threshold = "Theory"
learn = ["Power"]
restless = "false"
"""


def test_case_separators_synonyms_and_quoted_numbers_read_like_the_clean_form():
    for text in (TYPED, json.dumps(CLEAN)):
        assert repr(read_spec(text).as_dict()) == repr(read_spec(CLEAN).as_dict())


@pytest.mark.slow
def test_a_stores_own_spec_runs_as_text_and_as_a_file(toy, store, tmp_path):
    ds = mcs_sweep.run({"grid": {"alpha": {"start": 0.1, "stop": 1, "count": 400}}, "se": {}, "amp": {}}, store)
    (tmp_path / "spec.json").write_text(json.dumps(json.loads(ds.spec), indent=2), "utf-16")
    assert toy.count(ds.spec, store) == toy.count(tmp_path / "spec.json", store) == 0
    assert toy.count(ds.spec, None) == 400


@pytest.mark.parametrize(
    "typed", ["alpha = 0.3:0.1:0.9", "alpha = [0.2 0.4]", "alpha = 0,5", "prior = “gaussian”", "rho: 0.3", "```toml"]
)
def test_a_line_that_is_not_toml_is_quoted_with_its_number(typed):
    with pytest.raises(InputError, match=f"not valid TOML.*line 2.*The line is '{re.escape(typed)}'"):
        read_spec(f"[model]\n{typed}\n[se]\n")


@pytest.mark.parametrize(
    ("key", "likely"), [("M", "size"), ("R", "rank"), ("L", "alpha"), ("sigma", "delta"), ("seeds", "count = 100")]
)
@pytest.mark.parametrize("table", ["model", "grid"])
def test_an_unknown_key_points_to_the_likely_one(table, key, likely):
    with pytest.raises(InputError, match=likely) as refusal:
        read_spec({table: {key: 1, "alpha": 1}, "se": {}})
    assert "assumed" not in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[model]\nrho = 0.1\nRho = 0.2", "twice"),
        ("[grid]\nalpha = 1\n[Grid]\nrho = 1", "twice"),
        ('{"grid": {"alpha": 1, "alpha": 2}}', "'alpha' stands twice"),
        ('{"grid": {"alpha": 1,}}', "not valid JSON"),
        ("[model]\nRHO = 0.1\n[grid]\nrho = 1\nalpha = 1", "in both"),
        ("Rho = 0.1\n[grid]\nalpha = 1", "Move it under"),
        ('[grid]\nalpha = 1\n[amp]\nstep = "fast"', "number.*or be 'auto'"),
    ],
)
def test_what_could_be_read_in_two_ways_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read_spec(text)


@pytest.mark.parametrize(
    ("lines", "note", "axis"),
    [
        ("alpha = [1,5, 2,5]", "alpha = [1.5, 2.5]", [1, 2, 5]),
        ("alpha = [1, 1,5]", "alpha = [1, 1.5]", [1, 5]),
        ("alpha = 1\nseed = 10", "seed = { count = 10 }", [1]),
        ("alpha = [1,2,5]\nsize = [20,50]\nseed = [10]", "", [1, 2, 5]),
    ],
)
def test_a_valid_line_that_likely_means_something_else_gets_a_note(capsys, lines, note, axis):
    assert read_spec(f"[amp]\n[grid]\n{lines}").grid.axes["alpha"] == axis
    assert re.fullmatch(f"Note: .*{re.escape(note)}.*\n" if note else "", capsys.readouterr().err)


@pytest.mark.parametrize(
    "text",
    ["a." * 30_000 + "a = 1\n", '"a" . ' * 9000 + "a = 1\n", "a = " + "[" * 60_000 + "\n", '{"a":' * 9000],
    ids=range(4),
)
def test_deep_nesting_is_refused_before_it_is_parsed(text):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="more than 8 deep"):
            read_spec(text)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()
