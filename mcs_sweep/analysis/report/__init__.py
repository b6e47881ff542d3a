"""One HTML page about a sweep. It needs no other file, and text from the store is only ever text."""

import base64
import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

import numpy as np
import xarray as xr

from mcs_sweep.analysis.boundaries import boundaries
from mcs_sweep.analysis.figures import KINDS
from mcs_sweep.analysis.figures.drawing import draw, render
from mcs_sweep.analysis.figures.kinds import kind_named
from mcs_sweep.analysis.report.explorer import explorer_data
from mcs_sweep.analysis.report.fields import WORDS, in_words, shown_variables, tally
from mcs_sweep.analysis.report.specs import spec_files
from mcs_sweep.analysis.scaling import has_enough_sizes, scaling
from mcs_sweep.analysis.selection import DOUBTED_SPEC, parameters, stored, varying
from mcs_sweep.analysis.tables import as_csv, as_table, short_tables
from mcs_sweep.analysis.thresholds import Threshold, prepared, success_rule
from mcs_sweep.analysis.validity import limits_of_theory
from mcs_sweep.analysis.wording import describe, symbol, value_name
from mcs_sweep.errors import InputError
from mcs_sweep.output import write_file
from mcs_sweep.store.reader import list_failures

_MOST_ROWS = 1000
_MOST_LISTED = 12
_LONG_WORD = re.compile(r"\S{17}")
_INCHES = (7.0, 3.0)  # of a figure on a page, and on a screen of 320 pixels, so that its text keeps its size


def write_report(
    dataset: xr.Dataset, path: str | os.PathLike[str], threshold: Threshold = None, on: str | None = None
) -> None:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is a web page, and {path} is not named like one. End its name in .html.")
    write_file(path, _page(prepared(dataset, threshold, on), threshold, on).encode(errors="replace"))


def _page(dataset: xr.Dataset, threshold: Threshold, on: str | None) -> str:
    names = ("diagram.js", "explorer.js", "page.css", "page.html")
    *scripts, style, page = (files(__name__).joinpath(name).read_text(encoding="utf-8") for name in names)
    script = "\n".join(['"use strict";', *scripts])
    found = boundaries(dataset, threshold, on)
    limits = scaling(dataset, threshold, on).drop_dims("size") if has_enough_sizes(dataset) else None
    used = stored(dataset, "versions")
    versions = [(name, ", ".join(map(str, each)) if isinstance(each, list) else each) for name, each in used.items()]
    versions += [(f"numerics of [{part}]", number) for part, number in stored(dataset, "numerics").items()]
    versions.append(("store format", dataset.attrs.get("format_version", "unknown")))
    return Template(page).substitute(
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        style=style,
        data=json.dumps(explorer_data(dataset, found), separators=(",", ":"), allow_nan=False).replace("<", r"\u003c"),
        summary=escape(_summary(dataset)),
        remarks="".join(f"<p>{_prose(remark)}</p>" for remark in _remarks(dataset, threshold, on)),
        figures="".join(
            _figure(dataset, name, threshold, on) for name in KINDS if kind_named(name).is_reported(dataset)
        ),
        boundaries=_results(found, "boundaries"),
        limits="" if limits is None else _results(limits, "limits"),
        outcomes=_table(["variable", "value", "points"], _outcomes(dataset)),
        failures=_failures(dataset),
        variables=_table(["on this page", "in the Dataset", "meaning", "values"], _variables(dataset, found)),
        specs=_specs(dataset),
        versions=_table(["code", "version"], versions),
    )


def _summary(dataset: xr.Dataset) -> str:
    axes, runs = [name for name in [*varying(dataset), "seed"] if dataset.sizes.get(name, 1) > 1], ""
    if "amp_success" in dataset and "seed" in dataset.amp_success.dims and dataset.amp_success.isnull().any():
        axes, counts = varying(dataset), dataset.amp_success.count("seed").values
        least, middle, most = np.percentile(counts, [0, 50, 100])
        runs = f"{counts.sum():,} finished runs, {least:g} to {most:g} at a point (median {middle:g})"
    plurals = {name: f"{name}s" if name in ("seed", "solver") else f"values of {symbol(name)}" for name in axes}
    grid = " × ".join(f"{dataset.sizes[name]:,} {plural}" for name, plural in plurals.items()) or "One point"
    return "; ".join(filter(None, [grid, runs, describe(parameters(dataset))]))


def _remarks(dataset: xr.Dataset, threshold: Threshold, on: str | None) -> list[str]:
    remarks = limits_of_theory(dataset)
    if rule := success_rule(dataset):
        anew = " This threshold was chosen after the sweep, and is not that of its spec." if threshold or on else ""
        remarks.insert(0, f"An instance counts as recovered if {rule}.{anew}")
    if DOUBTED_SPEC in dataset.attrs:
        remarks.append(
            "The spec attribute does not describe all of these results, as after xr.concat, so it is left out."
        )
    return remarks


def _prose(text: str) -> str:
    """A variable that it names gets the words under which the page shows it."""
    return escape(re.sub(r"\w+_\w+", lambda name: f"“{WORDS[name[0]]}”" if name[0] in WORDS else name[0], text))


def _figure(dataset: xr.Dataset, name: str, threshold: Threshold, on: str | None) -> str:
    try:
        figures = [draw(dataset, name, threshold=threshold, on=on, width=inches) for inches in _INCHES]
    except InputError:  # these results do not give this figure
        return ""
    wide, narrow = (_embedded(render(figure, "svg", dpi=150), "image/svg+xml") for figure in figures)
    caption = escape(kind_named(name).caption)
    return (
        f'<figure id="figure-{name}"><picture><source media="screen and (max-width: 600px)" srcset="{narrow}">'
        f'<img alt="{caption}" src="{wide}"></picture><figcaption>{caption} <a download="{name}.svg" hidden>'
        f"Save as SVG</a><br><code>mcs-sweep plot STORE --kind {name} -o {name}.pdf</code></figcaption></figure>"
    )


def _saving(name: str, text: str, words: str) -> str:
    address = _embedded(text.encode(errors="replace"), "application/octet-stream")
    return f'<a download="{name}" href="{address}">{words}</a>'


def _embedded(content: bytes, media_type: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def _results(found: xr.Dataset, name: str) -> str:
    notes: dict[str, int] = {}
    axes = {str(dim): found[dim].values.tolist() for dim in found.dims}
    named = found.assign_coords({dim: [value_name(dim, one, each) for one in each] for dim, each in axes.items()})
    tables = "".join(
        f"<h3>{escape(title)}</h3>{_table(list(map(_heading, head)), rows[:_MOST_ROWS])}"
        for title, (head, *rows) in short_tables(named, notes)
    )
    reasons = "".join(f'<p class="aside">[{number}] {_prose(note)}</p>' for note, number in notes.items())
    count = len(as_table(found))
    cut = f"The first {_MOST_ROWS:,} of {count:,} rows. " if count > _MOST_ROWS else ""
    return f"{tables}{reasons}<p>{cut}{_saving(f'{name}.csv', as_csv(found), 'Save every column and digit as CSV')}</p>"


def _heading(column: str) -> str:
    return "finished runs" if column == "amp_runs" else WORDS.get(column) or symbol(column)


def _table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Only a word that is longer than any number may be broken. On a phone, a wide table's cells show their labels."""

    def cell(label: str, text: str) -> str:
        return f'<td data-label="{escape(label)}"{" class=long" * bool(_LONG_WORD.search(text))}>{escape(text)}</td>'

    head = "".join(f"<th>{escape(name)}</th>" for name in columns)
    body = "".join(f"<tr>{''.join(map(cell, columns, map(str, row)))}</tr>" for row in rows)
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="table{" wide" * (len(columns) > 3)}">{table}</div>'


def _outcomes(dataset: xr.Dataset) -> Iterator[tuple[str, str, str]]:
    for name in (name for name in ("se_status", "amp_status") if name in dataset):
        yield from ((WORDS[name], word, f"{count:,}") for count, word in tally(dataset[name]).values)
    for code, word in enumerate(["missed", "recovered"] if "amp_success" in dataset else []):
        yield "instances", word, f"{int((dataset.amp_success == code).sum()):,}"


def _variables(dataset: xr.Dataset, found: xr.Dataset) -> Iterator[tuple[str, str, str, str]]:
    for name, each in shown_variables(dataset, found).items():
        yield in_words(name), name, each.attrs.get("long_name", ""), f"{int(each.count()):,} of {each.size:,}"


def _failures(dataset: xr.Dataset) -> str:
    selected = {name: set(coordinate.values.ravel().tolist()) for name, coordinate in dataset.coords.items()}
    points: dict[tuple[str, str], list[str]] = {}
    for failure in list_failures(dataset):
        if all(value in selected.get(name, [value]) for name, value in failure["point"].items()):
            points.setdefault((failure["part"], failure["cause"]), []).append(describe(failure["point"]))
    if not points:
        return "<p>None is recorded for these points.</p>"
    rows = [
        (
            {"se": "theory", "amp": "solver"}.get(part, part),
            cause,
            len(where),
            "\n".join(where[:_MOST_LISTED] + ["…"] * (len(where) > _MOST_LISTED)),
        )
        for (part, cause), where in points.items()
    ]
    return _table(["part", "cause", "points", "where"], rows)


def _specs(dataset: xr.Dataset) -> str:
    page = ""
    for number, (ending, text) in enumerate(spec_files(dataset), 1):
        name = f"spec-{number}.{ending}"
        controls = f"<button hidden>Copy</button>{_saving(name, text, 'Save')}"
        page += f'<div class="file"><h3>{name}</h3>{controls}<pre>{escape(text)}</pre></div>'
    how = "To compute the whole store again, run each in turn: <code>mcs-sweep run SPEC STORE</code>."
    if "specs" not in dataset.attrs:
        how += " This store has kept only the one spec that covers all of its points, which may ask for more."
    return f"<p>{how}</p>{page}" if page else "<p>The Dataset has no spec that describes it.</p>"
