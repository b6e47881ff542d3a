"""The specs that made a store, as files that give its results again."""

import json

import tomli_w
import xarray as xr

from mcs_sweep.analysis.reading.configurations import is_described, manifest_of
from mcs_sweep.model.fields import NONE


def spec_files(dataset: xr.Dataset) -> list[tuple[str, str]]:
    """Each spec's file ending and text, in the order in which they were run."""
    manifest = manifest_of(dataset)
    if manifest is None or not is_described(dataset):
        return []
    return [_as_file(request.spec.as_dict()) for request in manifest.requests]


def _as_file(spec: dict) -> tuple[str, str]:
    """Write a spec as TOML, or as JSON if it has a None inside a list, which TOML cannot hold."""
    tables = {name: _without_none(name, table) for name, table in spec.items()}
    try:
        return "toml", tomli_w.dumps(tables)
    except TypeError:
        return "json", json.dumps(tables)


def _without_none(name: str, table: dict) -> dict:
    """Spell out a None in `[model]`. Elsewhere leave it out, since a setting is None only by default."""
    if name == "model":
        return {key: NONE if value is None else value for key, value in table.items()}
    return {key: value for key, value in table.items() if value is not None}
