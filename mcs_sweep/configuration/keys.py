"""Configurations as text, by which results are matched and which a store records."""

import json
from functools import lru_cache
from itertools import product
from typing import Any

from mcs_sweep.configuration.classes import Classes, Description
from mcs_sweep.configuration.resolve import Configuration, Point, computation_of, resolve

_ENCODER = json.JSONEncoder(sort_keys=True, separators=(",", ":"))


def as_key(configuration: Configuration) -> str:
    """Write a configuration as canonical JSON: two are equal exactly if their texts are."""
    return _ENCODER.encode(_canonical(configuration))


def _canonical(value: Any) -> Any:
    """Write 2.0 as 2, at any depth. A spec may hold either for one value."""
    if isinstance(value, float):
        return int(value) if value.is_integer() else value
    if isinstance(value, dict):
        return {key: _canonical(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    return value


def resolve_groups(
    part: str, point: Point, axes: dict[str, list[Any]], classes: Classes
) -> tuple[list[str], list[str]]:
    """Resolve a point at every combination of the values of `axes`.

    Returns the configurations, and the computations that they stand for, as canonical JSON.
    """
    # One command asks this several times, for a store and for specs that differ from it only in α or the seeds.
    # As text, the question can be the key of a cache.
    fixed = {key: point[key] for key in sorted(point) if key not in ("alpha", "seed")}
    descriptions = {name: description.model_dump() for name, description in classes.items()}
    return _resolve_groups(part, json.dumps([fixed, axes, descriptions]))


@lru_cache(maxsize=8)
def _resolve_groups(part: str, question: str) -> tuple[list[str], list[str]]:
    fixed, axes, descriptions = json.loads(question)
    classes = {name: Description(**description) for name, description in descriptions.items()}
    configurations = []
    computations = []
    for values in product(*axes.values()):
        configuration = resolve(part, fixed | dict(zip(axes, values, strict=True)), classes)
        configurations.append(as_key(configuration))
        computations.append(as_key(computation_of(part, configuration, classes)))
    return configurations, computations
