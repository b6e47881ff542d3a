"""Gives the site the repository's layout, so that one relative link serves both, and writes the API reference."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import mcs_sweep

ROOT = Path(__file__).parents[2]
OUTSIDE_DOCS = ("README.md", "CHANGELOG.md", "CONTRIBUTING.md", "data/README.md", "LICENSE", "CITATION.cff")


def on_config(config: MkDocsConfig) -> None:
    (findings,) = (entry["Findings"] for entry in config.nav if isinstance(entry, dict) and "Findings" in entry)
    findings += sorted(f"docs/studies/{page.name}" for page in ROOT.glob("docs/studies/*.md"))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    in_docs = [file for file in files if file.src_dir == config.docs_dir]
    for file in in_docs:
        files.remove(file)
    paths = [f"docs/{file.src_uri}" for file in in_docs if not file.src_uri.endswith((".py", ".pyc"))]
    for path in (*OUTSIDE_DOCS, *paths):
        files.append(File(path, str(ROOT), config.site_dir, config.use_directory_urls))
    files.append(File.generated(config, "api.md", content=api_reference()))
    return files


def api_reference() -> str:
    functions_first = sorted(mcs_sweep.__all__, key=str.swapcase)
    entries = [
        "# API reference",
        *(f"::: mcs_sweep.{name}" for name in functions_first),
        "::: mcs_sweep.solvers.interface.Observation",
        "::: mcs_sweep.analysis.accessor.Accessor\n    options: { heading: ds.mcs, toc_label: ds.mcs }",
    ]
    return "\n\n".join(entries)
