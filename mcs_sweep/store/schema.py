"""Which variables a store has. From format 3 on it lists them itself, so a new one needs no new format."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

from pydantic import BaseModel, Field

from mcs_sweep.errors import InputError
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.parts.variables import Variable

Schema = dict[str, tuple[Variable, ...]]  # each part's variables, in the order of writing: the status comes last

DECLARED = {variable.name: variable for part in PARTS.values() for variable in (*part.declared, part.status)}

_FORMAT_1 = {
    *("alpha_onset", "alpha_easy", "alpha_informed", "alpha_spinodal", "alpha_it"),
    *("se_nmse", "se_nmse_informed", "se_nmse_optimal", "phase"),
    *("amp_nmse", "amp_nmse_paper", "amp_nmse_x", "amp_starts", "amp_iterations", "amp_seconds", "amp_operator"),
    "amp_success",
}
_UNLISTED = {1: _FORMAT_1, 2: _FORMAT_1 | {"alpha_crossover", "nmse_border", "se_nmse_x"}}


class Listed(BaseModel):
    """A variable in the attribute `stored_variables`."""

    name: str = Field(pattern=r"^\w+$")
    long_name: str
    dtype: Literal["float64", "int8", "int32", "int64"]
    is_line: bool


def listed(variables: Iterable[Variable]) -> list[dict[str, object]]:
    return [{key: getattr(variable, key) for key in Listed.model_fields} for variable in variables]


def from_list(part: str, entries: list[Listed]) -> tuple[Variable, ...]:
    return in_order(part, (replace(DECLARED.get(e.name, Variable("", "")), **e.model_dump()) for e in entries))


def of_old_format(part: str, format_version: int) -> tuple[Variable, ...]:
    return in_order(part, (each for each in PARTS[part].declared if each.name in _UNLISTED[format_version]))


def in_order(part: str, variables: Iterable[Variable]) -> tuple[Variable, ...]:
    """Each once: the declared ones, a user's own by name, and the status."""
    given, status = list(variables), PARTS[part].status
    _refuse_clashes(each for each in given if each.name not in DECLARED)
    found = {variable.name: variable for variable in given}
    names = dict.fromkeys([*(each.name for each in PARTS[part].declared), *sorted(found)])
    return *(found[name] for name in names if name in found and name != status.name), status


def _refuse_clashes(own: Iterable[Variable]) -> None:
    """Some file systems cannot tell upper case from lower."""
    meanings: dict[str, str] = {}
    for each in own:
        if (first := meanings.setdefault(each.name.lower(), each.long_name)) != each.long_name:
            raise InputError(f"{each.name} cannot hold both {first!r} and {each.long_name!r}. Rename one of them.")
