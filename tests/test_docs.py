"""The manual's examples run and print what it shows, and its links lead somewhere.

A page's `python` and `sh` blocks run in order. A block that begins with `# name.ext` is that file.
An `output` block shows what the block before it prints. Its numbers may be rounded, its spacing is free, and `...`
stands for any text.
"""

import io
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import redirect_stdout
from decimal import Decimal
from pathlib import Path
from types import ModuleType

import pytest
from matplotlib import pyplot

from mcs_sweep.cli import main

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("data/*.md")])
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
NUMBER = r"-?\d+(?:\.(?!\.)\d*)?(?:e[-+]?\d+)?"
PLAIN_COMMAND = re.compile(r"mcs-sweep [^|<>$&;]*")


def blocks_of(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def has_examples(page):
    return any(language in ("python", "sh") for language, _ in blocks_of(page))


def is_shown_as(printed, shown):
    """Whether an `output` block shows this text."""
    pattern = r"\s*"
    numbers = []
    for ellipsis, number, character in re.findall(rf"(\.\.\.)|({NUMBER})|(\S)", shown):
        if ellipsis:
            pattern += ".*?"
        elif number:
            pattern += rf"(?<![\d.-])((?>{NUMBER}))\s*"
            numbers.append(Decimal(number))
        else:
            pattern += re.escape(character) + r"\s*"
    match = re.fullmatch(pattern, printed, re.DOTALL)
    if match is None:
        return False
    return all(Decimal(text).quantize(number) == number for text, number in zip(match.groups(), numbers, strict=True))


class Terminal(io.StringIO):
    """Some commands print differently into a pipe, and the manual shows what a reader sees."""

    def isatty(self):
        return True


def run_line(line):
    """Run one line of shell. Our own command runs in this process, which saves seconds of importing."""
    if PLAIN_COMMAND.fullmatch(line):
        with pytest.raises(SystemExit) as ending:
            main(shlex.split(line, comments=True)[1:])
        assert not ending.value.code, line
    else:
        print(subprocess.check_output(["bash", "-euo", "pipefail", "-c", line], text=True), end="")


def run_block(language, text, script):
    """Run a block, and return what it prints. Python runs in the module `script`."""
    with redirect_stdout(Terminal()) as printed:
        if named := re.match(r"# (\S+\.\w+)\n", text):
            Path(named[1]).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(text, vars(script))
        elif language == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                run_line(line)
    return printed.getvalue()


@pytest.fixture
def script(tmp_path, monkeypatch):
    """An empty main module, as in a notebook, in a folder that has the stored diagrams."""
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    module = ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", module)
    pyplot.switch_backend("agg")
    yield module
    pyplot.close("all")
    for file in tmp_path.glob("*.py"):
        sys.modules.pop(file.stem, None)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if has_examples(page)], ids=lambda page: page.name)
def test_the_examples_run_and_print_what_is_shown(page, script):
    printed = ""
    for language, text in blocks_of(page):
        if language == "output":
            assert is_shown_as(printed, text), f"The page shows:\n{text}\nThe example prints:\n{printed}"
        printed = run_block(language, text, script)


@pytest.mark.parametrize(
    ("shown", "agrees"),
    [
        ("error [0.43 1.0] 2.5e-7", True),
        ("... 2.53e-07", True),
        ("error [0.44 1.0] 2.5e-7", False),
        ("error [0.43 1.0] 2.5e-8", False),
        ("error [0.43] 2.5e-7", False),
        ("loss [0.43 1.0] 2.5e-7", False),
        ("error [0.43 1.0]", False),
    ],
)
def test_shown_output_is_compared_to_its_digits(shown, agrees):
    assert is_shown_as("error [0.4312 1.    ]\n2.53e-07\n", shown) == agrees


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text("utf-8"))):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_site_lists_every_page():
    listed = re.findall(r"\S+\.md$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.MULTILINE)
    assert {page.relative_to(ROOT).as_posix() for page in PAGES} == set(listed) - {"api.md"}
