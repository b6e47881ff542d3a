import codecs
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcs_sweep
from mcs_sweep import InputError
from mcs_sweep.spec.reading import read_spec

CLEAN = """# Schülke's model
[model]
delta = 0.0
[grid]
rho = [0.5, 1.0]
alpha = [0.4, 0.5, 1.0]
size = [20, 50]
[se]
[amp]
starts = 2
"""
SLOPPY = """[grid]
size = [50.0, 20, 50]
alpha = [1, 0.5, 0.4, 0.5000000000000001]
rho = { start = 1, stop = 0.5, step = -0.5 }
[amp]
starts = 2.0
[model]
delta = 0
[se]
"""


def axis(name, given):
    return read_spec({"grid": {"alpha": 1} | {name: given}, "se": {}}).grid.axes[name]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").encode("cp1252"),
        CLEAN.replace("ü", "ж").encode("cp1251"),
        CLEAN.replace("ü", "表").encode("cp932"),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(" = ", "\xa0= ").encode(),
        SLOPPY.encode(),
    ],
    ids=range(9),
)
def test_a_file_reads_alike_however_it_was_saved_or_typed(tmp_path, content):
    (tmp_path / "clean.toml").write_bytes(CLEAN.encode())
    (tmp_path / "other.toml").write_bytes(content)
    clean, other = (read_spec(tmp_path / name).as_dict() for name in ("clean.toml", "other.toml"))
    assert repr(other) == repr(clean)  # tells 1 from 1.0
    assert clean["grid"] == {"rho": [0.5, 1.0], "alpha": [0.4, 0.5, 1.0], "size": [20, 50]}


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("alpha", {"start": 0.4, "stop": 0.7, "step": 0.1}, [0.4, 0.5, 0.6, 0.7]),
        ("alpha", {"start": 0.4, "stop": 0.75, "step": 0.1}, [0.4, 0.5, 0.6, 0.7]),
        ("alpha", {"start": 0.1, "stop": 0.7, "count": 4}, [0.1, 0.3, 0.5, 0.7]),
        ("alpha", np.linspace(0.1, 0.7, 4), [0.1, 0.3, 0.5, 0.7]),
        ("alpha", np.float32([0.1, 0.3]), [0.1, 0.3]),
        ("delta", {"start": 1e-12, "stop": 1e-3, "count": 4, "log": True}, [1e-12, 1e-9, 1e-6, 1e-3]),
        ("size", {"start": 50, "stop": 400, "count": 4, "log": True}, [50, 100, 200, 400]),
        ("seed", {"count": 3}, [0, 1, 2]),
        ("seed", {"start": 7, "count": 2}, [7, 8]),
        ("seed", [2**62 + 1, 0], [0, 2**62 + 1]),
    ],
)
def test_axes_hold_the_decimals_that_a_person_would_type(name, given, expected):
    assert axis(name, given) == expected


@given(st.integers(1, 999), st.integers(1, 200), st.integers(2, 60))
def test_step_count_linspace_and_arange_name_the_same_points(start, step, count):
    typed = [float(f"{start + step * i}e-3") for i in range(count)]
    ends = {"start": typed[0], "stop": typed[-1]}
    assert axis("alpha", ends | {"step": step / 1000}) == typed
    assert axis("alpha", ends | {"count": count}) == typed
    assert axis("alpha", np.linspace(typed[0], typed[-1], count)) == typed
    assert axis("alpha", np.arange(typed[0], typed[-1] + step / 2000, step / 1000)) == typed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": {"detla": 0.1}}, "Did you mean 'delta'"),
        ({"amp": {"start": 2}}, "Did you mean 'starts'"),
        ({"modle": {}}, "Did you mean 'model'"),
        ({"grid": {"alpha": {"start": 1, "stop": 2, "steps": 1}}}, "Did you mean 'step'"),
        ({"model": {"prior": "bernouli-gauss"}}, "bernoulli-gauss"),
        ({"rho": 0.5}, r"Move it under \[model\] or \[grid\]"),
        ({"model": {"starts": 2}}, r"Move it under \[amp\]"),
        ({"model": {"rho": 1.5}}, "at most 1, not 1.5"),
        ({"model": {"rho": 0}}, "at least 1e-30"),
        ({"model": {"rho": "0,5"}}, "not '0,5'. Write it like 2, 0.5"),
        ({"model": {"rho": True}}, "must be a number"),
        ({"model": {"rho": [0.1, 0.2]}}, r"move it to \[grid\]"),
        ({"model": {"assumed_prior_variance": 1e200}}, "assumed_prior_variance"),
        ({"model": {"prior_v_variance": -1}}, "prior_v_variance"),
        ({"model": {"assumed_rho": 1e-40}}, "assumed_rho"),
        ({"model": {"delta": -1}}, "at least 0"),
        ({"model": {"size": 50.5}}, "whole number"),
        ({"model": {"alpha": 1}}, "in both"),
        ({"model": {"channel_levels": 4}}, "no effect"),
        ({"model": {"rank": 60}}, "rank = 60"),
        ({"grid": {"alpha": [0.001, 1]}}, "At alpha = 0.001"),
        ({"grid": {"alpha": [float("nan")]}}, "finite"),
        ({"grid": {"alpha": [1e308]}}, "at most"),
        ({"model": {"aspect": 1e-308}}, "at least"),
        ({"grid": {"alpha": []}}, "no values"),
        ({"grid": {"rho": [0.5]}}, "alpha is missing"),
        ({"model": {"prior": ["gaussian", "rademacher"]}}, r"move it to \[grid\]"),
        ({"grid": {"alpha": 1, "method": ["paper"]}}, "write solver"),
        ({"grid": {"alpha": 1, "tolerance": [0.1]}}, "write amp_tolerance"),
        ({"grid": {"alpha": 1, "solver": ["memory", "best"]}}, "Unknown solver 'best'"),
        ({"grid": {"alpha": 1, "solver": []}}, "no values"),
        ({"grid": {"alpha": 1, "starts": [0, 1]}}, "grid.starts = 0"),
        ({"grid": {"alpha": 1, "starts": [1, 2]}, "amp": {"starts": 3}}, "Keep one"),
        ({"grid": {"alpha": 1, "starts": [1, 2]}, "amp": None, "se": {}}, r"Add a line \[amp\]"),
        ({"grid": {"alpha": 1, "step": [0.3, 0.5]}, "amp": {"method": "nuclear"}}, "step has no effect"),
        ({"grid": {"alpha": 1, "solver": ["paper", "nuclear"]}, "amp": {"restless": False}}, "restless has no effect"),
        ({"model": {"known": "u"}, "grid": {"alpha": 1, "init": ["random", "spectral"]}}, "spectral start"),
        ({"grid": {"alpha": 1, "informed_nmse": [0.1, 0.5]}, "se": None}, "would have no effect"),
        ({"grid": {"alpha": {"start": 1, "stop": 2, "step": 0}}}, "never gets"),
        ({"grid": {"alpha": {"start": 1, "stop": 2, "step": 1e-300}}}, "limit"),
        ({"grid": {"alpha": 1, "seed": {"count": 10**15}}}, "limit"),
        ({"grid": {"alpha": list(range(1, 5001)), "seed": {"count": 5000}}}, "limit for one store is 20,000,000"),
        ({"model": {"size": 100_000}, "amp": {"operator": "dense"}}, "of memory"),
        ({"model": {"size": 10**9}}, "memory"),
        ({"amp": {"starts": 0}}, "amp.starts = 0"),
        ({"amp": None}, "asks for nothing"),
        ({"refine": {"interval": 0.1}}, r"alpha and seed in \[grid\]"),
    ],
)
def test_a_bad_spec_is_refused_with_its_cure_and_nothing_is_written(store, change, message):
    with pytest.raises(InputError, match=message):
        mcs_sweep.run({"grid": {"alpha": [1.0]}, "amp": {}} | change, store)
    assert not list(store.parent.iterdir())


def test_a_grid_over_the_limit_is_refused_before_its_axes_are_built():
    long = {"start": 1e-6, "stop": 1, "count": 10**6}
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="1,000,000,000,000 points"):
            read_spec({"grid": {"rho": long, "alpha": long}, "se": {}})
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "name", "values", "read"),
    [
        ({}, "rho", [0.2, 0.4], lambda p: p.model.true.prior_u.rho),
        ({}, "rho_v", [0.2, 0.4], lambda p: p.model.true.prior_v.rho),
        ({}, "delta", [0.0, 0.1], lambda p: p.model.true.channel.delta),
        ({}, "size", [10, 20], lambda p: p.size),
        ({}, "aspect", [0.5, 2.0], lambda p: p.model.aspect),
        ({}, "rank", [1, 3], lambda p: p.rank),
        ({}, "seed", [4, 2**62 + 1], lambda p: p.seed),
        ({}, "assumed_rho", [0.2, 0.4], lambda p: p.model.assumed.prior_u.rho),
        ({}, "assumed_rho_v", [0.2, 0.4], lambda p: p.model.assumed.prior_v.rho),
        ({}, "assumed_delta", [0.1, 0.2], lambda p: p.model.assumed.channel.delta),
        ({"prior": "gaussian"}, "prior_variance", [0.5, 2.0], lambda p: p.model.true.prior_u.power),
        ({"channel": "quantized"}, "channel_levels", [2, 8], lambda p: p.model.true.channel.levels),
    ],
)
def test_every_number_can_be_an_axis(toy, model, name, values, read):
    ds = mcs_sweep.run({"model": model | {"alpha": 1}, "grid": {name: values}, "amp": {}}, workers=1)
    assert [read(problem) for problem in toy.calls] == values == ds[name].values.tolist()
    assert ds.amp_status.dims == (name,)
