"""A digest of mcs-sweep's own source, which tells edited copies of one version apart."""

from pathlib import Path

from mcs_sweep.compilation.sources import files_digest

NUMERICAL_FOLDERS = ("model", "theory", "operators", "solvers", "trials", "configuration", "parts")
_PACKAGE = Path(__file__).parents[1]


def source_digest(*folders: str) -> str:
    """The digest of all Python files in these folders of the package."""
    return files_digest(path for folder in folders for path in (_PACKAGE / folder).rglob("*.py"))
