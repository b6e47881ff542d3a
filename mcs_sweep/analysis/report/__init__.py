"""One HTML page about a sweep. It needs no other file, and text from the store is only ever text."""

import base64
import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

import xarray as xr

from mcs_sweep.analysis.boundaries import boundaries
from mcs_sweep.analysis.figures import KINDS
from mcs_sweep.analysis.figures.drawing import draw, render
from mcs_sweep.analysis.figures.kinds import kind_named
from mcs_sweep.analysis.report.explorer import explorer_data
from mcs_sweep.analysis.scaling import has_enough_sizes, scaling
from mcs_sweep.analysis.selection import DOUBTED_SPEC, parameters, stored, varying
from mcs_sweep.analysis.tables import as_csv, as_table, short_tables
from mcs_sweep.analysis.thresholds import Threshold, prepared, success_rule
from mcs_sweep.analysis.validity import limits_of_theory
from mcs_sweep.analysis.wording import describe, symbol
from mcs_sweep.errors import InputError
from mcs_sweep.output import write_file
from mcs_sweep.store.reader import list_failures

_MOST_ROWS = 1000
_MOST_LISTED = 12


def write_report(
    dataset: xr.Dataset, path: str | os.PathLike[str], threshold: Threshold = None, on: str | None = None
) -> None:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is a web page, and {path} is not named like one. End its name in .html.")
    write_file(path, _page(prepared(dataset, threshold, on), threshold, on).encode(errors="replace"))


def _page(dataset: xr.Dataset, threshold: Threshold, on: str | None) -> str:
    script, style, page = (
        files(__name__).joinpath(name).read_text(encoding="utf-8") for name in ("explorer.js", "page.css", "page.html")
    )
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
        remarks="".join(f"<p>{escape(remark)}</p>" for remark in _remarks(dataset, threshold, on)),
        figures="".join(
            _figure(dataset, name, threshold, on) for name in KINDS if kind_named(name).is_reported(dataset)
        ),
        boundaries=_results(found, "boundaries"),
        limits="" if limits is None else _results(limits, "limits"),
        outcomes=_table(["variable", "outcome", "points"], _outcomes(dataset)),
        failures=_failures(dataset),
        spec=escape(_as_toml(stored(dataset, "spec")) or "The Dataset has no spec that describes it."),
        versions=_table(["code", "version"], versions),
    )


def _summary(dataset: xr.Dataset) -> str:
    axes = [name for name in [*varying(dataset), "seed"] if dataset.sizes.get(name, 1) > 1]
    plurals = {name: f"{name}s" if name in ("seed", "solver") else f"values of {symbol(name)}" for name in axes}
    grid = " × ".join(f"{dataset.sizes[name]:,} {plural}" for name, plural in plurals.items()) or "One point"
    return "; ".join(filter(None, [grid, describe(parameters(dataset))]))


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


def _figure(dataset: xr.Dataset, name: str, threshold: Threshold, on: str | None) -> str:
    try:
        picture = render(draw(dataset, name, threshold=threshold, on=on), "svg", dpi=150)
    except InputError:  # these results do not give this figure
        return ""
    caption = escape(kind_named(name).caption)
    source = _embedded(picture, "image/svg+xml")
    return f'<figure id="figure-{name}"><img alt="{caption}" src="{source}"><figcaption>{caption}</figcaption></figure>'


def _embedded(content: bytes, media_type: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def _results(found: xr.Dataset, name: str) -> str:
    notes: dict[str, int] = {}
    tables = "".join(
        f"<h3>{escape(title)}</h3>{_table(head, rows[:_MOST_ROWS])}"
        for title, (head, *rows) in short_tables(found, notes)
    )
    reasons = "".join(f'<p class="aside">[{number}] {escape(note)}</p>' for note, number in notes.items())
    count = len(as_table(found))
    link = _embedded(as_csv(found).encode(errors="replace"), "text/csv")
    cut = f"The first {_MOST_ROWS:,} of {count:,} rows. " if count > _MOST_ROWS else ""
    meanings = "".join(
        f"<dt>{escape(str(key))}</dt><dd>{escape(str(variable.attrs.get('long_name', '')))}</dd>"
        for key, variable in found.data_vars.items()
    )
    return (
        f'{tables}{reasons}<p>{cut}<a download="{name}.csv" href="{link}">Save every column and digit as CSV</a></p>'
        + f"<details><summary>What the columns mean</summary><dl>{meanings}</dl></details>"
    )


def _table(columns: Iterable[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in columns)
    body = "".join("<tr>" + "".join(f"<td>{escape(str(cell))}</td>" for cell in row) + "</tr>" for row in rows)
    return f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def _outcomes(dataset: xr.Dataset) -> list[tuple[str, str, int]]:
    rows = []
    for name in (name for name in ("se_status", "amp_status") if name in dataset):
        status = dataset[name]
        meanings = str(status.attrs.get("flag_meanings", "")).replace("pending", "pending_or_skipped").split()
        words = dict(zip(status.attrs.get("flag_values", []), meanings, strict=False))
        for code, count in status.to_series().value_counts().sort_index().items():
            rows.append((name, words.get(code, f"code {code}").replace("_", " "), int(count)))
    if "amp_success" in dataset:
        for code, word in enumerate(["missed", "recovered"]):
            rows.append(("amp_success", word, int((dataset.amp_success == code).sum())))
    return rows


def _failures(dataset: xr.Dataset) -> str:
    selected = {name: set(coordinate.values.ravel().tolist()) for name, coordinate in dataset.coords.items()}
    points: dict[tuple[str, str], list[str]] = {}
    for failure in list_failures(dataset):
        if all(value in selected.get(name, [value]) for name, value in failure["point"].items()):
            points.setdefault((failure["part"], failure["cause"]), []).append(describe(failure["point"]))
    if not points:
        return "<p>No failure is recorded for these points.</p>"
    rows = [
        (part, cause, len(where), "\n".join(where[:_MOST_LISTED] + ["…"] * (len(where) > _MOST_LISTED)))
        for (part, cause), where in points.items()
    ]
    return _table(["part", "cause", "points", "where"], rows)


def _as_toml(spec: dict[str, object]) -> str:
    """JSON writes numbers, strings and lists as TOML does, so the reader can run this text."""
    lines = []
    for name, table in spec.items():
        if isinstance(table, dict):
            entries = (f"{key} = {json.dumps(v, ensure_ascii=False)}" for key, v in table.items() if v is not None)
            lines += [f"[{name}]", *entries, ""]
    return "\n".join(lines)
