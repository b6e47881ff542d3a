"""The specs that made a store, as files that give its results again."""

import json
import tomllib
from contextlib import suppress
from typing import Any

import xarray as xr

from mcs_sweep.analysis.selection import DOUBTED_SPEC, stored
from mcs_sweep.model.fields import NONE


def spec_files(dataset: xr.Dataset) -> list[tuple[str, str]]:
    """Each spec's file ending and text, in the order in which they were run."""
    if DOUBTED_SPEC not in dataset.attrs:
        for specs in (dataset.attrs.get("specs"), json.dumps([stored(dataset, "spec")])):
            with suppress(ValueError, TypeError, AttributeError, RecursionError):
                return [_as_file(spec) for spec in json.loads(specs or "") if spec]
    return []


def _as_file(spec: dict[str, dict[str, Any]]) -> tuple[str, str]:
    """TOML, unless that cannot hold the spec, as with a None inside a list."""
    tables = {  # a setting is None only by default
        name: {
            key: NONE if each is None else each for key, each in table.items() if each is not None or name == "model"
        }
        for name, table in spec.items()
    }
    text = "\n".join(
        f"[{name}]\n" + "".join(f"{key} = {_as_toml(value)}\n" for key, value in table.items())
        for name, table in tables.items()
    )
    with suppress(ValueError):
        if tomllib.loads(text.encode().decode()) == tables:
            return "toml", text
    return "json", json.dumps(tables)


def _as_toml(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_as_toml, value))}]"
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_as_toml(key)} = {_as_toml(each)}" for key, each in value.items()) + " }"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
