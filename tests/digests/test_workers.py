"""Workers never run another version of a user's code than the session has."""

import importlib
import subprocess
import sys

import pytest
from distributed import Client

import mcs_sweep

pytestmark = pytest.mark.slow

MODULE = """
from dataclasses import dataclass
import numba
import numpy as np
import mcs_sweep

CALLS = []

def level():
    CALLS.append(None)
    return 1

@numba.njit
def compiled():
    return 0

def times(factor):
    return lambda value: factor * value

@dataclass(frozen=True)
class Constant(mcs_sweep.Solver):
    reports = ("level",)

    def __post_init__(self):
        level()

    def iterate(self, observation, rng):
        yield np.ones(observation.shape), {"level": level()}
"""
SPEC = {"model": {"size": 4, "alpha": 2}, "grid": {"seed": [0, 1]}, "amp": {"method": "standing:Constant"}}


def test_a_standing_client_refuses_an_edited_class_until_its_workers_restart(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    file = tmp_path / "standing.py"
    file.write_text(MODULE)
    module = importlib.import_module("standing")
    monkeypatch.setitem(sys.modules, "standing", module)
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as client:
        for _ in range(2):  # the calls that it counts, here and there, are no edit
            assert (mcs_sweep.run(SPEC, client=client).amp_level == 1).all()

        file.write_text(MODULE.replace("return 1", "return 20"))
        importlib.reload(module)
        with pytest.raises(mcs_sweep.InputError, match=r"standing:Constant.*Restart the workers"):
            mcs_sweep.run(SPEC, tmp_path / "new.zarr", client)
        assert (mcs_sweep.load(tmp_path / "new.zarr").amp_status == -1).all()
        with pytest.raises(mcs_sweep.InputError, match="Restart the workers"):
            mcs_sweep.graph(SPEC).compute()

        client.restart()
        assert (mcs_sweep.run(SPEC, tmp_path / "new.zarr", client).amp_level == 20).all()


SESSION = f"""
import importlib, pathlib
from dataclasses import dataclass
import distributed, numpy as np, pytest
import mcs_sweep, standing

def sweep(client, factor):
    global Mine
    scaled, compiled = standing.times(factor), standing.compiled  # both are sent as copies
    @dataclass(frozen=True)
    class Mine(standing.Constant):
        def iterate(self, observation, rng):
            yield np.ones(observation.shape), dict(level=scaled(standing.level()) + compiled())
    return mcs_sweep.run({SPEC} | dict(amp=dict(method=Mine)), client=client).amp_level

with distributed.Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
    assert (sweep(client, 2) == 2).all()
    assert (sweep(client, 3) == 3).all()
    pathlib.Path("standing.py").write_text({MODULE.replace("return 1", "return 20")!r})
    importlib.reload(standing)
    with pytest.raises(mcs_sweep.InputError, match="Restart the workers"):
        sweep(client, 3)
"""


def test_a_class_from_a_notebook_is_sent_anew_but_the_modules_that_it_uses_are_checked(tmp_path):
    (tmp_path / "standing.py").write_text(MODULE)
    subprocess.run([sys.executable, "-c", SESSION], cwd=tmp_path, check=True, timeout=300)
