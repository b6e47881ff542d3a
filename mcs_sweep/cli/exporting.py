"""`export`: a sweep as one file for other programs."""

from pathlib import Path
from typing import Annotated

import typer

from mcs_sweep.cli.monitor import StoreArgument
from mcs_sweep.cli.selecting import Select, open_selection
from mcs_sweep.errors import InputError
from mcs_sweep.messages import say
from mcs_sweep.output import write_file


def export(
    store: StoreArgument,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="A .nc, .csv or .mat file.")],
    select: Select = None,
) -> None:
    """Write the results as netCDF, CSV or a MATLAB file, by the file's ending."""
    from mcs_sweep.analysis.export import exporter
    from mcs_sweep.store.folder import local_path

    encode = exporter(output)
    if output.expanduser().resolve() == local_path(store).resolve():
        raise InputError(f"{output} is the store itself. Give the export another name.")
    write_file(output, encode(open_selection(store, select)))
    say(f"Wrote {output}")
