"""The commands that read results. Each imports its own code, so that `--help` stays quick."""

import sys
from pathlib import Path
from typing import Annotated

import typer
import xarray as xr

from mcs_sweep.analysis.figures import KINDS
from mcs_sweep.cli.options import FIGURE_SUFFIXES, Bare, Select, StoreArgument, Width, output_option, suffix_of
from mcs_sweep.cli.selecting import open_selection
from mcs_sweep.errors import InputError
from mcs_sweep.messages import say
from mcs_sweep.output import write_file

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
    _print(dataset.mcs.boundaries(threshold=threshold, on=on, along=along), dataset)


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
    _print(dataset.mcs.compare(axis, variable=variable, threshold=threshold, on=on))


def scaling(store: StoreArgument, select: Select = None, threshold: Threshold = None, on: On = None) -> None:
    """Print the solver's transition at each size, and its limit: a table on a terminal, and otherwise CSV."""
    dataset = open_selection(store, select)
    _print(dataset.mcs.scaling(threshold=threshold, on=on), dataset)


def plot(
    store: StoreArgument,
    output: Annotated[list[Path], output_option(help="A .png, .pdf or .svg file. May repeat.")],
    kind: Annotated[str, typer.Option(help=f"One of: {', '.join(KINDS)}.")] = "phase",
    select: Select = None,
    x: Annotated[str | None, typer.Option("--x", metavar="AXIS", help="The horizontal axis.")] = None,
    y: Annotated[str | None, typer.Option("--y", metavar="NAME", help="For runs and time: any amp_ variable.")] = None,
    log: Annotated[bool, typer.Option("--log", help="Put errors on a log scale.")] = False,
    threshold: Threshold = None,
    on: On = None,
    width: Width = None,
    bare: Bare = False,
) -> None:
    """Draw the phase diagram, or another figure."""
    from mcs_sweep.analysis.figures.drawing import PRINT_DPI, SCREEN_DPI, draw, render

    suffixes = [suffix_of(path, FIGURE_SUFFIXES) for path in output]
    dataset = open_selection(store, select)
    figure = draw(dataset, kind, x=x, y=y, log=log, threshold=threshold, on=on, width=width, bare=bare)
    if figure.get_label():
        say(f"For the caption: {figure.get_label()}")
    for path, suffix in zip(output, suffixes, strict=True):
        write_file(path, render(figure, suffix[1:], PRINT_DPI if width else SCREEN_DPI))
        say(f"Wrote {path}")


def report(
    store: StoreArgument,
    output: Annotated[Path, output_option(help="The .html file.")],
    select: Select = None,
    threshold: Threshold = None,
    on: On = None,
) -> None:
    """Write one self-contained page: figures, boundaries, failures, spec and versions."""
    open_selection(store, select).mcs.report(output, threshold=threshold, on=on)
    say(f"Wrote {output}")


def export(
    store: StoreArgument,
    output: Annotated[Path, output_option(help="A .nc, .csv or .mat file.")],
    select: Select = None,
) -> None:
    """Write the results as netCDF, CSV or a MATLAB file, by the file's ending."""
    from mcs_sweep.analysis.export import exporter
    from mcs_sweep.store.folder import local_path

    encode = exporter(output)
    if output.expanduser().resolve() == local_path(store).resolve():
        raise InputError(f"{output} is the store itself. Give the export another name.")
    write_file(output, encode(dataset := open_selection(store, select)))
    say(f"Wrote {output}")
    if output.suffix.lower() == ".mat" and (hiding := sorted({"size", "rank"}.intersection(dataset.dims))):
        say(f"Note: read it as `s = load(...)`. A bare `load` would hide the function {' and '.join(hiding)}.")


def _print(found: xr.Dataset, dataset: xr.Dataset | None = None) -> None:
    from mcs_sweep.analysis.selection import BORDER
    from mcs_sweep.analysis.tables import as_csv, as_text
    from mcs_sweep.analysis.validity import limits_of_theory

    if sys.stdout.isatty():
        sys.stdout.write(as_text(found, [] if dataset is None else limits_of_theory(dataset)))
    else:
        # Programs read these columns by their places, so the set stays as it was released.
        sys.stdout.write(as_csv(found.drop_vars(BORDER, errors="ignore")))
