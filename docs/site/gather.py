"""Gathers the site's sources in out/manual, laid out like the repository, so that one relative link serves both."""

import shutil
from pathlib import Path

import mcs_sweep

ROOT = Path(__file__).parents[2]
SOURCES = ROOT / "out" / "manual"
OUTSIDE_DOCS = ("README.md", "CHANGELOG.md", "CONTRIBUTING.md", "data/README.md", "LICENSE", "CITATION.cff")


def api_reference() -> str:
    """A page that asks mkdocstrings for the docstring of each public name."""
    functions_first = sorted(mcs_sweep.__all__, key=str.swapcase)
    entries = [
        "# API reference",
        *(f"::: mcs_sweep.{name}" for name in functions_first),
        "::: mcs_sweep.solvers.interface.Observation",
        "::: mcs_sweep.analysis.accessor.Accessor\n    options: { heading: ds.mcs, toc_label: ds.mcs }",
        "::: mcs_sweep.sweep.status.Report\n    options: { heading: status --json, toc_label: status --json }",
    ]
    return "\n\n".join(entries)


def gather() -> None:
    """Replace the folder of sources by today's pages."""
    shutil.rmtree(SOURCES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", SOURCES / "docs", ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    for path in OUTSIDE_DOCS:
        copy = SOURCES / path
        copy.parent.mkdir(exist_ok=True)
        shutil.copy(ROOT / path, copy)
    (SOURCES / "api.md").write_text(api_reference(), encoding="utf-8")


if __name__ == "__main__":
    gather()
