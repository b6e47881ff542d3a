import os
import subprocess
import sys

import pytest
from numba.core import config

from mcs_sweep.compilation.kernels import kernel

CALLER = """
from mcs_sweep.compilation.kernels import kernel
from kernels.callee import number

@kernel
def twice():
    return 2 * number()
"""
CALLEE = """
from mcs_sweep.compilation.kernels import kernel

@kernel
def number():
    return {}
"""


@pytest.mark.slow
def test_cached_code_follows_an_edit_of_a_kernel_in_another_file(tmp_path):
    (package := tmp_path / "kernels").mkdir()
    (package / "caller.py").write_text(CALLER)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", "from kernels.caller import twice; print(twice())"]
    for number in (3, 4):
        (package / "callee.py").write_text(CALLEE.format(number))
        assert int(subprocess.check_output(command, cwd=tmp_path, env=env)) == 2 * number
        assert list((tmp_path / "cache").rglob("*twice*"))


LOOP = """
from mcs_sweep.compilation.kernels import kernel, method

_number = method("number")

@kernel
def twice(owner):
    return 2 * _number(owner)
"""
OWNER = """
from typing import NamedTuple

class Owner(NamedTuple):
    base: int

    def number(self):
        return self.base + {}
"""


@pytest.mark.slow
def test_cached_code_follows_an_edit_of_the_method_that_an_argument_brings(tmp_path):
    (package := tmp_path / "kernels").mkdir()
    (package / "loop.py").write_text(LOOP)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    script = "from kernels import loop, owner; print(loop.twice(owner.Owner(1)), len(loop.twice.stats.cache_hits))"
    for number, printed in ((3, b"8 0"), (3, b"8 1"), (4, b"10 0")):
        (package / "owner.py").write_text(OWNER.format(number))
        assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=env).strip() == printed


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Makes the same kernel again and again, as each new process does."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))

    def make():
        def halve(x):
            return x / 2

        return kernel(halve)

    return make


def is_loaded(halve, x=3):
    """Whether the right answer came from the cache. This also fails if Numba's private parts change."""
    assert halve(x) == x / 2
    return bool(halve.stats.cache_hits)


@pytest.mark.parametrize(
    "damage",
    [lambda code: b"", lambda code: code[:-100], lambda code: code[:900] + bytes(200) + code[1100:]],
    ids=["empty", "cut short", "a hole"],
)
def test_a_damaged_cache_costs_one_compilation(fresh, tmp_path, damage):
    assert not is_loaded(fresh())
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(damage(file.read_bytes()))
    assert not is_loaded(fresh())
    assert is_loaded(fresh())


def test_processes_that_compile_together_never_get_each_others_code(fresh, tmp_path):
    assert not is_loaded(fresh(), 3) and not is_loaded(fresh(), 0.5)
    assert is_loaded(fresh(), 3) and is_loaded(fresh(), 0.5)
    one, other = tmp_path.rglob("*.nb?")  # and no index, over which they could race
    codes = one.read_bytes(), other.read_bytes()
    other.write_bytes(codes[0])
    one.write_bytes(codes[1])
    assert not is_loaded(fresh(), 3) and not is_loaded(fresh(), 0.5)


def test_a_full_disk_costs_only_the_cache(fresh, tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        loaded = is_loaded(fresh())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not loaded
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_cache_that_can_be_neither_read_nor_written_costs_only_itself(fresh, tmp_path):
    halve = fresh()
    (folder,) = tmp_path.iterdir()
    folder.rmdir()
    folder.write_text("permissions would not stop root")
    assert not is_loaded(halve)


def test_code_that_was_compiled_without_optimisation_serves_no_other_run(fresh, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(config, "OPT", config._OptLevel(0))
        assert not is_loaded(fresh())
        assert is_loaded(fresh())
    assert not is_loaded(fresh())
