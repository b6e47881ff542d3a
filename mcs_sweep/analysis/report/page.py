"""Gather what the report shows, and fill in its template.

The page needs no other file. Text from the store is only ever text: the template escapes whatever it is given, and
the browser runs no script but the one whose hash the page names.
"""

import base64
import hashlib
import json
import os
import re
from collections import defaultdict
from contextlib import suppress
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np
import xarray as xr

from mcs_sweep.analysis.exports.tables import as_csv, as_table, short_tables
from mcs_sweep.analysis.figures import KINDS
from mcs_sweep.analysis.figures.drawing import draw
from mcs_sweep.analysis.figures.file_figure import render
from mcs_sweep.analysis.figures.kinds import kind_named
from mcs_sweep.analysis.reading.configurations import DOUBTED, manifest_of, parameters
from mcs_sweep.analysis.reading.selection import varying
from mcs_sweep.analysis.reading.thresholds import Threshold, prepared, success_rule
from mcs_sweep.analysis.reading.tidy import tidy
from mcs_sweep.analysis.reading.validity import limits_of_theory
from mcs_sweep.analysis.reading.wording import describe, symbol, value_name
from mcs_sweep.analysis.report.explorer import explorer_data
from mcs_sweep.analysis.report.fields import WORDS, in_words, shown_variables, tally
from mcs_sweep.analysis.report.specs import spec_files
from mcs_sweep.analysis.results.boundaries import boundaries
from mcs_sweep.analysis.results.cost import cost
from mcs_sweep.analysis.results.scaling import has_enough_sizes, scaling
from mcs_sweep.errors import InputError
from mcs_sweep.files.output import write_file
from mcs_sweep.store.reader import list_failures

_SCRIPTS = ("diagram.js", "address.js", "explorer.js")
_MOST_ROWS = 3000  # of a table of results
_MOST_LISTED = 12  # points that failed for one cause
# A cause ends like "(/home/me/solver.py, line 7)".
_FOLDER_OF_USERS_FILE = re.compile(r"(?P<before>.* \()(/|\w:\\|\\\\).*[/\\](?=[^/\\]+, line \d+\))")
# A figure is drawn for a page and again for a screen of 320 pixels, so that its text keeps its size.
_WIDE_INCHES = 7.0
_NARROW_INCHES = 3.0


def write_report(
    dataset: xr.Dataset, path: str | os.PathLike[str], threshold: Threshold = None, on: str | None = None
) -> None:
    """Write the report about a selection. `threshold` and `on` judge its runs anew."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is a web page, and {path} is not named like one. End its name in .html.")
    selection = tidy(dataset)  # with the sweep's own successes, which each analysis judges anew for itself
    dataset = prepared(selection, threshold, on)
    lines = boundaries(selection, threshold, on)
    results = {"boundaries": _result_tables(lines)}
    if has_enough_sizes(dataset):
        results["limits"] = _result_tables(scaling(selection, threshold, on).drop_dims("size"))
    with suppress(InputError):  # the runs had no targets
        results["cost"] = _result_tables(cost(selection, on))

    script = "".join(map(_source, _SCRIPTS))
    diagram_data = json.dumps(explorer_data(dataset, lines), separators=(",", ":"), allow_nan=False)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.filters.update(base64=_base64, prose=_prose)
    page = environment.from_string(_source("page.html")).render(
        style=_source("page.css"),
        script=script,
        script_hash=hashlib.sha256(script.encode()).digest(),
        diagram_data=diagram_data.replace("<", r"\u003c"),  # so that no text can end its <script>
        summary=_summary(dataset),
        success_rule=success_rule(dataset),
        is_judged_anew=threshold or on,
        limits_of_theory=limits_of_theory(dataset),
        is_spec_doubted=DOUBTED in dataset.attrs,
        figures=_figures(dataset),
        results=results,
        most_rows=_MOST_ROWS,
        outcomes=_outcomes(dataset),
        failures=_failures(dataset),
        variables=_variables(dataset, lines),
        specs=spec_files(dataset),
        has_every_spec=_has_every_spec(dataset),
        versions=_versions(dataset),
    )
    write_file(path, page.encode(errors="replace"))


def _source(name: str) -> str:
    """The text of a file that lies beside this one."""
    return files("mcs_sweep.analysis.report").joinpath(name).read_text(encoding="utf-8")


def _base64(content: bytes | str) -> str:
    """Encode a file's content for an address within the page."""
    if isinstance(content, str):
        content = content.encode(errors="replace")
    return base64.b64encode(content).decode()


def _prose(text: str) -> str:
    """Replace the names of variables in a sentence by the words under which the page shows them."""
    return re.sub(r"\w+_\w+", lambda name: f"“{WORDS[name[0]]}”" if name[0] in WORDS else name[0], text)


def _summary(dataset: xr.Dataset) -> str:
    """One line on the size of the grid and the fixed parameters."""
    axes = varying(dataset)
    runs = ""
    if dataset.sizes.get("seed", 1) > 1:
        if "amp_success" in dataset and dataset.amp_success.isnull().any():  # as in a refined sweep
            counts = dataset.amp_success.count("seed").values
            least, median, most = np.percentile(counts, [0, 50, 100])
            runs = f"{counts.sum():,} finished runs, {least:g} to {most:g} at a point (median {median:g})"
        else:
            axes.append("seed")

    lengths = []
    for name in axes:
        plural = f"{name}s" if name in ("seed", "solver") else f"values of {symbol(name)}"
        lengths.append(f"{dataset.sizes[name]:,} {plural}")
    grid = " × ".join(lengths) or "One point"
    return "; ".join(filter(None, [grid, runs, describe(parameters(dataset))]))


def _figures(dataset: xr.Dataset) -> list[dict]:
    """The name, the caption and the two pictures of each figure that a prepared selection gives."""
    figures = []
    for name in KINDS:
        kind = kind_named(name)
        if not kind.is_reported(dataset):
            continue
        try:
            wide, narrow = (
                render(draw(dataset, name, width=inches, is_prepared=True), "svg", dpi=150)
                for inches in (_WIDE_INCHES, _NARROW_INCHES)
            )
        except InputError:  # the results lack what this figure needs
            continue
        figures.append({"name": name, "caption": kind.caption, "wide": wide, "narrow": narrow})
    return figures


def _result_tables(results: xr.Dataset) -> dict:
    """Boundaries, limits or costs as short tables with numbered notes, and in full as CSV."""
    named = results.copy()
    for dim in map(str, results.dims):
        values = results[dim].values.tolist()
        named[dim] = [value_name(dim, value, values) for value in values]

    notes: dict[str, int] = {}
    tables = []
    for title, (columns, *rows) in short_tables(named, notes):
        axes = [column for column in columns if column in results.dims]  # they come first
        tables.append((title, [_column_heading(column) for column in columns], rows, axes))
    return {"tables": tables, "notes": notes, "row_count": len(as_table(results)), "csv": as_csv(results)}


def _column_heading(column: str) -> str:
    return "finished runs" if column == "amp_runs" else WORDS.get(column, symbol(column))


def _outcomes(dataset: xr.Dataset) -> list[tuple]:
    """Rows that say how many points ended in each way."""
    rows = []
    for name in ("se_status", "amp_status"):
        if name in dataset:
            rows += [(WORDS[name], word, f"{count:,}") for count, word in tally(dataset[name]).values]
    if "amp_success" in dataset:
        for value, word in enumerate(["missed", "recovered"]):
            rows.append(("instances", word, f"{int((dataset.amp_success == value).sum()):,}"))
    return rows


def _failures(dataset: xr.Dataset) -> list[tuple]:
    """A row for each error that was raised within the selection: its part, its cause, and its points."""
    selected = {name: set(coordinate.values.ravel().tolist()) for name, coordinate in dataset.coords.items()}
    points = defaultdict(list)
    for failure in list_failures(dataset):
        point = failure["point"]
        if all(point[name] in selected[name] for name in point if name in selected):
            part = "theory" if failure["part"] == "se" else "solver"
            cause = _FOLDER_OF_USERS_FILE.sub(r"\g<before>", failure["cause"])  # the page may be published
            points[part, cause].append(describe(point))

    rows = []
    for (part, cause), where in points.items():
        listed = "\n".join(where[:_MOST_LISTED])
        if len(where) > _MOST_LISTED:
            listed += "\n…"
        rows.append((part, cause, len(where), listed))
    return rows


def _variables(dataset: xr.Dataset, lines: xr.Dataset) -> list[tuple]:
    """A row for each variable: its words, its name, its meaning, and how many of its values are computed."""
    return [
        (in_words(name), name, values.attrs.get("long_name", ""), f"{int(values.count()):,} of {values.size:,}")
        for name, values in shown_variables(dataset, lines).items()
    ]


def _has_every_spec(dataset: xr.Dataset) -> bool:
    """Whether the store knows each spec that was run, and not only one that covers them all."""
    manifest = manifest_of(dataset)
    return manifest is None or not any(request.is_covering for request in manifest.requests)


def _versions(dataset: xr.Dataset) -> list[tuple]:
    """Rows with the versions of the code that made the store, of its numerics, and of its format."""
    rows: list[tuple] = []
    manifest = manifest_of(dataset)
    if manifest:
        rows += [(name, ", ".join(used)) for name, used in manifest.versions.items()]
        rows += [(f"numerics of [{part}]", number) for part, number in manifest.numerics.items()]
    return [*rows, ("store format", dataset.attrs.get("format_version", "unknown"))]
