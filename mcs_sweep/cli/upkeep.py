"""`info` and `forget`: what a store holds, and taking some of it away."""

import json
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from mcs_sweep.cli.options import JsonOption, Select, StoreArgument
from mcs_sweep.errors import InputError
from mcs_sweep.terminal.messages import printable, say

_MOST_LISTED = 8


def info(store: StoreArgument, as_json: JsonOption = False) -> None:
    """Show a store's axes, fixed values and variables, what is computed, and the specs that made it."""
    from mcs_sweep.store.loading import open_for_reading
    from mcs_sweep.sweep.status import read_contents

    found = read_contents(open_for_reading(store))
    print(json.dumps(found) if as_json else printable("\n".join(_lines(found))))


def _lines(found: dict[str, Any]) -> Iterator[str]:
    """Yield the lines of `info`, from what `--json` would print."""
    yield f"{found['state']}: {_counts(found['computed'])}; store format {found['format_version']}"
    for title in ("axes", "fixed", "variables"):
        yield f"{title.capitalize()}:"
        for name, values in found[title].items():
            yield f"  {name}: {_brief(values)}"

    specs = zip(found["specs"], found["computed"]["specs"], strict=True)
    for number, (spec, counts) in enumerate(specs, 1):
        yield f"Spec {number}: {_counts(counts)}"
        for table, keys in spec.items():
            yield f"  [{table}] " + "; ".join(f"{key} = {_brief(value)}" for key, value in keys.items())

    yield "Code:"
    for number, entry in enumerate(found["versions"].get("entries", [])):
        yield f"  amp_version {number}: {entry}"


def _counts(counts: dict[str, int]) -> str:
    """Write counts of points, as in "5 done, 0 failed, 2 pending"."""
    return ", ".join(f"{counts[name]:,} {name}" for name in ("done", "failed", "pending"))


def _brief(value: object) -> str:
    """Write a value or a list of values. Of a long list of numbers, only the ends are shown."""
    if not isinstance(value, list):
        return str(value)
    if len(value) > _MOST_LISTED and not isinstance(value[0], str):
        return f"{value[0]}, {value[1]}, ... {value[-1]} ({len(value):,} values)"
    return ", ".join(map(str, value)) or "none"


def forget(
    store: StoreArgument,
    select: Select = None,
    drop: Annotated[bool, typer.Option("--drop", help="Also take the selected values off their axis.")] = False,
    theory: Annotated[bool, typer.Option("--theory", help="Also forget the selected models' theory.")] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask.")] = False,
) -> None:
    """Make the selected solver runs pending again, so that the next run computes them anew."""
    from mcs_sweep.cli.selecting import selected_values
    from mcs_sweep.store.folder import open_folder
    from mcs_sweep.store.forgetting import forget_results

    def ask(lost: str) -> None:
        """Raise InputError unless the user agrees to lose these results."""
        if yes:
            return
        say(f"This takes {lost} away for good. Go on? [y/N]")
        try:
            answer = input()
        except EOFError:  # nobody is there to answer
            answer = ""
        if answer.strip().lower() not in ("y", "yes"):
            raise InputError("Nothing was changed. To forget without being asked, add --yes.")

    forgotten = forget_results(open_folder(store), selected_values(store, select), drop, theory, ask)
    say(f"Forgot {forgotten}.")
