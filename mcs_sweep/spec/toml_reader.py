"""Reading TOML or JSON, and checking a table of it against a pydantic model."""

import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from mcs_sweep.errors import InputError
from mcs_sweep.files.decoding import decode
from mcs_sweep.spec.axes import unquoted
from mcs_sweep.spec.spelling import brief, refuse_unknown, respelled, spelled_as
from mcs_sweep.terminal.messages import say

MAX_FILE_BYTES = 32 * 2**20
MAX_DEPTH = 8
MAX_KEYS = 20_000  # in a whole file, where a list may hold many ranges

_STRING_OR_COMMENT = re.compile(
    r"""
      "{3} (?s:.*?) (?:"{3}|\Z)     # strings of several lines
    | '{3} (?s:.*?) (?:'{3}|\Z)
    | " (?:[^"\\\n]|\\.)*+ "?       # strings of one line
    | ' [^'\n]*+ '?
    | \# .*                         # a comment
    """,
    re.VERBOSE,
)
_END_OF_KEY = re.compile(r"[=:]|\][ \t]*+\n")
_TOO_MANY_DOTS = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_DEPTH}}}")  # as in the key a.b.c.d.e.f.g.h.i
_LIST_OF_WHOLE_NUMBERS = re.compile(r"^[ \t]*(\w+)[ \t]*=[ \t]*\[ *(\d[\d, ]{0,300})\]", re.MULTILINE)

Table = TypeVar("Table", bound=BaseModel)


def read_toml(path: Path, noun: str, example: str) -> dict[str, Any]:
    """Read the tables of a TOML or JSON file.

    For the messages, `noun` says what the file should be, and the sentence `example` says where to get one.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the {noun} {str(path)[:200]}: {error.strerror}. {example}") from None
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path} is over {MAX_FILE_BYTES // 2**20} MiB, too large for a {noun}. {example}")

    decoded = decode(raw)
    tables = read_text(decoded.text, str(path))
    # The wrong code page does no harm in a comment, but it would garble a path.
    if not decoded.is_unicode and not repr(tables).isascii():
        raise InputError(f"{path} has letters beyond ASCII outside its comments. Save it as UTF-8.")
    return tables


def read_text(text: str, name: str) -> dict[str, Any]:
    """Parse TOML, or JSON if the text opens with a brace. Messages call the text `name`."""
    text = re.sub(r"\r+\n?", "\n", text)
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # comes with text that is copied from a web page
    _refuse_too_large(text, name)

    is_json = text.lstrip().startswith("{")
    try:
        if is_json:
            return dict(json.loads(text, object_pairs_hook=_without_repeats))
        tables = tomllib.loads(text)
    except ValueError as error:
        language = "JSON" if is_json else "TOML"
        reason = str(error)[:200]
        raise InputError(f"{name} is not valid {language}: {reason}.{_offending_line(text, reason)}") from None
    _note_decimal_commas(text)
    return tables


def _refuse_too_large(text: str, name: str) -> None:
    """Refuse too many keys and too deep nesting, on which the parser would spend minutes and gigabytes."""
    structure = _STRING_OR_COMMENT.sub("s", text)
    _, keys = _END_OF_KEY.subn("", structure, count=MAX_KEYS + 1)
    if keys > MAX_KEYS:
        raise InputError(f"{name} has over {MAX_KEYS:,} keys, far more than it can take. Check the file.")

    characters = np.frombuffer(structure.encode(errors="replace"), "S1")
    brackets = characters[np.isin(characters, [b"[", b"]", b"{", b"}"])]
    depths = np.cumsum(np.where(np.isin(brackets, [b"[", b"{"]), 1, -1))
    if np.any(depths > MAX_DEPTH) or _TOO_MANY_DOTS.search(structure):
        raise InputError(f"{name} nests keys or lists more than {MAX_DEPTH} deep, which is the limit. Check the file.")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Make a dict of a JSON object. Left alone, `json` keeps the last of two equal keys in silence."""
    table = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {brief(key)} stands twice")
        table[key] = value
    return table


def _offending_line(text: str, reason: str) -> str:
    """A sentence that quotes the line which the parser's error names, if it names one."""
    found = re.search(r"line (\d+)", reason)
    if not found:
        return ""
    line = text.split("\n")[int(found[1]) - 1]
    return f" The line is {brief(line.strip())}."


def _note_decimal_commas(text: str) -> None:
    """Point out lists such as [1,5, 2,5] and [0,5]. They are valid TOML, but their commas look like decimal marks."""
    for key, items in _LIST_OF_WHOLE_NUMBERS.findall(text):
        has_tight_comma = re.search(r"\d,\d", items)
        looks_like_decimals = ", " in items or items.startswith("0,")
        if has_tight_comma and looks_like_decimals and key.lower() != "seed":
            meant = re.sub(r",(?=\d)", ".", items)
            say(f"Note: in {key} = [{items}] each comma parts two values. For decimals, write {key} = [{meant}].")


def validated(kind: type[Table], table: Mapping[str, Any], where: str, prefix: str) -> Table:
    """Check a table, and return it as a `kind`. Messages call the table `where`, and put `prefix` before a key."""
    fields = kind.model_fields
    table = respelled(table, fields, where)
    refuse_unknown(table, fields, where)
    values = {key: _as_meant(value, fields[key].annotation) for key, value in table.items()}
    try:
        checked = kind.model_validate(values)
    except ValidationError as error:
        raise InputError(_first_fault(error, where, prefix)) from None

    for key, value in values.items():
        # pydantic takes true for 1.
        if isinstance(value, bool) and not isinstance(getattr(checked, key), bool):
            raise InputError(f"{prefix}{key} must be a number, not {str(value).lower()}.")
    return checked


def _as_meant(value: Any, annotation: Any) -> Any:
    """The value as a field of this type expects it: a choice in its clean spelling, or a number without quotes."""
    if isinstance(value, list | tuple):
        return [_as_meant(item, annotation) for item in value]
    if isinstance(value, np.generic):
        return value.item()

    parts = list(_parts(annotation))
    takes_any_text = str in parts
    if takes_any_text or not isinstance(value, str):
        return value
    choices = [part for part in parts if isinstance(part, str)]
    return spelled_as(value, choices) or unquoted(value)


def _parts(annotation: Any) -> Iterator[Any]:
    """A type and all that is nested in it. Those of `float | Literal["auto"]` include `float` and "auto"."""
    yield annotation
    for part in get_args(annotation):
        yield from _parts(part)


def _first_fault(error: ValidationError, where: str, prefix: str) -> str:
    """The message for the first fault that pydantic found."""
    fault, *others = error.errors()
    reason = fault["msg"].removeprefix("Value error, ").rstrip(".")
    if not fault["loc"]:  # it concerns the table as a whole
        return f"{where}: {reason}."

    key = fault["loc"][0]
    if fault["type"] == "missing":
        return f"{where} needs {key}."
    if fault["type"] == "tuple_type":
        reason = "Write a list, in square brackets"
    # A key that takes a number or a word has one fault for each.
    alternatives = [other["msg"] for other in others if other["loc"][:1] == (key,)]
    if len(alternatives) == 1:
        reason += f", or {alternatives[0].removeprefix('Input should ')}"
    return f"{prefix}{key} = {brief(fault['input'])} does not fit. {reason}."
