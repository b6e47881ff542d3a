"""TOML and JSON as people write them, in any editor, and tables checked with messages that they can act on."""

import json
import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import accumulate, islice
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from mcs_sweep.decoding import decode
from mcs_sweep.errors import InputError
from mcs_sweep.messages import printable, say
from mcs_sweep.spec.axes import unquoted
from mcs_sweep.spec.habits import corrected, decimal_commas
from mcs_sweep.spec.spelling import MOST_KEYS, brief, refuse_unknown, respelled, spelled_as

MAX_FILE_BYTES, MAX_DEPTH = 32 * 2**20, 8
_TEXT_OR_COMMENT = re.compile(
    r""""{3}(?s:.*?)(?:"{3}|\Z)|"(?:[^"\\\n]|\\.)*+"?|'{3}(?s:.*?)(?:'{3}|\Z)|'[^'\n]*+'?|#.*"""
)

Table = TypeVar("Table", bound=BaseModel)


def read_toml(path: Path, noun: str, example: str) -> dict[str, Any]:
    """The file's tables. `noun` says what the file should be, and the sentence `example` where to get one."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the {noun} {str(path)[:200]}: {error.strerror}. {example}") from None
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path} is over {MAX_FILE_BYTES // 2**20} MiB, too large for a {noun}. {example}")
    text, is_guess = decode(raw, path)
    tables = read_text(text, str(path))
    # A wrong guess at a code page may garble a comment, but not a path.
    if is_guess and not repr(tables).isascii():
        raise InputError(f"{path} has letters beyond ASCII outside its comments. Save it as UTF-8.")
    return tables


def read_text(text: str, name: str) -> dict[str, Any]:
    """The tables of TOML, or of JSON, which is known by its opening brace."""
    _refuse_bulk(text, name)
    text = re.sub(r"(?m)^```\w*[ \t]*$", "", text)  # copied with its Markdown fence
    uncommented = re.sub(r"(?m)^[ \t]*+(//|#).*", "", text)
    is_json = uncommented.lstrip().startswith("{")
    try:
        tables: dict[str, Any] = (
            json.loads(uncommented, object_pairs_hook=_once_each) if is_json else tomllib.loads(text)
        )
    except (ValueError, RecursionError) as error:
        cure = "" if is_json else _correct_line(text, str(error))
        raise InputError(f"{name} is not valid {'JSON' if is_json else 'TOML'}: {str(error)[:200]}.{cure}") from None
    for note in islice(decimal_commas(text), 5):
        say(note)
    return tables


def _refuse_bulk(text: str, name: str) -> None:
    """Before parsing: the parser's memory grows with the square of a dotted key's length."""
    bare = _TEXT_OR_COMMENT.sub("s", text)
    # Some keys stand in ranges, of which a list may have many.
    if next(islice(re.finditer(r"[=:]|\][ \t]*+\n", bare), 10 * MOST_KEYS, None), None):
        raise InputError(f"{name} has over {10 * MOST_KEYS:,} keys, far more than it can take. Check the file.")
    depths = accumulate(1 if bracket[0] in "[{" else -1 for bracket in re.finditer(r"[][{}]", bare))
    if re.search(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_DEPTH}}}", bare) or any(depth > MAX_DEPTH for depth in depths):
        raise InputError(f"{name} nests keys or lists more than {MAX_DEPTH} deep, which is the limit. Check the file.")


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(table := dict(pairs)) < len(pairs):
        raise ValueError(f"the key {brief(Counter(key for key, _ in pairs).most_common(1)[0][0])} stands twice")
    return table


def _correct_line(text: str, complaint: str) -> str:
    found = re.search(r"line (\d+)", complaint)
    lines = text.split("\n")
    line = (lines[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]).strip()
    if complaint.startswith(("Cannot overwrite", "Cannot declare")):
        return f" The line {brief(line)} repeats an earlier one. Keep one."
    is_yaml = line == "---" or re.match(r"\w+:( |$)", line)
    advice = " This looks like YAML; TOML writes a table as [grid], and a key as rho = 0.3." if is_yaml else ""
    if new := corrected(line):
        return f"{advice} Write the line {brief(line)} as: {printable(new)}"
    usual = ' Write numbers like 0.5 or 1e-12, lists like [1, 2], and names in straight quotes, like "sign".'
    return f" The line is {brief(line)}.{advice or usual}"


def _as_meant(value: Any, annotation: Any) -> Any:
    """A choice in its clean spelling, or a number without its quotes."""
    if isinstance(value, list | tuple):
        return [_as_meant(item, annotation) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, str) or str in (parts := list(_parts(annotation))):
        return value
    return spelled_as(value, (part for part in parts if isinstance(part, str))) or unquoted(value)


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for part in get_args(annotation):
        yield from _parts(part)


def validated(kind: type[Table], table: Mapping[str, Any], where: str, prefix: str) -> Table:
    """The table as a `kind`. Messages call the table `where`, and put `prefix` before a key."""
    refuse_unknown(table := respelled(table, kind.model_fields, where), kind.model_fields, where)
    values = {key: _as_meant(value, kind.model_fields[key].annotation) for key, value in table.items()}
    try:
        checked = kind.model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
        reason = fault["msg"].removeprefix("Value error, ").rstrip(".")
        if not fault["loc"]:
            raise InputError(f"{where}: {reason}.") from None
        if fault["type"] == "missing":
            raise InputError(f"{where} needs {fault['loc'][0]}.") from None
        if len(others := [other["msg"] for other in error.errors() if other["loc"][:1] == fault["loc"][:1]]) == 2:
            reason += f", or {others[1].removeprefix('Input should ')}"  # a number or a word
        if fault["type"] == "tuple_type":
            reason = "Write a list, in square brackets"
        raise InputError(f"{prefix}{fault['loc'][0]} = {brief(fault['input'])} does not fit. {reason}.") from None
    for key, value in values.items():
        if isinstance(value, bool) and not isinstance(getattr(checked, key), bool):
            raise InputError(f"{prefix}{key} must be a number, not {str(value).lower()}.")
    return checked
