"""The command that recovers a matrix from a user's own measurements."""

import json
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from mcs_sweep.errors import InputError
from mcs_sweep.messages import say
from mcs_sweep.output import ARRAY_SUFFIXES, encode_arrays, write_file
from mcs_sweep.spec.spelling import folded


def recover(
    file: Annotated[
        Path, typer.Argument(help="A .npz, .mat, .npy, .mtx or CSV file: A and y, or one matrix with holes.")
    ],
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
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A law's field, such as channel_levels=4.")
    ] = None,
    order: Annotated[str | None, typer.Option(help="How a flat A reads X. Default: C (rows), for .mat F.")] = None,
    axis: Annotated[str | None, typer.Option(help="A's axis of measurements: first, middle or last.")] = None,
    decimal: Annotated[str | None, typer.Option(help="A CSV file's decimal mark, . or ,")] = None,
    layout: Annotated[
        str | None, typer.Option(help="Of one matrix: table, or a list from-0, from-1 or by labels.")
    ] = None,
    labels: Annotated[str | None, typer.Option(help="A table's labelled sides: none, rows, columns or both.")] = None,
    missing: Annotated[str | None, typer.Option(metavar="MARK", help="A further mark of a hole, such as -999.")] = None,
    tolerance: Annotated[float, typer.Option(help="The most ‖X − X̂‖²/‖X‖² that counts as recovered.")] = 1e-3,
    start: Annotated[Path | None, typer.Option(help="A file with a guess of X, such as an earlier result.")] = None,
    starts: Annotated[int, typer.Option(help="The most starts.")] = 12,
    max_iterations: Annotated[int, typer.Option(help="For one method in one start.")] = 1000,
    seed: Annotated[int, typer.Option(help="For the starts.")] = 0,
) -> None:
    """Recover X from your own measurements, and print the outcome as JSON. Exits with 1 if there is no estimate."""
    from pandas import RangeIndex

    from mcs_sweep.recovery import api
    from mcs_sweep.recovery.files.reading import Hints, read_files, read_start

    paths, output = [_expanded(path) for path in (file, y_file) if path], output and _expanded(output)
    laws = dict(map(_field, fields or []))
    given_rank = int(rank) if rank and rank.isdecimal() else rank
    hints = Hints(a, y, shape, given_rank, order, axis and axis.lower(), decimal, symmetric, layout, labels, missing)
    reading = read_files(paths, hints)
    if output:
        _check_output(output, paths, (*ARRAY_SUFFIXES, ".csv") if reading.y is None else ARRAY_SUFFIXES)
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
            **{"prior": prior, "channel": channel, **laws},
        )
    except MemoryError:
        raise InputError("The memory ran out: use a machine with more, or fewer measurements.") from None
    has_estimate = result.status in ("recovered", "approximate")
    if reading.doubt and not has_estimate:
        raise InputError(f"Nothing was recovered that way, and A may lie another way round: try {reading.doubt}.")
    everything = {"success": result.success, **vars(result)}
    scalars = {name: value for name, value in everything.items() if isinstance(value, str | int | float)}
    nulls = {name: None for name, value in scalars.items() if isinstance(value, float) and not math.isfinite(value)}
    print(json.dumps(scalars | nulls, indent=2))
    table = everything.pop("table")
    if output and output.suffix.lower() == ".csv":
        index, header = (not isinstance(side, RangeIndex) for side in table.axes)
        write_file(output, table.to_csv(index=index, header=header).encode())
    elif output:
        write_file(output, encode_arrays(everything, output.suffix))
    say(f"Wrote {output}" if output else "Add -o FILE to keep the estimate.")
    raise typer.Exit(0 if has_estimate else 1)


def _check_output(path: Path, sources: list[Path], suffixes: tuple[str, ...]) -> None:
    """Refuse before the work, not after it."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"Cannot write {path}: end its name in {' or '.join(suffixes)}.")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: name a file in a folder that exists.")
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise InputError(f"{path} holds the measurements: choose another name for the result.")


def _expanded(path: Path) -> Path:
    return Path(os.path.expanduser(path))  # unlike Path.expanduser, it leaves the name of an unknown user as it is


def _field(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (equals and folded(key).startswith(("prior", "channel", "rhov"))):
        raise InputError(f"--set takes a field of the prior or the channel, such as channel_levels=4, not {text!r}.")
    for read in (json.loads, float):
        with suppress(ValueError):
            return key, read(value)
    return key, value
