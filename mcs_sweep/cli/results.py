"""The commands that read results. Each imports its heavier code itself, so that `--help` stays quick."""

import sys
from pathlib import Path
from typing import Annotated

import typer
import xarray as xr

from mcs_sweep.analysis.figures import KINDS
from mcs_sweep.cli.options import FIGURE_SUFFIXES, Bare, Select, StoreArgument, Width, output_option, suffix_of
from mcs_sweep.cli.selecting import open_selection
from mcs_sweep.errors import InputError
from mcs_sweep.files.output import write_file
from mcs_sweep.terminal.messages import say

Threshold = Annotated[
    str | None,
    typer.Option(metavar="NMSE", help='Count a run as recovered below this error: a number, or "theory".'),
]
On = Annotated[str | None, typer.Option(metavar="ERROR", help="Judge success on this error: x or factors.")]


def boundaries(
    store: StoreArgument,
    select: Select = None,
    threshold: Threshold = None,
    on: On = None,
    along: Annotated[str, typer.Option(metavar="AXIS", help="Find the 50% point along this axis.")] = "alpha",
) -> None:
    """Print the phase lines and the solver's 50% line: a table on a terminal, and otherwise CSV."""
    dataset = open_selection(store, select)
    lines = dataset.mcs.boundaries(threshold=threshold, on=on, along=along)
    _print_table(lines, remarks_on=dataset)


def compare(
    store: StoreArgument,
    axis: Annotated[str, typer.Option("--axis", metavar="AXIS", help="Compare each pair of its values.")] = "solver",
    variable: Annotated[
        str, typer.Option(metavar="NAME", help="What to compare, such as amp_products.")
    ] = "amp_success",
    select: Select = None,
    threshold: Threshold = None,
    on: On = None,
) -> None:
    """Compare solvers in pairs, on the instances that both ran: a table on a terminal, and otherwise CSV."""
    dataset = open_selection(store, select)
    comparison = dataset.mcs.compare(axis, variable=variable, threshold=threshold, on=on)
    _print_table(comparison)


def cost(store: StoreArgument, select: Select = None, on: On = None) -> None:
    """Print what the runs spent to reach each of amp.targets: a table on a terminal, and otherwise CSV."""
    dataset = open_selection(store, select)
    _print_table(dataset.mcs.cost(on=on))


def scaling(store: StoreArgument, select: Select = None, threshold: Threshold = None, on: On = None) -> None:
    """Print the solver's transition at each size, and its limit: a table on a terminal, and otherwise CSV."""
    dataset = open_selection(store, select)
    transitions = dataset.mcs.scaling(threshold=threshold, on=on)
    _print_table(transitions, remarks_on=dataset)


def plot(
    store: StoreArgument,
    output: Annotated[list[Path], output_option(help="A .png, .pdf or .svg file. May repeat.")],
    kind: Annotated[str, typer.Option(help=f"One of: {', '.join(KINDS)}.")] = "phase",
    select: Select = None,
    x: Annotated[str | None, typer.Option("--x", metavar="AXIS", help="The horizontal axis, or a cost.")] = None,
    y: Annotated[str | None, typer.Option("--y", metavar="NAME", help="For runs and time: any amp_ variable.")] = None,
    log: Annotated[bool, typer.Option("--log", help="Put errors on a log scale.")] = False,
    threshold: Threshold = None,
    on: On = None,
    width: Width = None,
    bare: Bare = False,
) -> None:
    """Draw the phase diagram, or another figure."""
    from mcs_sweep.analysis.figures.drawing import draw
    from mcs_sweep.analysis.figures.file_figure import PRINT_DPI, SCREEN_DPI, render

    suffixes = [suffix_of(path, FIGURE_SUFFIXES) for path in output]
    dataset = open_selection(store, select)
    figure = draw(dataset, kind, x=x, y=y, log=log, threshold=threshold, on=on, width=width, bare=bare)
    caption = figure.get_label()
    if caption:
        say(f"For the caption: {caption}")
    dpi = PRINT_DPI if width else SCREEN_DPI
    for path, suffix in zip(output, suffixes, strict=True):
        write_file(path, render(figure, suffix.removeprefix("."), dpi))
        say(f"Wrote {path}")


def report(
    store: StoreArgument,
    output: Annotated[Path, output_option(help="The .html file.")],
    select: Select = None,
    threshold: Threshold = None,
    on: On = None,
) -> None:
    """Write one self-contained page: figures, boundaries, failures, spec and versions."""
    dataset = open_selection(store, select)
    dataset.mcs.report(output, threshold=threshold, on=on)
    say(f"Wrote {output}")


def export(
    store: StoreArgument,
    output: Annotated[Path, output_option(help="A .nc, .csv or .mat file.")],
    select: Select = None,
) -> None:
    """Write the results as netCDF, CSV or a MATLAB file, by the file's ending."""
    from mcs_sweep.analysis.exports.formats import exporter
    from mcs_sweep.store.folder import local_path

    encode = exporter(output)
    if output.expanduser().resolve() == local_path(store).resolve():
        raise InputError(f"{output} is the store itself. Give the export another name.")
    dataset = open_selection(store, select)
    write_file(output, encode(dataset))
    say(f"Wrote {output}")

    # MATLAB has functions of these names.
    hiding = [name for name in ("rank", "size") if name in dataset.dims]
    if hiding and output.suffix.lower() == ".mat":
        say(f"Note: read it as `s = load(...)`. A bare `load` would hide the function {' and '.join(hiding)}.")


def _print_table(table: xr.Dataset, remarks_on: xr.Dataset | None = None) -> None:
    """Print a table: as CSV, or on a terminal in aligned columns, with remarks on the limits of a dataset's theory."""
    from mcs_sweep.analysis.exports.tables import as_csv, as_text
    from mcs_sweep.analysis.reading.validity import limits_of_theory

    if sys.stdout.isatty():
        remarks = [] if remarks_on is None else limits_of_theory(remarks_on)
        sys.stdout.write(as_text(table, remarks))
    else:
        sys.stdout.write(as_csv(table))
