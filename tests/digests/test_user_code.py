"""What counts as an edit of a user's code, and what does not."""

import ast
import functools
import importlib
import linecache
import re
import subprocess
import sys

import pytest

import mcs_sweep
from mcs_sweep.digests.user_code import digest, running

SOLVER = '''
"""A user's module."""
from __future__ import annotations

import argparse
import enum
import functools
import logging
import os
import threading
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy import floor as rounded

import mine_tools
from mine_base import Base

SEEDS = [0, 1]
STEP = 0.1
FROM_OUTSIDE = os.environ.get("MINE_STEP")
WEIGHTS = np.array([1.0, 2.0])
OPTIONS = argparse.Namespace(depth=3)
KINDS = {"a", "b", "c"}
RULES = [lambda x: x + 1, lambda x: x + 2][0]
LOG, LOCK, CACHE = logging.getLogger("mine"), threading.Lock(), {}


class Mode(enum.Enum):
    FAST = 1


class Pair(NamedTuple):
    left: int = 5


@dataclass(frozen=True)
class Schedule:
    decay: float = 0.5

    def at(self, time):
        return self.decay**time


def scaled(factor):
    return lambda x: factor * x


DOUBLE = scaled(2)
CLIP = functools.partial(np.clip, a_min=-7)


@functools.cache
def helper(x: float, power=2) -> float:
    """Old words."""
    return rounded(np.sum(x, axis=0)) ** power


def unrelated():
    return 1


@dataclass(frozen=True)
class Mine(Base):
    rounds: int = 40
    sizes: tuple[int, ...] = field(default_factory=lambda: (8, 9))
    schedule: Schedule | None = None
    rule: object = abs
    hidden: int = field(default=11, init=False)
    LIMIT = 100

    def __post_init__(self):
        assert self.rounds > 0, f"{self.rounds:>{STEP}} {self!r}"

    @property
    def half(self):
        return self.rounds // 2

    def iterate(self, observation, rng):
        from mine_late import late

        with LOCK:
            CACHE[len(CACHE)] = LOG
        used = [each for each in (FROM_OUTSIDE, WEIGHTS, OPTIONS, KINDS, RULES, Mode, Pair, DOUBLE, CLIP)]
        yield helper(STEP), mine_tools.SHIFT, late(), super().start(), used
'''
FILES = {
    "mine": SOLVER,
    "mine_base": "import dataclasses\n@dataclasses.dataclass(frozen=True)\nclass Base:\n"
    "    ridge: float = 0.25\n    def start(self): return 'zero'\n",
    "mine_tools": "SHIFT = 13\nOTHER = 14\n",
    "mine_late": "def late(): return 'late'\n",
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Writes the user's files with one replacement, imports them afresh, and returns the class."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget_modules():
        for name in FILES:
            sys.modules.pop(name, None)

    def write_and_import(old="", new=""):
        assert any(old in text for text in FILES.values())
        for name, text in FILES.items():
            (tmp_path / f"{name}.py").write_text(text.replace(old, new))
        forget_modules()
        importlib.invalidate_caches()
        linecache.clearcache()
        return importlib.import_module("mine").Mine

    yield write_and_import
    forget_modules()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("STEP = 0.1", "STEP = 0.2"),
        ('get("MINE_STEP")', 'get("PATH")'),
        ("[1.0, 2.0]", "[1.0, 2.000001]"),
        ("depth=3", "depth=4"),
        ('"b", "c"', '"b", "d"'),
        ("x + 2][0]", "x + 2][1]"),
        ("FAST = 1", "FAST = 2"),
        ("left: int = 5", "left: int = 6"),
        ("decay: float = 0.5", "decay: float = 0.6"),
        ("decay**time", "decay*time"),
        ("scaled(2)", "scaled(3)"),
        ("a_min=-7", "a_min=-8"),
        ("power=2", "power=3"),
        ("axis=0", "out=0"),
        ("import floor as", "import ceil as"),
        ("object = abs", "object = round"),
        ("default=11", "default=12"),
        ("LIMIT = 100", "LIMIT = 101"),
        ("rounds > 0", "rounds > 1"),
        ("rounds // 2", "rounds // 3"),
        ("'zero'", "'one'"),
        ("SHIFT = 13", "SHIFT = 15"),
        ("'late'", "'later'"),
    ],
)
def test_an_edit_changes_the_digest(load, old, new):
    assert digest(load()) != digest(load(old, new))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("@dataclass(frozen=True)\nclass Mine", "# A remark.\n\n\n@dataclass(frozen=True)\nclass Mine"),
        ('"""Old words."""', '"""New words."""'),
        ('    """Old words."""\n', ""),
        ("class Mine(Base):", 'class Mine(Base):\n    """Words."""'),
        ("np.sum(x, axis=0)", "np.sum(\n        (x),\n        axis=0,\n    )"),
        ("x: float", "x: int"),
        ("SEEDS = [0, 1]", "SEEDS = [0, 1, 2]"),
        ("return 1", "return 2"),
        ("OTHER = 14", "OTHER = 15"),
        # A point's configuration holds these defaults.
        ("rounds: int = 40", "rounds: int = 41"),
        ("(8, 9)", "(8, 10)"),
        ("ridge: float = 0.25", "ridge: float = 0.75"),
    ],
)
def test_other_changes_leave_the_digest(load, old, new):
    assert digest(load()) == digest(load(old, new))


@pytest.mark.parametrize("value", ["__import__('re').compile('a' * {})", "__import__('collections').deque([{}])"])
def test_the_contents_of_a_standard_object_count(load, value):
    first, second = (digest(load("argparse.Namespace(depth=3)", value.format(number))) for number in (1, 2))
    assert first != second


def test_a_metric_may_be_a_partial_function(load):
    def metric_digest(*edit, power):
        load(*edit)
        return digest(functools.partial(sys.modules["mine"].helper, power=power))

    assert len({metric_digest(power=1), metric_digest(power=2), metric_digest("axis=0", "axis=1", power=1)}) == 3


def digest_in_new_process(folder, script):
    """The digest of `Mine` after a script that is given as text, and so has no source file."""
    script += "\nfrom mcs_sweep.digests.user_code import digest\nprint(digest(Mine))"
    return subprocess.check_output([sys.executable, "-B", "-c", script], cwd=folder, text=True).strip()


def test_the_digest_is_the_same_under_every_python(load):
    # Stores hold digests, so a change of this one makes every user's code count as edited.
    assert digest(load()) == "e0c7b70040b3a49f"


@pytest.mark.slow
def test_code_without_a_source_file_has_a_digest_that_follows_its_edits(load, tmp_path):
    load()
    first = digest_in_new_process(tmp_path, SOLVER)
    assert re.fullmatch("[0-9a-f]{16}", first)
    assert digest_in_new_process(tmp_path, SOLVER.replace('"""Old words."""', "# A remark.")) == first
    assert digest_in_new_process(tmp_path, SOLVER.replace("axis=0", "out=0")) != first
    assert digest_in_new_process(tmp_path, SOLVER.replace("rounds > 0", "rounds > 1")) != first


def test_a_notebooks_cell_is_read_as_source(monkeypatch):
    def run_cell(name, text):
        """As IPython does: the text goes into linecache, and each statement is compiled alone."""
        monkeypatch.setitem(linecache.cache, name, (len(text), None, text.splitlines(keepends=True), name))
        scope = {"__name__": "__main__"}
        for statement in ast.parse(text).body:
            exec(compile(ast.Module([statement], []), name, "exec"), scope)
        return digest(scope["metric"])

    cell = "import numpy as np\ndef metric(u):\n    try: return np.sum(u)\n    finally: pass\n"
    first = run_cell("<cell 1>", cell)
    assert run_cell("<cell 2>", cell.replace("try: ", "try:\n        ")) == first  # its bytecode differs
    assert run_cell("<cell 3>", cell.replace("sum", "max")) != first


def test_a_file_that_is_edited_and_not_reloaded_is_refused_until_it_is(load, tmp_path):
    expected = digest(load("rounds // 2", "rounds // 30"))
    kind = load()
    (tmp_path / "mine.py").write_text(SOLVER.replace("rounds // 2", "rounds // 30"))
    with pytest.raises(mcs_sweep.InputError, match=r"Mine.half in .*mine.py has been edited.*reload"):
        digest(kind)
    assert digest(importlib.reload(sys.modules["mine"]).Mine) == expected


def test_the_loaded_code_keeps_its_digest_when_its_file_changes_elsewhere(load, tmp_path):
    expected = digest(load())
    kind = load()
    (tmp_path / "mine.py").write_text("# A remark.\n" + SOLVER.replace("STEP = 0.1", "STEP = 0.25"))
    assert digest(kind) == expected


def test_what_the_code_changes_by_running_is_no_edit(load):
    kind = load()
    with running():
        before = digest(kind)
        sys.modules["mine"].CACHE["filled"] = True
        assert digest(kind) == before
    assert digest(kind) == before
    sys.modules["mine"].OPTIONS.depth = 4
    assert digest(kind) != before


@pytest.mark.parametrize(
    ("metadata", "listed", "is_library"),
    [
        ("tools-1.dist-info/RECORD", "mine_tools.py,,", True),
        ("tools-1.dist-info/RECORD", "__editable__.tools-1.pth,,", False),
        ("tools.egg-info/SOURCES.txt", "mine_tools.py", False),
    ],
)
def test_a_library_is_told_by_its_installed_metadata(load, tmp_path, metadata, listed, is_library):
    (tmp_path / metadata).parent.mkdir()
    (tmp_path / metadata).write_text(listed)
    assert (digest(load()) == digest(load("SHIFT = 13", "SHIFT = 15"))) == is_library


def test_the_package_of_the_class_is_the_users_even_where_it_is_installed(load, tmp_path):
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info/RECORD").write_text("mine.py,,")
    assert digest(load()) != digest(load("power=2", "power=3"))
