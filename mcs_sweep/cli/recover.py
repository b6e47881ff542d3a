"""The command that recovers a matrix from a user's own measurements."""

import json
import math
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from mcs_sweep.cli.options import suffix_of
from mcs_sweep.errors import InputError
from mcs_sweep.files.output import ARRAY_SUFFIXES
from mcs_sweep.spec.axes import unquoted
from mcs_sweep.spec.spelling import folded
from mcs_sweep.terminal.messages import say


def recover(
    file: Annotated[Path, typer.Argument(help="A CSV, .npz, .mat or other file: A and y, or one matrix with holes.")],
    y_file: Annotated[Path | None, typer.Argument(help="A second file, with y.")] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A .npz or .mat file for the result, or .csv for a completed table."),
    ] = None,
    a: Annotated[
        str | None, typer.Option("--a", "--A", metavar="NAME", help="The variable that is A, or the table.")
    ] = None,
    y: Annotated[str | None, typer.Option("--y", metavar="NAME", help="The variable or column that is y.")] = None,
    shape: Annotated[tuple[int, int] | None, typer.Option(metavar="M P", help="Of X; needed if A is flat.")] = None,
    rank: Annotated[str | None, typer.Option(metavar="R", help="Of X, or auto. Default: the file's, or 1.")] = None,
    symmetric: Annotated[bool, typer.Option("--symmetric", help="X is symmetric and positive semidefinite.")] = False,
    rho: Annotated[float | None, typer.Option(help="The factors' share of non-zeros. Default: learn it.")] = None,
    delta: Annotated[float | None, typer.Option(help="The noise variance. Default: learn it.")] = None,
    prior: Annotated[str | None, typer.Option(help="As in a spec. Default: bernoulli-gauss.")] = None,
    channel: Annotated[str | None, typer.Option(help="As in a spec. Default: gaussian.")] = None,
    fields: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A prior's or channel's field, as channel_levels=4."),
    ] = None,
    order: Annotated[str | None, typer.Option(help="How a flat A reads X. Default: C (rows), for .mat F.")] = None,
    axis: Annotated[str | None, typer.Option(help="A's axis of measurements: first, middle or last.")] = None,
    decimal: Annotated[str | None, typer.Option(help="A CSV file's decimal mark, . or ,")] = None,
    layout: Annotated[
        str | None, typer.Option(help="Of one matrix: table, or a list from-0, from-1 or by labels.")
    ] = None,
    columns: Annotated[
        tuple[str, str, str] | None,
        typer.Option(metavar="ROW COLUMN VALUE", help="Which columns of a list to read, by name or by number from 1."),
    ] = None,
    labels: Annotated[str | None, typer.Option(help="A table's labelled sides: none, rows, columns or both.")] = None,
    summaries: Annotated[str | None, typer.Option(help="Rows and columns named like Total: keep or drop.")] = None,
    missing: Annotated[str | None, typer.Option(metavar="MARK", help="A further mark of a hole, such as -999.")] = None,
    tolerance: Annotated[float, typer.Option(help="The most ‖X − X̂‖²/‖X‖² that counts as recovered.")] = 1e-3,
    start: Annotated[Path | None, typer.Option(help="A file with a guess of X, such as an earlier result.")] = None,
    starts: Annotated[int, typer.Option(help="The most starts.")] = 12,
    max_iterations: Annotated[int, typer.Option(help="For one method in one start.")] = 1000,
    seed: Annotated[int, typer.Option(help="For the starts.")] = 0,
) -> None:
    """Recover X from your own measurements, and print the outcome as JSON. Exits with 1 if there is no estimate."""
    # Imported here, so that `--help` stays quick.
    from mcs_sweep.recovery import api
    from mcs_sweep.recovery.files.reading import Hints, read_files, read_start
    from mcs_sweep.recovery.files.writing import write_result

    paths = [_expanded(path) for path in (file, y_file) if path]
    model: dict[str, Any] = {"prior": prior, "channel": channel} | dict(map(_field, fields or []))
    hints = Hints(
        a=a,
        y=y,
        shape=shape,
        rank=int(rank) if rank and rank.isdecimal() else rank,
        order=order,
        axis=axis.lower() if axis else None,
        decimal=decimal,
        symmetric=symmetric,
        layout=layout,
        labels=labels,
        summaries=summaries,
        missing=missing,
        columns=columns,
    )
    reading = read_files(paths, hints)
    if output:
        output = _expanded(output)
        _check_output(output, paths, is_table=reading.y is None)
    for note in reading.notes:
        say(note)

    try:
        result = api.recover(
            reading.operator,
            reading.y,
            reading.shape,
            reading.rank,
            rho=rho,
            delta=delta,
            order=reading.order,
            starts=starts,
            max_iterations=max_iterations,
            seed=seed,
            symmetric=symmetric,
            tolerance=tolerance,
            start=read_start(_expanded(start), hints, reading.shape) if start else None,
            **model,
        )
    except MemoryError:
        raise InputError("The memory ran out: use a machine with more, or fewer measurements.") from None
    has_estimate = result.status in ("recovered", "approximate")
    if reading.other_axis and not has_estimate:
        raise InputError(f"Nothing was recovered that way, and A may lie another way round: try {reading.other_axis}.")

    everything = {"success": result.success, **vars(result)}
    print(_as_json(everything))
    if output:
        write_result(output, everything, reading)
        say(f"Wrote {output}")
    else:
        say("Add -o FILE to keep the estimate.")
    raise typer.Exit(0 if has_estimate else 1)


def _as_json(fields: dict[str, Any]) -> str:
    """The fields that are one word or one number, as JSON. It has no NaN or infinity, so they become null."""
    scalars: dict[str, Any] = {}
    for name, value in fields.items():
        if isinstance(value, float) and not math.isfinite(value):
            scalars[name] = None
        elif isinstance(value, str | int | float):
            scalars[name] = value
    return json.dumps(scalars, indent=2)


def _check_output(path: Path, sources: list[Path], is_table: bool) -> None:
    """Refuse, before the work, an output file that could not be written or would replace the input."""
    suffix_of(path, (*ARRAY_SUFFIXES, ".csv") if is_table else ARRAY_SUFFIXES)
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: name a file in a folder that exists.")
    if path.exists() and any(path.samefile(source) for source in sources):
        raise InputError(f"{path} holds the measurements: choose another name for the result.")


def _expanded(path: Path) -> Path:
    """The path with ~ written out. Unlike `Path.expanduser`, this leaves the name of an unknown user as it is."""
    return Path(os.path.expanduser(path))


def _field(text: str) -> tuple[str, Any]:
    """The key and the value of one --set. The value may be a number, a list in JSON, or a word."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (equals and folded(key).startswith(("prior", "channel", "rhov"))):
        raise InputError(f"--set takes a field of the prior or the channel, such as channel_levels=4, not {text!r}.")
    try:
        return key, json.loads(value)
    except ValueError:
        return key, unquoted(value)
