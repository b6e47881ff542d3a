"""Which variables a store has. It lists them itself, so a new one needs no new format."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

from pydantic import BaseModel, Field

from mcs_sweep.errors import InputError
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.parts.solver import target_variable
from mcs_sweep.parts.variables import Variable
from mcs_sweep.trials.spending import CostToTarget

Schema = dict[str, tuple[Variable, ...]]  # each part's variables, in the order of writing: the status comes last

DECLARED = {variable.name: variable for part in PARTS.values() for variable in (*part.declared, part.status)}


class Listed(BaseModel):
    """A variable in the attribute `stored_variables`."""

    name: str = Field(pattern=r"^\w+$")
    long_name: str
    dtype: Literal["float64", "int8", "int32", "int64"]
    is_line: bool


def listed(variables: Iterable[Variable]) -> list[dict[str, object]]:
    """Write variables as the attribute `stored_variables` holds them."""
    return [{key: getattr(variable, key) for key in Listed.model_fields} for variable in variables]


def from_list(part: str, entries: list[Listed]) -> tuple[Variable, ...]:
    """Undo `listed`. What the list does not say of a variable comes from its declaration."""
    return in_order(part, (replace(_declaration(entry.name), **entry.model_dump()) for entry in entries))


def _declaration(name: str) -> Variable:
    """Return how a variable of this name is declared. That of a user's own says nothing."""
    recorded = CostToTarget.named(name)
    return target_variable(recorded) if recorded else DECLARED.get(name, Variable("", ""))


def in_order(part: str, variables: Iterable[Variable]) -> tuple[Variable, ...]:
    """Order variables: the declared ones, a user's own by name, and the status. Of repeats, the last counts."""
    variables = list(variables)
    _refuse_clashes(variable for variable in variables if variable.name not in DECLARED)
    by_name = {variable.name: variable for variable in variables}
    declared = [variable.name for variable in PARTS[part].declared if variable.name in by_name]
    own = sorted(by_name.keys() - DECLARED.keys())
    return *(by_name[name] for name in (*declared, *own)), PARTS[part].status


def _refuse_clashes(own: Iterable[Variable]) -> None:
    """Refuse two of a user's variables with one name. Some file systems cannot tell upper case from lower."""
    meanings: dict[str, str] = {}
    for variable in own:
        first = meanings.setdefault(variable.name.lower(), variable.long_name)
        if first != variable.long_name:
            raise InputError(
                f"{variable.name} cannot hold both {first!r} and {variable.long_name!r}. Rename one of them."
            )
